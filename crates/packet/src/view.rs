//! Checked reads of a frame's bytes.

use crate::fault::Fault;
use crate::frame::Frame;

/// Captured bytes, with the length that they had on the wire.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub bytes: &'a [u8],
    pub wire_len: usize,
}

impl<'a> View<'a> {
    pub fn of(frame: &Frame<'a>) -> Self {
        Self { bytes: frame.bytes, wire_len: frame.bytes.len().max(frame.wire_len as usize) }
    }

    /// The `N` bytes at `at`. Their absence is `short` unless the snap length is to blame.
    #[inline]
    pub fn header<const N: usize>(self, at: usize, short: Fault) -> Result<&'a [u8; N], Fault> {
        let fault = if at + N <= self.wire_len { Fault::Snapped } else { short };
        self.bytes.get(at..).and_then(<[u8]>::first_chunk).ok_or(fault)
    }
}

/// The big-endian 16 bits at a fixed place in a header.
#[inline(always)]
pub fn be16<const N: usize>(header: &[u8; N], at: usize) -> u16 {
    u16::from_be_bytes([header[at], header[at + 1]])
}

/// The big-endian 32 bits at a fixed place in a header.
#[inline(always)]
pub fn be32<const N: usize>(header: &[u8; N], at: usize) -> u32 {
    u32::from_be_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]])
}
