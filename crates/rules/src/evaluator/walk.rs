//! One packet's walk through the chains.

use arrayvec::ArrayVec;
use flowcache_packet::{CtState, Part, Rewrite, Verdict};

use super::log::LogQueue;
use super::residual::{ResidualTest, Values};
use super::verdict_cache::VerdictCache;
use super::wildcards::KeyTest;
use crate::index::Candidate;
use crate::rule::{
    Action, CacheScope, Connection, Field, FieldReader, LOOPBACK, Meta, NO_INTERFACE, Nat, PacketInfo, Selector, Step,
    Test, is_unusual_segment,
};
use crate::ruleset::{BaseChain, Chain, Decision, RuleId, Ruleset};
use crate::set::{Bounds, MAX_KEY};

pub struct Walk<'a> {
    pub ruleset: &'a Ruleset,
    pub cache: &'a mut VerdictCache,
    pub effects: &'a mut Effects,
    pub reader: FieldReader<'a>,
    pub purpose: Purpose,
    /// In, then out.
    pub ports: [u8; 2],
    decision: Decision,
}

/// What walks leave behind, besides their verdicts and counts. All but the logs are of the packet in hand.
pub struct Effects {
    pub logs: LogQueue,
    pub random: fastrand::Rng,
    /// It is of an earlier packet, unless this one `is_edited`.
    pub rewrite: Rewrite,
    pub changes: Changes,
    /// Its fragments have met the chains that come before reassembly.
    pub is_reassembled: bool,
    pub mark: u32,
    /// The connection's mark, if it has changed.
    pub ct_mark: Option<u32>,
    pub nat: Option<Nat>,
    pub is_for_linux: bool,
    /// Only if the rules need accounts.
    pub connection: Connection,
    /// What the last map gave, if a packet added that element.
    pub added_data: ArrayVec<Bounds, MAX_KEY>,
    /// The packet is made up, and must change nothing that the workers share.
    pub is_sample: bool,
}

/// What the rules have done to the packet in hand.
#[derive(Clone, Copy, Default)]
pub struct Changes {
    pub priority: u32,
    /// Routing has given it the priority of its type of service.
    pub has_routed_priority: bool,
    pub is_edited: bool,
    /// Its TTL was set after a router had counted its hop.
    pub has_final_ttl: bool,
}

impl Effects {
    pub fn new(logs: LogQueue) -> Self {
        Self {
            logs,
            random: fastrand::Rng::with_seed(0),
            rewrite: Rewrite::default(),
            changes: Changes::default(),
            is_reassembled: false,
            connection: Connection::default(),
            added_data: ArrayVec::new(),
            is_sample: false,
            mark: 0,
            ct_mark: None,
            nat: None,
            is_for_linux: false,
        }
    }

    #[inline(always)]
    pub fn edits(&self) -> Option<&Rewrite> {
        self.changes.is_edited.then_some(&self.rewrite)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Verdict,
    /// It counts, logs and spends nothing. If it meets a step that would, its verdict is not cached.
    Revalidation,
    /// The same, and it keeps the tests of addresses and ports. It gives up at any other field that tells flows apart.
    Wildcard,
}

/// How a rule or chain left the packet.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Exit {
    /// On to the next rule.
    Onward,
    /// Back to the chain that jumped here, or else to the policy.
    Returned,
    /// The walk's `decision` says how.
    Decided,
}

impl<'a> Walk<'a> {
    #[inline]
    pub fn new(
        ruleset: &'a Ruleset,
        cache: &'a mut VerdictCache,
        effects: &'a mut Effects,
        info: &'a PacketInfo<'a>,
        state: CtState,
    ) -> Self {
        Self {
            ruleset,
            cache,
            effects,
            reader: FieldReader::new(info, state),
            purpose: Purpose::Verdict,
            ports: [info.frame.in_port, info.out_port],
            decision: Decision { verdict: Verdict::Drop, rule: None, reply: None },
        }
    }

    /// An accepted packet is credited to the last rule that accepted it, or else to the last policy.
    #[inline]
    pub fn through(&mut self, bases: &[BaseChain]) -> Decision {
        let (mut by_rule, mut by_policy) = (None, None);
        let info = self.reader.info;
        for base in bases {
            let seen = |is_seen: bool, port: u8| match is_seen {
                true if base.is_loopback => LOOPBACK,
                true => port.into(),
                false => NO_INTERFACE,
            };
            self.reader.interfaces = [seen(base.sees_in, self.ports[0]), seen(base.sees_out, self.ports[1])];
            if base.devices.is_some_and(|devices| !self.is_on(devices, base.sees_out))
                || base.sees_fragments && self.has_met_as_fragments()
            {
                continue;
            }
            let decision = match self.chain(base.chain) {
                Exit::Decided => {
                    by_rule = self.decision.rule;
                    self.decision
                }
                _ => {
                    self.note_hit(base.policy_rule.0);
                    by_policy = Some(base.policy_rule);
                    Decision { verdict: base.policy, rule: by_policy, reply: None }
                }
            };
            if decision.verdict != Verdict::Accept {
                // Only IP can be answered.
                let is_ip = info.packet.part != Part::None;
                return if is_ip { decision } else { Decision { verdict: Verdict::Drop, reply: None, ..decision } };
            }
        }
        Decision { verdict: Verdict::Accept, rule: by_rule.or(by_policy), reply: None }
    }

