//! How one worker passes on the frames that are not its own.
//!
//! A datagram's fragments may come on any queue, so they first go to the worker for their own addresses. That one holds
//! those that may be an ICMP error's until the datagram is whole, and then passes an error on by what it quotes.

use std::collections::VecDeque;
use std::sync::Arc;

use arrayvec::ArrayVec;
use flowcache_base::cpu::prefetch_address;
use flowcache_base::memory::touched;
use flowcache_packet::{AddressPair, BURST, Frame, Nanos, Steerer};

use crate::device::buffer::{Batch, Buffer, LONGEST_FRAME};
use crate::device::options::Options;
use crate::device::ring::Ring;
use crate::device::sizing::RING_LEN;
use crate::fragment_queue::FragmentQueue;
use crate::steering::Steering;

/// Frames on their way from any worker to one, each with whether it is for that one's fragment queue.
pub type HandoffRing<B> = Arc<Ring<(B, bool)>>;

pub struct Distributor<B: Buffer> {
    /// A gateway that trusts its queues only hands over what its engines name.
    pub steers: bool,
    steerer: Steerer,
    fragments: Option<FragmentQueue>,
    /// A chained fragment, in one piece.
    gathered: Vec<u8>,
    handoff: Handoff<B>,
}

/// Where frames go from here.
struct Handoff<B: Buffer> {
    steering: Steering,
    worker: usize,
    /// By port, then worker. A number that no port has is empty here.
    rings: Vec<Vec<HandoffRing<B>>>,
    /// By worker, the frames of one port that wait to go into its ring together. They are empty between calls.
    staged: Vec<Batch<(B, bool)>>,
    /// By port.
    pools: Vec<B::Pool>,
    /// Fragments that left the queue for our own engine and the frames behind them, with their ports and times.
    released: VecDeque<(B, u8, Nanos)>,
    /// Frames that found no room.
    lost: u64,
}

impl<B: Buffer> Distributor<B> {
    pub fn new(
        worker: usize,
        steering: Steering,
        rings: Vec<Vec<HandoffRing<B>>>,
        pools: Vec<B::Pool>,
        options: &Options,
    ) -> Self {
        let staged = (0..options.workers).map(|_| Batch::new()).collect();
        Self {
            steers: !options.trust_queues,
            steerer: Steerer::new(options.keying, options.seed),
            fragments: options.fragments.as_ref().map(FragmentQueue::new),
            gathered: touched(LONGEST_FRAME),
            handoff: Handoff { steering, worker, rings, staged, pools, released: touched(RING_LEN).into(), lost: 0 },
        }
    }

    pub fn worker_of(&self, addresses: [u128; 2]) -> Option<usize> {
        self.steers.then(|| self.handoff.steering.worker_of(addresses))
    }

    /// Moves frames to the worker that our engine has named.
    pub fn hand_over(&mut self, batch: &mut Batch<B>, in_port: u8, worker: usize) {
        self.handoff.staged[worker].extend(batch.drain(..).map(|buffer| (buffer, false)));
        self.handoff.flush(in_port);
    }

    /// False if there is no buffer for it.
    pub fn hand_over_copy(&mut self, frame: &[u8], in_port: u8, worker: usize) -> bool {
        let copy = B::copy(self.handoff.pools[usize::from(in_port)], frame);
        copy.map(|buffer| self.handoff.push(buffer, in_port, worker)).is_some()
    }

    /// How many frames have found no room.
    pub fn lost(&self) -> u64 {
        self.handoff.lost
    }

    /// Moves each frame to `ours`, to our fragment queue or to its worker's ring.
    pub fn distribute(&mut self, arrived: &mut Batch<B>, time: Nanos, in_port: u8, ours: &mut Batch<B>) {
        for buffer in arrived.drain(..) {
            let frame = buffer.frame(time, in_port);
            let packet = self.steerer.parse(&frame);
            let must_wait = self.fragments.is_some() && FragmentQueue::wants(&packet);
            match self.handoff.other_worker(self.steerer.addresses_of(&packet, &frame)) {
                Some(worker) => self.handoff.staged[worker].push((buffer, must_wait)),
                None if must_wait => self.hold(&buffer, time, in_port),
                None => self.handoff.keep(buffer, time, in_port, ours),
            }
        }
        self.handoff.flush(in_port);
    }

