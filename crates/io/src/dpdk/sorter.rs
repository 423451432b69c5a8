//! How one worker passes on the frames that are not its own.
//!
//! A datagram's fragments may come on any queue, so they first go to the worker for their own addresses. That one holds
//! those that may be an ICMP error's until the datagram is whole, and then passes an error on by what it quotes.

use std::collections::VecDeque;
use std::sync::Arc;

use arrayvec::ArrayVec;
use crossbeam::queue::ArrayQueue;
use dpdk::{Batch, Mbuf, Pool};
use flowcache_base::cpu::prefetch_address;
use flowcache_base::memory::touched;
use flowcache_packet::{AddressPair, BURST, Frame, Nanos, Steerer};

use super::Options;
use super::queues::{LONGEST_CHAIN, frame, is_gathered};
use super::sizing::HANDOVER_LEN;
use super::steering::Steering;
use crate::fragment_queue::FragmentQueue;

/// Frames on their way from any worker to one, each with whether it is for that one's fragment queue.
pub type Inbox = Arc<ArrayQueue<(Mbuf, bool)>>;

pub struct Sorter {
    steerer: Steerer,
    fragments: Option<FragmentQueue>,
    /// A chained fragment, in one piece.
    gathered: Vec<u8>,
    exits: Exits,
}

/// Where frames go from here.
struct Exits {
    steering: Steering,
    worker: usize,
    /// By side, then worker.
    inboxes: Vec<Vec<Inbox>>,
    /// By side.
    pools: Vec<Pool>,
    /// Fragments that left the queue for our own engine, with their sides and times.
    released: VecDeque<(Mbuf, u8, Nanos)>,
    /// Frames that found no room.
    lost: u64,
}

impl Sorter {
    pub fn new(
        worker: usize,
        steering: Steering,
        inboxes: Vec<Vec<Inbox>>,
        pools: Vec<Pool>,
        options: &Options,
    ) -> Self {
        Self {
            steerer: Steerer::new(options.keying, options.seed),
            fragments: options.fragments.as_ref().map(FragmentQueue::new),
            gathered: touched(LONGEST_CHAIN),
            exits: Exits { steering, worker, inboxes, pools, released: touched(HANDOVER_LEN).into(), lost: 0 },
        }
    }

    pub fn worker_of(&self, addresses: [u128; 2]) -> usize {
        self.exits.steering.worker_of(addresses)
    }

    /// How many frames have found no room.
    pub fn lost(&self) -> u64 {
        self.exits.lost
    }

    /// Moves each frame to `ours`, to our fragment queue or to its worker's inbox.
    pub fn sort(&mut self, arrived: &mut Batch, time: Nanos, side: u8, ours: &mut Batch) {
        for mbuf in arrived.drain() {
            let frame = frame(&mbuf, time, side);
            let packet = self.steerer.parse(&frame);
            let must_wait = self.fragments.is_some() && FragmentQueue::wants(&packet);
            match self.exits.other_worker(self.steerer.addresses_of(&packet, &frame)) {
                Some(worker) => self.exits.hand_over(mbuf, must_wait, side, worker),
                None if must_wait => self.hold(&mbuf, time, side),
                None => ours.push(mbuf),
            }
        }
    }

    /// Moves up to a burst from one of our inboxes to `ours` or to our fragment queue.
    #[inline]
    pub fn receive(&mut self, inbox: &Inbox, time: Nanos, side: u8, ours: &mut Batch) {
        for (mbuf, must_wait) in std::iter::from_fn(|| inbox.pop()).take(BURST) {
            prefetch_address(mbuf.header_address());
            if must_wait { self.hold(&mbuf, time, side) } else { ours.push(mbuf) }
        }
    }

    #[inline(never)]
    fn hold(&mut self, mbuf: &Mbuf, time: Nanos, side: u8) {
        let mut frame = frame(mbuf, time, side);
        if is_gathered(mbuf) {
            self.gathered.clear();
            mbuf.gather(&mut self.gathered);
            frame.bytes = &self.gathered;
        }
        if let Some(fragments) = &mut self.fragments {
            fragments.add(&frame, |piece, pair| self.exits.release(piece, pair));
        }
    }

    /// Fills an empty batch with released fragments of one side, and returns that side.
    #[inline]
    pub fn take_released(&mut self, now: Nanos, batch: &mut Batch, times: &mut ArrayVec<Nanos, BURST>) -> Option<u8> {
        let fragments = self.fragments.as_mut()?;
        for _ in 0..BURST {
            if !self.exits.released.is_empty() || !fragments.expire(now, |piece, _| self.exits.release(piece, None)) {
                break;
            }
        }
        let side = self.exits.released.front()?.1;
        batch.fill(|| {
            let (mbuf, _, time) = self.exits.released.pop_front_if(|(_, next, _)| *next == side)?;
            times.push(time);
            Some(mbuf)
        });
        Some(side)
    }

    /// Frees the fragments that no engine has seen, because the run is over, and counts them.
    pub fn discard_held(&mut self) -> u64 {
        let mut count = self.exits.released.drain(..).count() as u64;
        while self.fragments.as_mut().is_some_and(|fragments| fragments.expire(Nanos::MAX, |_, _| count += 1)) {}
        count
    }
}

impl Exits {
    /// Any worker may take a frame that has no addresses to go by.
    #[inline]
    fn other_worker(&self, pair: Option<AddressPair>) -> Option<usize> {
        pair.map(|pair| self.steering.worker_of(pair.addresses)).filter(|&worker| worker != self.worker)
    }

    #[inline]
    fn hand_over(&mut self, mbuf: Mbuf, must_wait: bool, side: u8, worker: usize) {
        self.lost += u64::from(self.inboxes[usize::from(side)][worker].push((mbuf, must_wait)).is_err());
    }

    fn release(&mut self, piece: &Frame, pair: Option<AddressPair>) {
        match (self.pools[usize::from(piece.in_port)].copy(piece.bytes), self.other_worker(pair)) {
            (Some(mbuf), Some(worker)) => self.hand_over(mbuf, false, piece.in_port, worker),
            (Some(mbuf), None) if self.released.len() < HANDOVER_LEN => {
                self.released.push_back((mbuf, piece.in_port, piece.time));
            }
            _ => self.lost += 1,
        }
    }
}
