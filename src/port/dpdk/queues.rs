//! One worker's share of the devices: the poll loop's side of a live run.
//!
//! A device's queue has one owner. Frames reach another worker through its inbox, and a worker
//! with no transmit queue on a device sends through the relay of one that has. Both are bounded
//! and keep order, and what does not fit is freed and counted.

use std::sync::Arc;

use crossbeam::queue::ArrayQueue;
use dpdk::{Batch, Eal, Mbuf, Pool, RxQueue, TxQueue};

use super::steering::Steering;
use crate::cpu::prefetch_address;
use crate::packet::{BURST, Burst, Frame, Link, Nanos};
use crate::port::{Losses, Poll, Port};

/// How often a burst is offered to a full transmit queue.
const TRANSMIT_TRIES: usize = 16;

const _: () = assert!(dpdk::BATCH == BURST);

/// Frames on their way from any worker to one.
pub type Handover = Arc<ArrayQueue<Mbuf>>;

pub enum Input {
    Device(RxQueue),
    Inbox(Handover),
}

pub enum Output {
    /// Our own queue, and the relay through which other workers share it.
    Device(TxQueue, Option<Handover>),
    Relay(Handover),
}

/// How one worker passes on the frames that are not its own.
pub struct Sorter {
    pub steering: Steering,
    pub worker: usize,
    /// By side, then worker.
    pub inboxes: Vec<Vec<Handover>>,
}

/// Aligned so that two workers' ports never share a cache line.
#[repr(align(128))]
pub struct LivePort {
    /// Each with its side.
    pub(super) inputs: Vec<(u8, Input)>,
    /// By side, each with the pool for frames that we make. A monitor has none.
    pub(super) outputs: Vec<(Output, Pool)>,
    pub(super) sorter: Option<Sorter>,
    /// Taken by the first poll, which is the first call on the worker's own thread.
    unregistered: Option<Eal>,
    next_input: usize,
    batch: Batch,
    /// For frames that pass by while `batch` is in use.
    spare: Batch,
    side: u8,
    time: Nanos,
    losses: Losses,
}

impl LivePort {
    pub(super) fn new(eal: Eal) -> Self {
        Self {
            inputs: Vec::new(),
            outputs: Vec::new(),
            sorter: None,
            unregistered: Some(eal),
            next_input: 0,
            batch: Batch::default(),
            spare: Batch::default(),
            side: 0,
            time: 0,
            losses: Losses::default(),
        }
    }

    /// Fills the batch from the input whose turn it is.
    #[inline]
    fn poll_next_input(&mut self) {
        let index = self.next_input;
        self.next_input = if index + 1 == self.inputs.len() { 0 } else { index + 1 };
        let (side, input) = &mut self.inputs[index];
        self.side = *side;
        match (input, &self.sorter) {
            (Input::Device(queue), None) => {
                queue.receive(&mut self.batch);
                prefetch_frames(&self.batch);
            }
            (Input::Device(queue), Some(sorter)) => {
                queue.receive(&mut self.spare);
                prefetch_frames(&self.spare);
                self.losses.handover_full += sorter.sort(&mut self.spare, *side, &mut self.batch);
            }
            (Input::Inbox(inbox), _) => {
                self.batch.fill(|| inbox.pop().inspect(|mbuf| prefetch_address(mbuf.header_address())));
                prefetch_frames(&self.batch);
            }
        }
    }

    /// Transmits a burst from each relay that we serve. False if all were empty.
    #[inline]
    pub(super) fn serve_relays(&mut self) -> bool {
        let mut served = false;
        for (output, _) in &mut self.outputs {
            if let Output::Device(queue, Some(relay)) = output {
                self.spare.fill(|| relay.pop());
                served |= !self.spare.is_empty();
                self.losses.transmit_full += transmit(queue, &mut self.spare);
            }
        }
        served
    }
}

impl Port for LivePort {
    #[inline]
    fn recv(&mut self, now: Nanos) -> Poll {
        if let Some(eal) = self.unregistered.take() {
            eal.register_thread();
        }
        self.serve_relays();
        self.batch.clear();
        self.time = self.time.max(now);
        for _ in 0..self.inputs.len() {
            self.poll_next_input();
            if !self.batch.is_empty() {
                return Poll::Burst;
            }
        }
        Poll::Idle
    }

    #[inline]
    fn frames<'a>(&'a self, burst: &mut Burst<'a>) {
        let (time, side) = (self.time, self.side);
        burst.extend(self.batch.iter().map(|mbuf| frame(mbuf, time, side)));
    }

    #[inline]
    fn send(&mut self, accepted: u64) {
        let Some((output, _)) = self.outputs.get_mut(usize::from(self.side ^ 1)) else {
            return self.batch.clear();
        };
        self.batch.keep(accepted);
        self.losses.transmit_full += output.send(&mut self.batch);
    }

    fn inject(&mut self, side: u8, bytes: &[u8]) -> bool {
        // A monitor discards this frame as it does all others.
        let Some((output, pool)) = self.outputs.get_mut(usize::from(side)) else { return true };
        self.spare.fill({
            let mut copy = pool.copy(bytes);
            move || copy.take()
        });
        !self.spare.is_empty() && output.send(&mut self.spare) == 0
    }

    fn losses(&self) -> Losses {
        self.losses
    }
}

impl Sorter {
    /// Moves each frame to `ours` or to its worker's inbox. Returns how many found no room.
    fn sort(&self, arrived: &mut Batch, side: u8, ours: &mut Batch) -> u64 {
        let mut lost = 0;
        for mbuf in arrived.drain() {
            match self.steering.worker(&frame(&mbuf, 0, side)) {
                Some(worker) if worker != self.worker => {
                    lost += u64::from(self.inboxes[usize::from(side)][worker].push(mbuf).is_err());
                }
                _ => ours.push(mbuf),
            }
        }
        lost
    }
}

impl Output {
    /// Empties the batch. Returns how many frames found no room.
    #[inline]
    fn send(&mut self, batch: &mut Batch) -> u64 {
        match self {
            Self::Device(queue, _) => transmit(queue, batch),
            Self::Relay(relay) => batch.drain().map(|mbuf| u64::from(relay.push(mbuf).is_err())).sum(),
        }
    }
}

/// Empties the batch. Returns how many frames the queue would not take.
#[inline]
pub fn transmit(queue: &mut TxQueue, batch: &mut Batch) -> u64 {
    for _ in 0..TRANSMIT_TRIES {
        if batch.is_empty() {
            return 0;
        }
        queue.transmit(batch);
    }
    let refused = batch.len() as u64;
    batch.clear();
    refused
}

#[inline(always)]
fn prefetch_frames(batch: &Batch) {
    batch.iter().for_each(|mbuf| prefetch_address(mbuf.bytes().as_ptr()));
}

#[inline(always)]
fn frame(mbuf: &Mbuf, time: Nanos, side: u8) -> Frame<'_> {
    Frame { bytes: mbuf.bytes(), time, number: 0, wire_len: mbuf.frame_len(), link: Link::Ethernet, side }
}
