//! The flow key's hash.

use super::Key;

/// A keyed hash, so that traffic cannot aim at one set or bucket without knowing the seed.
#[derive(Clone, Copy, Debug)]
pub struct KeyHasher {
    secrets: [u64; 7],
}

impl KeyHasher {
    pub fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self { secrets: std::array::from_fn(|_| random.u64(..) | 1) }
    }

    /// A hasher under which every key collides.
    pub fn colliding() -> Self {
        Self { secrets: [0; 7] }
    }

    #[inline(always)]
    pub fn hash(&self, key: &Key) -> u64 {
        let secret = &self.secrets;
        let mut mixed = fold(key.head[0] ^ secret[0], key.head[1] ^ secret[1]);
        if key.is_wide() {
            mixed ^= fold(key.tail[0] ^ secret[2], key.tail[1] ^ secret[3]);
            mixed ^= fold(key.tail[2] ^ secret[4], key.tail[3] ^ secret[5]);
        }
        // One round leaves runs of addresses or ports unevenly spread.
        fold(mixed, secret[6])
    }

    /// The same for a key that is not wide, in a loop that is to become vector code.
    #[inline(always)]
    pub(super) fn hash_head(&self, head: [u64; 2]) -> u64 {
        let secret = &self.secrets;
        fold_by_halves(fold_by_halves(head[0] ^ secret[0], head[1] ^ secret[1]), secret[6])
    }

    /// The same for either order of two addresses.
    #[inline]
    pub fn hash_pair(&self, one: u128, other: u128) -> u64 {
        let secret = &self.secrets;
        let mix = |address: u128| fold(address as u64 ^ secret[0], (address >> 64) as u64 ^ secret[1]);
        fold(mix(one).wrapping_add(mix(other)), secret[6])
    }
}

#[inline(always)]
fn fold(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    product as u64 ^ (product >> 64) as u64
}

/// Vector units multiply only 32 bits by 32.
#[inline(always)]
fn fold_by_halves(a: u64, b: u64) -> u64 {
    let (low, high) = (|word: u64| word & 0xffff_ffff, |word: u64| word >> 32);
    let bottom = low(a) * low(b);
    let one = high(a) * low(b) + high(bottom);
    let other = low(a) * high(b) + low(one);
    (other << 32 | low(bottom)) ^ (high(a) * high(b) + high(one) + high(other))
}