    /// Moves up to a burst from one of our rings to `ours` or to our fragment queue.
    #[inline]
    pub fn receive(&mut self, ring: &HandoffRing<B>, time: Nanos, in_port: u8, ours: &mut Batch<B>) {
        let mut arrived = Batch::new();
        ring.pop(&mut arrived);
        for (buffer, must_wait) in arrived.drain(..) {
            prefetch_address(buffer.first_line());
            if must_wait { self.hold(&buffer, time, in_port) } else { self.handoff.keep(buffer, time, in_port, ours) }
        }
    }

    #[inline(never)]
    fn hold(&mut self, buffer: &B, time: Nanos, in_port: u8) {
        // What it releases must not overtake these.
        self.handoff.flush(in_port);
        let mut frame = buffer.frame(time, in_port);
        if buffer.needs_gathering() {
            self.gathered.clear();
            buffer.gather(&mut self.gathered);
            frame.bytes = &self.gathered;
        }
        if let Some(fragments) = &mut self.fragments {
            fragments.add(&frame, |piece, pair| self.handoff.release(piece, pair));
        }
    }

    /// Fills an empty batch with released frames of one port, and returns that port.
    #[inline]
    pub fn take_released(
        &mut self,
        now: Nanos,
        batch: &mut Batch<B>,
        times: &mut ArrayVec<Nanos, BURST>,
    ) -> Option<u8> {
        let fragments = self.fragments.as_mut()?;
        for _ in 0..BURST {
            if !self.handoff.released.is_empty() || !fragments.expire(now, |piece, _| self.handoff.release(piece, None))
            {
                break;
            }
        }
        let in_port = self.handoff.released.front()?.1;
        while !batch.is_full()
            && let Some((buffer, _, time)) = self.handoff.released.pop_front_if(|(_, next, _)| *next == in_port)
        {
            batch.push(buffer);
            times.push(time);
        }
        Some(in_port)
    }

    /// Frees the frames that no engine has seen, because the run is over, and counts them.
    pub fn discard_held(&mut self) -> u64 {
        let mut count = self.handoff.released.drain(..).map(|(buffer, ..)| buffer.packets()).sum();
        while self.fragments.as_mut().is_some_and(|fragments| fragments.expire(Nanos::MAX, |_, _| count += 1)) {}
        count
    }
}

impl<B: Buffer> Handoff<B> {
    /// Any worker may take a frame that has no addresses to go by.
    #[inline]
    fn other_worker(&self, pair: Option<AddressPair>) -> Option<usize> {
        pair.map(|pair| self.steering.worker_of(pair.addresses)).filter(|&worker| worker != self.worker)
    }

    #[inline]
    fn flush(&mut self, in_port: u8) {
        let rings = self.rings[usize::from(in_port)].iter().zip(&mut self.staged);
        for (ring, staged) in rings.filter(|(_, staged)| !staged.is_empty()) {
            ring.push(staged);
            self.lost += staged.drain(..).map(|(buffer, _)| buffer.packets()).sum::<u64>();
        }
    }

    fn push(&mut self, buffer: B, in_port: u8, worker: usize) {
        self.staged[worker].push((buffer, false));
        self.flush(in_port);
    }

    /// A frame must not overtake a released datagram, which may open its flow.
    #[inline]
    fn keep(&mut self, buffer: B, time: Nanos, in_port: u8, ours: &mut Batch<B>) {
        if self.released.is_empty() { ours.push(buffer) } else { self.enqueue(buffer, time, in_port) }
    }

    #[cold]
    fn enqueue(&mut self, buffer: B, time: Nanos, in_port: u8) {
        if self.released.len() < RING_LEN {
            self.released.push_back((buffer, in_port, time))
        } else {
            self.lost += buffer.packets()
        }
    }

    fn release(&mut self, piece: &Frame, pair: Option<AddressPair>) {
        match (B::copy(self.pools[usize::from(piece.in_port)], piece.bytes), self.other_worker(pair)) {
            (Some(buffer), Some(worker)) => self.push(buffer, piece.in_port, worker),
            (Some(buffer), None) => self.enqueue(buffer, piece.time, piece.in_port),
            (None, _) => self.lost += 1,
        }
    }
}
