//! One worker's copy of a ruleset, in force or about to be.

use std::sync::Arc;

use flowcache_packet::Nanos;
use flowcache_rules::Evaluator;

const MILLISECOND: Nanos = 1_000_000;
/// The longest that new rules wait.
const LONGEST_WAIT: Nanos = 50 * MILLISECOND;
/// So many in a millisecond hold no packet up for long.
pub const FEW_REVALIDATIONS: usize = 256;

pub struct Rules {
    pub evaluator: Evaluator,
    /// For each rule, a number that means the same rule after a reload.
    pub numbers: Arc<[u32]>,
}

/// Rules that wait while flows are revalidated ahead.
pub struct NextRules {
    pub rules: Box<Rules>,
    deadline: Nanos,
    /// When the present millisecond ends, and the revalidations in it.
    next_check: Nanos,
    pub revalidated: usize,
}

impl NextRules {
    pub fn new(rules: Box<Rules>, now: Nanos) -> Self {
        Self { rules, deadline: now + LONGEST_WAIT, next_check: now + MILLISECOND, revalidated: 0 }
    }

    pub fn is_due(&mut self, now: Nanos) -> bool {
        if now < self.next_check {
            return false;
        }
        self.next_check = now + MILLISECOND;
        std::mem::take(&mut self.revalidated) < FEW_REVALIDATIONS || now >= self.deadline
    }
}
