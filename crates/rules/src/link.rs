//! Checks a draft as a whole, and lays out the chains that packets can meet.

use std::sync::Arc;

use flowcache_packet::Verdict;

use super::diagnostic::{Errors, Problem, Result, Sources, Span};
use super::draft::{self, Base, Draft, Family, Hook, push};
use super::field::Field;
use super::graph::{Graph, Use};
use super::index::Index;
use super::limit::Limit;
use super::named::NamedSet;
use super::program::{Chain, Program, Route, Stage, Step, Traffic, Way};
use super::set::Set;
use super::{Context, CounterInfo, RuleId, RuleInfo, Ruleset};

/// Chains below this priority run before connection tracking. At it, a freshly loaded kernel tracks first.
pub const TRACKING_PRIORITY: i32 = -200;
const MAX_RULE_TEXT: usize = 240;
pub const MAX_WARNINGS: usize = 100;

/// `None` if there are `errors`, the parser's included.
pub fn link(mut draft: Draft, sources: &Sources, context: &Context, errors: &mut Errors) -> Option<Ruleset> {
    let is_whole = errors.met() == 0;
    let sets: Vec<_> = draft.sets.iter().map(|set| errors.note(build_set(&draft, set)).unwrap_or_default()).collect();
    let mut warnings = std::mem::take(&mut draft.warnings);
    let mut graph = Graph::new(&draft, errors);
    let bases = graph.running_bases(context, &mut warnings, errors);
    if draft.hooked.is_empty() {
        warnings.push(Span::default().error("no chain has a hook, so no rule runs"));
    }
    check_rules(&draft, &graph.uses, &mut warnings, errors);
    // A rule that was skipped may be the one that needs tracking.
    if is_whole {
        graph.check_fragment_tests(&bases, &sets, &mut warnings, errors);
    }
    errors.note(check_ways_out(&draft, &graph.uses, context));
    if errors.met() > 0 {
        return None;
    }
    let named_sets = NamedSet::all_of(&draft, &sets, &graph.map_targets);
    let uses = graph.uses;

    let mut layout = Layout::new(&draft, sources);
    let chains = (0..draft.chains.len()).map(|chain| layout.chain(chain, uses[chain], &sets));
    let chains = errors.note(chains.collect())?;
    let routes = [Route::Forwarded, Route::ToHost, Route::FromHost, Route::WithinHost];
    let traffic = [Traffic::Ipv4, Traffic::Ipv6, Traffic::Other];
    let ways = routes.map(|route| traffic.map(|traffic| layout.way(&bases, route, traffic)));
    let Layout { rules, counters, counts_hits, limits, tests_labels, .. } = layout;
    let tally = |(counter, info): (usize, &CounterInfo)| {
        if counts_hits[counter] { info.rule.0 } else { (rules.len() + counter) as u32 }
    };
    let counter_tallies = counters.iter().enumerate().map(tally).collect();
    let may_be_tested =
        draft.absent_interfaces.iter().filter(|(_, chain)| chain.is_none_or(|id| uses[id as usize] == Use::Running));
    let mut absent_interfaces: Vec<_> = may_be_tested.map(|(name, _)| name.to_string()).collect();
    absent_interfaces.dedup();
    warnings.sort_by_key(|warning| warning.span);
    Some(Ruleset {
        program: Program { chains, sets, limits: limits.into(), ways, host: context.host.clone() },
        named_sets,
        rules,
        counters,
        counter_tallies,
        warnings: warnings.iter().take(MAX_WARNINGS).map(|warning| sources.diagnose(warning)).collect(),
        files: Vec::new(),
        log_prefixes: draft.log_prefixes,
        ports: context.ports.clone(),
        absent_interfaces,
        tests_labels,
        memory: sources.budget.usage(),
    })
}

fn build_set(draft: &Draft, set: &draft::Set) -> Result<Set> {
    if set.is_deleted || set.table.is_some_and(|table| draft.tables[table].is_deleted) {
        return Ok(Set::default());
    }
    let built = Set::new(&set.elements, set.merges)?;
    match (set.size, set.elements.entries.last()) {
        (Some(size), Some((_, span))) if built.len() as u64 > size => {
            Err(span.error(format!("the set has more elements than its size of {size}")))
        }
        _ => Ok(built),
    }
}

