//! The flows' timers, and how aging finds those that are due.
//!
//! Each block of 16 entries keeps the earliest of their timers. Packets do not update it, except to bring it forward, so
//! aging reads 4 bytes for a block that is not due and the fast path pays almost nothing.

use std::ops::{Deref, DerefMut, Range};

use flowcache_base::cpu;
use flowcache_packet::Nanos;

use crate::binding::Binding;
use crate::flow::Flow;
use crate::index::Slot;
use crate::status::Status;
use crate::table::Table;

/// How many entries share an earliest timer.
pub const BLOCK: usize = 16;

/// The blocks' unit of time, a little over a second.
#[inline(always)]
fn tick(time: Nanos) -> u32 {
    u32::try_from(time >> 30).unwrap_or(u32::MAX - 1)
}

pub(crate) struct Timers {
    due: Box<[u32]>,
    /// The block that aging looks at next.
    cursor: usize,
    /// How many blocks in a row were not due at `idle_tick`.
    idle_blocks: usize,
    idle_tick: u32,
}

impl Timers {
    pub fn new(slots: usize) -> Self {
        Self { due: vec![u32::MAX; slots.div_ceil(BLOCK)].into(), cursor: 0, idle_blocks: 0, idle_tick: 0 }
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: Slot) {
        cpu::prefetch_address(self.due.as_ptr().wrapping_add(slot as usize / BLOCK).cast());
    }
}

/// A flow in hand, whose timer can be set.
pub struct Entry<'a> {
    flow: &'a mut Flow,
    slot: Slot,
    timers: &'a mut Timers,
}

impl Entry<'_> {
    #[inline(always)]
    pub fn set_expiry(&mut self, expires: Nanos) {
        self.flow.expires = expires;
        self.advance_timer(expires);
    }

    /// Makes sure that the timer runs no later than `time`.
    #[inline(always)]
    pub fn advance_timer(&mut self, time: Nanos) {
        if time < self.flow.timer {
            std::hint::cold_path();
            self.set_timer(time);
        }
    }

    /// Sets the timer to `time`, or to the flow's expiry if that is sooner.
    #[inline(always)]
    pub fn set_timer(&mut self, time: Nanos) {
        self.flow.timer = time.min(self.flow.expires);
        let due = &mut self.timers.due[self.slot as usize / BLOCK];
        *due = tick(self.flow.timer).min(*due);
    }
}

impl Deref for Entry<'_> {
    type Target = Flow;

    #[inline(always)]
    fn deref(&self) -> &Flow {
        self.flow
    }
}

impl DerefMut for Entry<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Flow {
        self.flow
    }
}

/// All the entries, for a loop that keeps them at hand.
pub struct Entries<'a> {
    flows: &'a mut [Flow],
    timers: &'a mut Timers,
}

impl Entries<'_> {
    #[inline(always)]
    pub fn get(&mut self, slot: Slot) -> Option<Entry<'_>> {
        Some(Entry { flow: self.flows.get_mut(slot as usize)?, slot, timers: self.timers })
    }
}

impl Table {
    #[inline(always)]
    pub fn entry(&mut self, slot: Slot) -> Entry<'_> {
        Entry { flow: &mut self.flows[slot as usize], slot, timers: &mut self.timers }
    }

    /// With a gateway's bindings.
    #[inline(always)]
    pub fn entries(&mut self) -> (Entries<'_>, &[Binding]) {
        let bindings = self.bindings.as_ref().map_or(&[][..], |bindings| &bindings.entries);
        (Entries { flows: &mut self.flows, timers: &mut self.timers }, bindings)
    }

    /// Looks at up to `budget` blocks for one with timers that are due, and starts loading it.
    /// The caller runs those, then calls [`Self::finish_block`].
    pub fn next_due_block(&mut self, now: Nanos, budget: usize) -> Option<usize> {
        if self.is_aged(now) {
            return None;
        }
        let (now, blocks, timers) = (tick(now), self.used_blocks(), &mut self.timers);
        if now != timers.idle_tick {
            (timers.idle_tick, timers.idle_blocks) = (now, 0);
        }
        let start = if timers.cursor < blocks { timers.cursor } else { 0 };
        let window = &timers.due[start..blocks.min(start + budget)];
        let found = window.iter().position(|&due| due < now);
        let seen = found.map_or(window.len(), |found| found + 1);
        (timers.cursor, timers.idle_blocks) = (start + seen, timers.idle_blocks + seen);
        let block = start + found?;
        self.slots_of(block).for_each(|slot| self.prefetch_line(slot, Flow::HOT_LINE));
        Some(block)
    }

    /// Whether aging has seen every block since the last tick.
    #[inline]
    pub fn is_aged(&self, now: Nanos) -> bool {
        tick(now) == self.timers.idle_tick && self.timers.idle_blocks >= self.used_blocks()
    }

    #[inline]
    fn used_blocks(&self) -> usize {
        (self.used().end as usize).div_ceil(BLOCK)
    }

    #[inline]
    pub fn slots_of(&self, block: usize) -> Range<Slot> {
        (block * BLOCK).max(1) as Slot..self.used().end.min(((block + 1) * BLOCK) as Slot)
    }

    pub fn finish_block(&mut self, block: usize) {
        let Range { start, end } = self.slots_of(block);
        let timer = |flow: &Flow| if flow.status.has(Status::OPEN) { flow.timer } else { Nanos::MAX };
        let earliest = self.flows[start as usize..end as usize].iter().map(timer).min();
        self.timers.due[block] = tick(earliest.unwrap_or(Nanos::MAX));
    }
}

#[cfg(test)]
mod tests {
    use flowcache_packet::{Key, KeyHasher, SECOND};

    use super::*;

    #[test]
    fn aging_finds_what_is_due_and_then_rests() {
        let mut table = Table::new(1000, KeyHasher::new(4)).unwrap();
        for number in 0..1000 {
            let key = Key { head: [number, 1 << 11], tail: [0; 4] };
            let slot = table.open(&key, false, table.hash(&key), 0).unwrap();
            table.entry(slot).set_expiry(100 * SECOND);
        }
        table.entry(700).set_expiry(5 * SECOND);
        let mut due_blocks = |now| (0..100).filter_map(|_| table.next_due_block(now, 8)).collect::<Vec<_>>();
        assert_eq!(due_blocks(4 * SECOND).len(), 0);
        assert_eq!(due_blocks(7 * SECOND), [700 / BLOCK]);
    }
}
