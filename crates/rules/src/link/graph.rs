//! The jumps between chains: which chains run, and whether a packet's walk through them is bounded.
//!
//! Many rules may use one verdict map, and many base chains may lead to one chain. So each walk notes what it has seen.

use std::collections::{BTreeSet, HashMap, HashSet};

use flowcache_packet::Verdict;

use crate::context::Context;
use crate::diagnostic::{Errors, Result, Span};
use crate::parse::parsed::{self, Base, Family, Hook, Parsed, Restricted};
use crate::rule::{Action, MAX_CHAIN_DEPTH, Step};

/// Nested jumps multiply, so a short ruleset could otherwise hold a worker for years.
const MAX_RULE_VISITS: u64 = 1 << 24;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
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
    /// By [`Restricted`], a rule that has it.
    restricted: [Option<Span>; Restricted::ALL.len()],
}

impl Reach {
    /// For a packet that goes one of two ways.
    fn or(self, other: Self) -> Self {
        let (depth, visits) = (self.depth.max(other.depth), self.visits.max(other.visits));
        Self { depth, visits, restricted: std::array::from_fn(|at| self.restricted[at].or(other.restricted[at])) }
    }
}

/// The chains and maps that a walk has come to.
#[derive(Default)]
struct Seen {
    chains: HashSet<u32>,
    maps: HashSet<u32>,
}

pub struct Graph<'a> {
    parsed: &'a Parsed<'a>,
    /// By set: the chains that its verdicts lead to.
    pub map_targets: Vec<Vec<u32>>,
    reaches: Vec<Option<Reach>>,
    /// By set: the furthest that any of its verdicts reaches.
    map_reaches: HashMap<u32, Reach>,
    pub uses: Vec<Use>,
    /// By chain: whether a base chain that does not run here leads to it.
    pub is_local: Vec<bool>,
}

fn target(action: Action) -> Option<u32> {
    if let Action::Jump(chain) | Action::Goto(chain) = action { Some(chain) } else { None }
}

impl<'a> Graph<'a> {
    pub fn new(parsed: &'a Parsed, errors: &mut Errors) -> Self {
        let map_targets = parsed.sets.iter().map(|set| {
            let entries = set.elements.entries.iter().chain(&set.elements.catch_all);
            let mut chains: Vec<u32> = entries.filter_map(|&(action, _)| target(action)).collect();
            chains.sort_unstable();
            chains.dedup();
            chains
        });
        let is_gone = |chain: &parsed::Chain| chain.is_deleted || parsed.tables[chain.table].is_deleted;
        let uses = parsed.chains.iter().map(|chain| if is_gone(chain) { Use::Deleted } else { Use::Orphan }).collect();
        let (map_targets, reaches) = (map_targets.collect(), vec![None; parsed.chains.len()]);
        let graph = Self {
            parsed,
            map_targets,
            reaches,
            map_reaches: HashMap::new(),
            uses,
            is_local: vec![false; parsed.chains.len()],
        };
        let rules = parsed.chains.iter().filter(|chain| !is_gone(chain)).flat_map(|chain| &chain.rules);
        let mut maps = HashSet::new();
        rules.for_each(|rule| _ = errors.note(graph.check_references(rule, &mut maps)));
        graph
    }

    /// The chains that a rule leads to, but for those of the `maps` that have been seen.
    fn targets(&self, rule: &parsed::Rule, maps: &mut HashSet<u32>) -> Vec<u32> {
        let of_step = |step: &Step| match *step {
            Step::Act(action) => target(action).into_iter().collect(),
            Step::Map { set, .. } if maps.insert(set) => self.map_targets[set as usize].clone(),
            _ => Vec::new(),
        };
        rule.steps.iter().flat_map(of_step).collect()
    }

    fn check_references(&self, rule: &parsed::Rule, maps: &mut HashSet<u32>) -> Result<()> {
        if rule.usage.sets.iter().any(|&(set, _)| self.parsed.sets[set as usize].is_deleted) {
            return Err(rule.span.error("this rule uses a set that is deleted later"));
        }
        for chain in self.targets(rule, maps).into_iter().map(|chain| &self.parsed.chains[chain as usize]) {
            if chain.is_deleted || chain.base.is_some() {
                let why = if chain.is_deleted { "is deleted later" } else { "has a hook" };
                return Err(rule.span.error(format!("cannot jump to chain `{}`, which {why}", chain.name)));
            }
        }
        Ok(())
    }

