//! What a gateway has lately translated each source to, so that its next connection can get the same address and port.
//! Hosts that find their public port by STUN rely on that.
//!
//! Steering takes one source's connections to different workers, so all of them share this table, without locks. It holds only
//! what would not come about anyway: a port that was changed, or an address from a pool. An entry is a hint, and lasts while
//! a connection has its mapping or until a newer one needs its place.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

const BUCKETS: usize = 1 << 14;
const WAYS: usize = 8;

// An entry has 24 bits of a hash, the mapping, and how many connections have that.
const TAG_SHIFT: u32 = 40;
const USERS: u64 = 0xff;

/// The last 16 bits of an address, and a port. The address's other bits are part of the hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mapping(pub u16, pub u16);

#[derive(Default)]
#[repr(align(64))]
struct Bucket([AtomicU64; WAYS]);

pub struct Mappings {
    buckets: Box<[Bucket]>,
    is_in_use: AtomicBool,
}

fn unused_entry(hash: u64, Mapping(address, port): Mapping) -> u64 {
    hash >> TAG_SHIFT << TAG_SHIFT | u64::from(address) << 24 | u64::from(port) << 8
}

impl Mappings {
    pub fn new() -> Self {
        Self { buckets: (0..BUCKETS).map(|_| Bucket::default()).collect(), is_in_use: AtomicBool::new(false) }
    }

    /// False until the first is added.
    #[inline]
    pub fn is_in_use(&self) -> bool {
        self.is_in_use.load(Relaxed)
    }

    fn ways(&self, hash: u64) -> &[AtomicU64; WAYS] {
        &self.buckets[hash as usize % BUCKETS].0
    }

    fn find(&self, hash: u64) -> Option<(&AtomicU64, u64)> {
        let mut entries = self.ways(hash).iter().map(|way| (way, way.load(Relaxed)));
        entries.find(|(_, entry)| (entry ^ hash) >> TAG_SHIFT == 0 && entry & USERS != 0)
    }

    pub fn get(&self, hash: u64) -> Option<Mapping> {
        self.find(hash).map(|(_, entry)| Mapping((entry >> 24) as u16, (entry >> 8) as u16))
    }

    /// Makes this the source's mapping, with one more user. False if that user was not counted.
    pub fn add(&self, hash: u64, mapping: Mapping) -> bool {
        if !self.is_in_use() {
            self.is_in_use.store(true, Relaxed);
        }
        let (ways, unused) = (self.ways(hash), unused_entry(hash, mapping));
        let free = || ways.iter().find(|way| way.load(Relaxed) & USERS == 0);
        let way = self.find(hash).map(|(way, _)| way).or_else(free).unwrap_or(&ways[(hash >> 32) as usize % WAYS]);
        let count =
            |old: u64| if old & !USERS != unused { Some(unused + 1) } else { (old & USERS != USERS).then(|| old + 1) };
        way.fetch_update(Relaxed, Relaxed, count).is_ok()
    }

    /// Counts one user less, unless another mapping has taken this one's place.
    pub fn remove(&self, hash: u64, mapping: Mapping) {
        let count = |old: u64| (old & !USERS == unused_entry(hash, mapping) && old & USERS != 0).then(|| old - 1);
        let _ = self.find(hash).map(|(way, _)| way.fetch_update(Relaxed, Relaxed, count));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mapping_lasts_while_it_has_users_and_is_the_newest() {
        let (mappings, hash, [old, new]) = (Mappings::new(), 7 << 40 | 5, [Mapping(1, 2), Mapping(1, 3)]);
        assert_eq!((0..300).filter(|_| mappings.add(hash, old)).count(), 255);
        (0..254).for_each(|_| mappings.remove(hash, old));
        assert_eq!([mappings.get(hash), mappings.get(8 << 40 | 5)], [Some(old), None]);
        assert!(mappings.add(hash, new));
        mappings.remove(hash, old);
        assert_eq!(mappings.get(hash), Some(new));
        mappings.remove(hash, new);
        assert_eq!(mappings.get(hash), None);
        assert!((0..20).all(|tag| mappings.add(tag << 40 | 5, old) && mappings.get(tag << 40 | 5) == Some(old)));
    }
}
