//! The records that the active timeout wrote while their flows were waiting for a label.

use ahash::{HashMap, HashMapExt};
use flowcache_conntrack::Slot;

use crate::record::Record;

/// How many flows of a live run may have a record here.
const MOST_FLOWS: usize = 4096;

/// By slot, a flow's first such record and the later ones, which only a replay keeps.
pub struct HeldRecords(HashMap<Slot, (Record, Vec<Record>)>);

impl HeldRecords {
    pub fn new() -> Self {
        // A map that is never over half full clears its deleted entries in place, and so never allocates.
        Self(HashMap::with_capacity(2 * MOST_FLOWS + 2))
    }

    /// False if there is no room for it.
    pub fn try_add(&mut self, slot: Slot, record: Record, may_allocate: bool) -> bool {
        let has_room = may_allocate || (self.0.len() < MOST_FLOWS && !self.0.contains_key(&slot));
        if has_room {
            self.0.entry(slot).and_modify(|(_, later)| later.push(record)).or_insert((record, Vec::new()));
        }
        has_room
    }

    pub fn of(&self, slot: Slot) -> impl Iterator<Item = &Record> {
        self.0.get(&slot).into_iter().flat_map(|(first, later)| std::iter::once(first).chain(later))
    }

    /// A flow's records, oldest first.
    #[inline]
    pub fn take(&mut self, slot: Slot) -> impl Iterator<Item = Record> + use<> {
        let held = if self.0.is_empty() { None } else { self.0.remove(&slot) };
        held.into_iter().flat_map(|(first, later)| std::iter::once(first).chain(later))
    }
}
