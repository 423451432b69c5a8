//! Frames in DPDK's buffers, alone and in batches.

use std::ptr::NonNull;

use arrayvec::ArrayVec;

/// The most frames in a [`Batch`]: one bit each in a `u64`.
pub const BATCH: usize = 64;

/// One frame, in one buffer or a chain of them. Each segment lies inside its buffer, and their lengths add up
/// to the frame's: a pool makes them so, and a receive queue frees those of a driver that are not.
#[derive(Debug)]
#[repr(transparent)]
pub struct Mbuf(NonNull<dpdk_sys::Mbuf>);

// SAFETY: an mbuf has one owner, and any thread may return it to its pool.
unsafe impl Send for Mbuf {}

impl Mbuf {
    /// # Safety
    /// `raw` is null, or a valid mbuf that the caller gives up.
    #[inline]
    pub(crate) unsafe fn from_raw(raw: *mut dpdk_sys::Mbuf) -> Option<Self> {
        NonNull::new(raw).map(Self)
    }

    #[inline(always)]
    fn header(&self) -> &dpdk_sys::Mbuf {
        // SAFETY: we own the mbuf, and its pool is never freed.
        unsafe { self.0.as_ref() }
    }

    /// The first segment, which is the whole frame unless it [is chained](Self::is_chained).
    #[inline(always)]
    pub fn bytes(&self) -> &[u8] {
        let header = self.header();
        // SAFETY: `data_len` bytes from `data_off` lie inside the buffer, as in every `Mbuf`, and they change
        // only through `&mut self`.
        unsafe { std::slice::from_raw_parts(header.buf_addr.add(header.data_off.into()), header.data_len.into()) }
    }

    /// The first segment, for writing.
    #[inline(always)]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        let header = self.header();
        // SAFETY: the bytes lie inside the buffer, as in every `Mbuf`. We make no clones, so the mbuf's one owner has the
        // only way to them, and `&mut self` makes this the only reference.
        unsafe { std::slice::from_raw_parts_mut(header.buf_addr.add(header.data_off.into()), header.data_len.into()) }
    }

    /// Starts the frame so many bytes earlier, or later. False if that would leave the first segment's buffer.
    pub fn move_start(&mut self, growth: isize) -> bool {
        // SAFETY: we own the mbuf, and the checks below keep the segment's end where it is, inside the buffer.
        let header = unsafe { self.0.as_mut() };
        let Ok(growth) = i16::try_from(growth) else { return false };
        let moved = header.data_off.checked_sub_signed(growth).zip(header.data_len.checked_add_signed(growth));
        let Some((start, len)) = moved else { return false };
        (header.data_off, header.data_len) = (start, len);
        header.pkt_len = header.pkt_len.wrapping_add_signed(growth.into());
        true
    }

    /// Frees all but the first `len` of a batch, in one call.
    #[inline]
    pub fn truncate(batch: &mut Batch, len: usize) {
        let Some(extra @ 1..) = batch.len().checked_sub(len) else { return };
        // SAFETY: the `extra` mbufs from `len` are ours, and leave the batch as they are freed.
        unsafe {
            batch.set_len(len);
            dpdk_sys::rte_pktmbuf_free_bulk(batch.as_mut_ptr().add(len).cast(), extra as u32);
        }
    }

    /// The length of all segments together.
    #[inline(always)]
    pub fn frame_len(&self) -> u32 {
        self.header().pkt_len
    }

    #[inline(always)]
    pub fn is_chained(&self) -> bool {
        self.frame_len() != u32::from(self.header().data_len)
    }

    /// Where the lengths are kept, for prefetching.
    #[inline(always)]
    pub fn header_address(&self) -> *const u8 {
        self.0.as_ptr().cast()
    }

    /// Appends the whole frame to `out`.
    pub fn gather(&self, out: &mut Vec<u8>) {
        let (start, len) = (out.len(), self.frame_len() as usize);
        out.resize(start + len, 0);
        // SAFETY: we own the chain, and the shim writes at most `len` bytes.
        unsafe { dpdk_sys::fc_mbuf_gather(self.0.as_ptr(), out[start..].as_mut_ptr(), len) }
    }

    /// Whether a driver's frame is sound, in one segment and with its tags. It reads one cache line, and has no branch.
    #[inline(always)]
    pub(crate) fn is_plain(&self) -> bool {
        let header = self.header();
        (u32::from(header.data_off) + u32::from(header.data_len) <= header.buf_len.into())
            & !self.is_chained()
            & (header.nb_segs == 1)
            & (header.ol_flags & dpdk_sys::RX_VLAN_STRIPPED == 0)
    }

    /// Whether a driver's lengths are true to its buffers.
    pub(crate) fn is_sound(&self) -> bool {
        // SAFETY: we own the chain, and the shim reads only its headers.
        unsafe { dpdk_sys::fc_mbuf_is_sound(self.0.as_ptr()) }
    }

    /// Puts back a VLAN tag that the device took out although it was not asked to.
    pub(crate) fn restore_vlan(&mut self) {
        if self.header().ol_flags & dpdk_sys::RX_VLAN_STRIPPED != 0 {
            // SAFETY: we own the mbuf, and DPDK leaves a valid one in its place.
            unsafe { dpdk_sys::fc_mbuf_restore_vlan(std::ptr::from_mut(self).cast()) };
        }
    }
}

impl Drop for Mbuf {
    fn drop(&mut self) {
        // SAFETY: `self` is one pointer to an mbuf that we own and never use again.
        unsafe { dpdk_sys::rte_pktmbuf_free_bulk(std::ptr::from_mut(self).cast(), 1) }
    }
}

/// Up to [`BATCH`] frames in order, laid out as DPDK's burst calls want them.
pub type Batch = ArrayVec<Mbuf, BATCH>;
