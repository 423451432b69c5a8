//! One worker's share of the devices: the `Port` of a live run.
//!
//! A device's queue has one owner. Frames reach another worker through its handoff ring, and a worker
//! with no transmit queue on a device sends through the transmit ring of one that has. Both are bounded
//! and keep order, and what does not fit is freed and counted.

use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;
use flowcache_base::cpu::{bits, prefetch_address};
use flowcache_base::memory::touched;
use flowcache_packet::frame_change::FrameChanges;
use flowcache_packet::{BURST, Burst, Frame, Nanos, WORKERS};

use super::backlog::Backlog;
use super::distributor::{Distributor, HandoffRing};
use crate::device::buffer::{Batch, Buffer, LONGEST_FRAME};
use crate::device::driver::{RxQueue, TxQueue};
use crate::device::ring::{Ring, Waker};
use crate::device::sizing::DESCRIPTORS;
use crate::port::{Losses, Poll, Port};

/// Frames on their way from any worker to the one that transmits them.
pub type TxRing<B> = Arc<Ring<B>>;

pub enum Input<B> {
    Device(Box<dyn RxQueue<B>>),
    Ring(HandoffRing<B>),
    /// From a tap. Its frames stay with this worker.
    Linux(Arc<Ring<B>>),
}

pub enum Output<B> {
    /// Our own queue, and the ring through which other workers share it.
    Device(Box<dyn TxQueue<B>>, Option<TxRing<B>>),
    Ring(TxRing<B>),
}

/// Aligned so that two workers' never share a cache line.
#[repr(align(128))]
pub struct Queues<B: Buffer> {
    /// Each with its port.
    pub(super) inputs: Vec<(u8, Input<B>)>,
    /// Each with the pool for frames that we make. A monitor has none.
    outputs: Vec<(Output<B>, B::Pool)>,
    /// Where each port's is among `outputs`. A port without one points past them.
    output_of: [u8; 256],
    pub(super) distributor: Option<Distributor<B>>,
    pub(super) waker: Arc<Waker>,
    /// Taken by the first poll, which is the first call on the worker's own thread.
    unregistered: Option<B::Pool>,
    next_input: usize,
    batch: Batch<B>,
    backlog: Backlog<B>,
    /// For frames that pass by while `batch` is in use. It is empty between calls.
    spare: Batch<B>,
    /// The batch's chained frames, each in one piece. Empty if it has none.
    gathered: Vec<u8>,
    /// When each of the batch's frames came, if they were held back. Otherwise empty.
    times: ArrayVec<Nanos, BURST>,
    in_port: u8,
    time: Nanos,
    losses: Losses,
}

impl<B: Buffer> Queues<B> {
    pub(super) fn new(pool: B::Pool, waker: Arc<Waker>) -> Self {
        Self {
            inputs: Vec::new(),
            outputs: Vec::new(),
            output_of: [u8::MAX; 256],
            distributor: None,
            waker,
            unregistered: Some(pool),
            next_input: 0,
            batch: Batch::new(),
            backlog: Backlog::new(pool),
            spare: Batch::new(),
            gathered: touched(BURST * LONGEST_FRAME),
            times: ArrayVec::new(),
            in_port: 0,
            time: 0,
            losses: Losses::default(),
        }
    }

    pub(super) fn add_output(&mut self, port: u8, output: Output<B>, pool: B::Pool) {
        self.output_of[usize::from(port)] = self.outputs.len() as u8;
        self.outputs.push((output, pool));
    }

    #[inline(always)]
    fn output_index(&self, port: u8) -> usize {
        self.output_of[usize::from(port)].into()
    }

    /// Ends the burst, whose accepted frames all leave by one port.
    #[inline]
    fn send_all(&mut self, accepted: u64, out_port: u8) {
        let index = self.output_index(out_port);
        let Some((output, _)) = self.outputs.get_mut(index) else { return self.hand_over(accepted, out_port) };
        B::keep(&mut self.batch, accepted);
        self.losses.transmit_full += output.send(&mut self.batch, &mut self.backlog);
    }

    /// The same if no device has that number. Frames that are not for a worker either are freed.
    #[inline]
    fn hand_over(&mut self, accepted: u64, out_port: u8) {
        if let Some((distributor, worker)) = self.distributor.as_mut().zip(out_port.checked_sub(WORKERS)) {
            B::keep(&mut self.batch, accepted);
            distributor.hand_over(&mut self.batch, self.in_port, worker.into());
        }
        B::truncate(&mut self.batch, 0);
    }

    /// Ends the burst with one batch for each port that it has frames for.
    #[inline(never)]
    fn send_each(&mut self, mut accepted: u64, out_ports: &[u8; BURST]) {
        let mut buffers: ArrayVec<_, BURST> = self.batch.drain(..).map(Some).collect();
        while let Some(first) = bits(accepted).next() {
            let leaving = accepted & leaving_by(out_ports[first], out_ports);
            self.batch.extend(bits(leaving).filter_map(|index| buffers[index].take()));
            self.send_all(u64::MAX, out_ports[first]);
            accepted &= !leaving;
        }
    }

