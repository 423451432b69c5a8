//! Runs the checks, then numbers the rules and lays out the chains that packets can meet.

use std::collections::BTreeSet;
use std::sync::Arc;

use flowcache_packet::{CtState, Verdict};

use super::graph::{Graph, Use};
use super::hooks::Hooks;
use super::placement::Placement;
use super::stateful::{self, Objects, Usage};
use crate::context::Context;
use crate::diagnostic::{Errors, Problem, Result, Sources, Span};
use crate::index::Index;
use crate::parse::parsed::{self, Object, Parsed, push};
use crate::parse::without_comments;
use crate::rule::{Action, CacheScope, Field, Limit, Meta, Step, Target, Test};
use crate::ruleset::{Chain, CounterInfo, Route, RuleId, RuleInfo, Ruleset, Traffic, Uses};
use crate::set::{NamedSet, Set};

const MAX_RULE_TEXT: usize = 240;
pub const MAX_WARNINGS: usize = 100;
const FRAGMENTS_TO_LINUX: &str = "only Linux can show fragments to this test, so it gets each connection that has any";
const LATER_PACKETS: &str = "only Linux can run this rule: if a connection's first packet does not meet it and a later packet does, \
                             that packet is dropped, and counted as `not_in_linux`";

/// `None` if there are `errors`, the parser's included.
pub fn link(mut parsed: Parsed, sources: &Sources, context: &Context, errors: &mut Errors) -> Option<Ruleset> {
    let mut sets: Vec<_> =
        parsed.sets.iter().map(|set| errors.note(build_set(&parsed, set)).unwrap_or_default()).collect();
    let mut graph = Graph::new(&parsed, errors);
    let bases = graph.running_bases(context, errors);
    if parsed.hooked.is_empty() && !context.is_from_linux() {
        errors.warnings.push(Span::default().error("no chain has a hook, so no rule runs"));
    }
    let Placement { filters_fragments, fragment_tests, problems } =
        Placement::new(&parsed, &graph, &bases, &sets, errors);
    let for_every_packet = graph.chains_under(bases.iter().filter(|(_, base)| !base.is_nat).map(|&(id, _)| id));
    let Graph { uses, is_local, map_targets, .. } = graph;
    for ((chain, at), problem) in problems {
        parsed.chains[chain as usize].rules[at].problem.get_or_insert(problem);
    }
    let usages = stateful::usages(&mut parsed, &uses, &is_local, context, errors);
    let mut left_to_linux = check_rules(&parsed, &uses, &for_every_packet, context, errors);
    let leaves_fragments = !fragment_tests.is_empty();
    for test in fragment_tests {
        match context.is_gateway() {
            true => left_to_linux.push(test.span.error(FRAGMENTS_TO_LINUX)),
            false => errors.add(test),
        }
    }
    errors.note(check_oif_tests(&parsed, &uses, context));
    if errors.met > 0 {
        return None;
    }
    let shared = errors.note(stateful::add_states(&parsed, (&mut sets, &usages), sources, context))?;
    let named_sets = named_sets(&parsed, &sets, &map_targets, &usages);

    let running = || {
        parsed.chains.iter().zip(&uses).filter(|(_, usage)| **usage == Use::Running).flat_map(|(chain, _)| &chain.rules)
    };
    let mut layout = Layout::new(&parsed, sources, Objects::new(&parsed, sources, shared));
    (layout.uses.fragments, layout.uses.leaves_fragments) = (filters_fragments, leaves_fragments);
    layout.edits_keys = running().any(|rule| rule.usage.edits_key && rule.problem.is_none());
    let notes = parsed.notes.iter().chain(running().filter_map(|rule| rule.usage.never_ours.as_ref()));
    let chains = (0..parsed.chains.len()).map(|chain| layout.chain(chain, uses[chain], &sets));
    let chains = errors.note(chains.collect())?;
    let routes = [Route::Forwarded, Route::ToHost, Route::FromHost, Route::WithinHost];
    let traffic = [Traffic::Ipv4, Traffic::Ipv6, Traffic::Other];
    let hooks = Hooks { parsed: &parsed, bases: &bases, policy_rules: &layout.policy_rules, filters_fragments };
    let (pipelines, stages) = match context.is_gateway() {
        false => (routes.map(|route| traffic.map(|traffic| hooks.pipeline(route, traffic))), Default::default()),
        true => (Default::default(), [Traffic::Ipv4, Traffic::Ipv6].map(|traffic| hooks.stages(traffic))),
    };
    let has_nat_rules =
        bases.iter().any(|&(chain, base)| base.is_nat && !parsed.chains[chain as usize].rules.is_empty());
    layout.uses.gateway |= has_nat_rules || !left_to_linux.is_empty();
    let mut data: Vec<_> = parsed.data.iter().collect();
    data.sort_unstable_by_key(|&(_, number)| number);
    let may_be_tested =
        parsed.absent_interfaces.iter().filter(|(_, chain)| chain.is_none_or(|id| uses[id as usize] == Use::Running));
    let mut absent_interfaces: Vec<_> = may_be_tested.map(|(name, _)| name.to_string()).collect();
    absent_interfaces.dedup();
    errors.warnings.sort_by_key(|warning| warning.span);
    Some(Ruleset {
        chains,
        sets,
        limits: layout.limits.into(),
        sequences: (0..parsed.sequences).map(|_| Default::default()).collect(),
        notes: notes.take(MAX_WARNINGS).map(|note| sources.diagnose(note)).collect(),
        pipelines,
        stages,
        expressions: parsed.expressions.as_slice().into(),
        data: data.into_iter().map(|(datum, _)| datum.clone()).collect(),
        left_to_linux: left_to_linux.iter().take(MAX_WARNINGS).map(|problem| sources.diagnose(problem)).collect(),
        shared: layout.objects.finish(context.seed),
        host: context.host.clone(),
        named_sets,
        rules: layout.rules,
        counters: layout.counters,
        uses: layout.uses,
        warnings: errors.warnings.iter().take(MAX_WARNINGS).map(|warning| sources.diagnose(warning)).collect(),
        files: Vec::new(),
        log_prefixes: parsed.log_prefixes.clone(),
        ports: context.ports.clone(),
        absent_interfaces,
        memory_limit: sources.budget.limit,
        memory_used: sources.budget.used.get(),
    })
}

