//! Safe owning types over DPDK.
//!
//! Nothing here depends on the order of drops:
//!
//! - The [`Eal`] and every [`Pool`] last until the process ends, so an [`Mbuf`] may go anywhere.
//! - An [`Mbuf`] has one owner, and returns to its pool when dropped.
//! - A queue has one owner, as DPDK requires, and keeps its device running. A device stops and
//!   closes when its last handle goes.
#![allow(unsafe_code)]

mod device;
mod eal;
mod error;
mod mbuf;
mod pool;
mod queue;

pub use device::{Device, Rss, Running, Setup};
pub use dpdk_sys::{Counters, Failure, Info, rss_types};
pub use eal::Eal;
pub use mbuf::{BATCH, Batch, Mbuf};
pub use pool::{Memory, Pool};
pub use queue::{RxQueue, TxQueue};
