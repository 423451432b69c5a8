//! One worker's view of a ruleset: it gives verdicts and keeps the counts.
//!
//! Once built, a judge never allocates, locks or reads a clock.

mod blankets;
mod heirs;
mod log;
mod memo;
mod outcomes;
mod route;
mod walk;

use std::sync::Arc;

pub use heirs::{Claim, Lineage};
pub use log::LogEvent;
pub use memo::{Facing, Generation, Memo, Situation};
pub use outcomes::Welcomes;

use flowcache_packet::Part;

use self::blankets::Blankets;
use self::log::Outbox;
use self::outcomes::Outcomes;
use self::walk::{Purpose, Walk};
use super::{CtState, Decision, Early, Hits, RuleId, Ruleset, Subject, Verdict};

pub struct Judge {
    lineage: Lineage,
    outcomes: Outcomes,
    blankets: Blankets,
    outbox: Outbox,
    has_early_chains: bool,
    tests_labels: bool,
}

impl Judge {
    /// The `workers` divide the log rate between them; limits are shared in the ruleset.
    pub fn new(lineage: Lineage, workers: usize) -> Self {
        let ruleset = &lineage.ruleset;
        Self {
            outcomes: Outcomes::new(&lineage),
            blankets: Blankets::new(),
            outbox: Outbox::new(workers),
            has_early_chains: ruleset.program.ways.as_flattened().iter().any(|way| !way.early.is_empty()),
            tests_labels: ruleset.tests_labels(),
            lineage,
        }
    }

    #[inline]
    pub fn generation(&self) -> Generation {
        self.outcomes.generation()
    }

    pub fn lineage(&self) -> &Lineage {
        &self.lineage
    }

    /// Call it when this judge takes the place of `previous`, before its first packet.
    pub fn take_over(&mut self, previous: &mut Self) {
        self.outcomes.heirs.take_over(&mut previous.outcomes.heirs);
    }

    pub fn ruleset(&self) -> &Arc<Ruleset> {
        &self.lineage.ruleset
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
        let mut walk =
            Walk::new(&self.lineage.ruleset, &mut self.outcomes, &mut self.outbox, subject, CtState::Invalid);
        let decision = walk.through(&self.lineage.ruleset.program.way(subject).early);
        let state = walk.facts.state;
        self.outcomes.settle(subject.frame.wire_len);
        match (decision.verdict, state) {
            (Verdict::Accept, CtState::Untracked) => Early::NoTrack,
            (Verdict::Accept, _) => Early::Track,
            _ => Early::Stop(decision),
        }
    }

    /// Runs the other chains. `memo` belongs to the packet's flow and sender.
    #[inline]
    pub fn decide(&mut self, subject: &Subject, memo: &mut Memo) -> Decision {
        let Subject { frame, state, is_reply, out_port, .. } = *subject;
        if is_sound(subject) {
            if let Some(decision) = self.recall(*memo, state, is_reply, frame.in_port, out_port, frame.wire_len) {
                return decision;
            }
            let blanket = self.blanket(subject);
            if let Some(decision) = self.recall(blanket, state, is_reply, frame.in_port, out_port, frame.wire_len) {
                *memo = blanket;
                return decision;
            }
        }
        self.evaluate(subject, memo)
    }

    /// Repeats and counts a memo's decision, if that still holds. Only for a whole packet with no
    /// fault. `bytes` is its length on the wire.
    #[inline(always)]
    pub fn recall(
        &mut self,
        memo: Memo,
        state: CtState,
        is_reply: bool,
        in_port: u8,
        out_port: u8,
        bytes: u32,
    ) -> Option<Decision> {
        self.outcomes.recall(memo, Situation::new(state, is_reply, in_port, out_port), bytes)
    }

