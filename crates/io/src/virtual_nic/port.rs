//! One worker's end of the virtual NIC.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crossbeam::channel::Receiver;
use flowcache_base::cpu::Streaming;
use flowcache_packet::{BURST, Burst, KeyHasher, Nanos};

use super::chunk::{ChunkBatch, ShiftedChunk, Slot};
use super::options::Options;
use crate::port::{Losses, Poll, Port};
use crate::steering::keyed_worker;

pub struct VirtualPort {
    worker: usize,
    workers: usize,
    hasher: KeyHasher,
    chunks: std::iter::Flatten<crossbeam::channel::IntoIter<ChunkBatch>>,
    /// `None` after a checkpoint.
    shifted: Option<ShiftedChunk>,
    /// The current burst, among this worker's slots.
    burst: Range<usize>,
    streaming: Streaming,
    is_cut_short: Arc<AtomicBool>,
}

impl VirtualPort {
    pub(super) fn new(
        worker: usize,
        options: &Options,
        queue: Receiver<ChunkBatch>,
        is_cut_short: Arc<AtomicBool>,
    ) -> Self {
        let (workers, hasher) = (options.workers, KeyHasher::new(options.seed));
        Self {
            worker,
            workers,
            hasher,
            chunks: queue.into_iter().flatten(),
            shifted: None,
            burst: 0..0,
            streaming: Streaming::best(),
            is_cut_short,
        }
    }

    #[inline(never)]
    fn start_chunk(&mut self) {
        self.shifted = self.chunks.next();
        self.burst = 0..0;
        if let Some(ShiftedChunk { chunk, .. }) = &self.shifted {
            let first_burst = chunk.slots(self.worker).iter().take(BURST);
            first_burst.for_each(|slot| prefetch_frame(self.streaming, chunk.bytes(), slot));
        }
    }
}

impl Port for VirtualPort {
    fn recv(&mut self, _now: Nanos) -> Poll {
        if self.is_cut_short.load(Relaxed) {
            return Poll::Ended;
        }
        if self.shifted.is_none() {
            self.start_chunk();
        }
        let Some(shifted) = &self.shifted else { return Poll::Ended };
        self.burst = self.burst.end..shifted.chunk.slots(self.worker).len().min(self.burst.end + BURST);
        if !self.burst.is_empty() {
            return Poll::Burst;
        }
        let time = shifted.last_time();
        self.shifted = None;
        Poll::Checkpoint(time)
    }

    /// Prefetches the burst after this one, which then has a whole turn of the loop to arrive.
    /// Inlined into a poll loop, it runs out of registers.
    #[inline(never)]
    fn frames<'a>(&'a self, burst: &mut Burst<'a>) {
        let Some(shifted) = &self.shifted else { return };
        let (bytes, slots, frame) = (shifted.chunk.bytes(), shifted.chunk.slots(self.worker), shifted.framer());
        let (current, later, streaming) = (&slots[self.burst.clone()], &slots[self.burst.end..], self.streaming);
        match (current.first_chunk::<BURST>(), later.first_chunk::<BURST>()) {
            // The usual case has known lengths, which spares every frame a check for room.
            (Some(current), Some(next)) if burst.is_empty() => burst.extend((0..BURST).map(|index| {
                prefetch_frame(streaming, bytes, &next[index]);
                frame(&current[index])
            })),
            _ => {
                later.iter().take(BURST).for_each(|slot| prefetch_frame(streaming, bytes, slot));
                burst.extend(current.iter().map(frame));
            }
        }
    }

    fn send(&mut self, _accepted: u64) {}

    fn inject(&mut self, _out_port: u8, _bytes: &[u8]) -> bool {
        true
    }

    fn worker_of(&self, addresses: [u128; 2]) -> Option<usize> {
        Some(keyed_worker(addresses, &self.hasher, self.workers))
    }

    fn losses(&self) -> Losses {
        Losses::default()
    }
}

#[inline(always)]
fn prefetch_frame(streaming: Streaming, bytes: &[u8], slot: &Slot) {
    let start = bytes.as_ptr().wrapping_add(slot.start as usize);
    streaming.prefetch(start);
    // TCP's options and IPv6's transport header lie in the second line.
    streaming.prefetch(start.wrapping_add(64));
    streaming.prefetch(std::ptr::from_ref(slot).wrapping_add(BURST).cast());
}
