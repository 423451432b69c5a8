//! Volatile verdicts: cached verdicts that have read a set which packets change, or an element that expires.
//!
//! Before each burst the evaluator looks whether such a set has changed, or such an element is about to expire. If so it
//! *retires* all its volatile verdicts, and their flows meet the rules again. Flows still hold the ids of those, so a
//! retired verdict's slot is free only once the engine has *swept* the flow table. While a flood changes a set faster than
//! that, the verdicts that read it are not cached.

use std::ops::Range;

use flowcache_base::memory::touched;
use flowcache_packet::Nanos;

/// How many slots of the verdict cache they may take, and how many retired ones are worth a sweep.
const MOST_SLOTS: usize = 512;
const WORTH_A_SWEEP: usize = 64;
/// The flows of one step of a sweep.
const STEP: u32 = 16;

pub struct Volatile {
    /// Oldest first: those of the sweep in progress, the other retired ones, and those in force.
    slots: Vec<u32>,
    in_sweep: usize,
    retired: usize,
    next_flow: u32,
    /// The sum of the sets' changes, and the first expiry that a verdict in force depends on.
    changes: u64,
    pub until: Nanos,
    /// The time of the burst's last frame. Without bursts, nothing is volatile and cached.
    pub horizon: Nanos,
    /// Gives the verdicts after each retirement other slots.
    pub round: u32,
    /// The places in the pool of their hit lists, which later ones use again.
    pub hit_lists: Vec<Range<u32>>,
}

impl Volatile {
    pub fn new() -> Self {
        Self {
            slots: touched(MOST_SLOTS),
            in_sweep: 0,
            retired: 0,
            next_flow: 0,
            changes: 0,
            until: Nanos::MAX,
            horizon: Nanos::MAX,
            round: 0,
            hit_lists: touched(MOST_SLOTS),
        }
    }

    /// Says whether the verdicts in force must be retired.
    pub fn begin_burst(&mut self, last: Nanos, changes: u64) -> bool {
        self.horizon = last;
        std::mem::replace(&mut self.changes, changes) != changes || last >= self.until
    }

    pub fn has_room(&self) -> bool {
        self.slots.len() < MOST_SLOTS && self.hit_lists.len() < MOST_SLOTS
    }

    pub fn add(&mut self, slot: usize) {
        self.slots.push(slot as u32);
    }

    /// Gives the slots of those that were in force.
    pub fn retire(&mut self) -> &[u32] {
        (self.until, self.round) = (Nanos::MAX, self.round.wrapping_add(1));
        &self.slots[std::mem::replace(&mut self.retired, self.slots.len())..]
    }

    #[inline]
    pub fn needs_sweep(&self) -> bool {
        self.retired >= WORTH_A_SWEEP
    }

    /// The next few of the `flows` to sweep. `None` once a sweep has passed them all.
    pub fn next_flows(&mut self, flows: Range<u32>) -> Option<Range<u32>> {
        if self.in_sweep == 0 {
            (self.in_sweep, self.next_flow) = (self.retired, flows.start);
        }
        let next = self.next_flow..flows.end.min(self.next_flow.saturating_add(STEP));
        self.next_flow = next.end;
        Some(next).filter(|next| !next.is_empty())
    }

    /// Takes one of the slots that the sweep has freed.
    pub fn take_swept(&mut self) -> Option<usize> {
        self.in_sweep = self.in_sweep.checked_sub(1)?;
        self.retired -= 1;
        Some(self.slots.remove(self.in_sweep) as usize)
    }
}
