//! The evaluator: it runs a packet through the chains, unless a cached verdict spares that.
//!
//! Once built, it never allocates, locks or reads a clock.

use std::sync::Arc;

use flowcache_packet::{CtState, Frame, Packet, Part, Rewrite, Verdict, VerdictId};

use super::generation::Generation;
use super::ids::{VerdictIds, VerdictKey};
use super::log::{LogEvent, LogQueue};
use super::successors::StaleVerdict;
use super::verdict_cache::{CachedAccepts, VerdictCache};
use super::walk::{Effects, Purpose, Walk};
use super::wildcards::Wildcards;
use crate::rule::{PacketInfo, is_unusual_segment};
use crate::ruleset::{Decision, Hits, RuleId, Ruleset, Uses};

pub struct Evaluator {
    pub(super) generation: Generation,
    pub(super) cache: VerdictCache,
    pub(super) effects: Effects,
    pub(super) progress: Progress,
    wildcards: Wildcards,
    has_raw_chains: bool,
    uses: Uses,
}

/// What a gateway's walk has come to in the stages so far.
#[derive(Default)]
pub(super) struct Progress {
    /// The last rule that accepted the packet, and the last policy.
    pub by_rule: Option<RuleId>,
    pub by_policy: Option<RuleId>,
    pub is_untracked: bool,
    pub is_per_packet: bool,
    pub is_for_acknowledgements: bool,
}

impl Evaluator {
    /// The `workers` divide the log rate between them; limits are shared in the ruleset.
    pub fn new(generation: Generation, workers: usize) -> Self {
        let ruleset = &generation.ruleset;
        Self {
            cache: VerdictCache::new(&generation),
            wildcards: Wildcards::new(),
            effects: Effects::new(LogQueue::new(workers)),
            progress: Progress::default(),
            has_raw_chains: ruleset.pipelines.as_flattened().iter().any(|pipeline| !pipeline.raw.is_empty()),
            uses: ruleset.uses,
            generation,
        }
    }

    #[inline]
    pub fn ids(&self) -> VerdictIds {
        self.cache.ids
    }

    pub fn generation(&self) -> &Generation {
        &self.generation
    }

    /// Call it when this evaluator takes the place of `previous`, before its first packet.
    pub fn take_over(&mut self, previous: &mut Self) {
        std::mem::swap(&mut self.cache.successors.entries, &mut previous.cache.successors.entries);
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
        self.uses.labels
    }

    /// See [`Ruleset::reads_connections`].
    #[inline]
    pub fn reads_connections(&self) -> bool {
        self.uses.connections
    }

    /// Runs the chains that come before connection tracking, which see every packet as invalid. The state that it gives
    /// is untracked after a `notrack`.
    pub fn run_raw_chains(&mut self, info: &PacketInfo) -> (Decision, CtState) {
        self.effects.mss_clamp = None;
        let mut walk = Walk::new(&self.generation.ruleset, &mut self.cache, &mut self.effects, info, CtState::Invalid);
        let decision = walk.through(&self.generation.ruleset.pipeline(info).raw);
        let state = walk.reader.state;
        self.effects.mark = walk.reader.mark;
        self.cache.count_uncached(info.frame.wire_len);
        (decision, state)
    }

    /// Runs the other chains, unless the verdict that is `cached` for the packet's flow and direction still holds.
    #[inline(always)]
    pub fn decide(&mut self, info: &PacketInfo, cached: &mut VerdictId) -> Decision {
        if is_sound(info.packet) {
            let (key, is_exception, bytes) = (key(info), self.is_exception(info.packet), info.frame.wire_len);
            if let Some(decision) = self.cache.lookup(*cached, key, is_exception, bytes) {
                return decision;
            }
            let wildcard = self.wildcard(info);
            if let Some(decision) = self.cache.lookup(wildcard, key, is_exception, bytes) {
                *cached = wildcard;
                return decision;
            }
        }
        self.evaluate(info, cached)
    }

    /// Whether the packet must not take a verdict that was cached for plain acknowledgements.
    #[inline(always)]
    pub(super) fn is_exception(&self, packet: &Packet) -> bool {
        self.uses.tcp_flags && is_unusual_segment(packet)
    }

    /// The connection's new mark, if the rules have changed it. Its cached verdicts are then outdated.
    #[inline(always)]
    pub fn take_ct_mark(&mut self) -> Option<u32> {
        self.effects.ct_mark.take()
    }

    /// The change that the rules have asked for in the packet that they just met. Call it once for each packet.
    #[inline(always)]
    pub fn take_rewrite(&mut self, packet: &Packet, frame: &Frame) -> Option<Rewrite> {
        Rewrite::clamp_mss(packet, frame.bytes, self.effects.mss_clamp.take()?)
    }

