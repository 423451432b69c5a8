//! What most policies keep their state with.

use super::Setup;

/// An item for each entry.
pub fn per_entry<T: Clone + Default>(setup: &Setup) -> Box<[T]> {
    vec![T::default(); setup.shape.entries()].into()
}

/// An item for each set.
pub fn per_set<T: Clone + Default>(setup: &Setup) -> Box<[T]> {
    vec![T::default(); setup.shape.sets].into()
}

/// The first way with the lowest rank.
#[inline(always)]
pub fn lowest<T, R: Ord>(ways: &[T], rank: impl Fn(&T) -> R) -> usize {
    ways.iter().enumerate().min_by_key(|(_, way)| rank(way)).map_or(0, |(way, _)| way)
}

/// Orders events. Its first tick is 1, which leaves 0 for "never".
#[derive(Default)]
pub struct Clock(u64);

impl Clock {
    #[inline(always)]
    pub fn tick(&mut self) -> u64 {
        self.0 += 1;
        self.0
    }
}

/// A way that is in one of its set's LRU lists.
#[derive(Clone, Copy, Default)]
pub struct ListEntry<List> {
    pub hash: u64,
    pub used: u64,
    pub list: List,
}

pub fn length<List: PartialEq>(set: &[ListEntry<List>], list: List) -> usize {
    set.iter().filter(|entry| entry.list == list).count()
}

/// The least recent of a list, or of all if that list is empty.
pub fn oldest<List: PartialEq>(set: &[ListEntry<List>], list: List) -> usize {
    lowest(set, |entry| (entry.list != list, entry.used))
}
