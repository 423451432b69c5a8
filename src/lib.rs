//! A stateful firewall and flow monitor on DPDK, with a learned flow cache.
//!
//! The product is the `flowcache` command, and `docs/architecture.md` maps its modules. Another
//! program can run the firewall on its own frames through [`Engine`]:
//!
//! ```
#![doc = include_str!("../examples/embed.rs")]
//! ```

// Those macros panic on a closed pipe: `say!` and `cli::print` take their place.
#![cfg_attr(not(any(test, fuzzing)), deny(clippy::print_stderr, clippy::print_stdout))]

mod cache;
mod classify;
mod cli;
mod cpu;
mod durable;
mod embed;
mod engine;
mod export;
mod file_lock;
mod flow;
#[cfg(fuzzing)]
#[path = "../fuzz/mod.rs"]
mod fuzz;
mod lab;
mod locks;
mod memory;
mod packet;
mod port;
mod rules;
mod runtime;
mod snapshot;
mod units;

pub use cli::main;
pub use embed::{Engine, Error, FlowRecord, Options, Port};