    /// Fills the batch from the input whose turn it is.
    #[inline]
    fn poll_next_input(&mut self) {
        let index = self.next_input;
        self.next_input = if index + 1 == self.inputs.len() { 0 } else { index + 1 };
        let (in_port, input) = &mut self.inputs[index];
        self.in_port = *in_port;
        let has_chains = match (input, &mut self.distributor) {
            (Input::Device(queue), Some(distributor)) if distributor.steers => {
                queue.receive(&mut self.spare);
                let has_chains = prefetch_frames(&self.spare);
                distributor.distribute(&mut self.spare, self.time, *in_port, &mut self.batch);
                has_chains
            }
            (Input::Device(queue), _) => {
                queue.receive(&mut self.batch);
                prefetch_frames(&self.batch)
            }
            (Input::Linux(ring), _) => {
                ring.pop(&mut self.batch);
                prefetch_frames(&self.batch)
            }
            (Input::Ring(ring), Some(distributor)) => {
                distributor.receive(ring, self.time, *in_port, &mut self.batch);
                prefetch_frames(&self.batch)
            }
            (Input::Ring(_), None) => false,
        };
        self.gathered.clear();
        if has_chains {
            self.gather();
        }
    }

    /// Fills the batch with frames that the distributor has let go of. False if there are none.
    #[inline]
    fn poll_released(&mut self) -> bool {
        let Some(distributor) = &mut self.distributor else { return false };
        let Some(in_port) = distributor.take_released(self.time, &mut self.batch, &mut self.times) else {
            return false;
        };
        self.in_port = in_port;
        self.gathered.clear();
        self.gather();
        true
    }

    /// The engine checks sums over whole frames, and sends on its own copies of fragments.
    #[cold]
    fn gather(&mut self) {
        self.batch
            .iter()
            .filter(|buffer| buffer.needs_gathering())
            .for_each(|buffer| buffer.gather(&mut self.gathered));
    }

    #[cold]
    fn unusual_frames<'a>(&'a self, burst: &mut Burst<'a>) {
        let mut rest = &self.gathered[..];
        burst.extend(self.batch.iter().enumerate().map(|(index, buffer)| {
            let time = self.times.get(index).copied().unwrap_or(self.time);
            let whole = buffer.needs_gathering().then(|| rest.split_off(..buffer.frame_len() as usize)).flatten();
            let frame = buffer.frame(time, self.in_port);
            Frame { bytes: whole.unwrap_or(frame.bytes), ..frame }
        }));
    }

    /// Sends what waits in our transmit rings. Returns the frames that we took from a device and now lose.
    pub(super) fn flush(&mut self) -> u64 {
        let refused_before = self.losses.transmit_full;
        while self.serve_tx_rings() {}
        let held = self.distributor.as_mut().map_or(0, Distributor::discard_held) + self.backlog.discard();
        let waiting = self.inputs.iter().map(|(_, input)| input.waiting());
        self.losses.transmit_full - refused_before + held + waiting.sum::<usize>() as u64
    }

    /// A ring device would keep its buffers, and a busy one never runs dry.
    pub(super) fn discard_arrivals(&mut self) {
        for (_, input) in &mut self.inputs {
            if let Input::Device(queue) = input {
                (0..=usize::from(DESCRIPTORS) / BURST).for_each(|_| queue.receive(&mut self.spare));
            }
        }
        self.spare.clear();
    }

    /// Transmits a burst from each transmit ring that we serve. False if all were empty.
    #[inline]
    fn serve_tx_rings(&mut self) -> bool {
        let mut served = false;
        for (output, _) in &mut self.outputs {
            if let Output::Device(queue, Some(ring)) = output {
                ring.pop(&mut self.spare);
                served |= !self.spare.is_empty();
                self.losses.transmit_full += self.backlog.transmit(queue.as_mut(), &mut self.spare);
            }
        }
        served
    }
}

impl<B: Buffer> Port for Queues<B> {
    #[inline]
    fn recv(&mut self, now: Nanos) -> Poll {
        if let Some(pool) = self.unregistered.take() {
            B::register_thread(pool);
        }
        self.serve_tx_rings();
        B::truncate(&mut self.batch, 0);
        self.time = self.time.max(now);
        self.times.clear();
        if !self.backlog.is_empty() {
            return self.backlog.next(&mut self.batch, &mut self.times);
        }
        if self.poll_released() {
            return self.backlog.split(&mut self.batch, &mut self.times, self.time);
        }
        for _ in 0..self.inputs.len() {
            self.poll_next_input();
            if !self.batch.is_empty() || self.poll_released() {
                return self.backlog.split(&mut self.batch, &mut self.times, self.time);
            }
        }
        Poll::Idle
    }

