//! Linux interfaces as devices, through packet sockets that never wait.
//!
//! DPDK has a driver for this, af_packet. It can block on a full ring, cuts long frames short
//! unseen, loses fragmented datagrams, and counts none of it.

mod attach;
pub mod isolation;
mod queues;
mod rx_ring;
mod socket;
mod sys;
#[cfg(test)]
pub mod tests;

#[cfg(feature = "dpdk")]
pub use attach::Interface;
pub use attach::{attach, index_of, mtu_of};
