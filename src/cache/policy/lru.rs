//! Least recently used.

use super::{Access, Clock, Place, Policy, Setup, per_entry};

pub struct Lru {
    /// The time of last use, with the way in the low bits: the plain minimum names the victim, with no branch.
    stamps: Box<[u64]>,
    clock: Clock,
}

impl Policy for Lru {
    fn new(setup: &Setup) -> Self {
        let mut stamps = per_entry(setup);
        stamps.iter_mut().zip((0..setup.shape.ways as u64).cycle()).for_each(|(stamp, way)| *stamp = way);
        Self { stamps, clock: Clock::default() }
    }

    #[inline(always)]
    fn hit(&mut self, at: Place, way: usize, _: &Access) {
        self.stamps[at.index(way)] = self.clock.tick() * at.ways.next_power_of_two() as u64 + way as u64;
    }

    #[inline(always)]
    fn miss(&mut self, at: Place, access: &Access) -> Option<usize> {
        let way = *at.of(&mut self.stamps).iter().min()? as usize % at.ways.next_power_of_two();
        self.hit(at, way, access);
        Some(way)
    }
}
