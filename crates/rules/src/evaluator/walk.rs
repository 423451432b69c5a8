//! One packet's walk through the chains.

use arrayvec::ArrayVec;
use flowcache_packet::{CtState, Part, Verdict};

use super::log::Outbox;
use super::verdict_cache::VerdictCache;
use crate::field::{Facts, Field, LOOPBACK, NO_INTERFACE, Selector};
use crate::index::Candidate;
use crate::program::{Action, Chain, Stage, Step, Test};
use crate::set::MAX_KEY;
use crate::{Decision, PacketInfo, RuleId, Ruleset};

pub struct Walk<'a> {
    ruleset: &'a Ruleset,
    cache: &'a mut VerdictCache,
    outbox: &'a mut Outbox,
    pub facts: Facts<'a>,
    pub purpose: Purpose,
    /// The lowest segment size that a rule has set.
    pub most_mss: Option<u16>,
    decision: Decision,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Verdict,
    /// It leaves no trace, and is void if it meets anything that would.
    Revalidation,
    /// A revalidation that is also void if it reads anything that tells flows apart.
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
        outbox: &'a mut Outbox,
        subject: &'a PacketInfo<'a>,
        state: CtState,
    ) -> Self {
        let facts = Facts { subject, state, interfaces: [NO_INTERFACE; 2], is_per_packet: false };
        Self {
            ruleset,
            cache,
            outbox,
            facts,
            purpose: Purpose::Verdict,
            most_mss: None,
            decision: Decision { verdict: Verdict::Drop, rule: None, reply: None },
        }
    }

    /// An accepted packet is credited to the last rule that accepted it, or else to the last policy.
    #[inline]
    pub fn through(&mut self, stages: &[Stage]) -> Decision {
        let (mut by_rule, mut by_policy) = (None, None);
        let subject = self.facts.subject;
        for stage in stages {
            let seen = |is_seen: bool, side: u8| match is_seen {
                true if stage.is_loopback => LOOPBACK,
                true => side.into(),
                false => NO_INTERFACE,
            };
            self.facts.interfaces =
                [seen(stage.sees_in, subject.frame.in_port), seen(stage.sees_out, subject.out_port)];
            let decision = match self.chain(stage.chain) {
                Exit::Decided => {
                    by_rule = self.decision.rule;
                    self.decision
                }
                _ => {
                    self.mark(stage.policy_rule.0);
                    by_policy = Some(stage.policy_rule);
                    Decision { verdict: stage.policy, rule: by_policy, reply: None }
                }
            };
            if decision.verdict != Verdict::Accept {
                // Only IP can be answered.
                let is_ip = subject.packet.part != Part::None;
                return if is_ip { decision } else { Decision { verdict: Verdict::Drop, reply: None, ..decision } };
            }
        }
        Decision { verdict: Verdict::Accept, rule: by_rule.or(by_policy), reply: None }
    }

    #[inline(always)]
    fn chain(&mut self, chain: u32) -> Exit {
        let chain = &self.ruleset.program.chains[chain as usize];
        // An index reads fields before a rule asks for them.
        let Some(index) = chain.index.as_ref().filter(|_| self.purpose != Purpose::Wildcard) else {
            return self.rule_by_rule(chain);
        };
        let mut cursor = index.cursor();
        while let Some(Candidate { rule, action }) = index.next(&mut self.facts, &mut cursor) {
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
        self.mark(rule.0);
        match action {
            Action::Decide(verdict) => {
                self.decision = Decision { verdict, rule: Some(rule), reply: None };
                Exit::Decided
            }
            Action::Reject(reply) => {
                self.decision = Decision { verdict: Verdict::Reject, rule: Some(rule), reply: Some(reply) };
                Exit::Decided
            }
            Action::Continue => Exit::Onward,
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
                self.facts.is_per_packet = true;
                return Some(Action::Decide(Verdict::Drop));
            }
            match *step {
                Step::Test(ref test) => self.passes(test)?.then_some(())?,
                Step::Limit(_) | Step::Log(_) if self.purpose != Purpose::Verdict => self.facts.is_per_packet = true,
                Step::Limit(limit) => {
                    self.facts.is_per_packet = true;
                    let limit = &self.ruleset.program.limits[limit as usize];
                    limit.matches(self.facts.subject.frame.time, self.facts.length()).then_some(())?;
                }
                Step::Count(counter) => self.count(counter),
                Step::Log(prefix) => {
                    self.facts.is_per_packet = true;
                    self.outbox.push(self.facts.subject, rule, prefix);
                }
                Step::NoTrack if self.facts.state == CtState::Invalid => self.facts.state = CtState::Untracked,
                Step::NoTrack => {}
                Step::ClampMss(size) => {
                    self.facts.is_per_packet = true;
                    self.most_mss = Some(self.most_mss.map_or(size, |lowest| lowest.min(size)));
                }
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

    /// `None` if the packet lacks the field.
    #[inline]
    fn passes(&mut self, test: &Test) -> Option<bool> {
        Some(match test {
            Test::Range { selector, low, high, is_negated } => {
                (*low..=*high).contains(&self.facts.read(selector)?) != *is_negated
            }
            Test::Member { key, set, is_negated } => self.look_up(key, *set)?.is_some() != *is_negated,
        })
    }

    fn look_up(&mut self, key: &[Selector], set: u32) -> Option<Option<Action>> {
        let mut values = ArrayVec::<u128, MAX_KEY>::new();
        for selector in key {
            values.push(self.facts.read(selector)?);
        }
        Some(self.ruleset.program.sets[set as usize].get(&values))
    }

    /// Counters' tallies come after the rules'.
    #[inline]
    fn count(&mut self, counter: u32) {
        self.mark(self.ruleset.rules.len() as u32 + counter);
    }

    #[inline]
    fn mark(&mut self, tally: u32) {
        if !self.cache.mark(tally) {
            self.facts.is_per_packet = true;
            if self.purpose == Purpose::Verdict {
                self.cache.count(tally, self.facts.subject.frame.wire_len);
            }
        }
    }
}

fn tells_flows_apart(selector: &Selector) -> bool {
    !matches!(
        selector.field,
        Field::Family | Field::RoutedType | Field::State | Field::Direction | Field::Interface { .. }
    )
}
