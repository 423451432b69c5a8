//! What a driver gives the live port: a device to watch, and queues to poll.

use std::os::fd::BorrowedFd;

use anyhow::Result;

use super::buffer::{Batch, Buffer};
use super::merged::Merged;

/// How often a burst is offered to a full transmit queue.
const TRANSMIT_TRIES: usize = 16;

/// A device that has started, with its queues and the pool that they fill from.
pub struct Started<B: Buffer> {
    pub device: Box<dyn Device>,
    pub rx: Vec<Box<dyn RxQueue<B>>>,
    pub tx: Vec<Box<dyn TxQueue<B>>>,
    pub pool: B::Pool,
}

/// A running device, as seen from outside the poll loops.
pub trait Device: Send {
    /// `None` once it has been removed.
    fn link(&self) -> Option<bool>;

    /// What has ended its service, if it is still there.
    fn failure(&self) -> Option<&'static str> {
        None
    }

    fn set_link(&mut self, up: bool) -> Result<()>;

    fn hardware(&self) -> Hardware;

    /// Brings the report's counts of frames up to date.
    fn count(&self, report: &mut PortReport);

    /// What it needs in order to go on working and to close.
    fn needs(&self, passes_link: bool) -> Needs;
}

/// What a device is, for the tap that stands for it.
#[derive(Clone, Copy)]
pub enum Hardware {
    /// With its index.
    Interface(u32),
    /// With its MAC address.
    #[cfg_attr(not(feature = "dpdk"), allow(dead_code, reason = "only DPDK has NICs"))]
    Nic([u8; 6]),
}

pub trait RxQueue<B: Buffer>: Send {
    /// Replaces the batch with the frames that are waiting.
    fn receive(&mut self, batch: &mut Batch<B>);

    /// What becomes readable when a frame arrives. A queue without one has to be polled.
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

pub trait TxQueue<B: Buffer>: Send {
    /// Offers the batch once. What there is no room for stays, in order.
    fn offer(&mut self, batch: &mut Batch<B>);

    /// Whether it can be offered this frame whole. If not, it gets the packets.
    fn takes(&self, _merged: Merged) -> bool {
        false
    }

    /// Empties the batch. Returns how many packets the queue would not take.
    #[inline]
    fn transmit(&mut self, batch: &mut Batch<B>) -> u64 {
        for _ in 0..TRANSMIT_TRIES {
            if batch.is_empty() {
                return 0;
            }
            self.offer(batch);
        }
        let refused = batch.iter().map(B::packets).sum();
        B::truncate(batch, 0);
        refused
    }
}

/// The privileges that running ports still call for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Needs {
    /// To change a link or an interface.
    pub network: bool,
    /// To map more memory for a device.
    pub locked_memory: bool,
}

/// A live port's state, and its device's own counters since the start.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct PortReport {
    /// What the rules call it.
    pub name: String,
    pub device: String,
    pub link_up: bool,
    /// Whether we keep its link down, because the other port has none.
    pub link_held: bool,
    pub link_losses: u64,
    /// Whether it has a link and frames to send, and sends none.
    pub stalled: bool,
    pub received: u64,
    pub sent: u64,
    /// Frames that found the receive queue full.
    pub missed: u64,
    /// Frames that arrived damaged.
    pub receive_errors: u64,
    /// Frames that the device took and could not send.
    pub transmit_errors: u64,
    /// How often the device found the pool empty.
    pub no_mbufs: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tap: Option<TapReport>,
}

/// The frames of a gateway's port that went to Linux or came from it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct TapReport {
    pub to_linux: u64,
    pub from_linux: u64,
    /// Frames for Linux that found its queue full.
    pub overflow: u64,
    /// Frames that the tap refused, as it does while it is down, or that found no buffer.
    pub errors: u64,
}

impl PortReport {
    /// The frames that the device lost.
    pub fn dropped(&self) -> u64 {
        self.missed + self.receive_errors + self.transmit_errors
    }

    /// The counters that should stay 0, by their names in JSON.
    pub fn faults(&self) -> [(&'static str, u64); 5] {
        [
            ("missed", self.missed),
            ("receive_errors", self.receive_errors),
            ("transmit_errors", self.transmit_errors),
            ("no_mbufs", self.no_mbufs),
            ("link_losses", self.link_losses),
        ]
    }
}
