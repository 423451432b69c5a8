//! Who owns a tuple in a gateway: one of the workers, or Linux. All of them share this table, without locks.
//!
//! It keeps two connections from taking one tuple, and tells a worker where a packet belongs that steering has brought to
//! the wrong place, as it does a translated reply. An entry is one word: most of a key's hash, which of the key's
//! endpoints send under it, and the owner. A chance match of hashes sends a packet to Linux or passes over a free port, and
//! so changes no verdict.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use flowcache_base::cpu;
use flowcache_packet::{Endpoint, Key, KeyHasher, Nanos};

use crate::mappings::Mappings;

/// Linux's usual limit. Its connections may take more, while the workers' leave room.
const LINUX_CONNECTIONS: usize = 1 << 18;
const WAYS: usize = 16;
/// When the table is full, about one entry in a million finds its bucket so.
const ENTRIES_PER_BUCKET: usize = 4;
const RECENT: usize = 1 << 14;
/// The unit of time for recent tuples, about a quarter of a second. They count for two.
const TICK_BITS: u32 = 28;

const OWNER: u64 = 0xff;
const LINUX: u8 = 0xff;
const EXPECTED: u8 = 0xfe;
const SENDERS: u64 = 0x300;
const HASH_SHIFT: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Worker(u8),
    Linux,
}

/// A key's hash, with the endpoints whose packets are meant.
#[derive(Clone, Copy)]
pub struct Claim {
    hash: u64,
    senders: u64,
}

impl Claim {
    #[inline]
    pub fn one_way(hash: u64, from_second: bool) -> Self {
        Self { hash, senders: 0x100 << u32::from(from_second) }
    }

    #[inline]
    pub fn both_ways(hash: u64) -> Self {
        Self { hash, senders: SENDERS }
    }

    #[inline]
    fn entry(self, owner: u8) -> u64 {
        self.hash << HASH_SHIFT | self.senders | u64::from(owner)
    }

    #[inline]
    fn overlaps(self, entry: u64) -> bool {
        ((entry ^ self.hash << HASH_SHIFT) >> HASH_SHIFT == 0) & (entry & self.senders != 0)
    }
}

#[derive(Default)]
#[repr(align(128))]
struct Bucket([AtomicU64; WAYS]);

pub struct Owners {
    buckets: Box<[Bucket]>,
    /// The keys of frames that have just passed to or from Linux, until ctnetlink tells of their connections.
    recent: Box<[AtomicU64]>,
    expectations: AtomicUsize,
    pub(crate) mappings: Arc<Mappings>,
    hasher: KeyHasher,
    workers: usize,
}

impl Owners {
    /// `seed` is the flow tables', and `flows` what they hold together. A lone worker claims nothing: its table tells.
    pub fn new(seed: u64, flows: usize, workers: usize) -> Self {
        let connections = LINUX_CONNECTIONS + if workers > 1 { flows } else { 0 };
        Self {
            buckets: (0..2 * connections / ENTRIES_PER_BUCKET).map(|_| Bucket::default()).collect(),
            recent: (0..RECENT).map(|_| AtomicU64::new(0)).collect(),
            expectations: AtomicUsize::new(0),
            mappings: Arc::new(Mappings::new()),
            hasher: KeyHasher::new(seed),
            workers,
        }
    }

    #[inline]
    pub fn has_several_workers(&self) -> bool {
        self.workers > 1
    }

    #[inline]
    fn ways(&self, hash: u64) -> &[AtomicU64; WAYS] {
        &self.buckets[(((hash >> 32) * self.buckets.len() as u64) >> 32) as usize].0
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        let ways = self.ways(hash);
        [0, WAYS / 2].into_iter().for_each(|way| cpu::prefetch(&ways[way]));
    }

    /// The owner other than `worker`. Another worker comes before Linux, whose own connection is then the translated one.
    #[inline]
    pub fn other_owner(&self, claim: Claim, worker: u8, now: Nanos) -> Option<Owner> {
        let mut is_linux = self.is_recent(claim.hash, now);
        for way in self.ways(claim.hash) {
            let entry = way.load(SeqCst);
            if claim.overlaps(entry) {
                match (entry & OWNER) as u8 {
                    LINUX => is_linux = true,
                    owner if owner == worker || owner == EXPECTED => {}
                    owner => return Some(Owner::Worker(owner)),
                }
            }
        }
        is_linux.then_some(Owner::Linux)
    }

    /// False if another has the tuple. Of two that try at once, each may see the other and give up, but never do both win.
    #[inline]
    pub(crate) fn claim(&self, claim: Claim, worker: u8) -> bool {
        let Some(ours) = self.insert(claim, worker) else { return false };
        let is_rival = |entry| claim.overlaps(entry) && entry & OWNER != u64::from(worker);
        let has_rival = self.ways(claim.hash).iter().any(|way| is_rival(way.load(SeqCst)));
        if has_rival {
            ours.store(0, SeqCst);
        }
        !has_rival
    }

    #[inline]
    pub(crate) fn insert(&self, claim: Claim, owner: u8) -> Option<&AtomicU64> {
        self.exchange(claim.hash, 0, claim.entry(owner))
    }

    #[inline]
    pub(crate) fn release(&self, claim: Claim, owner: u8) -> bool {
        self.exchange(claim.hash, claim.entry(owner), 0).is_some()
    }

