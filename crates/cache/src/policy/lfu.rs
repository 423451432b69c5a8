//! Least frequently used, counting from insertion. The less recent entry loses a tie.

use super::{Access, Clock, Place, Policy, Setup, lowest, per_entry};

#[derive(Clone, Copy, Default)]
struct Entry {
    uses: u64,
    used: u64,
}

pub struct Lfu {
    entries: Box<[Entry]>,
    clock: Clock,
}

impl Policy for Lfu {
    fn new(setup: &Setup) -> Self {
        Self { entries: per_entry(setup), clock: Clock::default() }
    }

    fn hit(&mut self, at: Place, way: usize, _: &Access) {
        let entry = &mut self.entries[at.index(way)];
        *entry = Entry { uses: entry.uses + 1, used: self.clock.tick() };
    }

    fn miss(&mut self, at: Place, _: &Access) -> Option<usize> {
        let set = at.of(&mut self.entries);
        let way = lowest(set, |entry| (entry.uses, entry.used));
        set[way] = Entry { uses: 1, used: self.clock.tick() };
        Some(way)
    }
}
