//! Checks a draft as a whole, and lays out the chains that packets can meet.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::diagnostic::{Problem, Result, Sources, Span};
use super::draft::{self, Base, Draft, Family, Hook, push};
use super::field::Field;
use super::index::Index;
use super::limit::Limit;
use super::named::NamedSet;
use super::program::{Action, Chain, MAX_CHAIN_DEPTH, Program, Route, Stage, Step, Traffic, Way};
use super::set::Set;
use super::{Context, CounterInfo, RuleId, RuleInfo, Ruleset, Verdict, fragments};

/// Chains below this priority run before connection tracking. At it, a freshly loaded kernel tracks first.
pub const TRACKING_PRIORITY: i32 = -200;
/// Nested jumps multiply, so a short ruleset could otherwise hold a worker for years.
const MAX_RULE_VISITS: u64 = 1 << 24;
const MAX_RULE_TEXT: usize = 240;
const MAX_WARNINGS: usize = 100;

pub fn link(mut draft: Draft, sources: &Sources, context: &Context) -> Result<Ruleset> {
    let sets = draft.sets.iter().map(|set| build_set(&draft, set)).collect::<Result<Vec<_>>>()?;
    let mut warnings = std::mem::take(&mut draft.warnings);
    let mut graph = Graph::new(&draft)?;
    let bases = graph.running_bases(context, &mut warnings)?;
    if draft.hooked.is_empty() {
        warnings.push(Span::default().error("no chain has a hook, so no rule runs"));
    }
    check_rules(&draft, &graph.uses, &mut warnings)?;
    graph.check_fragment_tests(&bases, &sets, &mut warnings)?;
    let named_sets = NamedSet::all_of(&draft, &sets, &graph.map_targets);
    let uses = graph.uses;
    check_ways_out(&draft, &uses, context)?;

    let mut layout = Layout::new(&draft, sources);
    let chains = (0..draft.chains.len()).map(|chain| layout.chain(chain, uses[chain], &sets)).collect();
    let routes = [Route::Forwarded, Route::ToHost, Route::FromHost, Route::WithinHost];
    let traffic = [Traffic::Ipv4, Traffic::Ipv6, Traffic::Other];
    let ways = routes.map(|route| traffic.map(|traffic| layout.way(&bases, route, traffic)));
    let Layout { rules, counters, counts_hits, limits, tests_labels, .. } = layout;
    let tally = |(counter, info): (usize, &CounterInfo)| {
        if counts_hits[counter] { info.rule.0 } else { (rules.len() + counter) as u32 }
    };
    let counter_tallies = counters.iter().enumerate().map(tally).collect();
    warnings.sort_by_key(|warning| warning.span);
    Ok(Ruleset {
        program: Program { chains, sets, limits: limits.into(), ways, host: context.host.clone() },
        named_sets,
        rules,
        counters,
        counter_tallies,
        warnings: warnings.iter().take(MAX_WARNINGS).map(|warning| sources.diagnose(warning)).collect(),
        files: Vec::new(),
        log_prefixes: draft.log_prefixes,
        ports: context.ports.clone(),
        tests_labels,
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

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Use {
    Deleted,
    /// Nothing jumps to it.
    Orphan,
    /// Only chains that do not run reach it.
    Ignored,
    Running,
}

/// What lies at and below a chain.
#[derive(Clone, Copy, Default)]
struct Reach {
    depth: usize,
    visits: u64,
    reject: Option<Span>,
}

/// The jumps between chains.
struct Graph<'a> {
    draft: &'a Draft<'a>,
    /// By set: the chains that its verdicts lead to.
    map_targets: Vec<Vec<u32>>,
    reaches: Vec<Option<Reach>>,
    uses: Vec<Use>,
}

fn target(action: Action) -> Option<u32> {
    if let Action::Jump(chain) | Action::Goto(chain) = action { Some(chain) } else { None }
}

impl<'a> Graph<'a> {
    fn new(draft: &'a Draft) -> Result<Self> {
        let map_targets = draft.sets.iter().map(|set| {
            let entries = set.elements.entries.iter().chain(&set.elements.catch_all);
            let mut chains: Vec<u32> = entries.filter_map(|&(action, _)| target(action)).collect();
            chains.sort_unstable();
            chains.dedup();
            chains
        });
        let is_gone = |chain: &draft::Chain| chain.is_deleted || draft.tables[chain.table].is_deleted;
        let uses = draft.chains.iter().map(|chain| if is_gone(chain) { Use::Deleted } else { Use::Orphan }).collect();
        let graph = Self { draft, map_targets: map_targets.collect(), reaches: vec![None; draft.chains.len()], uses };
        let mut rules = draft.chains.iter().filter(|chain| !is_gone(chain)).flat_map(|chain| &chain.rules);
        rules.try_for_each(|rule| graph.check_references(rule))?;
        Ok(graph)
    }

    fn targets(&self, rule: &draft::Rule) -> Vec<u32> {
        let of_step = |step: &Step| match *step {
            Step::Act(action) => target(action).into_iter().collect(),
            Step::Map { set, .. } => self.map_targets[set as usize].clone(),
            _ => Vec::new(),
        };
        rule.steps.iter().flat_map(of_step).collect()
    }

    fn check_references(&self, rule: &draft::Rule) -> Result<()> {
        if rule.steps.iter().filter_map(Step::set).any(|set| self.draft.sets[set as usize].is_deleted) {
            return Err(rule.span.error("this rule uses a set that is deleted later"));
        }
        for chain in self.targets(rule).into_iter().map(|chain| &self.draft.chains[chain as usize]) {
            if chain.is_deleted || chain.base.is_some() {
                let why = if chain.is_deleted { "is deleted later" } else { "has a hook" };
                return Err(rule.span.error(format!("cannot jump to chain `{}`, which {why}", chain.name)));
            }
        }
        Ok(())
    }

    /// Checks every base chain, and returns those that run, in the order in which they were hooked.
    fn running_bases(&mut self, context: &Context, warnings: &mut Vec<Problem>) -> Result<Vec<(u32, Base)>> {
        let mut bases = Vec::new();
        for &id in &self.draft.hooked {
            let chain = &self.draft.chains[id as usize];
            let Some(base) = chain.base.filter(|_| self.uses[id as usize] != Use::Deleted) else { continue };
            let table = &self.draft.tables[chain.table];
            check_reach(self.reach(id, &mut Vec::new())?, base, table.family)?;
            let is_local = matches!(base.hook, Hook::Input | Hook::Output);
            let ignored_because = match table.family {
                _ if table.is_dormant => "its table is dormant",
                Family::Arp | Family::Bridge if is_local => "it sees only a host's own frames",
                _ if is_local && context.host.is_empty() => {
                    "it sees only a host's own traffic (to test that on a capture, add --host ADDRESS)"
                }
                _ if base.is_nat && chain.rules.is_empty() && !matches!(chain.policy, Some((Verdict::Drop, _))) => {
                    "it is a NAT chain with no rules"
                }
                _ if base.is_nat => return Err(base.span.unsupported("NAT")),
                _ if base.hook == Hook::Device => return Err(base.span.unsupported("an ingress or egress chain")),
                _ => {
                    self.mark(id, Use::Running);
                    bases.push((id, base));
                    continue;
                }
            };
            self.mark(id, Use::Ignored);
            warnings.push(base.span.error(format!("chain `{}` is ignored: {ignored_because}", chain.name)));
        }
        Ok(bases)
    }

    fn reach(&mut self, chain: u32, path: &mut Vec<u32>) -> Result<Reach> {
        let mut reach = Reach { depth: 1, ..Reach::default() };
        path.push(chain);
        for rule in &self.draft.chains[chain as usize].rules {
            let rejects = rule.steps.iter().any(|step| matches!(step, Step::Act(Action::Decide(Verdict::Reject(_)))));
            reach.reject = reach.reject.or(rejects.then_some(rule.span));
            let mut visits = 0;
            for next in self.targets(rule) {
                let below = self.follow(rule.span, next, path)?;
                (reach.depth, reach.reject) = (reach.depth.max(below.depth + 1), reach.reject.or(below.reject));
                visits = visits.max(below.visits);
            }
            reach.visits = reach.visits.saturating_add(visits).saturating_add(1);
        }
        path.pop();
        self.reaches[chain as usize] = Some(reach);
        Ok(reach)
    }

    fn follow(&mut self, jump: Span, chain: u32, path: &mut Vec<u32>) -> Result<Reach> {
        if path.contains(&chain) {
            return Err(jump.error(format!("this loops back to chain `{}`", self.draft.chains[chain as usize].name)));
        }
        let known = self.reaches[chain as usize];
        if path.len() + known.map_or(1, |reach| reach.depth) > MAX_CHAIN_DEPTH {
            return Err(jump.error(format!("chains nest more than {MAX_CHAIN_DEPTH} deep from here")));
        }
        known.map_or_else(|| self.reach(chain, path), Ok)
    }

    /// A test for fragments finds none here. That is an error where it would find them in Linux.
    fn check_fragment_tests(&self, bases: &[(u32, Base)], sets: &[Set], warnings: &mut Vec<Problem>) -> Result<()> {
        const WHOLE: &str = "flowcache reassembles datagrams before any rule, so this test never sees a fragment";
        let mut tests = BTreeSet::new();
        for &(id, base) in bases {
            let family = self.draft.tables[self.draft.chains[id as usize].table].family;
            for rule in self.rules_from(id) {
                let Some(traffic) = fragments::sought_by(rule, sets) else { continue };
                if let Some(why) = fragments::why_linux_shows(self.draft, family, base, traffic) {
                    return Err(rule.span.error(format!("{WHOLE}; in Linux it would, because {why}")));
                }
                tests.insert(rule.span);
            }
        }
        warnings.extend(tests.into_iter().map(|span| span.error(WHOLE)));
        Ok(())
    }

    /// The rules of a chain and of all that it leads to.
    fn rules_from(&self, chain: u32) -> Vec<&'a draft::Rule<'a>> {
        let (mut rules, mut seen, mut waiting) = (Vec::new(), BTreeSet::from([chain]), vec![chain]);
        while let Some(chain) = waiting.pop() {
            for rule in &self.draft.chains[chain as usize].rules {
                waiting.extend(self.targets(rule).into_iter().filter(|&next| seen.insert(next)));
                rules.push(rule);
            }
        }
        rules
    }

    fn mark(&mut self, chain: u32, usage: Use) {
        if self.uses[chain as usize] < usage {
            self.uses[chain as usize] = usage;
            for rule in &self.draft.chains[chain as usize].rules {
                self.targets(rule).into_iter().for_each(|next| self.mark(next, usage));
            }
        }
    }
}

fn check_reach(reach: Reach, base: Base, family: Family) -> Result<()> {
    match (reach.reject, family, base.hook) {
        (Some(rule), Family::Bridge, Hook::Forward | Hook::Output | Hook::Postrouting) => {
            Err(rule.error("a bridge table can reject only on the prerouting and input hooks"))
        }
        (Some(rule), _, Hook::Postrouting) => Err(rule.error("`reject` cannot be used on the postrouting hook")),
        _ if reach.visits > MAX_RULE_VISITS => {
            Err(base.span.error(format!("this chain's jumps could take a packet through over {MAX_RULE_VISITS} rules")))
        }
        _ => Ok(()),
    }
}

/// What we cannot run is an error where a packet could meet it. An ignored chain has had its warning.
fn check_rules(draft: &Draft, uses: &[Use], warnings: &mut Vec<Problem>) -> Result<()> {
    for (chain, usage) in draft.chains.iter().zip(uses) {
        let problem = chain.rules.iter().find_map(|rule| {
            let mut sets = rule.steps.iter().filter_map(Step::set);
            rule.problem.as_ref().or_else(|| sets.find_map(|set| draft.sets[set as usize].problem.as_ref()))
        });
        match (problem, usage) {
            (Some(problem), Use::Running) => return Err(problem.clone()),
            (Some(Problem { span, message, .. }), Use::Orphan) => {
                warnings.push(span.error(format!("nothing jumps to chain `{}`, in which {message}", chain.name)));
            }
            _ => {}
        }
    }
    Ok(())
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
    fn chain(&mut self, id: usize, usage: Use, sets: &[Set]) -> Chain {
        let chain = &self.draft.chains[id];
        let (first_rule, mut rules) = (self.rules.len() as u32, Vec::new());
        if matches!(usage, Use::Deleted | Use::Ignored) {
            return Chain { first_rule, ..Chain::default() };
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
        Chain { first_rule, index: Index::new(&rules, sets).map(Arc::new), rules: rules.into() }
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
