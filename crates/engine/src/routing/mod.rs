//! A gateway's slow path. `steps.rs` is the list of a datagram's steps, and `hooks.rs` takes it through Linux's hooks, where
//! `nat.rs` chooses its tuple.

mod hooks;
mod linux;
mod nat;
mod output;
mod steps;
mod transit;

pub use linux::is_linuxs;
pub use output::housekeeping;
pub use transit::Routing;
