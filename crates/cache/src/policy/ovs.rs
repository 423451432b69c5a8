//! As Open vSwitch fills its exact-match cache: one miss in a hundred is inserted, over an arbitrary entry.

use super::random::Random;
use super::{Access, Place, Policy, Setup};

const ONE_IN: u32 = 100;

pub struct Ovs {
    victims: Random,
    admission: fastrand::Rng,
}

impl Policy for Ovs {
    fn new(setup: &Setup) -> Self {
        Self { victims: Random::new(setup), admission: fastrand::Rng::with_seed(!setup.seed) }
    }

    fn hit(&mut self, _: Place, _: usize, _: &Access) {}

    fn miss(&mut self, at: Place, access: &Access) -> Option<usize> {
        if self.admission.u32(..ONE_IN) == 0 { self.victims.miss(at, access) } else { None }
    }
}