    /// Such a packet's walk is shorter than the rest of its flow's.
    fn has_met_as_fragments(&mut self) -> bool {
        self.reader.is_per_packet |= self.effects.is_reassembled;
        self.effects.is_reassembled
    }

    #[inline(never)]
    fn is_on(&self, devices: u32, is_out: bool) -> bool {
        self.ruleset.sets[devices as usize].get(&[self.reader.interfaces[usize::from(is_out)].into()]).is_some()
    }

    #[inline(always)]
    fn chain(&mut self, chain: u32) -> Exit {
        let chain = &self.ruleset.chains[chain as usize];
        // An index reads fields before a rule asks for them.
        let Some(index) = chain.index.as_ref().filter(|_| self.purpose != Purpose::Wildcard) else {
            return self.rule_by_rule(chain);
        };
        let mut cursor = Default::default();
        while let Some(Candidate { rule, action }) = index.next(&mut self.reader, &mut cursor) {
            let id = RuleId(chain.first_rule + rule as u32);
            let Some(action) = action.or_else(|| self.rule(&chain.rules[rule], id)) else { continue };
            if let exit @ (Exit::Returned | Exit::Decided) = self.act(action, id) {
                return exit;
            }
        }
        Exit::Returned
    }

    /// Linking has bounded the depth of this recursion.
    #[inline(never)]
    fn inner_chain(&mut self, chain: u32) -> Exit {
        self.chain(chain)
    }

    #[inline(never)]
    fn rule_by_rule(&mut self, chain: &Chain) -> Exit {
        for (steps, id) in chain.rules.iter().zip((chain.first_rule..).map(RuleId)) {
            let Some(action) = self.rule(steps, id) else { continue };
            if let exit @ (Exit::Returned | Exit::Decided) = self.act(action, id) {
                return exit;
            }
        }
        Exit::Returned
    }

    /// Carries out a rule that has matched.
    #[inline(always)]
    fn act(&mut self, action: Action, rule: RuleId) -> Exit {
        self.note_hit(rule.0);
        match action {
            Action::Decide(verdict) => {
                self.decision = Decision { verdict, rule: Some(rule), reply: None };
                Exit::Decided
            }
            Action::Reject(reply) => {
                self.decision = Decision { verdict: Verdict::Reject, rule: Some(rule), reply: Some(reply) };
                Exit::Decided
            }
            Action::LeaveToLinux => {
                (self.effects.is_for_linux, self.reader.is_per_packet) = (true, true);
                self.decision = Decision { verdict: Verdict::Drop, rule: Some(rule), reply: None };
                Exit::Decided
            }
            Action::Continue | Action::Data(_) => Exit::Onward,
            Action::Return => Exit::Returned,
            Action::Goto(chain) => self.inner_chain(chain),
            Action::Jump(chain) if self.inner_chain(chain) == Exit::Decided => Exit::Decided,
            Action::Jump(_) => Exit::Onward,
        }
    }

    /// `None` if the rule does not match.
    fn rule(&mut self, steps: &[Step], rule: RuleId) -> Option<Action> {
        for step in steps {
            if self.purpose == Purpose::Wildcard && step.selectors().iter().any(tells_flows_apart) {
                let Some(passed) = self.passes_for_wildcard(step) else {
                    self.reader.is_per_packet = true;
                    return Some(Action::Decide(Verdict::Drop));
                };
                passed.then_some(())?;
                continue;
            }
            match *step {
                Step::Test(ref test) => {
                    let (was_per_packet, passed) = (self.reader.is_per_packet, self.passes(test));
                    if self.reader.is_per_packet && !was_per_packet {
                        self.keep_as_residual(test, passed);
                    }
                    passed?.then_some(())?
                }
                Step::Limit(_) | Step::Log(_) if self.purpose != Purpose::Verdict => self.reader.is_per_packet = true,
                Step::Limit(limit) => {
                    self.reader.is_per_packet = true;
                    let limit = &self.ruleset.limits[limit as usize];
                    limit.matches(self.reader.info.frame.time, self.reader.length()).then_some(())?;
                }
                // Counters' stats come after the rules'.
                Step::Count(counter) => self.note_hit(self.ruleset.rules.len() as u32 + counter),
                Step::Log(prefix) => {
                    self.reader.is_per_packet = true;
                    self.effects.logs.push(self.reader.info, rule, prefix);
                }
                Step::NoTrack if self.reader.state == CtState::Invalid => self.reader.state = CtState::Untracked,
                Step::NoTrack => {}
                Step::Stateful(ref step) => self.stateful(step)?,
                Step::Assign(target, ref value) => self.assign(target, value)?,
                Step::StripOption(kind) if self.strip_option(kind)? => {}
                Step::StripOption(_) => return Some(Action::Decide(Verdict::Drop)),
                Step::Translate(ref translation) => return self.translate(translation),
                Step::Map { ref key, set } => match self.look_up(key, set)?? {
                    Action::Continue => {}
                    action => return Some(action),
                },
                Step::Act(Action::Continue) => {}
                Step::Act(action) => return Some(action),
            }
        }
        Some(Action::Continue)
    }

