//! Frames that wait their turn because a merged frame came with them.
//!
//! The engine takes a merged frame whole or not at all, so each is a burst of its own. If it is refused, its packets take
//! its place, ahead of the frames that came after it.

use std::collections::VecDeque;

use arrayvec::ArrayVec;
use flowcache_base::memory::touched;
use flowcache_packet::{BURST, Nanos};

use crate::device::buffer::{Batch, Buffer, LONGEST_FRAME};
use crate::device::driver::TxQueue;
use crate::device::merged::MOST_MERGED;
use crate::port::Poll;

type Times = ArrayVec<Nanos, BURST>;

pub struct Backlog<B: Buffer> {
    /// All of one port, each with its time.
    frames: VecDeque<(B, Nanos)>,
    pool: B::Pool,
    scratch: Vec<u8>,
}

impl<B: Buffer> Backlog<B> {
    pub fn new(pool: B::Pool) -> Self {
        Self { frames: touched(BURST + MOST_MERGED).into(), pool, scratch: touched(LONGEST_FRAME) }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        !B::MERGES || self.frames.is_empty()
    }

    /// Leaves in a new batch what the engine is to get first. Frames that have no time of their own came `now`.
    #[inline(always)]
    pub fn split(&mut self, batch: &mut Batch<B>, times: &mut Times, now: Nanos) -> Poll {
        if !B::MERGES || batch.iter().all(|buffer| buffer.merged().is_none()) {
            return Poll::Burst;
        }
        self.frames.extend(batch.drain(..).zip(times.drain(..).chain(std::iter::repeat(now))));
        self.next(batch, times)
    }

    /// Fills an empty batch with one merged frame, or else with the frames before the next one.
    pub fn next(&mut self, batch: &mut Batch<B>, times: &mut Times) -> Poll {
        while !batch.is_full()
            && let Some((buffer, time)) =
                self.frames.pop_front_if(|(next, _)| batch.is_empty() || next.merged().is_none())
        {
            let merged = buffer.merged();
            batch.push(buffer);
            times.push(time);
            if let Some(merged) = merged {
                return Poll::Merged(merged.packets);
            }
        }
        Poll::Burst
    }

    /// Puts a merged frame's packets first in line. Returns how many found no buffer.
    pub fn cut(&mut self, buffer: &B, time: Nanos) -> u64 {
        let (Some(merged), later) = (buffer.merged(), self.frames.len()) else { return 0 };
        merged.cut(buffer.bytes(), &mut self.scratch, |packet| {
            self.frames.extend(B::copy(self.pool, packet).map(|packet| (packet, time)));
        });
        self.frames.rotate_left(later);
        u64::from(merged.packets).saturating_sub((self.frames.len() - later) as u64)
    }

    /// Frees the frames, because the run is over, and counts their packets.
    pub fn discard(&mut self) -> u64 {
        self.frames.drain(..).map(|(buffer, _)| buffer.packets()).sum()
    }

    /// Empties the batch into a queue, having cut the merged frames that it cannot take. Returns how many packets found
    /// no room.
    #[inline(always)]
    pub fn transmit(&mut self, queue: &mut dyn TxQueue<B>, batch: &mut Batch<B>) -> u64 {
        if !B::MERGES || batch.iter().filter_map(B::merged).all(|merged| queue.takes(merged)) {
            return queue.transmit(batch);
        }
        self.transmit_cut(queue, batch)
    }

    #[cold]
    fn transmit_cut(&mut self, queue: &mut dyn TxQueue<B>, batch: &mut Batch<B>) -> u64 {
        let mut lost = 0;
        for buffer in batch.take() {
            let refused = buffer.merged().filter(|&merged| !queue.takes(merged));
            let mut add = |buffer: Option<B>| {
                lost += u64::from(buffer.is_none()) + if batch.is_full() { queue.transmit(batch) } else { 0 };
                batch.extend(buffer);
            };
            match refused {
                Some(merged) => merged.cut(buffer.bytes(), &mut self.scratch, |packet| add(B::copy(self.pool, packet))),
                None => add(Some(buffer)),
            }
        }
        lost + queue.transmit(batch)
    }
}
