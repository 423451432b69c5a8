//! Turns what Linux hands over, by a packet socket or a tap, into buffers.

use flowcache_base::memory::touched;

use super::buffer::{Batch, Buffer, LONGEST_FRAME};
use super::merged::Merged;
use super::offload::{self, Offloads};

/// What has become of frames since these were last taken.
#[derive(Clone, Copy, Default)]
pub struct IntakeCounts {
    /// As on the wire.
    pub packets: u64,
    pub too_long: u64,
    pub no_mbufs: u64,
}

pub struct Intake<B: Buffer> {
    pool: B::Pool,
    /// The longest frame that the rest of the run can carry.
    longest: usize,
    keeps_merged: bool,
    /// How many packets of the frame in hand have been taken.
    taken: usize,
    restored: Vec<u8>,
    pub counts: IntakeCounts,
}

impl<B: Buffer> Intake<B> {
    pub fn new(pool: B::Pool, longest: usize, keeps_merged: bool) -> Self {
        let (restored, counts) = (touched(LONGEST_FRAME), IntakeCounts::default());
        Self { pool, longest, keeps_merged, taken: 0, restored, counts }
    }

    /// A buffer of [`LONGEST_FRAME`] bytes to read a frame into, if it may be one to carry whole.
    pub fn long_buffer(&self, offloads: Offloads) -> Option<B> {
        (self.keeps_merged && offloads.segment_len != 0).then(|| B::long(self.pool)).flatten()
    }

    /// Makes a long buffer the merged frame in its first `len` bytes. False if the frame must be [cut](Self::cut) instead.
    pub fn keep_whole(&mut self, offloads: Offloads, buffer: &mut B, len: usize) -> bool {
        let merged = Merged::of(offloads, &buffer.bytes()[..len]).filter(|merged| merged.longest() <= self.longest);
        let Some(merged) = merged else { return false };
        buffer.set_merged(merged, len);
        self.counts.packets += u64::from(merged.packets);
        true
    }

    /// Appends a frame's packets to the batch, as they were on the wire. False if the batch is full or the pool is empty
    /// first: it goes on from there when it is given the same frame again.
    pub fn cut(&mut self, offloads: Offloads, bytes: &[u8], batch: &mut Batch<B>) -> bool {
        while !batch.is_full() {
            let (packet, is_last) = if offloads == Offloads::default() {
                (bytes, true)
            } else {
                let is_last = offload::restore(offloads, bytes, self.taken, &mut self.restored);
                (&self.restored[..], is_last)
            };
            if packet.len() > self.longest {
                self.counts.too_long += 1;
            } else if let Some(buffer) = B::copy(self.pool, packet) {
                batch.push(buffer);
                self.counts.packets += 1;
            } else {
                self.counts.no_mbufs += 1;
                return false;
            }
            self.taken = if is_last { 0 } else { self.taken + 1 };
            if is_last {
                return true;
            }
        }
        false
    }
}
