//! A gateway's slow path. `steps.rs` is the list of a datagram's steps, and `hooks.rs` takes it through Linux's hooks, where
//! `egress.rs` finds its way out and `nat.rs` chooses its tuple.

mod egress;
mod hooks;
mod linux;
mod nat;
mod opening;
mod output;
mod steps;
mod transit;

pub use linux::is_linuxs;
pub use opening::take_tuples;
pub use output::housekeeping;
pub use transit::Routing;
