//! Spares a reload the walk for every flow that it cannot affect.
//!
//! Such flows, if they shared a cached verdict, share its *successor* too. The first of them to come is revalidated,
//! and so finds the successor. The others only check that they lie outside the area that the reload affects.

use std::sync::Arc;

use flowcache_base::memory::filled;
use flowcache_packet::{Key, VerdictId};

use super::generation::{Ancestor, Generation};
use super::ids::{VerdictIds, VerdictKey};

const ENTRIES: usize = 1 << 14;

/// An id that some generation handed out. The flows that hold it do not know which key it was for.
#[derive(Clone, Copy)]
pub struct Entry {
    id: VerdictId,
    key: VerdictKey,
    /// Void unless the present generation recorded it.
    successor: VerdictId,
    /// Where the id's generation stands among the present one's ancestors.
    ancestor: u32,
}

/// A flow's stale verdict, and the sound packet of TCP or UDP that has met it.
#[derive(Clone, Copy)]
pub struct StaleVerdict<'a> {
    pub id: VerdictId,
    pub key: VerdictKey,
    pub flow: &'a Key,
    pub flipped: bool,
}

impl StaleVerdict<'_> {
    #[inline(always)]
    fn is_unaffected_since(&self, ancestor: &Ancestor) -> bool {
        !ancestor.affected.holds(self.flow, self.flipped, self.key.state())
    }
}

pub struct Successors {
    ids: VerdictIds,
    ancestors: Arc<[Ancestor]>,
    /// A worker has one table, which each of its evaluators hands to the next. A collision only costs walks.
    pub entries: Box<[Entry]>,
}

impl Successors {
    pub fn new(&Generation { ids, ref ancestors, is_first, .. }: &Generation) -> Self {
        let blank =
            Entry { id: VerdictId::default(), key: VerdictKey::FREE, successor: VerdictId::default(), ancestor: 0 };
        Self { ids, ancestors: ancestors.clone(), entries: filled(blank, if is_first { ENTRIES } else { 0 }) }
    }

    /// Call it for every new id, as an earlier generation may have used the same number.
    pub fn register(&mut self, id: VerdictId, key: VerdictKey) {
        if let Some(entry) = self.entries.get_mut(place(id)) {
            *entry = Entry { id, key, successor: VerdictId::default(), ancestor: 0 };
        }
    }

    #[inline(always)]
    pub fn find(&self, stale: StaleVerdict) -> Option<VerdictId> {
        let entry = self.entry(stale).filter(|entry| self.ids.has_issued(entry.successor))?;
        stale.is_unaffected_since(self.ancestors.get(entry.ancestor as usize)?).then_some(entry.successor)
    }

    /// Records the id that revalidation gave in place of a stale one.
    #[inline]
    pub fn record(&mut self, stale: StaleVerdict, successor: VerdictId) {
        if self.entry(stale).is_some_and(|entry| !self.ids.has_issued(entry.successor))
            && let Some(ancestor) = self.ancestors.iter().position(|older| older.ids.has_issued(stale.id))
            && stale.is_unaffected_since(&self.ancestors[ancestor])
        {
            let entry = &mut self.entries[place(stale.id)];
            (entry.successor, entry.ancestor) = (successor, ancestor as u32);
        }
    }

    /// A flow whose key has changed since it got its id says nothing about the others that hold it.
    #[inline(always)]
    fn entry(&self, stale: StaleVerdict) -> Option<&Entry> {
        self.entries.get(place(stale.id)).filter(|entry| entry.id == stale.id && entry.key == stale.key)
    }
}

#[inline(always)]
fn place(id: VerdictId) -> usize {
    (id.0.wrapping_mul(0x9e37_79b1) >> (u32::BITS - ENTRIES.ilog2())) as usize
}
