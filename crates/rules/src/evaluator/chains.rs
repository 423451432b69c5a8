//! The evaluator: it runs a packet through the chains, unless a cached verdict spares that.
//!
//! Once built, it never allocates, locks or reads a clock.

use std::sync::Arc;

use flowcache_packet::{CtState, Frame, Packet, Part, Rewrite, Verdict, VerdictId};

use super::generation::Generation;
use super::ids::{VerdictIds, VerdictKey};
use super::log::{LogEvent, Outbox};
use super::successors::StaleVerdict;
use super::verdict_cache::{CachedAccepts, VerdictCache};
use super::walk::{Purpose, Walk};
use super::wildcards::Wildcards;
use crate::{Decision, Hits, PacketInfo, RuleId, Ruleset};

pub struct Evaluator {
    generation: Generation,
    cache: VerdictCache,
    wildcards: Wildcards,
    outbox: Outbox,
    has_raw_chains: bool,
    tests_labels: bool,
    /// The lowest segment size that rules have set for the packet in hand.
    most_mss: Option<u16>,
}

impl Evaluator {
    /// The `workers` divide the log rate between them; limits are shared in the ruleset.
    pub fn new(generation: Generation, workers: usize) -> Self {
        let ruleset = &generation.ruleset;
        Self {
            cache: VerdictCache::new(&generation),
            wildcards: Wildcards::new(),
            outbox: Outbox::new(workers),
            has_raw_chains: ruleset.program.ways.as_flattened().iter().any(|way| !way.early.is_empty()),
            tests_labels: ruleset.tests_labels(),
            most_mss: None,
            generation,
        }
    }

    #[inline]
    pub fn ids(&self) -> VerdictIds {
        self.cache.ids()
    }

    pub fn generation(&self) -> &Generation {
        &self.generation
    }

    /// Call it when this judge takes the place of `previous`, before its first packet.
    pub fn take_over(&mut self, previous: &mut Self) {
        self.cache.successors.take_over(&mut previous.cache.successors);
    }

    pub fn ruleset(&self) -> &Arc<Ruleset> {
        &self.generation.ruleset
    }

    #[inline]
    pub fn has_raw_chains(&self) -> bool {
        self.has_raw_chains
    }

    #[inline]
    pub fn tests_labels(&self) -> bool {
        self.tests_labels
    }

    /// Runs the chains that come before connection tracking, and so reads no state. The state that it gives is untracked
    /// after a `notrack`.
    pub fn run_raw_chains(&mut self, subject: &PacketInfo) -> (Decision, CtState) {
        let mut walk =
            Walk::new(&self.generation.ruleset, &mut self.cache, &mut self.outbox, subject, CtState::Invalid);
        let decision = walk.through(&self.generation.ruleset.program.way(subject).early);
        let state = walk.facts.state;
        self.most_mss = walk.most_mss;
        self.cache.settle(subject.frame.wire_len);
        (decision, state)
    }

    /// Runs the other chains, unless `memo` still holds. That belongs to the packet's flow and direction.
    #[inline(always)]
    pub fn decide(&mut self, subject: &PacketInfo, memo: &mut VerdictId) -> Decision {
        if is_sound(subject) {
            let (key, bytes) = (key(subject), subject.frame.wire_len);
            if let Some(decision) = self.cache.recall(*memo, key, bytes) {
                return decision;
            }
            let wildcard = self.wildcard(subject);
            if let Some(decision) = self.cache.recall(wildcard, key, bytes) {
                *memo = wildcard;
                return decision;
            }
        }
        self.evaluate(subject, memo)
    }

    /// The change that the rules have asked for in the packet that they just met. Call it once for each packet.
    #[inline(always)]
    pub fn take_rewrite(&mut self, packet: &Packet, frame: &Frame) -> Option<Rewrite> {
        Rewrite::clamp_mss(packet, frame.bytes, self.most_mss.take()?)
    }

