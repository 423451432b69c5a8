//! Finds the flows that are due for a review, a block of the table at a time.

use super::ledger::Ledger;
use crate::flow::{Flow, Status};
use crate::packet::Nanos;

/// How many blocks of the schedule one step of the sweep reads.
const SWEEP_WINDOW: usize = 64;
const STEP_COST: usize = 8;

#[derive(Default)]
pub struct Sweep {
    /// How many flows had been created at its last turn.
    flows_seen: u64,
    credit: usize,
    block: Option<usize>,
}

impl Ledger {
    /// Gives the sweep its turn. It earns a step for every eight turns or new flows, so it frees
    /// flows as fast as they come and finds blocks well worth the visit. A filling table hurries it.
    #[inline]
    pub fn tend(&mut self, now: Nanos) {
        self.now = now;
        let opened =
            (self.counts.flows - std::mem::replace(&mut self.sweep.flows_seen, self.counts.flows)).min(64) as usize;
        self.sweep.credit += 1 + if self.table.is_filling() { 2 * opened } else { opened };
        while self.sweep.credit >= STEP_COST {
            self.sweep.credit -= STEP_COST;
            self.step(now);
        }
    }

    pub fn sweep_all(&mut self, now: Nanos) {
        self.step(now);
        while self.sweep.block.is_some() || !self.table.is_swept() {
            self.step(now);
        }
    }

    /// Reviews the block that the last step started to load, and looks for the next.
    #[inline(never)]
    fn step(&mut self, now: Nanos) {
        if let Some(block) = self.sweep.block.take() {
            let is_due = |flow: &Flow| flow.status.has(Status::OPEN) && flow.needs_review(now);
            let due: arrayvec::ArrayVec<_, 16> =
                self.table.slots_of(block).filter(|&slot| is_due(&self.table[slot])).collect();
            for &slot in &due {
                self.table.prefetch_for_review(slot);
                self.prefetch_sizes(slot);
            }
            for slot in due {
                self.review(slot, now);
            }
            self.table.finish_block(block);
        }
        self.sweep.block = self.table.next_due_block(now, SWEEP_WINDOW);
    }
}
