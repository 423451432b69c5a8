//! The evaluator: it runs a packet through the chains, unless a cached verdict spares that.
//!
//! Once built, it never allocates, locks or reads a clock.

use std::sync::Arc;

use flowcache_packet::{CtState, Frame, Packet, Part, Rewrite, Verdict, VerdictId};

use super::generation::Generation;
use super::ids::{VerdictIds, VerdictKey};
use super::log::{LogEvent, LogQueue};
use super::verdict_cache::{CachedAccepts, Trail, VerdictCache};
use super::walk::{Changes, Effects, Purpose, Walk};
use super::wildcards::{Class, Node, Path, Wildcard, Wildcards};
use crate::rule::{Nat, PacketInfo};
use crate::ruleset::{Decision, Hits, Pipeline, Route, RuleId, Ruleset, Traffic, Uses};

pub struct Evaluator {
    pub(super) generation: Generation,
    pub(super) cache: VerdictCache,
    pub(super) effects: Effects,
    pub(super) progress: Progress,
    pub(super) wildcards: Wildcards,
    has_raw_chains: bool,
    uses: Uses,
}

/// What a walk has come to in a gateway's stages so far, or in a wire's raw chains.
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

    /// Call it before flows are revalidated by `next` while this evaluator is still in force. `next` must then follow it.
    pub fn await_next(&mut self, next: &mut Self) {
        self.cache.await_next(&mut next.cache);
    }

    /// Says whether a flow that has this evaluator's cached verdict `own` may hold the next one's in its place.
    pub fn honour(&mut self, next: VerdictId, own: VerdictId) -> bool {
        self.cache.honour(next, own)
    }

    /// For `meta random` and `numgen random`.
    pub fn random(&mut self) -> &mut fastrand::Rng {
        &mut self.effects.random
    }

    pub fn ruleset(&self) -> &Arc<Ruleset> {
        &self.generation.ruleset
    }

    #[inline]
    pub fn has_raw_chains(&self) -> bool {
        self.has_raw_chains
    }

    /// Whether frames that are not IP meet any chain.
    #[inline]
    pub fn filters_non_ip(&self) -> bool {
        let Pipeline { raw, filter } =
            &self.generation.ruleset.pipelines[Route::Forwarded as usize][Traffic::Other as usize];
        !raw.is_empty() || !filter.is_empty()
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
    /// is untracked after a `notrack`. A packet that they accept must go on to [`Self::decide`].
    pub fn run_raw_chains(&mut self, info: &PacketInfo) -> (Decision, CtState) {
        self.effects.changes = Changes::default();
        let (decision, state) = self.walk_raw_chains(Purpose::Verdict, info);
        if decision.verdict != Verdict::Accept {
            self.cache.count_uncached(info.frame.wire_len);
        }
        (decision, state)
    }

    /// Runs the other chains, unless the verdict that is `cached` for the packet's flow and direction still holds. A cached
    /// verdict stands for the raw chains too.
    #[inline(always)]
    pub fn decide(&mut self, info: &PacketInfo, cached: &mut VerdictId) -> Decision {
        if is_sound(info.packet) && !self.effects.is_reassembled {
            let own = self.cache.find(*cached, key(info), info.frame, (info.packet, || *info.packet));
            if let Some(slot) = own.or_else(|| self.wildcard(info).map(|wildcard| self.adopt(wildcard, cached))) {
                return self.cache.take(slot, info.frame.wire_len);
            }
        }
        self.evaluate(info, cached)
    }

    /// What [`Self::run_raw_chains`] and [`Self::decide`] would come to for a sound, tracked packet, if that takes no walk.
    /// Only residual tests read the `whole` packet. The caller adds it to the hits if it takes that verdict.
    #[inline(always)]
    pub fn known_verdict(
        &mut self,
        key: VerdictKey,
        frame: &Frame,
        (packet, whole): (&Packet, impl FnOnce() -> Packet),
        cached: &mut VerdictId,
    ) -> Option<(Decision, &mut Hits)> {
        let slot = match self.cache.find(*cached, key, frame, (packet, whole)) {
            Some(slot) => slot,
            None => match self.wildcards.find(Class::new(key, packet), &self.generation.ruleset, packet) {
                Node::Leaf(wildcard) => self.adopt(wildcard, cached),
                _ => return None,
            },
        };
        Some(self.cache.entry(slot))
    }

    /// Has a flow keep a wildcard verdict if it may, and gives the verdict's slot.
    #[inline(always)]
    pub(super) fn adopt(&self, wildcard: Wildcard, cached: &mut VerdictId) -> usize {
        *cached = if wildcard.is_for_one_packet { *cached } else { wildcard.id };
        self.cache.ids.slot(wildcard.id)
    }

    /// The connection's new mark, if the rules have changed it. Its cached verdicts are then outdated.
    #[inline(always)]
    pub fn take_ct_mark(&mut self) -> Option<u32> {
        self.effects.ct_mark.take()
    }

    /// Call it after each packet's last chain, unless the next is to [`Self::begin`]. It says whether the packet is to take the
    /// [`Self::rewrite`].
    #[inline(always)]
    pub fn end_packet(&mut self) -> bool {
        std::mem::take(&mut self.effects.changes).is_edited
    }

    /// The headers of the last packet that the rules changed.
    #[inline]
    pub fn rewrite(&self) -> &Rewrite {
        &self.effects.rewrite
    }

    #[inline(always)]
    pub fn cached_accepts(&mut self) -> CachedAccepts<'_> {
        self.cache.cached_accepts()
    }

    /// Finds the cached verdict that replaces a stale one, for a sound packet that is new or established.
    /// Nothing is counted, logged or spent from a limit.
    #[inline]
    pub fn revalidate(&mut self, info: &PacketInfo) -> VerdictId {
        match self.wildcard(info) {
            Some(wildcard) if !wildcard.is_for_one_packet => wildcard.id,
            _ => self.walk_uncounted(Purpose::Revalidation, info),
        }
    }

    /// On a wire or in a replay.
    #[inline(always)]
    fn wildcard(&mut self, info: &PacketInfo) -> Option<Wildcard> {
        self.wildcard_by(Class::new(key(info), info.packet), info, |evaluator, info| {
            // With a host, addresses choose the chains.
            let may_hold = evaluator.generation.ruleset.host.is_empty();
            (if may_hold { evaluator.walk_uncounted(Purpose::Wildcard, info) } else { VerdictId::default() }, None)
        })
    }

    /// The wildcard verdict for this sound packet, if there can be one. `walk` finds one that is not yet known.
    #[inline(always)]
    pub(super) fn wildcard_by(
        &mut self,
        class: Class,
        info: &PacketInfo,
        walk: impl FnOnce(&mut Self, &PacketInfo) -> (VerdictId, Option<Nat>),
    ) -> Option<Wildcard> {
        let node = match self.wildcards.find(class, &self.generation.ruleset, info.packet) {
            // With copies, the caller's packet can stay in registers.
            Node::Unexplored => {
                self.explore(class, &PacketInfo { frame: &{ *info.frame }, packet: &{ *info.packet }, ..*info }, walk)
            }
            node => node,
        };
        if let Node::Leaf(wildcard) = node { Some(wildcard) } else { None }
    }

    #[cold]
    fn explore(
        &mut self,
        class: Class,
        info: &PacketInfo,
        walk: impl FnOnce(&mut Self, &PacketInfo) -> (VerdictId, Option<Nat>),
    ) -> Node {
        // The packet's own walk may be half done.
        let own = (std::mem::take(&mut self.cache.trail), std::mem::take(&mut self.progress));
        let Effects { mark, changes, nat, is_for_linux, .. } = self.effects;
        let (id, snat) = walk(self, info);
        let Trail { key_tests, is_for_one_packet, .. } = std::mem::take(&mut self.cache.trail);
        (self.cache.trail, self.progress) = own;
        (self.effects.mark, self.effects.changes, self.effects.nat, self.effects.is_for_linux) =
            (mark, changes, nat, is_for_linux);
        let path = Path { tests: &key_tests, id, is_for_one_packet, snat };
        self.wildcards.add(class, &self.generation.ruleset, info.packet, path)
    }

    #[inline(never)]
    fn walk_uncounted(&mut self, purpose: Purpose, info: &PacketInfo) -> VerdictId {
        // Tracking has to learn of a packet that the raw chains refuse or exempt, and only the slow path tells it.
        let is_let_through = !self.has_raw_chains || {
            let (decision, state) = self.walk_raw_chains(purpose, info);
            decision.verdict == Verdict::Accept && (state == CtState::Invalid || state == info.ct.state)
        };
        let walked = is_let_through.then(|| self.walk_filter_chains(purpose, info));
        self.cache.insert_uncounted(walked.and_then(|(decision, cacheable)| Some((decision, cacheable?))), key(info))
    }

    #[inline(always)]
    fn walk_raw_chains(&mut self, purpose: Purpose, info: &PacketInfo) -> (Decision, CtState) {
        let mut walk = Walk::new(&self.generation.ruleset, &mut self.cache, &mut self.effects, info, CtState::Invalid);
        walk.purpose = purpose;
        let decision = walk.through(&self.generation.ruleset.pipeline(info).raw);
        self.progress.is_per_packet = walk.reader.is_per_packet;
        self.progress.is_for_acknowledgements = walk.reader.is_for_acknowledgements;
        walk.effects.mark = walk.reader.mark;
        (decision, walk.reader.state)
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
        if self.has_raw_chains {
            walk.reader.mark = walk.effects.mark;
            walk.reader.is_per_packet = self.progress.is_per_packet;
            walk.reader.is_for_acknowledgements = self.progress.is_for_acknowledgements;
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
        self.effects.changes = Changes::default();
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
pub(super) fn key(&PacketInfo { frame, ct, out_port, .. }: &PacketInfo) -> VerdictKey {
    VerdictKey::new(ct, frame.in_port, out_port)
}

/// A fragment or damaged packet may lack fields that the rest of its flow has.
#[inline(always)]
pub(super) fn is_sound(packet: &Packet) -> bool {
    packet.part == Part::Whole && packet.fault.is_none()
}