    #[inline(always)]
    pub fn cached_accepts(&mut self) -> CachedAccepts<'_> {
        self.cache.cached_accepts()
    }

    /// The memo that judging would leave in place of the stale's, for a sound packet of TCP or UDP that is new or
    /// established. Nothing is counted, logged or spent from a limit.
    #[inline]
    pub fn revalidate(&mut self, stale: StaleVerdict, subject: &PacketInfo) -> VerdictId {
        let wildcard = self.wildcard(subject);
        let memo =
            if wildcard == VerdictId::default() { self.walk_for(Purpose::Revalidation, subject) } else { wildcard };
        self.cache.successors.name(stale, memo);
        memo
    }

    /// The same, if earlier revalidations tell.
    #[inline(always)]
    pub fn known_successor(&self, stale: StaleVerdict) -> Option<VerdictId> {
        match self.wildcards.get(stale.key, stale.flow.is_ipv6()) {
            Some(wildcard) if wildcard != VerdictId::default() => Some(wildcard),
            _ => self.cache.successors.find(stale),
        }
    }

    /// The memo that the rules give every flow in this sound packet's key. It may be empty.
    #[inline]
    fn wildcard(&mut self, subject: &PacketInfo) -> VerdictId {
        let (key, is_ipv6) = (key(subject), subject.packet.key.is_ipv6());
        self.wildcards.get(key, is_ipv6).unwrap_or_else(|| {
            // With a host, addresses choose the chains.
            let may_hold = self.generation.ruleset.program.host.is_empty();
            let memo = if may_hold { self.walk_for(Purpose::Wildcard, subject) } else { VerdictId::default() };
            self.wildcards.set(key, is_ipv6, memo);
            memo
        })
    }

    #[inline(never)]
    fn walk_for(&mut self, purpose: Purpose, subject: &PacketInfo) -> VerdictId {
        let (decision, is_lasting) = self.walk_late(purpose, subject);
        self.cache.foresee(is_lasting.then_some(decision), key(subject))
    }

    #[inline(never)]
    fn evaluate(&mut self, subject: &PacketInfo, memo: &mut VerdictId) -> Decision {
        let (decision, is_lasting) = self.walk_late(Purpose::Verdict, subject);
        if is_lasting && is_sound(subject) {
            *memo = self.cache.remember(decision, key(subject), subject.frame.wire_len);
        } else {
            self.cache.settle(subject.frame.wire_len);
        }
        decision
    }

    /// Also says whether the decision holds for the flow's next packet in the same key.
    #[inline(always)]
    fn walk_late(&mut self, purpose: Purpose, subject: &PacketInfo) -> (Decision, bool) {
        let mut walk =
            Walk::new(&self.generation.ruleset, &mut self.cache, &mut self.outbox, subject, subject.ct.state);
        walk.purpose = purpose;
        let decision = walk.through(&self.generation.ruleset.program.way(subject).late);
        if purpose == Purpose::Verdict {
            self.most_mss = self.most_mss.into_iter().chain(walk.most_mss).min();
        }
        (decision, !walk.facts.is_per_packet && !self.generation.ruleset.program.routes_by_frame(subject.packet))
    }

    /// The policy of the first base chain that refuses a packet, passing over those that are `spared`. The subject has the
    /// state that tracking would give it.
    pub(crate) fn refusing_chain(
        &mut self,
        subject: &PacketInfo,
        is_spared: impl Fn(RuleId) -> bool,
    ) -> Option<RuleId> {
        let (ruleset, mut state) = (&self.generation.ruleset, CtState::Invalid);
        let way = ruleset.program.way(subject);
        [&way.early, &way.late].into_iter().find_map(|stages| {
            let mut walk = Walk::new(ruleset, &mut self.cache, &mut self.outbox, subject, state);
            let mut met = stages.iter().filter(|stage| !is_spared(stage.policy_rule));
            let refusing = met.find(|&&stage| walk.through(&[stage]).verdict != Verdict::Accept);
            state = if walk.facts.state == CtState::Untracked { CtState::Untracked } else { subject.ct.state };
            self.cache.settle(subject.frame.wire_len);
            refusing.map(|stage| stage.policy_rule)
        })
    }

    /// The packets that passed all of each rule's matches, by [`RuleId`].
    pub fn hits(&self) -> Vec<Hits> {
        let mut totals = self.cache.totals();
        totals.truncate(self.generation.ruleset.rules.len());
        totals
    }

    /// The packets that reached each of [`Ruleset::counters`].
    pub fn counters(&self) -> Vec<Hits> {
        self.generation.ruleset.counters_in(&self.cache.totals())
    }

    /// Adds part number `step` of its counts to [`Ruleset::tallies`] totals. True if that was the last.
    pub fn add_tallies(&self, step: usize, totals: &mut [Hits]) -> bool {
        self.cache.add_part(step, totals)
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
fn key(&PacketInfo { frame, ct, out_port, .. }: &PacketInfo) -> VerdictKey {
    VerdictKey::new(ct, frame.in_port, out_port)
}

/// A fragment or damaged packet may lack fields that the rest of its flow has.
#[inline(always)]
fn is_sound(subject: &PacketInfo) -> bool {
    subject.packet.part == Part::Whole && subject.packet.fault.is_none()
}
