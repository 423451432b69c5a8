//! The adaptive replacement cache (Megiddo and Modha, 2003): one list for flows seen once, one for flows seen again,
//! and ghosts of both that move the border between them.

use super::common::{ListEntry, length, oldest};
use super::{Access, Clock, Place, Policy, Setup, per_entry, per_set};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum List {
    #[default]
    None,
    Recent,
    Frequent,
}

type Entry = ListEntry<List>;

pub struct Arc {
    entries: Box<[Entry]>,
    ghosts: Box<[Entry]>,
    /// How many of each set's entries should be recent ones.
    targets: Box<[usize]>,
    clock: Clock,
}

impl Arc {
    /// Moves the target towards the list whose ghost was asked for, and says which list that was.
    fn adapt(&mut self, at: Place, hash: u64) -> Option<List> {
        let (ghosts, target) = (at.of(&mut self.ghosts), &mut self.targets[at.set]);
        let way = ghosts.iter().position(|ghost| ghost.hash == hash && ghost.list != List::None)?;
        let (recent, frequent) = (length(ghosts, List::Recent), length(ghosts, List::Frequent));
        let list = std::mem::take(&mut ghosts[way]).list;
        *target = match list {
            List::Recent => at.ways.min(*target + (frequent / recent).max(1)),
            _ => target.saturating_sub((recent / frequent).max(1)),
        };
        Some(list)
    }

    /// Turns an entry of a full set into a ghost.
    fn make_room(&mut self, at: Place, returned: Option<List>) -> usize {
        let (set, ghosts, target) = (at.of(&mut self.entries), at.of(&mut self.ghosts), self.targets[at.set]);
        let recent = length(set, List::Recent);
        if returned.is_none() {
            if recent == at.ways {
                return oldest(set, List::Recent);
            } else if recent + length(ghosts, List::Recent) == at.ways {
                ghosts[oldest(ghosts, List::Recent)] = Entry::default();
            } else if length(ghosts, List::None) == 0 {
                ghosts[oldest(ghosts, List::Frequent)] = Entry::default();
            }
        }
        let is_over = recent > target || (recent == target && returned == Some(List::Frequent));
        let way = oldest(set, if is_over { List::Recent } else { List::Frequent });
        ghosts[oldest(ghosts, List::None)] = set[way];
        way
    }
}

impl Policy for Arc {
    fn new(setup: &Setup) -> Self {
        Self { entries: per_entry(setup), ghosts: per_entry(setup), targets: per_set(setup), clock: Clock::default() }
    }

    fn hit(&mut self, at: Place, way: usize, access: &Access) {
        self.entries[at.index(way)] = Entry { hash: access.hash, used: self.clock.tick(), list: List::Frequent };
    }

    fn miss(&mut self, at: Place, access: &Access) -> Option<usize> {
        let returned = self.adapt(at, access.hash);
        let empty = at.of(&mut self.entries).iter().position(|entry| entry.list == List::None);
        let way = empty.unwrap_or_else(|| self.make_room(at, returned));
        let list = if returned.is_some() { List::Frequent } else { List::Recent };
        self.entries[at.index(way)] = Entry { hash: access.hash, used: self.clock.tick(), list };
        Some(way)
    }
}
