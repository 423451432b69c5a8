//! Bit vectors over a few hundred regions, for the broad ones that no hash table suits.
//!
//! Each of some bytes of a point selects a row, with a bit for every region that allows that byte.
//! The bits left in the rows' intersection name the only regions that may hold the point.

use std::array;

use super::region::{Axis, Entry, Point, Tag};

const WORDS: usize = 8;
pub const CAPACITY: usize = 64 * WORDS;
/// All that an IPv4 point has to tell.
const MAX_BYTES: usize = 14;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(align(64))]
struct Row([u64; WORDS]);

/// One byte of a point.
struct ByteTable {
    byte: usize,
    /// By the byte's value: its row, counted from `first_row`. Most values share one.
    row_of: [u8; 256],
    first_row: usize,
}

/// A group of regions, with their bit vectors.
pub struct BitVectors<const N: usize> {
    /// In rule order.
    entries: Vec<Entry<N>>,
    tables: Vec<ByteTable>,
    /// The first has the bits of all the entries.
    rows: Vec<Row>,
}

impl Row {
    fn of<const N: usize>(entries: &[Entry<N>], allows: impl Fn(&Entry<N>) -> bool) -> Self {
        let mut row = [0; WORDS];
        entries.iter().enumerate().for_each(|(at, entry)| row[at / 64] |= u64::from(allows(entry)) << (at % 64));
        Self(row)
    }
}

/// The values that one byte of a point may have in a region: the least, and how many more, with wrapping.
fn byte_range<const N: usize>(entry: &Entry<N>, byte: usize) -> (u8, u8) {
    let (low, width) = (entry.low.as_flattened()[byte / 2], entry.width.as_flattened()[byte / 2]);
    match byte % 2 == usize::from(cfg!(target_endian = "little")) {
        true => ((low >> 8) as u8, (((low + width) >> 8) - (low >> 8)) as u8),
        false => (low as u8, width.min(255) as u8),
    }
}

/// The bytes on which the regions differ, those that rule out most first.
fn best_bytes<const N: usize>(entries: &[Entry<N>]) -> Vec<usize> {
    let lanes = Axis::ALL.into_iter().flat_map(Axis::lanes::<N>);
    let mut bytes: Vec<usize> = lanes.flat_map(|lane| [2 * lane, 2 * lane + 1]).collect();
    // A packet that is meant for one region is a fair guess at the traffic that the others see.
    let ruled_out = |byte: usize| {
        let ranges: Vec<_> = entries.iter().map(|entry| byte_range(entry, byte)).collect();
        let refusing = |value: u8| ranges.iter().filter(|&&(low, width)| value.wrapping_sub(low) > width).count();
        ranges.iter().filter(|(_, width)| *width < 255).map(|&(low, _)| refusing(low)).sum::<usize>()
    };
    bytes.retain(|&byte| entries.iter().any(|entry| byte_range(entry, byte).1 < 255));
    bytes.sort_by_cached_key(|&byte| std::cmp::Reverse(ruled_out(byte)));
    bytes.truncate(MAX_BYTES);
    bytes
}

impl<const N: usize> BitVectors<N> {
    /// From 1 to [`CAPACITY`] entries.
    pub fn new(entries: &[Entry<N>]) -> Self {
        let mut rows = vec![Row::of(entries, |_| true)];
        let table = |byte: usize| {
            let first_row = rows.len();
            let row_of = array::from_fn(|value| {
                let row = Row::of(entries, |entry| {
                    let (low, width) = byte_range(entry, byte);
                    (value as u8).wrapping_sub(low) <= width
                });
                let known = rows[first_row..].iter().position(|other| *other == row);
                known.unwrap_or_else(|| {
                    rows.push(row);
                    rows.len() - 1 - first_row
                }) as u8
            });
            ByteTable { byte, row_of, first_row }
        };
        let tables = best_bytes(entries).into_iter().map(table).collect();
        Self { entries: entries.into(), tables, rows }
    }

    /// The memory of its bit vectors.
    pub fn bytes(&self) -> usize {
        self.tables.capacity() * size_of::<ByteTable>() + self.rows.capacity() * size_of::<Row>()
    }

    /// A bit for each region that may hold the point.
    #[inline(always)]
    fn candidates(&self, point: &Point<N>) -> [u64; WORDS] {
        let bytes: &[u8] = bytemuck::cast_slice(point);
        let mut left = self.rows[0].0;
        for table in &self.tables {
            let row = &self.rows[table.first_row + usize::from(table.row_of[usize::from(bytes[table.byte])])];
            left = array::from_fn(|word| left[word] & row.0[word]);
        }
        left
    }
}

/// How far a packet has come through a chain's bit vectors, so that a rule which lets it go on costs no new search.
#[derive(Default)]
pub struct Progress {
    /// How many words of bits it has begun, counted over all the groups.
    words: usize,
    /// Those of the last word that are still ahead.
    bits: u64,
}

impl Progress {
    /// The least tag from `from` on, and below `best`, whose region holds the point; or else `best`.
    #[inline(always)]
    pub fn first_holding<const N: usize>(
        &mut self,
        groups: &[BitVectors<N>],
        point: &Point<N>,
        from: Tag,
        best: Tag,
    ) -> Tag {
        loop {
            while self.bits != 0 {
                let word = self.words - 1;
                let entry = &groups[word / WORDS].entries[word % WORDS * 64 + self.bits.trailing_zeros() as usize];
                if entry.tag >= best || entry.tag >= from && entry.holds(point) {
                    return entry.tag.min(best);
                }
                self.bits &= self.bits - 1;
            }
            let (group, begun) = (self.words / WORDS, self.words % WORDS);
            let Some(group) = groups.get(group).filter(|group| group.entries[0].tag < best) else { return best };
            let left = group.candidates(point);
            let words = (0..WORDS).fold(0u32, |words, word| words | u32::from(left[word] != 0) << word);
            // With no bits ahead, the last word ends the group.
            let word = (words >> begun << begun | 1 << (WORDS - 1)).trailing_zeros() as usize;
            (self.words, self.bits) = (self.words - begun + word + 1, left[word]);
        }
    }
}
