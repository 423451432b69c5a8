//! Changes fields of a frame, and its checksums by the difference, so a frame that was cut short stays right.

use crate::Packet;
use crate::transport::options;

const TCP_CHECKSUM: usize = 16;
const TCP_OPTIONS: usize = 20;
const MAX_SEGMENT_SIZE: u8 = 2;

/// What is changed in a frame as it is forwarded: one field of its TCP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rewrite {
    /// Where the header starts in the frame, and the field in the header.
    transport: u32,
    field: u8,
    value: u16,
}

impl Rewrite {
    /// Lowers the maximum segment size that a TCP segment offers. `None` if it offers none that is higher.
    pub fn clamp_mss(packet: &Packet, frame: &[u8], most: u16) -> Option<Self> {
        let segment = packet.transport_bytes(frame);
        let header = segment.get(..usize::from(segment.get(12)? >> 4) * 4).unwrap_or(segment);
        let (_, body) = options(header.get(TCP_OPTIONS..)?).find(|&(kind, _)| kind == MAX_SEGMENT_SIZE)?;
        let field = (body.as_ptr().addr() - header.as_ptr().addr()) as u8;
        (u16::from_be_bytes(*body.first_chunk()?) > most).then_some(Self {
            transport: packet.transport,
            field,
            value: most,
        })
    }

    pub fn apply(self, frame: &mut [u8]) {
        let Some(segment) = frame.get_mut(self.transport as usize..) else { return };
        let change = replace(segment, self.field.into(), &self.value.to_be_bytes());
        // A field at an odd place adds to the checksum with its bytes swapped.
        correct(segment, TCP_CHECKSUM, Change(change.0 << (8 * (self.field % 2))));
    }
}

/// What some edits add to a checksum that covers them.
#[derive(Clone, Copy, Default)]
pub struct Change(u64);

impl std::ops::Add for Change {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

/// Overwrites as many of `new`'s bytes as the frame holds. They start on a word of their checksum.
#[inline(always)]
pub fn replace(frame: &mut [u8], at: usize, new: &[u8]) -> Change {
    let Some(old) = frame.get_mut(at..at + new.len()).filter(|_| new.len().is_multiple_of(2)) else {
        return replace_bytes(frame, at, new);
    };
    let sum = |bytes: &[u8]| {
        let (words, rest) = bytes.as_chunks::<4>();
        let last = rest.first_chunk().map_or(0, |&half| u16::from_be_bytes(half));
        words.iter().map(|&word| u64::from(u32::from_be_bytes(word))).sum::<u64>() + u64::from(last)
    };
    // A multiple of 0xffff keeps the difference above zero, and changes no checksum.
    let change = sum(new) + new.len() as u64 * u64::from(u32::MAX) - sum(old);
    old.copy_from_slice(new);
    Change(change)
}

#[cold]
fn replace_bytes(frame: &mut [u8], at: usize, new: &[u8]) -> Change {
    let mut change = 0;
    for (index, (byte, &new)) in frame.iter_mut().skip(at).zip(new).enumerate() {
        let shift = if index % 2 == 0 { 8 } else { 0 };
        change += (u64::from(new) << shift) + 0xffff - (u64::from(*byte) << shift);
        *byte = new;
    }
    Change(change)
}

/// Corrects the checksum at `at`, and returns what that in turn changed.
#[inline(always)]
pub fn correct(frame: &mut [u8], at: usize, change: Change) -> Change {
    let Some(&[high, low]) = frame.get(at..at + 2) else { return Change::default() };
    let sum = change.0 + u64::from(!u16::from_be_bytes([high, low]));
    let (sum, carry) = (sum as u32).overflowing_add((sum >> 32) as u32);
    let sum = sum + u32::from(carry);
    replace(frame, at, &(!(sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16).to_be_bytes())
}
