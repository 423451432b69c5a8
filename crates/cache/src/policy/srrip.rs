//! Static re-reference interval prediction (Jaleel et al., 2010), with two bits and hit priority.

use super::{Access, Place, Policy, Setup, lowest, per_entry};

/// How soon an entry should be used again. Higher is sooner, and 0 is an empty way.
pub type Nearness = u8;
pub const DISTANT: Nearness = 1;
pub const LONG: Nearness = 2;
const IMMEDIATE: Nearness = 4;

pub struct Srrip {
    entries: Box<[Nearness]>,
}

impl Srrip {
    /// Ages the set until an entry is distant, and replaces it.
    pub fn insert(&mut self, at: Place, nearness: Nearness) -> usize {
        let set = at.of(&mut self.entries);
        let way = lowest(set, |nearness| *nearness);
        let steps = set[way].saturating_sub(DISTANT);
        set.iter_mut().for_each(|nearness| *nearness -= steps);
        set[way] = nearness;
        way
    }
}

impl Policy for Srrip {
    fn new(setup: &Setup) -> Self {
        Self { entries: per_entry(setup) }
    }

    fn hit(&mut self, at: Place, way: usize, _: &Access) {
        self.entries[at.index(way)] = IMMEDIATE;
    }

    fn miss(&mut self, at: Place, _: &Access) -> Option<usize> {
        Some(self.insert(at, LONG))
    }
}
