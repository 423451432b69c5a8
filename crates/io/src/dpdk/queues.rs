//! One worker's share of the devices: the poll loop's side of a live run.
//!
//! A device's queue has one owner. Frames reach another worker through its inbox, and a worker
//! with no transmit queue on a device sends through the relay of one that has. Both are bounded
//! and keep order, and what does not fit is freed and counted.

use std::sync::Arc;

use arrayvec::ArrayVec;
use crossbeam::queue::ArrayQueue;
use dpdk::{Batch, Eal, LONGEST_ARRIVAL, Mbuf, Pool, RxQueue, TxQueue};
use flowcache_base::cpu::prefetch_address;
use flowcache_base::memory::touched;
use flowcache_packet::{BURST, Burst, Frame, Nanos};

use super::interface::{Inflow, Outflow};
use super::sizing::DESCRIPTORS;
use super::sorter::{Inbox, Sorter};
use crate::{Losses, Poll, Port};

/// How often a burst is offered to a full transmit queue.
const TRANSMIT_TRIES: usize = 16;

/// Of a longer chain, which only a capture file can bring, the engine gets the first mbuf.
pub(super) const LONGEST_CHAIN: usize = LONGEST_ARRIVAL + 4;

const _: () = assert!(dpdk::BATCH == BURST);

/// Frames on their way from any worker to the one that transmits them.
pub type Handover = Arc<ArrayQueue<Mbuf>>;

pub enum Rx {
    Device(RxQueue),
    Interface(Box<Inflow>),
}

pub enum Tx {
    Device(TxQueue),
    Interface(Outflow),
}

pub enum Input {
    Device(Rx),
    Inbox(Inbox),
}

