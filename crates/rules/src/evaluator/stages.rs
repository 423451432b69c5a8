//! A gateway's walk, which the engine takes one stage at a time so that it can translate and route in between.
//!
//! It starts with [`Evaluator::begin`], and ends with [`Evaluator::finish`] or [`Evaluator::abandon`].

use flowcache_packet::{CtState, Frame, Packet, Rewrite, Verdict, VerdictId};

use super::decide::{Evaluator, Progress, is_sound, key};
use super::ids::VerdictKey;
use super::walk::{Changes, Purpose, Walk};
use super::wildcards::{Class, Wildcard};
use crate::rule::{Nat, PacketInfo};
use crate::ruleset::{BaseChain, Decision, RuleId, Stage, Uses};

impl Evaluator {
    #[inline]
    pub fn begin(&mut self) {
        let effects = &mut self.effects;
        (effects.changes, effects.ct_mark, effects.nat) = (Changes::default(), None, None);
        (effects.mark, effects.is_for_linux) = (0, false);
        self.progress = Progress::default();
        self.cache.forget_hits();
    }

    #[inline]
    pub fn has_chains(&self, stage: Stage, is_ipv6: bool) -> bool {
        !self.generation.ruleset.stages[usize::from(is_ipv6)][stage as usize].is_empty()
    }

    /// The decision of the walk so far. Any verdict but accept ends it.
    #[inline]
    pub fn run(&mut self, stage: Stage, info: &PacketInfo) -> Decision {
        let refusal = if self.has_chains(stage, info.packet.key.is_ipv6()) {
            self.walk(stage, info, Purpose::Verdict)
        } else {
            None
        };
        refusal.unwrap_or(self.acceptance())
    }

    #[inline]
    fn acceptance(&self) -> Decision {
        Decision { verdict: Verdict::Accept, rule: self.progress.by_rule.or(self.progress.by_policy), reply: None }
    }

    /// A wildcard verdict that accepts a plain packet in every stage, and the SNAT statement that a first packet meets on
    /// the way. It takes the place of a walk, and of [`Self::begin`]. Its tests hold only for a packet that bears the same
    /// tuple until SNAT.
    #[inline(always)]
    pub fn wildcard_of_stages(&mut self, info: &PacketInfo, is_first: bool) -> Option<(Wildcard, Option<Nat>)> {
        let class = Class::new(key(info), info.packet).opening(is_first);
        let wildcard = self.wildcard_by(class, info, move |evaluator, info| {
            evaluator.begin();
            let decision = evaluator.walk_stages(info, is_first).filter(|_| !evaluator.progress.is_per_packet);
            evaluator.cache.trail.is_for_one_packet |= is_first;
            let cacheable = decision.map(|decision| (decision, evaluator.progress.is_for_acknowledgements));
            (evaluator.cache.insert_uncounted(cacheable, key(info)), evaluator.effects.nat)
        })?;
        Some((wildcard, self.wildcards.snat_of(wildcard)))
    }

    /// Counts the packet for a wildcard verdict.
    #[inline(always)]
    pub fn take_wildcard(&mut self, wildcard: Wildcard, bytes: u32, cached: &mut VerdictId) -> Decision {
        // The flow's own may rest on older routes than its next hop now does.
        *cached = VerdictId::default();
        let slot = self.adopt(wildcard, cached);
        self.cache.take(slot, bytes)
    }

    /// `None` unless the walk accepts the packet, and leaves alone all that its route and its tracking depend on.
    fn walk_stages(&mut self, info: &PacketInfo, is_first: bool) -> Option<Decision> {
        use Stage::*;
        for stage in [Raw, BeforeDnat, Dnat, AfterDnat, Forward, Snat, AfterSnat] {
            let tests = self.cache.trail.key_tests.len();
            if (is_first || !matches!(stage, Dnat | Snat)) && self.walk(stage, info, Purpose::Wildcard).is_some() {
                return None;
            }
            let is_diverted = stage < Forward && (self.effects.mark != 0 || self.effects.nat.is_some());
            let tests_translated = stage == AfterSnat && self.cache.trail.key_tests.len() > tests;
            (!is_diverted && !tests_translated && !self.progress.is_untracked).then_some(())?;
        }
        Some(self.acceptance())
    }

    #[inline(never)]
    fn walk(&mut self, stage: Stage, info: &PacketInfo, purpose: Purpose) -> Option<Decision> {
        let (ruleset, progress) = (&*self.generation.ruleset, &mut self.progress);
        if self.effects.is_reassembled && ruleset.uses.leaves_fragments {
            (self.effects.is_for_linux, progress.is_per_packet) = (true, true);
            return Some(Decision { verdict: Verdict::Drop, rule: None, reply: None });
        }
        let is_nat = matches!(stage, Stage::Dnat | Stage::Snat);
        let state = if stage == Stage::Raw { CtState::Invalid } else { info.ct.state };
        if is_nat {
            self.effects.nat = None;
        }
        let mut walk = Walk::new(ruleset, &mut self.cache, &mut self.effects, info, state);
        walk.purpose = purpose;
        walk.load_marks();
        walk.reader.is_forwarded = stage >= Stage::Forward && !walk.effects.changes.has_final_ttl;
        let mut refusal = None;
        for base in &ruleset.stages[usize::from(info.packet.key.is_ipv6())][stage as usize] {
            let on_parent = base.devices.and_then(|_| refusal_on_parent(&mut walk, base));
            let decision = on_parent.unwrap_or_else(|| walk.through(std::slice::from_ref(base)));
            match decision.rule {
                _ if decision.verdict != Verdict::Accept => {
                    refusal = Some(decision);
                    break;
                }
                _ if is_nat && walk.effects.nat.is_some() => break,
                // A connection's first packet is credited as its others are.
                Some(rule) if !is_nat && rule == base.policy_rule => progress.by_policy = Some(rule),
                Some(rule) if !is_nat => progress.by_rule = Some(rule),
                _ => {}
            }
        }
        walk.store_ct_mark();
        walk.effects.mark = walk.reader.mark;
        progress.is_untracked |= stage == Stage::Raw && walk.reader.state == CtState::Untracked;
        // No later packet meets the NAT chains.
        progress.is_per_packet |=
            walk.reader.is_per_packet || (is_nat && purpose == Purpose::Verdict) || !is_sound(info.packet);
        progress.is_for_acknowledgements |= walk.reader.is_for_acknowledgements;
        refusal
    }

