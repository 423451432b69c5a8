//! Places keys in the tables that all workers share.

/// Mixes a word into a hash.
#[inline]
pub fn mix(hash: u64, word: u64) -> u64 {
    let product = u128::from(hash ^ word) * 0x9e37_79b9_7f4a_7c15;
    let folded = product as u64 ^ (product >> 64) as u64;
    (folded ^ folded >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9).rotate_left(27).wrapping_add(hash)
}

/// The two buckets, out of `count`, in which something of this hash may lie. With that choice, none overflows in a table
/// that is half full.
#[inline]
pub fn buckets_of(hash: u64, count: usize) -> [usize; 2] {
    let first = (((hash >> 32) * count as u64) >> 32) as usize;
    let step = 1 + ((u64::from(hash as u32) * (count as u64 - 1)) >> 32) as usize;
    let second = if first + step < count { first + step } else { first + step - count };
    [first.min(second), first.max(second)]
}
