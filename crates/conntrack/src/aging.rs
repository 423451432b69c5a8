//! Finds the flows whose timers are due.

use std::ops::Range;

use flowcache_packet::Nanos;

use crate::flow::Flow;
use crate::index::Slot;
use crate::status::Status;
use crate::table::Table;
use crate::timers::{BLOCK, tick};

impl Table {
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
        for slot in self.slots_of(block) {
            self.prefetch_line(slot, Flow::HOT_LINE);
            self.prefetch_binding(slot);
        }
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
