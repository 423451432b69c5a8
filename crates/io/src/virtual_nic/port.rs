//! One worker's end of the virtual NIC.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crossbeam::channel::Receiver;
use flowcache_base::prefetch_queue::PrefetchQueue;
use flowcache_packet::{BURST, Burst, KeyHasher, Nanos};

use super::chunk::{ChunkBatch, ShiftedChunk};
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
        Self { worker, workers, hasher, chunks: queue.into_iter().flatten(), shifted: None, burst: 0..0, is_cut_short }
    }

    #[inline(never)]
    fn start_chunk(&mut self) {
        self.shifted = self.chunks.next();
        self.burst = 0..0;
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

    fn frames<'a>(&'a self, burst: &mut Burst<'a>) {
        let Some(shifted) = &self.shifted else { return };
        let slots = &shifted.chunk.slots(self.worker)[self.burst.clone()];
        match slots.first_chunk::<BURST>() {
            // The usual case has a known length, which spares every frame a check for room.
            Some(full) if burst.is_empty() && shifted.is_ordinary() => {
                let frame = shifted.framer(true);
                for slot in full {
                    burst.push(frame(slot));
                }
            }
            _ => burst.extend(slots.iter().map(shifted.framer(false))),
        }
    }

    fn upcoming(&self, frames: &mut PrefetchQueue) {
        let Some(ShiftedChunk { chunk, .. }) = &self.shifted else { return };
        let (later, bytes) = (&chunk.slots(self.worker)[self.burst.end..], chunk.bytes().as_ptr());
        frames.refill(later.iter().map(|slot| bytes.wrapping_add(slot.start as usize)));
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
