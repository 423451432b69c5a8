//! One worker's share of the devices: the poll loop's side of a live run.
//!
//! A device's queue has one owner. Frames reach another worker through its inbox, and a worker
//! with no transmit queue on a device sends through the relay of one that has. Both are bounded
//! and keep order, and what does not fit is freed and counted.

use std::sync::Arc;

use crossbeam::queue::ArrayQueue;
use dpdk::{Batch, Eal, LONGEST_ARRIVAL, Mbuf, Pool, RxQueue, TxQueue};

use super::interface::{Inflow, Outflow};
use super::sizing::DESCRIPTORS;
use super::steering::Steering;
use crate::cpu::prefetch_address;
use crate::memory::touched;
use crate::packet::{BURST, Burst, Frame, Nanos, Steerer};
use crate::port::{Losses, Poll, Port};

/// How often a burst is offered to a full transmit queue.
const TRANSMIT_TRIES: usize = 16;

/// Of a longer chain, which only a capture file can bring, the engine gets the first mbuf.
const LONGEST_CHAIN: usize = LONGEST_ARRIVAL + 4;

const _: () = assert!(dpdk::BATCH == BURST);

/// Frames on their way from any worker to one.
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
    Inbox(Handover),
}

pub enum Output {
    /// Our own queue, and the relay through which other workers share it.
    Device(Tx, Option<Handover>),
    Relay(Handover),
}

/// How one worker passes on the frames that are not its own.
pub struct Sorter {
    pub steerer: Steerer,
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
    /// The batch's chained frames, each in one piece. Empty if it has none.
    gathered: Vec<u8>,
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
                self.losses.handover_full += sorter.sort(&mut self.spare, self.time, *side, &mut self.batch);
                has_chains
            }
            (Input::Inbox(inbox), _) => {
                self.batch.fill(|| inbox.pop().inspect(|mbuf| prefetch_address(mbuf.header_address())));
                prefetch_frames(&self.batch)
            }
        };
        self.gathered.clear();
        if has_chains {
            self.gather();
        }
    }

    /// The engine checks sums over whole frames, and sends on its own copies of fragments.
    #[cold]
    fn gather(&mut self) {
        self.batch.iter().filter(|mbuf| is_gathered(mbuf)).for_each(|mbuf| mbuf.gather(&mut self.gathered));
    }

    #[cold]
    fn frames_with_chains<'a>(&'a self, burst: &mut Burst<'a>) {
        let mut rest = &self.gathered[..];
        burst.extend(self.batch.iter().map(|mbuf| {
            let whole = is_gathered(mbuf).then(|| rest.split_off(..mbuf.frame_len() as usize)).flatten();
            Frame { bytes: whole.unwrap_or(mbuf.bytes()), ..frame(mbuf, self.time, self.side) }
        }));
    }

    /// Sends what waits in our relays. Returns the frames that we took from a device and now lose.
    pub(super) fn flush(&mut self) -> u64 {
        let refused_before = self.losses.transmit_full;
        while self.serve_relays() {}
        let waiting =
            self.inputs.iter().map(|(_, input)| if let Input::Inbox(inbox) = input { inbox.len() } else { 0 });
        self.losses.transmit_full - refused_before + waiting.sum::<usize>() as u64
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
        if !self.gathered.is_empty() {
            return self.frames_with_chains(burst);
        }
        let (time, side) = (self.time, self.side);
        match self.batch.first_chunk::<BURST>() {
            // A busy port's bursts are full, and a known length spares every frame a check for room.
            Some(full) if burst.is_empty() => burst.extend((0..BURST).map(|index| frame(&full[index], time, side))),
            _ => burst.extend(self.batch.iter().map(|mbuf| frame(mbuf, time, side))),
        }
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
        self.sorter.as_ref().map(|sorter| sorter.steering.worker_of(addresses))
    }

    fn losses(&self) -> Losses {
        self.losses
    }
}

impl Sorter {
    /// Moves each frame to `ours` or to its worker's inbox. Returns how many found no room.
    fn sort(&mut self, arrived: &mut Batch, time: Nanos, side: u8, ours: &mut Batch) -> u64 {
        let mut lost = 0;
        for mbuf in arrived.drain() {
            // Any worker may take a frame that is not IP.
            match self.steerer.addresses(&frame(&mbuf, time, side)).map(|pair| self.steering.worker_of(pair.addresses))
            {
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

fn is_gathered(mbuf: &Mbuf) -> bool {
    mbuf.is_chained() && mbuf.frame_len() as usize <= LONGEST_CHAIN
}

#[inline(always)]
fn frame(mbuf: &Mbuf, time: Nanos, side: u8) -> Frame<'_> {
    Frame { wire_len: mbuf.frame_len(), side, ..Frame::new(mbuf.bytes(), time) }
}
