//! How many connections each `ct count` has. All workers share this table without locks, and it outlasts reloads.
//!
//! An entry is one word: most of an id's hash, and a count. Two workers that start one count at once may each make an
//! entry for it, so a count is the sum of all that match.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::hash::{buckets_of, mix};

const WAYS: usize = 8;
const COUNT: u64 = (1 << 24) - 1;
const FEWEST_IDS: usize = 1 << 17;

#[derive(Default)]
#[repr(align(64))]
struct Bucket([AtomicU64; WAYS]);

pub struct ConnectionCounts {
    buckets: Box<[Bucket]>,
    seed: u64,
}

impl ConnectionCounts {
    pub const BYTES_PER_ID: usize = 2 * size_of::<u64>();

    pub fn new(ids: usize, seed: u64) -> Self {
        Self { buckets: (0..2 * ids.max(FEWEST_IDS) / WAYS).map(|_| Bucket::default()).collect(), seed }
    }

    /// An id's buckets, and its entry with a count of 0.
    fn place(&self, id: u64) -> ([&Bucket; 2], u64) {
        let hash = mix(self.seed, id);
        (buckets_of(hash, self.buckets.len()).map(|bucket| &self.buckets[bucket]), mix(hash, id) & !COUNT)
    }

    pub fn get(&self, id: u64) -> u64 {
        let (buckets, tag) = self.place(id);
        let entries = buckets.into_iter().flat_map(|bucket| &bucket.0).map(|way| way.load(SeqCst));
        entries.filter(|entry| entry & !COUNT == tag).map(|entry| entry & COUNT).sum()
    }

    /// False if there is no room.
    pub fn add(&self, id: u64) -> bool {
        let (mut buckets, tag) = self.place(id);
        let raise = |entry: u64| (entry & !COUNT == tag && (1..COUNT).contains(&(entry & COUNT))).then(|| entry + 1);
        if Self::change(buckets, raise) {
            return true;
        }
        buckets.sort_unstable_by_key(|bucket| bucket.0.iter().filter(|way| way.load(Relaxed) & COUNT != 0).count());
        Self::change(buckets, |entry| (entry & COUNT == 0).then_some(tag + 1))
    }

    pub fn remove(&self, id: u64) {
        let (buckets, tag) = self.place(id);
        // Another worker may take the entry that is ours, after making one where we have already looked.
        (0..WAYS)
            .any(|_| Self::change(buckets, |entry| (entry & !COUNT == tag && entry & COUNT != 0).then(|| entry - 1)));
    }

    /// Changes the first entry that `change` takes.
    fn change(buckets: [&Bucket; 2], change: impl Fn(u64) -> Option<u64> + Copy) -> bool {
        buckets.into_iter().flat_map(|bucket| &bucket.0).any(|way| way.fetch_update(SeqCst, SeqCst, change).is_ok())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_are_exact_after_workers_have_raced() {
        let counts = ConnectionCounts::new(0, 1);
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    for round in 0..50_000 {
                        assert!(counts.add(round % 3) && counts.get(round % 3) > 0);
                        counts.remove(round % 3);
                    }
                    assert!(counts.add(0));
                });
            }
        });
        assert_eq!([0, 1, 2].map(|id| counts.get(id)), [4, 0, 0]);
    }

    #[test]
    fn it_holds_as_many_ids_as_it_was_made_for() {
        let counts = ConnectionCounts::new(FEWEST_IDS, 2);
        assert!((0..FEWEST_IDS as u64).all(|id| counts.add(id)));
        assert!((0..FEWEST_IDS as u64).all(|id| counts.get(id) == 1));
    }
}