    #[inline(always)]
    pub fn cached_accepts(&mut self) -> CachedAccepts<'_> {
        self.cache.cached_accepts()
    }

    /// Finds the cached verdict that replaces a stale one, for a sound packet of TCP or UDP that is new or established.
    /// Nothing is counted, logged or spent from a limit.
    #[inline]
    pub fn revalidate(&mut self, stale: StaleVerdict, info: &PacketInfo) -> VerdictId {
        let wildcard = self.wildcard(info);
        let id =
            if wildcard == VerdictId::default() { self.walk_uncounted(Purpose::Revalidation, info) } else { wildcard };
        self.cache.successors.record(stale, id);
        id
    }

    /// The same, if earlier revalidations tell.
    #[inline(always)]
    pub fn known_successor(&self, stale: StaleVerdict) -> Option<VerdictId> {
        match self.wildcards.get(stale.key, stale.flow.is_ipv6()) {
            Some(wildcard) if wildcard != VerdictId::default() => Some(wildcard),
            _ => self.cache.successors.find(stale),
        }
    }

    /// The wildcard verdict for this sound packet's key. It is empty if the rules tell such flows apart.
    #[inline]
    fn wildcard(&mut self, info: &PacketInfo) -> VerdictId {
        let (key, is_ipv6) = (key(info), info.packet.key.is_ipv6());
        self.wildcards.get(key, is_ipv6).unwrap_or_else(|| {
            // With a host, addresses choose the chains.
            let may_hold = self.generation.ruleset.host.is_empty();
            let id = if may_hold { self.walk_uncounted(Purpose::Wildcard, info) } else { VerdictId::default() };
            self.wildcards.set(key, is_ipv6, id);
            id
        })
    }

    #[inline(never)]
    fn walk_uncounted(&mut self, purpose: Purpose, info: &PacketInfo) -> VerdictId {
        let (decision, cacheable) = self.walk_filter_chains(purpose, info);
        self.cache
            .insert_uncounted(cacheable.map(|is_for_acknowledgements| (decision, is_for_acknowledgements)), key(info))
    }

    #[inline(never)]
    fn evaluate(&mut self, info: &PacketInfo, cached: &mut VerdictId) -> Decision {
        let (decision, cacheable) = self.walk_filter_chains(Purpose::Verdict, info);
        match cacheable.filter(|_| is_sound(info.packet)) {
            Some(is_for_acknowledgements) => {
                *cached = self.cache.insert(decision, key(info), is_for_acknowledgements, info.frame.wire_len);
            }
            None => self.cache.count_uncached(info.frame.wire_len),
        }
        decision
    }

    /// If the verdict holds for the flow's next packet with the same key, it also says whether that has to be a plain
    /// acknowledgement.
    #[inline(always)]
    fn walk_filter_chains(&mut self, purpose: Purpose, info: &PacketInfo) -> (Decision, Option<bool>) {
        let mut walk = Walk::new(&self.generation.ruleset, &mut self.cache, &mut self.effects, info, info.ct.state);
        walk.purpose = purpose;
        if self.uses.packet_marks && self.has_raw_chains {
            // The raw chains may give each packet another mark.
            (walk.reader.mark, walk.reader.is_per_packet) = (walk.effects.mark, true);
        }
        let decision = walk.through(&self.generation.ruleset.pipeline(info).filter);
        if self.uses.connections {
            walk.store_ct_mark();
        }
        let is_cacheable = !walk.reader.is_per_packet && !self.generation.ruleset.routes_by_frame(info.packet);
        (decision, is_cacheable.then_some(walk.reader.is_for_acknowledgements))
    }

    /// The policy of the first base chain that refuses a packet, passing over those that are `spared`. `info` has the
    /// state that tracking would give the packet.
    pub(crate) fn refusing_chain(&mut self, info: &PacketInfo, is_spared: impl Fn(RuleId) -> bool) -> Option<RuleId> {
        let (ruleset, mut state) = (&self.generation.ruleset, CtState::Invalid);
        let pipeline = ruleset.pipeline(info);
        [&pipeline.raw, &pipeline.filter].into_iter().find_map(|bases| {
            let mut walk = Walk::new(ruleset, &mut self.cache, &mut self.effects, info, state);
            let mut met = bases.iter().filter(|base| !is_spared(base.policy_rule));
            let refusing = met.find(|&&base| walk.through(&[base]).verdict != Verdict::Accept);
            state = if walk.reader.state == CtState::Untracked { CtState::Untracked } else { info.ct.state };
            self.cache.count_uncached(info.frame.wire_len);
            refusing.map(|base| base.policy_rule)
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

    /// Adds part number `step` of its counts to `totals`, which has one entry for each of the ruleset's stats. True
    /// if that was the last.
    pub fn add_stats(&self, step: usize, totals: &mut [Hits]) -> bool {
        self.cache.add_part(step, totals)
    }

    #[inline]
    pub fn next_log(&mut self) -> Option<LogEvent> {
        self.effects.logs.events.pop_front()
    }

    /// Log events lost to the rate limit or a full queue.
    pub fn logs_suppressed(&self) -> u64 {
        self.effects.logs.suppressed
    }
}

#[inline(always)]
fn key(&PacketInfo { frame, ct, out_port, .. }: &PacketInfo) -> VerdictKey {
    VerdictKey::new(ct, frame.in_port, out_port)
}

/// A fragment or damaged packet may lack fields that the rest of its flow has.
#[inline(always)]
pub(super) fn is_sound(packet: &Packet) -> bool {
    packet.part == Part::Whole && packet.fault.is_none()
}
