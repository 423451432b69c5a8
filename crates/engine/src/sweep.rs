//! Finds the flows that are due for a review, and reviews a few at each turn.
//!
//! No result depends on how far it has got, so on a live port it gives way to packets. It stops doing that when it
//! falls too far behind, or when the table needs the slots.

use arrayvec::ArrayVec;
use flowcache_conntrack::{BLOCK, Flow, Slot, Status};
use flowcache_packet::{BURST, Nanos, SECOND};

use super::Budget;
use super::ledger::Ledger;

/// How many blocks of the schedule it reads at a time.
const WINDOW: usize = 64;
/// How long it gives way after it was last up to date.
const PATIENCE: Nanos = 4 * SECOND;
/// How many flows ahead of their reviews it starts to load them.
const LOOKAHEAD: usize = 4;

/// Its credit is in slots. A block costs all of its own, however few are due, so it finds blocks well worth the visit.
#[derive(Default)]
pub struct Sweep {
    /// How many flows had been created at its last turn.
    flows_seen: u64,
    credit: usize,
    /// The block in hand, its flows that wait for their review, and how many of its slots needed none.
    block: Option<usize>,
    due: ArrayVec<Slot, BLOCK>,
    skipped: usize,
    /// The block that is on its way from memory.
    next: Option<usize>,
    finished_at: Nanos,
}

impl Ledger {
    /// Gives the sweep its turn. Each turn and each new flow earn it credit, so it frees flows as fast as they come.
    #[inline]
    pub fn tend(&mut self, now: Nanos, budget: Budget) {
        let sweep = &mut self.sweep;
        let opened = (self.counts.flows - std::mem::replace(&mut sweep.flows_seen, self.counts.flows)).min(BURST as u64)
            as usize;
        let is_late = now.saturating_sub(sweep.finished_at) > PATIENCE;
        sweep.credit += match budget {
            _ if self.table.is_filling() => 2 + 4 * opened,
            Budget::Little if !is_late => 1 + opened,
            Budget::None if !is_late => 0,
            _ => 2 + 2 * opened,
        };
        self.now = now;
        while let Some(left) = self.sweep.credit.checked_sub(self.sweep.price()) {
            self.sweep.credit = left;
            self.step(now);
        }
    }

    pub fn sweep_all(&mut self, now: Nanos) {
        while !self.is_swept(now) {
            self.step(now);
        }
    }

    fn is_swept(&self, now: Nanos) -> bool {
        self.sweep.block.or(self.sweep.next).is_none() && self.table.is_swept(now)
    }

    #[inline(never)]
    fn step(&mut self, now: Nanos) {
        let Some(slot) = self.sweep.due.pop() else { return self.move_on(now) };
        if let Some(&later) = self.sweep.due.iter().nth_back(LOOKAHEAD - 1) {
            self.prefetch_for_review(later);
        }
        // A packet may have come to the flow first.
        if is_due(&self.table[slot], now) {
            self.review(slot, now);
        }
    }

    #[inline(always)]
    fn prefetch_for_review(&self, slot: Slot) {
        self.table.prefetch_for_review(slot);
        self.prefetch_sizes(slot);
    }

    /// Takes up the block that has been loading, and looks for the one after it.
    fn move_on(&mut self, now: Nanos) {
        if let Some(block) = std::mem::replace(&mut self.sweep.block, self.sweep.next) {
            self.table.finish_block(block);
        }
        if let Some(block) = self.sweep.block {
            self.sweep.due.extend(self.table.slots_of(block).rev().filter(|&slot| is_due(&self.table[slot], now)));
            self.sweep.due.iter().rev().take(LOOKAHEAD).for_each(|&slot| self.prefetch_for_review(slot));
        }
        self.sweep.skipped = BLOCK - self.sweep.due.len();
        self.sweep.next = self.table.next_due_block(now, WINDOW);
        if self.is_swept(now) {
            self.sweep.finished_at = now;
        }
    }
}

impl Sweep {
    /// What its next step costs.
    #[inline(always)]
    fn price(&self) -> usize {
        if self.due.is_empty() { self.skipped } else { 1 }
    }
}

#[inline(always)]
fn is_due(flow: &Flow, now: Nanos) -> bool {
    flow.status.has(Status::OPEN) && flow.needs_review(now)
}
