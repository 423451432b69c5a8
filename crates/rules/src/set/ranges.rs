//! Finds a value among sorted ranges.

use std::sync::Arc;

/// With this many, few of a block list's buckets are taken.
const BUCKETS_PER_RANGE: usize = 32;

/// Ranges of 32-bit values, with a bitmap that spares most values outside them the bisection.
#[derive(Default, PartialEq)]
pub struct NarrowRanges {
    pub ranges: Arc<[(u32, u32)]>,
    /// A bit for each bucket that some range touches. A value's bucket is its high bits.
    taken: Box<[u64]>,
    shift: u32,
}

impl NarrowRanges {
    /// They must be sorted, and not overlap.
    pub fn new(ranges: Arc<[(u32, u32)]>) -> Self {
        let highest = ranges.last().map_or(0, |range| range.1);
        let buckets = (BUCKETS_PER_RANGE * ranges.len()).max(1024).next_power_of_two();
        let shift = (u32::BITS - highest.leading_zeros()).saturating_sub(buckets.ilog2());
        let mut taken = vec![0; (highest >> shift) as usize / 64 + 1];
        for bucket in ranges.iter().flat_map(|(low, high)| low >> shift..=high >> shift) {
            taken[bucket as usize / 64] |= 1 << (bucket % 64);
        }
        Self { ranges, taken: taken.into(), shift }
    }

    #[inline(always)]
    pub fn find(&self, value: u32) -> Option<usize> {
        let bucket = value >> self.shift;
        (self.taken.get(bucket as usize / 64)? >> (bucket % 64) & 1 == 1).then(|| find(&self.ranges, value))?
    }
}

/// The place of the range that holds `value`.
#[inline(always)]
pub fn find<T: Copy + Ord>(ranges: &[(T, T)], value: T) -> Option<usize> {
    ranges.partition_point(|&(low, _)| low <= value).checked_sub(1).filter(|&at| value <= ranges[at].1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bitmap_hides_no_value() {
        let mut random = fastrand::Rng::with_seed(1);
        for (count, bits) in [0, 1, 3, 200].into_iter().flat_map(|count| [4, 16, 31, 32].map(|bits| (count, bits))) {
            let mut ends: Vec<_> = (0..2 * count).map(|_| random.u32(..) >> (32 - bits)).collect();
            ends.sort_unstable();
            ends.dedup();
            let range = |&[low, high]: &[u32; 2]| (low, if low % 2 == 0 { low } else { high });
            let narrow = NarrowRanges::new(ends.as_chunks().0.iter().map(range).collect());
            for value in
                ends.iter().chain(&[0, u32::MAX]).flat_map(|end| [-1, 0, 1].map(|by| end.wrapping_add_signed(by)))
            {
                let holder = narrow.ranges.iter().position(|&(low, high)| (low..=high).contains(&value));
                assert_eq!(narrow.find(value), holder, "{value}");
            }
        }
    }
}
