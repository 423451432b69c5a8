//! Packet buffers of any kind, alone and in batches.

use std::ops::{Deref, DerefMut};

use arrayvec::ArrayVec;
use flowcache_packet::{BURST, Frame, Nanos};

/// The longest frame that is read whole: an IP packet of any length, with its link headers and a restored VLAN tag.
pub const LONGEST_FRAME: usize = (1 << 16) + 196;

/// One frame, which goes back to its pool when dropped. The defaults suit a kind that is never chained.
pub trait Buffer: Send + Sized + 'static {
    type Pool: Copy + Send;

    /// `None` if too few buffers are free.
    fn copy(pool: Self::Pool, frame: &[u8]) -> Option<Self>;

    /// The buffers that are not in the pool. Exact only while no thread is using it.
    fn in_use(pool: Self::Pool) -> u64;

    /// Readies the calling thread for using pools.
    fn register_thread(_pool: Self::Pool) {}

    /// The first segment, which is the whole frame unless it [is chained](Self::is_chained).
    fn bytes(&self) -> &[u8];

    fn bytes_mut(&mut self) -> &mut [u8];

    /// What to prefetch when the buffer comes from another core.
    fn first_line(&self) -> *const u8 {
        self.bytes().as_ptr()
    }

    /// The length of all segments together.
    fn frame_len(&self) -> u32 {
        self.bytes().len() as u32
    }

    #[inline(always)]
    fn is_chained(&self) -> bool {
        self.frame_len() != self.bytes().len() as u32
    }

    /// Of a longer chain, which only a capture file can bring, the engine gets the first segment.
    fn needs_gathering(&self) -> bool {
        self.is_chained() && self.frame_len() as usize <= LONGEST_FRAME
    }

    /// Appends the whole frame to `out`.
    fn gather(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.bytes());
    }

    /// Frees all but the first `len`.
    fn truncate(buffers: &mut ArrayVec<Self, BURST>, len: usize) {
        buffers.truncate(len);
    }

    #[inline(always)]
    fn frame(&self, time: Nanos, in_port: u8) -> Frame<'_> {
        Frame { wire_len: self.frame_len(), in_port, ..Frame::new(self.bytes(), time) }
    }
}

/// Up to a burst of frames in order, which are freed in bulk.
pub struct Batch<B>(ArrayVec<B, BURST>);

impl<B: Buffer> Batch<B> {
    pub fn new() -> Self {
        Self(ArrayVec::new())
    }

    /// Takes frames from `source` until it has no more or the batch is full.
    #[inline]
    pub fn fill(&mut self, source: impl FnMut() -> Option<B>) {
        let room = self.0.remaining_capacity();
        self.0.extend(std::iter::from_fn(source).take(room));
    }

    #[inline]
    pub fn clear(&mut self) {
        B::truncate(&mut self.0, 0);
    }

    /// Keeps frame `i` if bit `i` is set, in order, and frees the others.
    #[inline]
    pub fn keep(&mut self, mask: u64) {
        let leading = mask.trailing_ones() as usize;
        let mut kept = leading;
        for index in leading..self.len() {
            self.0.swap(kept, index);
            kept += (mask >> index & 1) as usize;
        }
        B::truncate(&mut self.0, kept);
    }
}

impl<B> Deref for Batch<B> {
    type Target = ArrayVec<B, BURST>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<B> DerefMut for Batch<B> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}
