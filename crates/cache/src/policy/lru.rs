//! Least recently used.

use flowcache_base::cpu;

use super::{Access, Place, Policy, Setup, per_entry};

pub struct Lru {
    /// The clock wraps, so an entry that is idle for 2^32 ticks briefly looks new. That can cost a hit, no more.
    stamps: Box<[u32]>,
    clock: u32,
}

impl Policy for Lru {
    fn new(setup: &Setup) -> Self {
        Self { stamps: per_entry(setup), clock: 0 }
    }

    #[inline(always)]
    fn hit(&mut self, at: Place, way: usize, _: &Access) {
        self.clock = self.clock.wrapping_add(1);
        self.stamps[at.index(way)] = self.clock;
    }

    #[inline(always)]
    fn miss(&mut self, at: Place, access: &Access) -> Option<usize> {
        let (way, _) = cpu::furthest_behind(at.of(&mut self.stamps), self.clock);
        self.hit(at, way, access);
        Some(way)
    }
}