    /// Lets the verdict be cached after all, if the test that made it this packet's own can be kept with it.
    #[inline(never)]
    fn keep_as_residual(&mut self, test: &Test, passed: Option<bool>) {
        let residual = ResidualTest::new(test, self.ruleset, passed, self.reader.is_forwarded);
        self.reader.is_per_packet = !residual.is_some_and(|residual| self.cache.note_test(residual));
    }

    /// `None` unless the step is a test that the packet's class decides, or one that a wildcard's tree can hold.
    #[cold]
    fn passes_for_wildcard(&mut self, step: &Step) -> Option<bool> {
        let (Step::Test(test), false) = (step, self.reader.is_per_packet) else { return None };
        let (&[Selector { field, .. }], packet) = (test.selectors(), self.reader.info.packet) else { return None };
        let key_test = KeyTest::new(test, self.ruleset);
        let is_by_class =
            matches!(field, Field::Protocol | Field::TcpFlags { .. }) && Values::of(test, self.ruleset).is_some();
        let passed = (is_by_class || key_test.is_some()).then(|| self.passes(test))?;
        // The class also tells whether a packet has the field.
        if let (Some(key_test), Some(_)) = (key_test, passed) {
            self.cache.trail.key_tests.try_push(key_test).ok()?;
        } else if matches!(field, Field::TcpFlags { .. }) && passed.is_some() && is_unusual_segment(packet) {
            (self.reader.is_per_packet, self.cache.trail.is_for_one_packet) = (false, true);
        }
        (!self.reader.is_per_packet).then_some(passed == Some(true))
    }

    /// `None` if the packet lacks the field.
    #[inline]
    fn passes(&mut self, test: &Test) -> Option<bool> {
        Some(match test {
            Test::Range { selector, low, high, is_negated } => {
                (*low..=*high).contains(&self.read(selector)?) != *is_negated
            }
            Test::Member { key, set, is_negated } => self.find(key, *set, *is_negated)?.is_some() != *is_negated,
        })
    }

    #[inline]
    pub fn read(&mut self, selector: &Selector) -> Option<u128> {
        match selector.field {
            Field::Computed(id) => Some(self.compute(&self.ruleset.expressions[id as usize])? & selector.mask),
            Field::Meta(key @ (Meta::Priority | Meta::Random)) => {
                self.reader.is_per_packet = true;
                Some(u128::from(if key == Meta::Random { self.random() } else { self.priority() }) & selector.mask)
            }
            // A gateway's wildcards outlast its routes.
            Field::Meta(Meta::InterfaceGroup { .. } | Meta::InterfaceKind { .. })
                if self.reader.info.routes.is_some() =>
            {
                self.reader.is_per_packet |= self.purpose == Purpose::Wildcard;
                self.reader.read(selector)
            }
            _ if self.effects.changes.is_edited => self.reader.read_edited(selector, &self.effects.rewrite),
            _ => self.reader.read(selector),
        }
    }

    #[inline]
    pub fn look_up(&mut self, key: &[Selector], set: u32) -> Option<Option<Action>> {
        self.find(key, set, false)
    }

    fn find(&mut self, key: &[Selector], set: u32, is_negated: bool) -> Option<Option<Action>> {
        let mut values = ArrayVec::<u128, MAX_KEY>::new();
        for selector in key {
            values.push(self.read(selector)?);
        }
        let set = &self.ruleset.sets[set as usize];
        match &set.state {
            None => Some(set.get(&values)),
            Some(state) => self.look_up_with_state((set, state), &values, is_negated),
        }
    }

    #[inline]
    fn note_hit(&mut self, stat: u32) {
        if !self.cache.note_hit(stat) {
            self.reader.is_per_packet = true;
            if self.purpose == Purpose::Verdict {
                self.cache.count(stat, self.reader.info.frame.wire_len);
            }
        }
    }
}

pub fn tells_flows_apart(selector: &Selector) -> bool {
    selector.scope() != CacheScope::Wildcard
}
