//! Aging: finds the flows whose timers are due, and runs a few at each turn.
//!
//! No result depends on how far it has got, so on a live port it yields to packets. It stops doing that when it falls too
//! far behind, or when the table needs the slots.

use arrayvec::ArrayVec;
use flowcache_conntrack::{BLOCK, Flow, Slot, Status};
use flowcache_packet::{BURST, Nanos, SECOND};

use crate::flows::Flows;

/// How many blocks' timers it reads at a time.
const WINDOW: usize = 64;
/// How long it yields after it was last up to date.
const PATIENCE: Nanos = 4 * SECOND;
/// How many flows ahead of their timers it starts to load them.
const LOOKAHEAD: usize = 4;

/// How much time a turn has for housekeeping, the work that no packet waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Budget {
    /// No packet is being held up: the ports are idle, or this is a replay at full speed.
    Ample,
    /// The next packets may be there already.
    Little,
    /// Packets are queuing.
    None,
}

/// Its credit is in slots. A block costs all of its own, however few are due, so it finds blocks well worth the visit.
#[derive(Default)]
pub struct Aging {
    /// How many flows had been created at its last turn.
    flows_seen: u64,
    credit: usize,
    /// The block in hand, its flows that wait for their timers, and how many of its slots needed none.
    block: Option<usize>,
    due: ArrayVec<Slot, BLOCK>,
    skipped: usize,
    /// The block that is on its way from memory.
    next: Option<usize>,
    finished_at: Nanos,
}

impl Aging {
    /// Takes a turn. Each turn and each new flow earn it credit, so it frees flows as fast as they come.
    #[inline]
    pub fn run(&mut self, flows: &mut Flows, now: Nanos, budget: Budget) {
        let opened = (flows.opened - std::mem::replace(&mut self.flows_seen, flows.opened)).min(BURST as u64) as usize;
        let is_late = now.saturating_sub(self.finished_at) > PATIENCE;
        self.credit += match budget {
            _ if flows.table.is_filling() => 2 + 4 * opened,
            Budget::Ample => 2 + 2 * opened,
            // Little more than keeps pace, since it adds to a backlog.
            Budget::None if is_late => 2 + opened,
            Budget::None => 0,
            Budget::Little => 1 + usize::from(is_late) + opened + opened / 2,
        };
        while let Some(left) = self.credit.checked_sub(self.price()) {
            self.credit = left;
            self.step(flows, now);
        }
    }

    pub fn finish(&mut self, flows: &mut Flows, now: Nanos) {
        while !self.is_aged(flows, now) {
            self.step(flows, now);
        }
    }

    fn is_aged(&self, flows: &Flows, now: Nanos) -> bool {
        self.block.or(self.next).is_none() && flows.table.is_aged(now)
    }

    #[inline(never)]
    fn step(&mut self, flows: &mut Flows, now: Nanos) {
        let Some(slot) = self.due.pop() else { return self.move_on(flows, now) };
        if let Some(&later) = self.due.iter().nth_back(LOOKAHEAD - 1) {
            prefetch(flows, later);
        }
        // A packet may have come to the flow first.
        if is_due(&flows.table[slot], now) {
            flows.run_timer(slot, now);
        }
    }

    /// Takes up the block that has been loading, and looks for the one after it.
    fn move_on(&mut self, flows: &mut Flows, now: Nanos) {
        if let Some(block) = std::mem::replace(&mut self.block, self.next) {
            flows.table.finish_block(block);
        }
        if let Some(block) = self.block {
            self.due.extend(flows.table.slots_of(block).rev().filter(|&slot| is_due(&flows.table[slot], now)));
            self.due.iter().rev().take(LOOKAHEAD).for_each(|&slot| prefetch(flows, slot));
        }
        self.skipped = BLOCK - self.due.len();
        self.next = flows.table.next_due_block(now, WINDOW);
        if self.is_aged(flows, now) {
            self.finished_at = now;
        }
    }

    /// What its next step costs.
    #[inline(always)]
    fn price(&self) -> usize {
        if self.due.is_empty() { self.skipped } else { 1 }
    }
}

#[inline(always)]
fn is_due(flow: &Flow, now: Nanos) -> bool {
    flow.status.has(Status::OPEN) && flow.is_timer_due(now)
}

#[inline(always)]
fn prefetch(flows: &Flows, slot: Slot) {
    flows.table.prefetch_for_timer(slot);
    flows.prefetch_sizes(slot);
}
