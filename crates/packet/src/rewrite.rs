//! Changes fields of a frame, and its checksums by the difference, so a frame that was cut short stays right.

/// What some edits add to a checksum that covers them.
#[derive(Clone, Copy, Default)]
pub struct Change(u64);

impl Change {
    /// Bytes that start at an odd place add to a checksum with their halves swapped.
    pub(crate) fn at(self, place: usize) -> Self {
        Self(self.0 << (8 * (place % 2)))
    }
}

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
    replace(frame, at, &(!crate::checksum::fold(change.0 + u64::from(!u16::from_be_bytes([high, low])))).to_be_bytes())
}