    #[inline]
    fn exchange(&self, hash: u64, old: u64, new: u64) -> Option<&AtomicU64> {
        let mut candidates = self.ways(hash).iter().filter(|way| way.load(Relaxed) == old);
        candidates.find(|way| way.compare_exchange(old, new, SeqCst, Relaxed).is_ok())
    }

    /// Takes note of a frame on its way to or from Linux.
    #[inline]
    pub fn note_linux(&self, hash: u64, now: Nanos) {
        self.recent[hash as usize % RECENT].store(hash & !0xffff | now >> TICK_BITS & 0xffff, Relaxed);
    }

    #[inline]
    fn is_recent(&self, hash: u64, now: Nanos) -> bool {
        let entry = self.recent[hash as usize % RECENT].load(Relaxed);
        // Another worker's clock may be a moment ahead.
        (entry ^ hash) >> 16 == 0 && ((now >> TICK_BITS) as u16).wrapping_sub(entry as u16).wrapping_add(1) <= 2
    }

    /// Adds one of the two tuples of a connection of Linux's, unless it is there. False if there is no room.
    pub fn add_linux(&self, key: &Key, from_second: bool) -> bool {
        let claim = Claim::one_way(self.hasher.hash(key), from_second);
        self.contains(claim, LINUX) || self.insert(claim, LINUX).is_some()
    }

    pub fn remove_linux(&self, key: &Key, from_second: bool) {
        self.release(Claim::one_way(self.hasher.hash(key), from_second), LINUX);
    }

    /// Forgets Linux's connections and expectations.
    pub fn clear_linux(&self) {
        let ways = self.buckets.iter().flat_map(|bucket| &bucket.0);
        ways.filter(|way| (way.load(Relaxed) & OWNER) as u8 >= EXPECTED).for_each(|way| way.store(0, SeqCst));
        self.expectations.store(0, SeqCst);
    }

    /// Notes that a helper of Linux's expects a connection to this address and port, from whatever source.
    pub fn add_expected(&self, protocol: u8, address: IpAddr, port: u16) -> bool {
        let is_added = self.insert(self.expectation(protocol, Endpoint { address, port }), EXPECTED).is_some();
        self.expectations.fetch_add(is_added.into(), SeqCst);
        is_added
    }

    pub fn remove_expected(&self, protocol: u8, address: IpAddr, port: u16) {
        let is_removed = self.release(self.expectation(protocol, Endpoint { address, port }), EXPECTED);
        self.expectations.fetch_sub(is_removed.into(), SeqCst);
    }

    /// Whether Linux expects a connection that a packet from the key's first or second endpoint would open.
    #[inline]
    pub fn is_expected(&self, key: &Key, from_second: bool) -> bool {
        self.expectations.load(Relaxed) != 0
            && self.contains(self.expectation(key.protocol(), key.endpoint(!from_second)), EXPECTED)
    }

    fn expectation(&self, protocol: u8, destination: Endpoint) -> Claim {
        Claim::both_ways(!self.hasher.hash(&Key::of_tuple(protocol, destination, destination, false).0))
    }

    fn contains(&self, claim: Claim, owner: u8) -> bool {
        self.ways(claim.hash).iter().any(|way| way.load(SeqCst) == claim.entry(owner))
    }
}

#[cfg(test)]
mod tests {
    use flowcache_packet::{SECOND, build};

    use super::*;

    #[test]
    fn workers_that_race_for_the_same_tuples_never_share_one() {
        let owners = Owners::new(1, 0, 4);
        let claim = |n: u64| Claim::one_way(n.wrapping_mul(0x9e37_79b9_7f4a_7c15), false);
        let won: Vec<Vec<u64>> = std::thread::scope(|scope| {
            let owners = &owners;
            let race = |worker| scope.spawn(move || (1..20_000).filter(|&n| owners.claim(claim(n), worker)).collect());
            [0, 1, 2, 3].map(race).map(|thread| thread.join().unwrap()).into()
        });
        for (worker, tuples) in (0..).zip(&won) {
            assert!(tuples.iter().all(|&n| owners.other_owner(claim(n), 9, SECOND) == Some(Owner::Worker(worker))));
        }
        assert!((19_000..20_000).contains(&won.concat().len()));
    }

    #[test]
    fn linux_owns_what_it_has_announced_or_just_sent() {
        let (owners, packet) = (Owners::new(1, 0, 1), build::parse(&build::udp("10.0.0.1:1", "10.0.0.2:2", 0)));
        let hash = KeyHasher::new(1).hash(&packet.key);
        let owner = |from_second, now| owners.other_owner(Claim::one_way(hash, from_second), 0, now);
        owners.note_linux(hash, 9 * SECOND);
        assert_eq!([owner(true, 9 * SECOND + SECOND / 5), owner(true, 10 * SECOND)], [Some(Owner::Linux), None]);
        assert!(owners.add_linux(&packet.key, true) && owners.add_linux(&packet.key, true));
        assert_eq!([owner(true, 0), owner(false, 0)], [Some(Owner::Linux), None]);
        owners.remove_linux(&packet.key, true);
        assert_eq!(owner(true, 0), None);

        owners.add_expected(17, packet.destination().address, 2);
        assert!(owners.is_expected(&packet.key, packet.flipped) && !owners.is_expected(&packet.key, !packet.flipped));
        owners.clear_linux();
        assert!(!owners.is_expected(&packet.key, packet.flipped));
    }
}
