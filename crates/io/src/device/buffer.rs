//! Packet buffers of any kind, alone and in batches.

use arrayvec::ArrayVec;
use flowcache_packet::{BURST, Frame, Nanos};

use super::merged::Merged;
use super::offload::VNET_HEADER;

/// The longest frame that is read whole: an IP packet of any length, with its link headers and a restored VLAN tag.
pub const LONGEST_FRAME: usize = (1 << 16) + 196;

/// Up to a burst of frames, in order.
pub type Batch<B> = ArrayVec<B, BURST>;

/// One frame, which goes back to its pool when dropped. The defaults suit a kind that is never chained or merged.
pub trait Buffer: Send + Sized + 'static {
    type Pool: Copy + Send;

    /// Whether any buffer of this kind can be [merged](Self::merged).
    const MERGES: bool = false;

    /// `None` if too few buffers are free.
    fn copy(pool: Self::Pool, frame: &[u8]) -> Option<Self>;

    /// A buffer of [`LONGEST_FRAME`] bytes, for a merged frame.
    fn long(_pool: Self::Pool) -> Option<Self> {
        None
    }

    /// Makes a [long](Self::long) buffer the merged frame in its first `len` bytes.
    fn set_merged(&mut self, _merged: Merged, _len: usize) {}

    #[inline(always)]
    fn merged(&self) -> Option<Merged> {
        None
    }

    /// How many it is on the wire.
    #[inline(always)]
    fn packets(&self) -> u64 {
        self.merged().map_or(1, |merged| merged.packets.into())
    }

    /// Readies it for a packet socket or a tap, and returns the header that goes before it.
    fn vnet_header(&mut self) -> [u8; VNET_HEADER] {
        self.merged().map_or([0; VNET_HEADER], |merged| merged.prepare(self.bytes_mut()))
    }

    /// The buffers that are not in the pool. Exact only while no thread is using it.
    fn in_use(pool: Self::Pool) -> u64;

    /// Readies the calling thread for using pools.
    fn register_thread(_pool: Self::Pool) {}

    /// The first segment, which is the whole frame unless it [is chained](Self::is_chained).
    fn bytes(&self) -> &[u8];

    fn bytes_mut(&mut self) -> &mut [u8];

    /// Adds so many bytes of no meaning before the frame, or takes them off. False if there is no room.
    fn move_start(&mut self, growth: isize) -> bool;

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

    /// Frees all but the first `len`, in bulk if this kind can.
    fn truncate(batch: &mut Batch<Self>, len: usize) {
        batch.truncate(len);
    }

    /// Keeps frame `i` if bit `i` is set, in order, and frees the others.
    #[inline]
    fn keep(batch: &mut Batch<Self>, mask: u64) {
        let leading = mask.trailing_ones() as usize;
        let mut kept = leading;
        for index in leading..batch.len() {
            batch.swap(kept, index);
            kept += (mask >> index & 1) as usize;
        }
        Self::truncate(batch, kept);
    }

    #[inline(always)]
    fn frame(&self, time: Nanos, in_port: u8) -> Frame<'_> {
        let frame = Frame { wire_len: self.frame_len(), in_port, ..Frame::new(self.bytes(), time) };
        self.merged().map_or(frame, |merged| merged.view(frame))
    }
}
