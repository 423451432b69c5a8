//! A full set evicts at random.

use super::{Access, Place, Policy, Setup, per_set};

pub struct Random {
    filled: Box<[usize]>,
    random: fastrand::Rng,
}

impl Policy for Random {
    fn new(setup: &Setup) -> Self {
        Self { filled: per_set(setup), random: fastrand::Rng::with_seed(setup.seed) }
    }

    fn hit(&mut self, _: Place, _: usize, _: &Access) {}

    fn miss(&mut self, at: Place, _: &Access) -> Option<usize> {
        let filled = self.filled[at.set];
        self.filled[at.set] = at.ways.min(filled + 1);
        Some(if filled < at.ways { filled } else { self.random.usize(..at.ways) })
    }
}
