//! Least recently used.

use super::{Access, Place, Policy, Setup, lowest};

pub struct Lru {
    used: Box<[u64]>,
    clock: u64,
}

impl Policy for Lru {
    fn new(setup: &Setup) -> Self {
        Self { used: vec![0; setup.shape.entries()].into(), clock: 0 }
    }

    #[inline(always)]
    fn hit(&mut self, at: Place, way: usize, _: &Access) {
        self.clock += 1;
        at.of(&mut self.used)[way] = self.clock;
    }

    #[inline(always)]
    fn miss(&mut self, at: Place, access: &Access) -> Option<usize> {
        let way = lowest(at.of(&mut self.used), |used| *used);
        self.hit(at, way, access);
        Some(way)
    }
}
