//! Least recently used, and the stamps that the default perceptron shifts.

use flowcache_base::cpu;

use super::{Access, Place, Policy, Setup};

/// How far a stamp may lie ahead of the clock.
pub const MAX_LEAD: i32 = 1 << 27;

pub struct Lru {
    /// The clock wraps, so an entry that is idle for 2^32 ticks briefly looks new. That can cost a hit, no more.
    stamps: Box<[u32]>,
    clock: u32,
}

impl Lru {
    #[inline(always)]
    pub fn advance(&mut self, ticks: u32) {
        self.clock = self.clock.wrapping_add(ticks);
    }

    /// Marks an entry as used `lead` ticks from now.
    #[inline(always)]
    pub fn stamp(&mut self, at: Place, way: usize, lead: i32) {
        self.stamps[at.index(way)] = self.clock.wrapping_add_signed(lead);
        self.advance(1);
    }

    /// The way with the earliest stamp, and its lead.
    #[inline(always)]
    pub fn oldest(&mut self, at: Place) -> (usize, i64) {
        let (way, age) = cpu::furthest_behind(at.of(&mut self.stamps), self.clock.wrapping_add_signed(MAX_LEAD));
        (way, i64::from(MAX_LEAD) - i64::from(age))
    }
}

impl Policy for Lru {
    fn new(setup: &Setup) -> Self {
        // Empty ways start out older than any stamp.
        Self { stamps: vec![0; setup.shape.entries()].into(), clock: MAX_LEAD as u32 }
    }

    #[inline(always)]
    fn hit(&mut self, at: Place, way: usize, _: &Access) {
        self.stamp(at, way, 0);
    }

    #[inline(always)]
    fn miss(&mut self, at: Place, _: &Access) -> Option<usize> {
        let (way, _) = self.oldest(at);
        self.stamp(at, way, 0);
        Some(way)
    }
}