fn build_set(parsed: &Parsed, set: &parsed::Set) -> Result<Set> {
    if set.is_deleted || set.table.is_some_and(|table| parsed.tables[table].is_deleted) {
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

/// By name. `targets` has, for each set, the chains that it leads to.
fn named_sets(parsed: &Parsed, sets: &[Set], targets: &[Vec<u32>], usages: &[Usage]) -> Vec<NamedSet> {
    let mut all = Vec::new();
    for table in parsed.tables.iter().filter(|table| !table.is_deleted) {
        for ((_, name), found) in table.names.iter().filter(|((object, _), _)| *object == Object::Set) {
            let id = found.id as usize;
            let set @ &parsed::Set { ref key, is_map, has_intervals, merges, size, .. } = &parsed.sets[id];
            let target = |&chain: &u32| (parsed.chains[chain as usize].name.into(), chain);
            all.push(NamedSet {
                name: format!("{} {} {name}", table.family.name(), table.name),
                id,
                key: key.clone(),
                is_map,
                has_intervals,
                merges,
                size,
                defaults: set.defaults.clone(),
                is_linuxs: usages[id].is_linuxs,
                is_in_step: usages[id].is_in_step,
                targets: targets[id].iter().map(target).collect(),
                why_read_only: why_read_only(set),
                written: sets[id].clone(),
                changed: None,
            });
        }
    }
    all.sort_by(|one, other| one.name.cmp(&other.name));
    all
}

fn why_read_only(set: &parsed::Set) -> Option<String> {
    match &set.problem {
        Some(problem) => Some(problem.message.clone()),
        None if set.is_constant => Some("it has `flags constant`".into()),
        None if !set.data.is_empty() => Some("it maps to something other than verdicts".into()),
        None => None,
    }
}

/// Why we cannot run a rule, and how many of its steps come before that.
fn obstacle<'p>(parsed: &'p Parsed, rule: &'p parsed::Rule) -> Option<(&'p Problem, usize)> {
    let mut sets = rule.usage.sets.iter();
    let in_set = sets.find_map(|&(set, steps)| Some((parsed.sets[set as usize].problem.as_ref()?, steps)));
    let steps = in_set.map_or(rule.steps.len(), |(_, steps)| steps.min(rule.steps.len()));
    Some((rule.problem.as_ref().or(in_set.map(|(problem, _)| problem))?, steps))
}

/// What we cannot run is an error where a packet could meet it, unless a gateway can leave that to Linux. Returns what
/// is so left. An ignored chain has had its warning.
fn check_rules(
    parsed: &Parsed,
    uses: &[Use],
    for_every_packet: &BTreeSet<u32>,
    context: &Context,
    errors: &mut Errors,
) -> Vec<Problem> {
    let mut left_to_linux = Vec::new();
    for ((chain, usage), id) in parsed.chains.iter().zip(uses).zip(0..) {
        let mut problems = chain.rules.iter().filter_map(|rule| Some((rule, obstacle(parsed, rule)?.0)));
        match usage {
            Use::Running => problems.for_each(|(rule, problem)| {
                if !problem.is_for_linux || !context.is_gateway() {
                    return errors.add(problem.clone());
                }
                let span = if rule.problem.is_some() { problem.span } else { rule.span };
                left_to_linux.push(Problem { span, ..problem.clone() });
                if for_every_packet.contains(&id) && !is_only_for_new_connections(rule) && !context.is_from_linux() {
                    errors.warnings.push(span.error(LATER_PACKETS));
                }
            }),
            Use::Orphan if context.is_from_linux() => {}
            Use::Orphan => errors.warnings.extend(problems.next().map(|(_, Problem { span, message, .. })| {
                span.error(format!("nothing jumps to chain `{}`, in which {message}", chain.name))
            })),
            Use::Deleted | Use::Ignored => {}
        }
    }
    left_to_linux
}

fn is_only_for_new_connections(rule: &parsed::Rule) -> bool {
    rule.steps.iter().take_while(|step| matches!(step, Step::Test(_))).any(|step| match *step {
        Step::Test(Test::Range { selector, low, high, is_negated }) if selector.field == Field::State => {
            let passes = |state: CtState| (low..=high).contains(&(state as u128 & selector.mask)) != is_negated;
            !passes(CtState::Established) && !passes(CtState::Related)
        }
        _ => false,
    })
}

/// Packets for an interface that cannot be told would seem to leave by another, so no test of `oif` is safe.
fn check_oif_tests(parsed: &Parsed, uses: &[Use], context: &Context) -> Result<()> {
    let Some(port) = &context.entry_only else { return Ok(()) };
    let running = parsed.chains.iter().zip(uses).filter(|(_, usage)| **usage == Use::Running);
    let tests_oif = |rule: &&parsed::Rule| rule.usage.fields.contains(&Field::Interface { is_out: true });
    running.flat_map(|(chain, _)| &chain.rules).find(tests_oif).map_or(Ok(()), |rule| {
        Err(rule.span.error(format!(
            "this tests the way out, but a VLAN does not say which packets leave by `{port}`: \
             add a prefix or MAC address to that side, as in --side {port}=10.0.0.0/8"
        )))
    })
}

/// Numbers the rules, and the counters and limits that they use.
struct Layout<'a> {
    parsed: &'a Parsed<'a>,
    sources: &'a Sources,
    rules: Vec<RuleInfo>,
    counters: Vec<CounterInfo>,
    limits: Vec<Limit>,
    /// These three are indexed by the parser's ids.
    counter_ids: Vec<Option<u32>>,
    limit_ids: Vec<Option<u32>>,
    policy_rules: Vec<RuleId>,
    uses: Uses,
    /// An index reads addresses and ports as they came.
    edits_keys: bool,
    objects: Objects<'a>,
}

impl<'a> Layout<'a> {
    fn new(parsed: &'a Parsed, sources: &'a Sources, objects: Objects<'a>) -> Self {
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
    fn chain(&mut self, id: usize, usage: Use, sets: &[Set]) -> Result<Chain> {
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