    /// Checks every base chain, and returns those that run, in the order in which they were hooked.
    pub fn running_bases(&mut self, context: &Context, errors: &mut Errors) -> Vec<(u32, Base)> {
        let (mut bases, mut visits) = (Vec::new(), 0);
        let (mut running, mut ignored) = (Seen::default(), Seen::default());
        for &id in &self.parsed.hooked {
            let chain = &self.parsed.chains[id as usize];
            let Some(base) = chain.base.filter(|_| self.uses[id as usize] != Use::Deleted) else { continue };
            let table = &self.parsed.tables[chain.table];
            let reach = self.reach(id, &mut Vec::new(), errors);
            let total = Reach { visits: reach.visits.saturating_add(visits), ..reach };
            let added_visits = errors.note(check_reach(total, base, table.family)).map_or(0, |()| reach.visits);
            let is_local = matches!(base.hook, Hook::Input | Hook::Output);
            let ignored_because = match table.family {
                family
                    if context.is_gateway()
                        && (is_local || table.is_dormant || matches!(family, Family::Arp | Family::Bridge)) =>
                {
                    self.rules_from(id, &mut ignored);
                    continue;
                }
                _ if table.is_dormant => "its table is dormant",
                Family::Arp | Family::Bridge if is_local => "it sees only a host's own frames",
                _ if is_local && context.host.is_empty() => {
                    "it sees only a host's own traffic (to test that on a capture, add --host ADDRESS)"
                }
                _ if base.is_nat
                    && !context.is_gateway()
                    && chain.rules.is_empty()
                    && !matches!(chain.policy, Some((Verdict::Drop, _))) =>
                {
                    "it is a NAT chain with no rules"
                }
                _ if base.is_nat && !context.is_gateway() => {
                    errors.add(base.span.needs_gateway("NAT"));
                    continue;
                }
                _ => {
                    self.rules_from(id, &mut running);
                    visits += added_visits;
                    bases.push((id, base));
                    continue;
                }
            };
            self.rules_from(id, &mut ignored);
            errors.warnings.push(base.span.error(format!("chain `{}` is ignored: {ignored_because}", chain.name)));
        }
        ignored.chains.iter().for_each(|&chain| self.is_local[chain as usize] = true);
        for (seen, usage) in [(ignored, Use::Ignored), (running, Use::Running)] {
            seen.chains.into_iter().for_each(|chain| self.uses[chain as usize] = usage);
        }
        bases
    }

    fn reach(&mut self, chain: u32, path: &mut Vec<u32>, errors: &mut Errors) -> Reach {
        let mut reach = Reach { depth: 1, ..Reach::default() };
        path.push(chain);
        for rule in &self.parsed.chains[chain as usize].rules {
            rule.usage.restricted.iter().for_each(|&it| _ = reach.restricted[it as usize].get_or_insert(rule.span));
            let mut below = Reach::default();
            for step in &rule.steps {
                below = below.or(match *step {
                    Step::Act(Action::Jump(next) | Action::Goto(next)) => self.follow(rule.span, next, path, errors),
                    Step::Map { set, .. } => self.follow_map(rule.span, set, path, errors),
                    _ => continue,
                });
            }
            reach = reach.or(Reach { depth: below.depth + 1, visits: 0, ..below });
            reach.visits = reach.visits.saturating_add(below.visits).saturating_add(1);
        }
        path.pop();
        self.reaches[chain as usize] = Some(reach);
        reach
    }

    /// A jump that is an error reaches nothing.
    fn follow(&mut self, jump: Span, chain: u32, path: &mut Vec<u32>, errors: &mut Errors) -> Reach {
        let known = self.reaches[chain as usize];
        if path.contains(&chain) {
            errors.add(jump.error(format!("this loops back to chain `{}`", self.parsed.chains[chain as usize].name)));
        } else if path.len() + known.map_or(1, |reach| reach.depth) > MAX_CHAIN_DEPTH {
            errors.add(jump.error(format!("chains nest more than {MAX_CHAIN_DEPTH} deep from here")));
        } else {
            return known.unwrap_or_else(|| self.reach(chain, path, errors));
        }
        Reach::default()
    }