    #[inline]
    fn frames<'a>(&'a self, burst: &mut Burst<'a>) {
        if !self.gathered.is_empty() || !self.times.is_empty() {
            return self.unusual_frames(burst);
        }
        let (time, in_port) = (self.time, self.in_port);
        match self.batch.first_chunk::<BURST>() {
            // A busy port's bursts are full, and a known length spares every frame a check for room.
            Some(full) if burst.is_empty() => burst.extend((0..BURST).map(|index| full[index].frame(time, in_port))),
            _ => burst.extend(self.batch.iter().map(|buffer| buffer.frame(time, in_port))),
        }
    }

    fn frame_mut(&mut self, index: usize) -> Option<&mut [u8]> {
        self.batch.get_mut(index).map(B::bytes_mut)
    }

    #[inline]
    fn apply(&mut self, accepted: u64, changes: &FrameChanges) -> u64 {
        let (batch, mut without_room) = (&mut self.batch[..], 0);
        for index in bits(accepted & changes.are_plain) {
            batch.get_mut(index).into_iter().for_each(|buffer| changes.plain[index].apply(buffer.bytes_mut(), true));
        }
        for index in bits(accepted & changes.are_others) {
            let (Some(buffer), change) = (batch.get_mut(index), &changes.others[index]) else { break };
            if change.growth() == 0 || buffer.move_start(change.growth()) {
                change.apply(buffer.bytes_mut());
            } else {
                without_room |= 1 << index;
                self.losses.transmit_full += 1;
            }
        }
        without_room
    }

    #[inline]
    fn send(&mut self, accepted: u64) {
        self.send_all(accepted, self.in_port ^ 1);
    }

    #[inline]
    fn send_to(&mut self, accepted: u64, out_ports: &[u8; BURST]) {
        let accepted = accepted & !u64::MAX.unbounded_shl(self.batch.len() as u32);
        let first = out_ports[accepted.trailing_zeros() as usize % BURST];
        if accepted & !leaving_by(first, out_ports) == 0 {
            self.send_all(accepted, first);
        } else {
            self.send_each(accepted, out_ports);
        }
    }

    fn cut(&mut self) {
        if let Some((buffer, time)) = self.batch.pop().zip(self.times.pop()) {
            self.losses.handover_full += self.backlog.cut(&buffer, time);
        }
    }

    fn inject(&mut self, out_port: u8, bytes: &[u8]) -> bool {
        if let Some((distributor, worker)) = self.distributor.as_mut().zip(out_port.checked_sub(WORKERS)) {
            return distributor.hand_over_copy(bytes, self.in_port, worker.into());
        }
        let index = self.output_index(out_port);
        // A monitor discards this frame as it does all others.
        let Some((output, pool)) = self.outputs.get_mut(index) else { return true };
        self.spare.extend(B::copy(*pool, bytes));
        !self.spare.is_empty() && output.send(&mut self.spare, &mut self.backlog) == 0
    }

    fn wakes_on_arrival(&self) -> bool {
        self.inputs.iter().all(|(_, input)| !matches!(input, Input::Device(queue) if queue.descriptor().is_none()))
    }

    fn wait(&self, longest: Duration) {
        let inputs = || self.inputs.iter().map(|(_, input)| input);
        let devices =
            inputs().filter_map(|input| if let Input::Device(queue) = input { queue.descriptor() } else { None });
        let has_work = || {
            inputs().any(|input| input.waiting() > 0)
                || self
                    .outputs
                    .iter()
                    .any(|(output, _)| matches!(output, Output::Device(_, Some(ring)) if ring.len() > 0))
        };
        self.waker.wait(devices, has_work, longest);
    }

    fn worker_of(&self, addresses: [u128; 2]) -> Option<usize> {
        self.distributor.as_ref()?.worker_of(addresses)
    }

    fn losses(&self) -> Losses {
        let lost = self.distributor.as_ref().map_or(0, Distributor::lost);
        Losses { handover_full: self.losses.handover_full + lost, ..self.losses }
    }
}

impl<B> Input<B> {
    /// How many frames other threads have left in it.
    fn waiting(&self) -> usize {
        match self {
            Self::Device(_) => 0,
            Self::Ring(ring) => ring.len(),
            Self::Linux(ring) => ring.len(),
        }
    }
}

impl<B: Buffer> Output<B> {
    /// Empties the batch. Returns how many packets found no room.
    #[inline]
    fn send(&mut self, batch: &mut Batch<B>, backlog: &mut Backlog<B>) -> u64 {
        match self {
            Self::Device(queue, _) => backlog.transmit(queue.as_mut(), batch),
            Self::Ring(ring) => {
                ring.push(batch);
                batch.drain(..).map(|lost| lost.packets()).sum()
            }
        }
    }
}

/// A bit for each frame that leaves by `port`.
#[inline(always)]
fn leaving_by(port: u8, out_ports: &[u8; BURST]) -> u64 {
    flowcache_base::cpu::bit_of_each(&out_ports.map(|out_port| u8::from(out_port == port)), 0)
}

/// True if any is chained.
#[inline(always)]
fn prefetch_frames<B: Buffer>(batch: &Batch<B>) -> bool {
    batch.iter().fold(false, |has_chains, buffer| {
        prefetch_address(buffer.bytes().as_ptr());
        has_chains | buffer.is_chained()
    })
}