    #[inline(always)]
    pub fn welcomes(&mut self) -> Welcomes<'_> {
        self.outcomes.welcomes()
    }

    /// The memo that judging would leave in place of the claim's, for a sound packet of TCP or UDP that is new or
    /// established. Nothing is counted, logged or spent from a limit.
    #[inline]
    pub fn rehearse(&mut self, claim: Claim, subject: &Subject) -> Memo {
        let blanket = self.blanket(subject);
        let memo = if blanket == Memo::default() { self.walk_for(Purpose::Rehearsal, subject) } else { blanket };
        self.outcomes.heirs.name(claim, memo);
        memo
    }

    /// The same, if earlier rehearsals tell.
    #[inline(always)]
    pub fn known_renewal(&self, claim: Claim) -> Option<Memo> {
        match self.blankets.get(claim.situation, claim.key.is_ipv6()) {
            Some(blanket) if blanket != Memo::default() => Some(blanket),
            _ => self.outcomes.heirs.find(claim),
        }
    }

    /// The memo that the rules give every flow in this sound packet's situation. It may be empty.
    #[inline]
    fn blanket(&mut self, subject: &Subject) -> Memo {
        let (situation, is_ipv6) = (situation(subject), subject.packet.key.is_ipv6());
        self.blankets.get(situation, is_ipv6).unwrap_or_else(|| {
            // With a host, addresses choose the chains.
            let may_hold = self.lineage.ruleset.program.host.is_empty();
            let memo = if may_hold { self.walk_for(Purpose::Blanket, subject) } else { Memo::default() };
            self.blankets.set(situation, is_ipv6, memo);
            memo
        })
    }

    #[inline(never)]
    fn walk_for(&mut self, purpose: Purpose, subject: &Subject) -> Memo {
        let (decision, is_lasting) = self.walk_late(purpose, subject);
        self.outcomes.foresee(is_lasting.then_some(decision), situation(subject))
    }

    #[inline(never)]
    fn evaluate(&mut self, subject: &Subject, memo: &mut Memo) -> Decision {
        let (decision, is_lasting) = self.walk_late(Purpose::Verdict, subject);
        if is_lasting && is_sound(subject) {
            *memo = self.outcomes.remember(decision, situation(subject), subject.frame.wire_len);
        } else {
            self.outcomes.settle(subject.frame.wire_len);
        }
        decision
    }

    /// Also says whether the decision holds for the flow's next packet in the same situation.
    #[inline(always)]
    fn walk_late(&mut self, purpose: Purpose, subject: &Subject) -> (Decision, bool) {
        let mut walk = Walk::new(&self.lineage.ruleset, &mut self.outcomes, &mut self.outbox, subject, subject.state);
        walk.purpose = purpose;
        let decision = walk.through(&self.lineage.ruleset.program.way(subject).late);
        (decision, !walk.facts.is_per_packet && !self.lineage.ruleset.program.routes_by_frame(subject.packet))
    }

    /// The policy of the first base chain that refuses a packet, passing over those that are `spared`. The subject has the
    /// state that tracking would give it.
    pub(super) fn refusing_chain(&mut self, subject: &Subject, is_spared: impl Fn(RuleId) -> bool) -> Option<RuleId> {
        let (ruleset, mut state) = (&self.lineage.ruleset, CtState::Invalid);
        let way = ruleset.program.way(subject);
        [&way.early, &way.late].into_iter().find_map(|stages| {
            let mut walk = Walk::new(ruleset, &mut self.outcomes, &mut self.outbox, subject, state);
            let mut met = stages.iter().filter(|stage| !is_spared(stage.policy_rule));
            let refusing = met.find(|&&stage| walk.through(&[stage]).verdict != Verdict::Accept);
            state = if walk.facts.state == CtState::Untracked { CtState::Untracked } else { subject.state };
            self.outcomes.settle(subject.frame.wire_len);
            refusing.map(|stage| stage.policy_rule)
        })
    }

    /// The packets that passed all of each rule's matches, by [`RuleId`].
    pub fn hits(&self) -> Vec<Hits> {
        let mut totals = self.outcomes.totals();
        totals.truncate(self.lineage.ruleset.rules.len());
        totals
    }

    /// The packets that reached each of [`Ruleset::counters`].
    pub fn counters(&self) -> Vec<Hits> {
        self.lineage.ruleset.counters_in(&self.outcomes.totals())
    }

    /// Adds part number `step` of its counts to [`Ruleset::tallies`] totals. True if that was the last.
    pub fn add_tallies(&self, step: usize, totals: &mut [Hits]) -> bool {
        self.outcomes.add_part(step, totals)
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

#[inline(always)]
fn situation(&Subject { frame, state, is_reply, out_port, .. }: &Subject) -> Situation {
    Situation::new(state, is_reply, frame.in_port, out_port)
}

/// A fragment or damaged packet may lack fields that the rest of its flow has.
#[inline(always)]
fn is_sound(subject: &Subject) -> bool {
    subject.packet.part == Part::Whole && subject.packet.fault.is_none()
}