/// What we cannot run is an error where a packet could meet it. An ignored chain has had its warning.
fn check_rules(draft: &Draft, uses: &[Use], warnings: &mut Vec<Problem>, errors: &mut Errors) {
    for (chain, usage) in draft.chains.iter().zip(uses) {
        let mut problems = chain.rules.iter().filter_map(|rule| {
            let mut sets = rule.steps.iter().filter_map(Step::set);
            rule.problem.as_ref().or_else(|| sets.find_map(|set| draft.sets[set as usize].problem.as_ref()))
        });
        match usage {
            Use::Running => problems.for_each(|problem| errors.add(problem.clone())),
            Use::Orphan => warnings.extend(problems.next().map(|Problem { span, message, .. }| {
                span.error(format!("nothing jumps to chain `{}`, in which {message}", chain.name))
            })),
            Use::Deleted | Use::Ignored => {}
        }
    }
}

/// Packets for an interface that cannot be told would seem to leave by another, so no test of the way out is safe.
fn check_ways_out(draft: &Draft, uses: &[Use], context: &Context) -> Result<()> {
    let Some(side) = &context.entry_only else { return Ok(()) };
    let running = draft.chains.iter().zip(uses).filter(|(_, usage)| **usage == Use::Running);
    let tests_way_out = |rule: &&draft::Rule| {
        rule.steps.iter().flat_map(Step::selectors).any(|selector| selector.field == Field::Interface { is_out: true })
    };
    running.flat_map(|(chain, _)| &chain.rules).find(tests_way_out).map_or(Ok(()), |rule| {
        Err(rule.span.error(format!(
            "this tests the way out, but a VLAN does not say which packets leave by `{side}`: \
             add a prefix or MAC address to that side, as in --side {side}=10.0.0.0/8"
        )))
    })
}

/// Numbers the rules, and the counters and limits that they use.
struct Layout<'a> {
    draft: &'a Draft<'a>,
    sources: &'a Sources,
    rules: Vec<RuleInfo>,
    counters: Vec<CounterInfo>,
    /// By counter: whether it is the same as its rule's hits.
    counts_hits: Vec<bool>,
    limits: Vec<Limit>,
    /// These three are indexed by the draft's ids.
    counter_ids: Vec<Option<u32>>,
    limit_ids: Vec<Option<u32>>,
    policy_rules: Vec<RuleId>,
    tests_labels: bool,
}

impl<'a> Layout<'a> {
    fn new(draft: &'a Draft, sources: &'a Sources) -> Self {
        Self {
            draft,
            sources,
            rules: Vec::new(),
            counters: Vec::new(),
            counts_hits: Vec::new(),
            limits: Vec::new(),
            counter_ids: vec![None; draft.counters.len()],
            limit_ids: vec![None; draft.limits.len()],
            policy_rules: vec![RuleId(0); draft.chains.len()],
            tests_labels: false,
        }
    }

    /// An orphan's rules get ids, so that they show among those never hit.
    fn chain(&mut self, id: usize, usage: Use, sets: &[Set]) -> Result<Chain> {
        let chain = &self.draft.chains[id];
        let (first_rule, mut rules) = (self.rules.len() as u32, Vec::new());
        if matches!(usage, Use::Deleted | Use::Ignored) {
            return Ok(Chain { first_rule, ..Chain::default() });
        }
        for rule in &chain.rules {
            let comment = rule.comment.map(String::from);
            let id = self.describe(chain, rule.span, one_line(self.sources.text(rule.span)), comment, false);
            if usage == Use::Running {
                rules.push(self.steps(rule, id));
            }
        }
        if let Some(base) = chain.base {
            let (policy, span) = chain.policy.unwrap_or((Verdict::Accept, base.span));
            let text = if policy == Verdict::Drop { "policy drop" } else { "policy accept" };
            self.policy_rules[id] = self.describe(chain, span, text.into(), None, true);
        }
        let index = Index::new(&rules, sets, &self.sources.budget).map(Arc::new);
        self.sources.budget.charge(0, chain.rules.front().map_or(Span::default(), |rule| rule.span))?;
        Ok(Chain { first_rule, index, rules: rules.into() })
    }

    fn describe(
        &mut self,
        chain: &draft::Chain,
        span: Span,
        text: String,
        comment: Option<String>,
        is_policy: bool,
    ) -> RuleId {
        let table = &self.draft.tables[chain.table];
        let (file, line) = (self.sources.of(span).path.display().to_string(), self.sources.line(span));
        let (table, chain) = (format!("{} {}", table.family.name(), table.name), chain.name.into());
        RuleId(push(&mut self.rules, RuleInfo { file, line, table, chain, text, comment, is_policy }))
    }

