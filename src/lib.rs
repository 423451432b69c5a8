//! A stateful firewall, gateway and flow monitor on DPDK, with a learned flow cache.
//!
//! The product is the `flowcache` command, and `docs/architecture.md` maps its modules. Another
//! program can run the firewall on its own frames through [`Engine`]:
//!
//! ```
#![doc = include_str!("../examples/embed.rs")]
//! ```

// Those macros panic on a closed pipe: `log` and `cli::print` take their place.
#![cfg_attr(not(any(test, fuzzing)), deny(clippy::print_stderr, clippy::print_stdout))]

mod cli;
mod config;
mod embed;
#[cfg(fuzzing)]
#[path = "../fuzz/mod.rs"]
mod fuzz;

pub use cli::main;
pub use embed::{Engine, Error, FlowRecord, Options, Port};
