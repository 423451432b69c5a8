//! The command line. `command` lists the subcommands, each of which has a file or a folder.
//!
//! `replay` and `run` lay their `flags` over the configuration, from which a `session` makes the runtime's plan.

mod check;
mod command;
mod ctl;
mod doctor;
mod eval;
mod exports;
mod flags;
mod generate;
mod manual;
mod output;
mod plan;
mod replay;
mod report;
mod run;
mod services;
mod session;
mod sim;
mod taps;
mod top;
mod train;

pub use command::main;
