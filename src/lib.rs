//! A stateful firewall and flow monitor on DPDK, with a learned flow cache.
//!
//! The product is the `flowcache` command. `docs/architecture.md` maps the modules.

mod cache;
mod classify;
mod cli;
mod cpu;
mod engine;
mod export;
mod flow;
mod lab;
mod memory;
mod packet;
mod port;
mod rules;
mod runtime;
mod snapshot;
mod units;

pub use cli::main;
