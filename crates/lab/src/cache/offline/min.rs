//! Belady's MIN with bypass: the most hits that any policy can have with the same sets.
//!
//! It decides in hindsight, in one pass. A packet is a hit if some way has been free ever since the flow's last
//! packet, for the flow could have waited there. Taking the way that came free last leaves the most room for others.

use ahash::AHashMap;
use flowcache_cache::policy::{BurstPolicy, Clock, Place, Setup, per_entry};
use flowcache_cache::{Access, Counts, Directory};

pub struct Min {
    /// When each way came free, in rising order within a set.
    free_since: Box<[u64]>,
    last_seen: AHashMap<u64, u64>,
    clock: Clock,
}

impl Min {
    fn is_hit(&mut self, at: Place, hash: u64) -> bool {
        let now = self.clock.tick();
        let Some(last) = self.last_seen.insert(hash, now) else { return false };
        let set = at.of(&mut self.free_since);
        let Some(way) = set.iter().rposition(|&since| since <= last) else { return false };
        set[way] = now;
        set[way..].rotate_left(1);
        true
    }
}

impl BurstPolicy for Min {
    fn build(setup: &Setup) -> Self {
        Self { free_since: per_entry(setup), last_seen: AHashMap::new(), clock: Clock::default() }
    }

    fn run(&mut self, directory: &mut (impl Directory + ?Sized), accesses: &[Access]) -> Counts {
        let shape = directory.shape();
        let place = |hash| Place { set: shape.set_of(hash), ways: shape.ways };
        let hits = accesses.iter().filter(|access| self.is_hit(place(access.hash), access.hash)).count() as u64;
        Counts { hits, misses: accesses.len() as u64 - hits, stood_down: 0 }
    }
}
