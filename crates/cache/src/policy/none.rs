//! No cache: every packet goes to the flow table.

use super::{Access, Place, Policy, Setup};

pub struct NoCache;

impl Policy for NoCache {
    fn new(_: &Setup) -> Self {
        Self
    }

    fn hit(&mut self, _: Place, _: usize, _: &Access) {}

    fn miss(&mut self, _: Place, _: &Access) -> Option<usize> {
        None
    }
}
