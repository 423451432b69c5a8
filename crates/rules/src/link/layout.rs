//! Numbers the rules, and lays out the chains that packets can meet.

use std::sync::Arc;

use flowcache_packet::Verdict;

use super::checks::obstacle;
use super::graph::Use;
use super::objects::Objects;
use crate::diagnostic::{Result, Sources, Span};
use crate::index::Index;
use crate::parse::parsed::{self, Parsed, push};
use crate::parse::without_comments;
use crate::rule::{Action, CacheScope, Field, Limit, Meta, Step, Target};
use crate::ruleset::{Chain, CounterInfo, RuleId, RuleInfo, Uses};
use crate::set::Set;

const MAX_RULE_TEXT: usize = 240;

/// Numbers the rules, and the counters and limits that they use.
pub struct Layout<'a> {
    parsed: &'a Parsed<'a>,
    sources: &'a Sources,
    pub rules: Vec<RuleInfo>,
    pub counters: Vec<CounterInfo>,
    pub limits: Vec<Limit>,
    /// These three are indexed by the parser's ids.
    counter_ids: Vec<Option<u32>>,
    limit_ids: Vec<Option<u32>>,
    pub policy_rules: Vec<RuleId>,
    pub uses: Uses,
    /// An index reads addresses and ports as they came.
    pub edits_keys: bool,
    pub objects: Objects<'a>,
}

impl<'a> Layout<'a> {
    pub fn new(parsed: &'a Parsed, sources: &'a Sources, objects: Objects<'a>) -> Self {
        Self {
            parsed,
            sources,
            rules: Vec::new(),
            counters: Vec::new(),
            limits: Vec::new(),
            counter_ids: vec![None; parsed.counters.len()],
            limit_ids: vec![None; parsed.limits.len()],
            policy_rules: vec![RuleId(0); parsed.chains.len()],
            uses: Uses::default(),
            edits_keys: false,
            objects,
        }
    }

    /// An orphan's rules get ids, so that they show among those never hit.
    pub fn chain(&mut self, id: usize, usage: Use, sets: &[Set]) -> Result<Chain> {
        let chain = &self.parsed.chains[id];
        let (first_rule, mut rules) = (self.rules.len() as u32, Vec::new());
        if matches!(usage, Use::Deleted | Use::Ignored) {
            return Ok(Chain { first_rule, ..Chain::default() });
        }
        for rule in &chain.rules {
            let id = self.describe(chain, Some(rule), rule.span, one_line(self.sources.text(rule.span)));
            if usage == Use::Running {
                rules.push(self.steps(chain, rule, id, sets));
            }
        }
        if let Some(base) = chain.base {
            let (policy, span) = chain.policy.unwrap_or((Verdict::Accept, base.span));
            let text = if policy == Verdict::Drop { "policy drop" } else { "policy accept" };
            self.policy_rules[id] = self.describe(chain, None, span, text.into());
        }
        let index = (!self.edits_keys).then(|| Index::new(&rules, sets, &self.sources.budget)).flatten().map(Arc::new);
        self.sources.charge(0, chain.rules.front().map_or(Span::default(), |rule| rule.span))?;
        Ok(Chain { first_rule, index, rules: rules.into() })
    }

    /// With no `rule`, it describes the policy.
    fn describe(&mut self, chain: &parsed::Chain, rule: Option<&parsed::Rule>, span: Span, text: String) -> RuleId {
        let (comment, is_policy) = (rule.and_then(|rule| rule.comment).map(String::from), rule.is_none());
        let table = &self.parsed.tables[chain.table];
        let (file, line) = (self.sources.of(span).path.display().to_string(), self.sources.line(span));
        let (table, chain) = (format!("{} {}", table.family.name(), table.name), chain.name.into());
        RuleId(push(&mut self.rules, RuleInfo { file, line, table, chain, text, comment, is_policy }))
    }

    fn steps(&mut self, chain: &parsed::Chain, rule: &parsed::Rule, id: RuleId, sets: &[Set]) -> Box<[Step]> {
        let mut steps = rule.steps.clone();
        self.objects.link(chain, rule, &mut steps, sets);
        if let Some((_, understood)) = obstacle(self.parsed, rule) {
            // Linux starts the rule afresh, so nothing with an effect is kept.
            steps.truncate(steps[..understood].iter().take_while(|step| matches!(step, Step::Test(_))).count());
            steps.push(Step::Act(Action::LeaveToLinux));
        }
        for field in &rule.usage.fields {
            self.uses.labels |= *field == Field::Label;
            self.uses.connections |= matches!(field, Field::Ct(_));
            self.uses.routes |=
                matches!(field, Field::Fib(_) | Field::RouteMss { .. } | Field::Meta(Meta::InterfaceGroup { .. }));
            self.uses.gateway |= matches!(field, Field::Fib(_));
        }
        self.uses.gateway |= rule.usage.never_ours.is_some();
        for step in &mut steps {
            match step {
                Step::Assign(Target::Mark, _) => self.uses.packet_marks = true,
                Step::Translate(_) => self.uses.nat = true,
                Step::Count(counter) => {
                    let name = self.parsed.counters[*counter as usize].map(String::from);
                    let info = CounterInfo { name, rule: id, counts_hits: false };
                    *counter =
                        *self.counter_ids[*counter as usize].get_or_insert_with(|| push(&mut self.counters, info));
                }
                Step::Limit(limit) => {
                    let rate = self.parsed.limits[*limit as usize].expect("the parser checks that limits are declared");
                    let add = || push(&mut self.limits, Limit::new(rate));
                    *limit = *self.limit_ids[*limit as usize].get_or_insert_with(add);
                }
                _ => {}
            }
        }
        self.drop_last_counter(&mut steps);
        // Per-flow tests go first, so that a rule which fails one does not stop the verdict being cached.
        for tests in steps.chunk_by_mut(|a, b| matches!((a, b), (Step::Test(_), Step::Test(_)))) {
            tests.sort_by_key(|test| {
                let fields = || test.selectors().iter().map(|selector| selector.field);
                let is_per_packet = test.selectors().iter().any(|selector| {
                    selector.scope() > CacheScope::Flow
                        || matches!(selector.field, Field::Ct(_) | Field::Fib(_) | Field::Computed(_))
                });
                (is_per_packet, fields().any(|field| matches!(field, Field::Port { .. })))
            });
        }
        steps.into()
    }

    /// A plain `counter` after all of a rule's matches counts the rule's hits, so it needs no step.
    fn drop_last_counter(&mut self, steps: &mut Vec<Step>) {
        let last = steps.iter().rposition(|step| step.can_fail() || matches!(step, Step::Count(_)));
        if let Some(last) = last
            && let Step::Count(counter) = steps[last]
            && self.counters[counter as usize].name.is_none()
            && !steps.iter().any(|step| matches!(step, Step::Map { .. } | Step::StripOption(_)))
        {
            self.counters[counter as usize].counts_hits = true;
            steps.remove(last);
        }
    }
}

fn one_line(text: &str) -> String {
    let words = without_comments(text).flat_map(str::split_whitespace).filter(|&word| word != "\\");
    let mut letters = words.flat_map(|word| std::iter::once(' ').chain(word.chars())).skip(1);
    let line: String = letters.by_ref().take(MAX_RULE_TEXT).collect();
    if letters.next().is_some() { line + "..." } else { line }
}
