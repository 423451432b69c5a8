//! First in, first out.

use super::{Access, Place, Policy, Setup, per_set};

pub struct Fifo {
    oldest: Box<[usize]>,
}

impl Policy for Fifo {
    fn new(setup: &Setup) -> Self {
        Self { oldest: per_set(setup) }
    }

    fn hit(&mut self, _: Place, _: usize, _: &Access) {}

    fn miss(&mut self, at: Place, _: &Access) -> Option<usize> {
        let way = self.oldest[at.set];
        self.oldest[at.set] = (way + 1) % at.ways;
        Some(way)
    }
}