    fn follow_map(&mut self, jump: Span, set: u32, path: &mut Vec<u32>, errors: &mut Errors) -> Reach {
        if let Some(&known) = self.map_reaches.get(&set).filter(|known| path.len() + known.depth <= MAX_CHAIN_DEPTH) {
            return known;
        }
        let mut reach = Reach::default();
        // Each rule that loops through a large map would walk it again.
        if errors.is_full() {
            return reach;
        }
        for next in self.map_targets[set as usize].clone() {
            reach = reach.or(self.follow(jump, next, path, errors));
        }
        self.map_reaches.insert(set, reach);
        reach
    }

    /// These base chains, and all that they lead to.
    pub fn chains_under(&self, bases: impl Iterator<Item = u32>) -> BTreeSet<u32> {
        let mut seen = Seen::default();
        bases.for_each(|base| drop(self.rules_from(base, &mut seen)));
        seen.chains.into_iter().collect()
    }

    /// The rules of a base chain, and of all that it leads to which has not been seen.
    fn rules_from(&self, base: u32, seen: &mut Seen) -> Vec<&'a parsed::Rule<'a>> {
        let (mut rules, mut waiting) = (Vec::new(), vec![base]);
        seen.chains.insert(base);
        while let Some(chain) = waiting.pop() {
            for rule in &self.parsed.chains[chain as usize].rules {
                waiting.extend(self.targets(rule, &mut seen.maps).into_iter().filter(|&next| seen.chains.insert(next)));
                rules.push(rule);
            }
        }
        rules
    }
}

fn check_reach(reach: Reach, base: Base, family: Family) -> Result<()> {
    for (restricted, rule) in Restricted::ALL.into_iter().zip(reach.restricted) {
        if let Some((rule, why)) = rule.zip(why_misplaced(restricted, base, family)) {
            return Err(rule.error(why));
        }
    }
    if reach.visits > MAX_RULE_VISITS {
        let message = format!("with this chain, jumps could take a packet through over {MAX_RULE_VISITS} rules");
        return Err(base.span.error(message));
    }
    Ok(())
}

fn why_misplaced(restricted: Restricted, base: Base, family: Family) -> Option<&'static str> {
    use Hook::*;
    let (hooks, needs_nat, why): (&[Hook], _, _) = match restricted {
        Restricted::Reject if family == Family::Bridge => {
            (&[Prerouting, Input], false, "a bridge table can reject only on the prerouting and input hooks")
        }
        Restricted::Reject => (
            &[Ingress, Prerouting, Input, Forward, Output],
            false,
            "`reject` cannot be used on the postrouting hook, or on egress",
        ),
        Restricted::Snat => (&[Postrouting, Input], true, "`snat` needs a NAT chain on the postrouting or input hook"),
        Restricted::Dnat => (&[Prerouting, Output], true, "this needs a NAT chain on the prerouting or output hook"),
        Restricted::Masquerade => (&[Postrouting], true, "`masquerade` needs a NAT chain on the postrouting hook"),
        Restricted::WayIn => (&[Prerouting, Input, Forward], false, "this needs the prerouting, input or forward hook"),
        Restricted::Routed => (&[Input, Forward], false, "this needs the input or forward hook"),
        Restricted::Socket => {
            (&[Prerouting, Input, Output], false, "`socket` needs the prerouting, input or output hook")
        }
        Restricted::Prerouting => (&[Prerouting], false, "this needs the prerouting hook"),
        Restricted::Fib => {
            (&[Prerouting, Input, Forward, Output, Postrouting], false, "an inet table cannot use `fib` on ingress")
        }
        Restricted::Flowtable => (&[Forward], false, "`flow add` needs the forward hook"),
        Restricted::WayOut => {
            (&[Forward, Output, Postrouting], false, "this needs the forward, output or postrouting hook")
        }
    };
    let hook = match (family, base.hook) {
        (Family::Netdev, Ingress) => Prerouting,
        (Family::Netdev, _) => Postrouting,
        (_, hook) => hook,
    };
    (!hooks.contains(&hook) || needs_nat && !base.is_nat).then_some(why)
}
