//! Where frames come from and go to, and the files that must outlast a crash.
//!
//! A poll loop sees one [`Port`]: it receives a burst, reads the frames in place, and says which to forward. There are
//! two of them. [`virtual_nic`] replays the files that [`capture`] reads, and [`live`] polls devices. A device is a Linux
//! interface, reached through packet sockets, or with the `dpdk` feature one of DPDK's.
//!
//! # Memory
//!
//! A live run takes all its memory at the start: a pool of packet buffers, and bounded rings between the workers. The
//! buffers are mbufs if any device is DPDK's, and otherwise ordinary memory, for which DPDK is never started. A buffer
//! has one owner and goes back to its pool when dropped, so handing a frame to another worker copies nothing. A replay
//! packs frames into chunks that fit a core's cache, which all workers read.
//!
//! # When it is full
//!
//! A live port never waits. While the pool is empty, frames stay in the device's queue, and the device counts those that
//! overflow it. A frame that finds a ring or a transmit queue full is freed, and counted in [`Losses`]. A replay loses
//! nothing: its reader waits for the slowest worker.

pub mod capture;
mod device;
#[cfg_attr(not(feature = "dpdk"), path = "dpdk/absent.rs")]
pub mod dpdk;
pub mod durable;
pub mod file_lock;
pub mod fragment_queue;
mod interface;
pub mod live;
pub mod output;
mod port;
pub mod port_map;
mod steering;
pub mod tap;
pub mod virtual_nic;

pub use port::{Closing, Losses, MAX_PORTS, Poll, Port};
