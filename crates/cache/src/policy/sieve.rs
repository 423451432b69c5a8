//! SIEVE (Zhang et al., 2024): a hand moves from old entries to new ones, and evicts the first with no hit since it
//! last passed.

use super::{Access, Clock, Place, Policy, Setup, lowest, per_entry, per_set};

#[derive(Clone, Copy, Default)]
struct Entry {
    /// 0 while the way is empty.
    inserted: u64,
    is_visited: bool,
}

pub struct Sieve {
    entries: Box<[Entry]>,
    /// Each hand goes on from the first entry inserted at this time or later.
    hands: Box<[u64]>,
    clock: Clock,
}

impl Policy for Sieve {
    fn new(setup: &Setup) -> Self {
        Self { entries: per_entry(setup), hands: per_set(setup), clock: Clock::default() }
    }

    fn hit(&mut self, at: Place, way: usize, _: &Access) {
        self.entries[at.index(way)].is_visited = true;
    }

    fn miss(&mut self, at: Place, _: &Access) -> Option<usize> {
        let (set, hand) = (at.of(&mut self.entries), self.hands[at.set]);
        let turn = |entry: &Entry| entry.inserted.wrapping_sub(hand);
        let way = lowest(set, |entry| (entry.is_visited, turn(entry)));
        let victim = set[way];
        let mut has_newer = false;
        for entry in set.iter_mut() {
            entry.is_visited &= !victim.is_visited && turn(entry) > turn(&victim);
            has_newer |= entry.inserted > victim.inserted;
        }
        self.hands[at.set] = if has_newer { victim.inserted } else { 0 };
        set[way] = Entry { inserted: self.clock.tick(), is_visited: false };
        Some(way)
    }
}
