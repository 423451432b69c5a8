//! The live port: [`open`] starts the devices, and gives a [`LivePort`] to each worker and a [`Nic`] to watch them by.

mod backlog;
mod distributor;
mod link;
mod nic;
mod open;
mod port;
mod port_lock;
mod queues;
mod stall;
#[cfg(test)]
mod tests;

pub use nic::Nic;
pub use open::open;
pub use port::LivePort;
pub use port_lock::PortLocks;

pub use crate::device::driver::{Needs, PortReport, TapReport};
pub use crate::device::options::{MTUS, Options};
pub use crate::device::{kind, sizing};