pub enum Output {
    /// Our own queue, and the relay through which other workers share it.
    Device(Tx, Option<Handover>),
    Relay(Handover),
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
    /// The batch's chained frames, each in one piece. Empty if it has none.
    gathered: Vec<u8>,
    /// When each of the batch's frames came, if they were held back. Otherwise empty.
    times: ArrayVec<Nanos, BURST>,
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
            gathered: touched(BURST * LONGEST_CHAIN),
            times: ArrayVec::new(),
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
        let has_chains = match (input, &mut self.sorter) {
            (Input::Device(queue), None) => {
                queue.receive(&mut self.batch);
                prefetch_frames(&self.batch)
            }
            (Input::Device(queue), Some(sorter)) => {
                queue.receive(&mut self.spare);
                let has_chains = prefetch_frames(&self.spare);
                sorter.sort(&mut self.spare, self.time, *side, &mut self.batch);
                has_chains
            }
            (Input::Inbox(inbox), Some(sorter)) => {
                sorter.receive(inbox, self.time, *side, &mut self.batch);
                prefetch_frames(&self.batch)
            }
            (Input::Inbox(_), None) => false,
        };
        self.gathered.clear();
        if has_chains {
            self.gather();
        }
    }

    /// Fills the batch with fragments that the sorter has let go of. False if there are none.
    #[inline]
    fn poll_released(&mut self) -> bool {
        let Some(sorter) = &mut self.sorter else { return false };
        let Some(side) = sorter.take_released(self.time, &mut self.batch, &mut self.times) else { return false };
        self.side = side;
        self.gathered.clear();
        self.gather();
        true
    }

    /// The engine checks sums over whole frames, and sends on its own copies of fragments.
    #[cold]
    fn gather(&mut self) {
        self.batch.iter().filter(|mbuf| is_gathered(mbuf)).for_each(|mbuf| mbuf.gather(&mut self.gathered));
    }

    #[cold]
    fn unusual_frames<'a>(&'a self, burst: &mut Burst<'a>) {
        let mut rest = &self.gathered[..];
        burst.extend(self.batch.iter().enumerate().map(|(index, mbuf)| {
            let time = self.times.get(index).copied().unwrap_or(self.time);
            let whole = is_gathered(mbuf).then(|| rest.split_off(..mbuf.frame_len() as usize)).flatten();
            Frame { bytes: whole.unwrap_or(mbuf.bytes()), ..frame(mbuf, time, self.side) }
        }));
    }

    /// Sends what waits in our relays. Returns the frames that we took from a device and now lose.
    pub(super) fn flush(&mut self) -> u64 {
        let refused_before = self.losses.transmit_full;
        while self.serve_relays() {}
        let held = self.sorter.as_mut().map_or(0, Sorter::discard_held);
        let waiting =
            self.inputs.iter().map(|(_, input)| if let Input::Inbox(inbox) = input { inbox.len() } else { 0 });
        self.losses.transmit_full - refused_before + held + waiting.sum::<usize>() as u64
    }

    /// A ring device would keep its mbufs, and a busy one never runs dry.
    pub(super) fn discard_arrivals(&mut self) {
        for (_, input) in &mut self.inputs {
            if let Input::Device(Rx::Device(queue)) = input {
                (0..=usize::from(DESCRIPTORS) / BURST).for_each(|_| queue.receive(&mut self.spare));
            }
        }
    }

    /// Transmits a burst from each relay that we serve. False if all were empty.
    #[inline]
    fn serve_relays(&mut self) -> bool {
        let mut served = false;
        for (output, _) in &mut self.outputs {
            if let Output::Device(queue, Some(relay)) = output {
                self.spare.fill(|| relay.pop());
                served |= !self.spare.is_empty();
                self.losses.transmit_full += queue.transmit(&mut self.spare);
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
        self.times.clear();
        if self.poll_released() {
            return Poll::Burst;
        }
        for _ in 0..self.inputs.len() {
            self.poll_next_input();
            if !self.batch.is_empty() || self.poll_released() {
                return Poll::Burst;
            }
        }
        Poll::Idle
    }

    #[inline]
    fn frames<'a>(&'a self, burst: &mut Burst<'a>) {
        if !self.gathered.is_empty() || !self.times.is_empty() {
            return self.unusual_frames(burst);
        }
        let (time, side) = (self.time, self.side);
        match self.batch.first_chunk::<BURST>() {
            // A busy port's bursts are full, and a known length spares every frame a check for room.
            Some(full) if burst.is_empty() => burst.extend((0..BURST).map(|index| frame(&full[index], time, side))),
            _ => burst.extend(self.batch.iter().map(|mbuf| frame(mbuf, time, side))),
        }
    }

    fn frame_mut(&mut self, index: usize) -> Option<&mut [u8]> {
        self.batch.bytes_mut(index)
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

    fn worker_of(&self, addresses: [u128; 2]) -> Option<usize> {
        self.sorter.as_ref().map(|sorter| sorter.worker_of(addresses))
    }

    fn losses(&self) -> Losses {
        Losses { handover_full: self.sorter.as_ref().map_or(0, Sorter::lost), ..self.losses }
    }
}

impl Output {
    /// Empties the batch. Returns how many frames found no room.
    #[inline]
    fn send(&mut self, batch: &mut Batch) -> u64 {
        match self {
            Self::Device(queue, _) => queue.transmit(batch),
            Self::Relay(relay) => batch.drain().map(|mbuf| u64::from(relay.push(mbuf).is_err())).sum(),
        }
    }
}

impl Rx {
    #[inline]
    fn receive(&mut self, batch: &mut Batch) {
        match self {
            Self::Device(queue) => queue.receive(batch),
            Self::Interface(inflow) => inflow.receive(batch),
        }
    }
}

impl Tx {
    /// Empties the batch. Returns how many frames the queue would not take.
    #[inline]
    pub fn transmit(&mut self, batch: &mut Batch) -> u64 {
        for _ in 0..TRANSMIT_TRIES {
            match self {
                _ if batch.is_empty() => return 0,
                Self::Device(queue) => queue.transmit(batch),
                Self::Interface(outflow) => outflow.transmit(batch),
            }
        }
        let refused = batch.len() as u64;
        batch.clear();
        refused
    }
}

/// True if any is chained.
#[inline(always)]
fn prefetch_frames(batch: &Batch) -> bool {
    batch.iter().fold(false, |has_chains, mbuf| {
        prefetch_address(mbuf.bytes().as_ptr());
        has_chains | mbuf.is_chained()
    })
}

pub(super) fn is_gathered(mbuf: &Mbuf) -> bool {
    mbuf.is_chained() && mbuf.frame_len() as usize <= LONGEST_CHAIN
}

#[inline(always)]
pub(super) fn frame(mbuf: &Mbuf, time: Nanos, side: u8) -> Frame<'_> {
    Frame { wire_len: mbuf.frame_len(), in_port: side, ..Frame::new(mbuf.bytes(), time) }
}
