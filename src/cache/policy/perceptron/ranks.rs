//! Each entry's claim to its way. With one score for every packet, this is close to LRU.

use crate::cache::policy::{Access, Place, Policy, Setup};
use crate::cpu;

/// What a rank loses over as many misses as its set has ways: the time that LRU gives an entry.
const AGEING: usize = 32;
const EMPTY: i16 = i16::MIN;

pub struct Ranks(Box<[i16]>);

impl Ranks {
    #[inline(always)]
    pub fn renew(&mut self, at: Place, way: usize, score: i16) {
        self.0[at.index(way)] = score;
    }

    /// Gives the lowest entry's way to a flow that scores at least as much.
    #[inline(always)]
    pub fn contest(&mut self, at: Place, access: &Access, score: i16) -> Option<usize> {
        let (way, lowest) = self.age(at, access);
        self.renew(at, way, lowest.max(score));
        (score >= lowest).then_some(way)
    }

    /// Lowers a set's ranks for one miss, and returns the lowest with its way.
    #[inline(always)]
    fn age(&mut self, at: Place, access: &Access) -> (usize, i16) {
        // Where the ways do not divide the ageing, it is rounded up or down at random.
        let step = (AGEING + (access.hash as usize ^ access.packets as usize) % at.ways) / at.ways;
        let set = at.of(&mut self.0);
        set.iter_mut().for_each(|rank| *rank = rank.saturating_sub(step as i16));
        cpu::lowest(set)
    }
}

impl Policy for Ranks {
    fn new(setup: &Setup) -> Self {
        Self(vec![EMPTY; setup.shape.entries()].into())
    }

    #[inline(always)]
    fn hit(&mut self, at: Place, way: usize, _: &Access) {
        self.renew(at, way, 0);
    }

    #[inline(always)]
    fn miss(&mut self, at: Place, access: &Access) -> Option<usize> {
        let (way, _) = self.age(at, access);
        self.renew(at, way, 0);
        Some(way)
    }
}