    fn steps(&mut self, rule: &draft::Rule, id: RuleId) -> Box<[Step]> {
        let mut steps = rule.steps.clone();
        for step in &mut steps {
            self.tests_labels |= step.selectors().iter().any(|selector| selector.field == Field::Label);
            match step {
                Step::Count(counter) => {
                    let info = CounterInfo { name: self.draft.counters[*counter as usize].map(String::from), rule: id };
                    *counter =
                        *self.counter_ids[*counter as usize].get_or_insert_with(|| push(&mut self.counters, info));
                }
                Step::Limit(limit) => {
                    let rate = self.draft.limits[*limit as usize].expect("the parser checks that limits are declared");
                    let add = || push(&mut self.limits, Limit::new(rate));
                    *limit = *self.limit_ids[*limit as usize].get_or_insert_with(add);
                }
                _ => {}
            }
        }
        self.drop_last_counter(&mut steps);
        // Per-flow tests go first, so that a rule which fails one does not stop the verdict being kept.
        for tests in steps.chunk_by_mut(|a, b| matches!((a, b), (Step::Test(_), Step::Test(_)))) {
            tests.sort_by_key(|test| {
                let fields = || test.selectors().iter().map(|selector| selector.field);
                (!fields().all(Field::is_per_flow), fields().any(|field| matches!(field, Field::Port { .. })))
            });
        }
        steps.into()
    }

    /// A plain `counter` after all of a rule's matches counts the rule's hits, so it needs no step.
    fn drop_last_counter(&mut self, steps: &mut Vec<Step>) {
        self.counts_hits.resize(self.counters.len(), false);
        let last = steps.iter().rposition(|step| !matches!(step, Step::Act(_) | Step::Log(_) | Step::NoTrack));
        if let Some(last) = last
            && let Step::Count(counter) = steps[last]
            && self.counters[counter as usize].name.is_none()
            && !steps.iter().any(|step| matches!(step, Step::Map { .. }))
        {
            self.counts_hits[counter as usize] = true;
            steps.remove(last);
        }
    }

    fn way(&self, bases: &[(u32, Base)], route: Route, traffic: Traffic) -> Way {
        let hooks: &[Hook] = match route {
            Route::Forwarded => &[Hook::Prerouting, Hook::Forward, Hook::Postrouting],
            Route::ToHost => &[Hook::Prerouting, Hook::Input],
            Route::FromHost => &[Hook::Output, Hook::Postrouting],
            Route::WithinHost => &[Hook::Output, Hook::Postrouting, Hook::Prerouting, Hook::Input],
        };
        let family = |chain: u32| self.draft.tables[self.draft.chains[chain as usize].table].family;
        let mut way = Way::default();
        for &hook in hooks {
            // Of two chains with one priority, Linux runs the newer first.
            let mut met: Vec<_> =
                bases.iter().rev().filter(|(id, base)| base.hook == hook && sees(family(*id), traffic)).collect();
            met.sort_by_key(|(id, base)| (family(*id) != Family::Bridge, base.priority));
            for &(chain, base) in met {
                let is_routed = route == Route::Forwarded && family(chain) != Family::Bridge;
                let stage = Stage {
                    chain,
                    policy: self.draft.chains[chain as usize].policy.map_or(Verdict::Accept, |(policy, _)| policy),
                    policy_rule: self.policy_rules[chain as usize],
                    sees_in: hook != Hook::Output && (hook != Hook::Postrouting || is_routed),
                    sees_out: !matches!(hook, Hook::Prerouting | Hook::Input),
                    is_loopback: route == Route::WithinHost,
                };
                let is_early = hook == hooks[0] && base.priority < TRACKING_PRIORITY;
                if is_early { &mut way.early } else { &mut way.late }.push(stage);
            }
        }
        way
    }
}

pub fn sees(family: Family, traffic: Traffic) -> bool {
    matches!(
        (family, traffic),
        (Family::Bridge, _) | (Family::Ip | Family::Inet, Traffic::Ipv4) | (Family::Ip6 | Family::Inet, Traffic::Ipv6)
    )
}

fn one_line(text: &str) -> String {
    let words = super::text::without_comments(text).flat_map(str::split_whitespace).filter(|&word| word != "\\");
    let mut letters = words.flat_map(|word| std::iter::once(' ').chain(word.chars())).skip(1);
    let line: String = letters.by_ref().take(MAX_RULE_TEXT).collect();
    if letters.next().is_some() { line + "..." } else { line }
}
