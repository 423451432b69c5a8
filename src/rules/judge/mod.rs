//! One worker's view of a ruleset: it gives verdicts and keeps the counts.
//!
//! Once built, a judge never allocates, locks or reads a clock.

mod log;
mod memo;
mod walk;

use std::sync::Arc;

pub use log::LogEvent;
pub use memo::{Generation, Memo};

use self::log::Outbox;
use self::memo::{Ledger, Situation};
use self::walk::Walk;
use super::{CtState, Decision, Early, Hits, Ruleset, Subject, Verdict};
use crate::packet::Part;

pub struct Judge {
    ruleset: Arc<Ruleset>,
    ledger: Ledger,
    outbox: Outbox,
    has_early_chains: bool,
    tests_labels: bool,
}

impl Judge {
    /// `previous` is the generation of the judge that this one replaces, whose memos it will not
    /// honour. The `workers` divide the log rate between them; limits are shared in the ruleset.
    pub fn new(ruleset: Arc<Ruleset>, previous: Option<Generation>, workers: usize) -> Self {
        Self {
            ledger: Ledger::new(ruleset.tallies(), previous),
            outbox: Outbox::new(workers),
            has_early_chains: ruleset.program.ways.as_flattened().iter().any(|way| !way.early.is_empty()),
            tests_labels: ruleset.tests_labels(),
            ruleset,
        }
    }

    pub fn generation(&self) -> Generation {
        self.ledger.generation()
    }

    /// Whether memo numbers have started over, so that every stored memo must be zeroed before
    /// this judge sees one. That happens at most once in 8,000 reloads.
    pub fn needs_fresh_memos(&self) -> bool {
        self.ledger.has_wrapped()
    }

    pub fn ruleset(&self) -> &Arc<Ruleset> {
        &self.ruleset
    }

    #[inline]
    pub fn has_early_chains(&self) -> bool {
        self.has_early_chains
    }

    #[inline]
    pub fn tests_labels(&self) -> bool {
        self.tests_labels
    }

    /// Runs the chains that come before connection tracking. The subject's state is not read.
    pub fn before_tracking(&mut self, subject: &Subject) -> Early {
        let mut walk = Walk::new(&self.ruleset, &mut self.ledger, &mut self.outbox, subject, CtState::Invalid);
        let decision = walk.through(&self.ruleset.program.way(subject).early);
        let state = walk.facts.state;
        self.ledger.settle(subject.frame.wire_len);
        match (decision.verdict, state) {
            (Verdict::Accept, CtState::Untracked) => Early::NoTrack,
            (Verdict::Accept, _) => Early::Track,
            _ => Early::Stop(decision),
        }
    }

    /// Runs the other chains. `memo` belongs to the packet's flow and sender.
    #[inline]
    pub fn decide(&mut self, subject: &Subject, memo: &mut Memo) -> Decision {
        let Subject { frame, state, is_reply, out_side, .. } = *subject;
        let recalled =
            is_sound(subject).then(|| self.recall(*memo, state, is_reply, frame.side, out_side, frame.wire_len));
        recalled.flatten().unwrap_or_else(|| self.evaluate(subject, memo))
    }

    /// Repeats and counts a memo's decision, if that still holds. Only for a whole packet with no
    /// fault. `bytes` is its length on the wire.
    #[inline(always)]
    pub fn recall(
        &mut self,
        memo: Memo,
        state: CtState,
        is_reply: bool,
        in_side: u8,
        out_side: u8,
        bytes: u32,
    ) -> Option<Decision> {
        self.ledger.recall(memo, Situation::new(state, is_reply, in_side, out_side), bytes)
    }

    /// The same for a memo that says accept, but the caller adds the packet to these hits if it
    /// takes that verdict.
    #[inline(always)]
    pub fn remembered_accept(
        &mut self,
        memo: Memo,
        state: CtState,
        is_reply: bool,
        in_side: u8,
        out_side: u8,
    ) -> Option<&mut Hits> {
        self.ledger.remembered_accept(memo, Situation::new(state, is_reply, in_side, out_side))
    }

    /// The memo that judging this sound packet would leave, if it would be accepted. Nothing is
    /// counted, logged or spent from a limit.
    #[inline]
    pub fn rehearse(&mut self, subject: &Subject) -> Memo {
        let Subject { frame, state, is_reply, out_side, .. } = *subject;
        let mut walk = Walk::new(&self.ruleset, &mut self.ledger, &mut self.outbox, subject, state);
        walk.is_rehearsal = true;
        let decision = walk.through(&self.ruleset.program.way(subject).late);
        let is_lasting = !walk.facts.is_per_packet && !self.ruleset.program.routes_by_frame(subject.packet);
        self.ledger.foresee(is_lasting.then_some(decision), Situation::new(state, is_reply, frame.side, out_side))
    }

    #[inline(never)]
    fn evaluate(&mut self, subject: &Subject, memo: &mut Memo) -> Decision {
        let Subject { frame, state, is_reply, out_side, .. } = *subject;
        let mut walk = Walk::new(&self.ruleset, &mut self.ledger, &mut self.outbox, subject, state);
        let decision = walk.through(&self.ruleset.program.way(subject).late);
        if walk.facts.is_per_packet || !is_sound(subject) || self.ruleset.program.routes_by_frame(subject.packet) {
            self.ledger.settle(frame.wire_len);
        } else {
            *memo =
                self.ledger.remember(decision, Situation::new(state, is_reply, frame.side, out_side), frame.wire_len);
        }
        decision
    }

    /// The packets that passed all of each rule's matches, by [`RuleId`](super::RuleId).
    pub fn hits(&self) -> Vec<Hits> {
        let mut totals = self.ledger.totals();
        totals.truncate(self.ruleset.rules.len());
        totals
    }

    /// The packets that reached each of [`Ruleset::counters`].
    pub fn counters(&self) -> Vec<Hits> {
        self.ruleset.counters_in(&self.ledger.totals())
    }

    /// Adds part number `step` of its counts to [`Ruleset::tallies`] totals. True if that was the last.
    pub fn add_tallies(&self, step: usize, totals: &mut [Hits]) -> bool {
        self.ledger.add_part(step, totals)
    }

    #[inline]
    pub fn next_log(&mut self) -> Option<LogEvent> {
        self.outbox.pop()
    }

    /// Log events lost to the rate limit or a full outbox.
    pub fn logs_suppressed(&self) -> u64 {
        self.outbox.suppressed
    }
}

/// A fragment or damaged packet may lack fields that the rest of its flow has.
#[inline(always)]
fn is_sound(subject: &Subject) -> bool {
    subject.packet.part == Part::Whole && subject.packet.fault.is_none()
}