    /// Whether [`Stage::Raw`] has exempted the packet from tracking.
    #[inline]
    pub fn is_untracked(&self) -> bool {
        self.progress.is_untracked
    }

    /// The packet's mark so far.
    #[inline]
    pub fn mark(&self) -> u32 {
        self.effects.mark
    }

    /// The packet's headers so far, if the rules have changed them.
    #[inline(always)]
    pub fn edits(&self) -> Option<&Rewrite> {
        self.effects.edits()
    }

    /// Whether they have the TTL that it is to leave with.
    #[inline(always)]
    pub fn has_set_final_ttl(&self) -> bool {
        self.effects.changes.has_final_ttl
    }

    /// Whether any chain sees fragments, which are then to be given to [`Self::filter_fragment`].
    #[inline]
    pub fn filters_fragments(&self) -> bool {
        self.generation.ruleset.uses.fragments
    }

    /// Runs the chains that come before reassembly, on a wire too. Gives the rule or policy that drops the fragment.
    pub fn filter_fragment(&mut self, info: &PacketInfo) -> Option<RuleId> {
        let ruleset = &*self.generation.ruleset;
        let routed = &ruleset.stages[usize::from(info.packet.key.is_ipv6())][Stage::Raw as usize];
        self.effects.changes = Changes::default();
        let mut walk = Walk::new(ruleset, &mut self.cache, &mut self.effects, info, CtState::Invalid);
        let mut bases = ruleset.pipeline(info).raw.iter().chain(routed).filter(|base| base.sees_fragments);
        let refusal = bases.find_map(|base| {
            let on_parent = base.devices.and_then(|_| refusal_on_parent(&mut walk, base));
            on_parent.or_else(|| {
                Some(walk.through(std::slice::from_ref(base))).filter(|found| found.verdict != Verdict::Accept)
            })
        });
        self.cache.count_uncached(info.frame.wire_len);
        refusal?.rule
    }

    /// While this is set, packets pass over the chains that their fragments have met, or else are left to Linux.
    pub fn set_reassembled(&mut self, is_reassembled: bool) {
        let Uses { fragments, leaves_fragments, .. } = self.generation.ruleset.uses;
        self.effects.is_reassembled = is_reassembled && (fragments || leaves_fragments);
    }

    /// The translation that a NAT stage has asked for.
    #[inline]
    pub fn take_nat(&mut self) -> Option<Nat> {
        self.effects.nat.take()
    }

    /// Whether the walk ended at a rule that we cannot run. Its verdict is then drop.
    #[inline]
    pub fn is_for_linux(&self) -> bool {
        self.effects.is_for_linux
    }

    /// The cached verdict of a whole walk, if it holds for this packet, which it then counts.
    #[inline(always)]
    pub fn cached(&mut self, id: VerdictId, key: VerdictKey, frame: &Frame, packet: &Packet) -> Option<Decision> {
        let slot = (is_sound(packet) && !self.effects.is_reassembled)
            .then(|| self.cache.find(id, key, frame, (packet, || *packet)))??;
        Some(self.cache.take(slot, frame.wire_len))
    }

    /// Counts the packet for the rules that it hit, and caches the whole walk if the flow's next packet would repeat it.
    #[inline]
    pub fn finish(&mut self, decision: Decision, key: VerdictKey, bytes: u32, cached: Option<&mut VerdictId>) {
        match cached.filter(|_| !self.progress.is_per_packet) {
            Some(cached) => *cached = self.cache.insert(decision, key, self.progress.is_for_acknowledgements, bytes),
            None => self.cache.count_uncached(bytes),
        }
    }

    /// Ends the walk, and counts nothing.
    #[inline]
    pub fn abandon(&mut self) {
        self.cache.forget_hits();
    }
}

/// A VLAN interface's packets also meet the ingress and egress chains of its port.
#[inline(never)]
fn refusal_on_parent(walk: &mut Walk, base: &BaseChain) -> Option<Decision> {
    let (ports, end) = (walk.ports, usize::from(base.sees_out));
    let interface = walk.reader.info.routes?.interfaces().get(usize::from(ports[end]));
    walk.ports[end] = interface.filter(|interface| interface.vlan != 0)?.port;
    let decision = walk.through(std::slice::from_ref(base));
    walk.ports = ports;
    Some(decision).filter(|decision| decision.verdict != Verdict::Accept)
}
