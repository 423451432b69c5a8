//! Takes a parsed ruleset through the checks, and puts the compiled one together.

use super::checks::{check_oif_tests, check_rules};
use super::graph::{Graph, Use};
use super::hooks::Hooks;
use super::layout::Layout;
use super::objects::Objects;
use super::placement::Placement;
use super::sets::{build_set, named_sets};
use super::states::add_states;
use super::usage::usages;
use crate::context::Context;
use crate::diagnostic::{Errors, Sources, Span};
use crate::parse::parsed::Parsed;
use crate::ruleset::{Route, Ruleset, Traffic};

pub const MAX_WARNINGS: usize = 100;
const FRAGMENTS_TO_LINUX: &str = "only Linux can show fragments to this test, so it gets each connection that has any";
const DIVERTED_LOG: &str = "flowcache writes the packets that it filters to its own log, so ulogd and auditd get none from \
                            this rule or others like it";
const HOST_NAMES: &str = "only nft resolves host names, as it loads the rules of a live gateway";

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
    let usages = usages(&mut parsed, &uses, &is_local, context, errors);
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
    let shared = errors.note(add_states(&parsed, (&mut sets, &usages), sources, context))?;
    let named_sets = named_sets(&parsed, &sets, &map_targets, &usages);

    let running = || {
        parsed.chains.iter().zip(&uses).filter(|(_, usage)| **usage == Use::Running).flat_map(|(chain, _)| &chain.rules)
    };
    errors.warnings.extend(running().find_map(|rule| rule.usage.diverted_log).map(|span| span.error(DIVERTED_LOG)));
    let mut layout = Layout::new(&parsed, sources, Objects::new(&parsed, sources, shared));
    (layout.uses.fragments, layout.uses.leaves_fragments) = (filters_fragments, leaves_fragments);
    layout.edits_keys = running().any(|rule| rule.usage.edits_key && rule.problem.is_none());
    let host_name = parsed.host_name.map(|span| span.error(HOST_NAMES));
    let notes =
        parsed.notes.iter().chain(&host_name).chain(running().filter_map(|rule| rule.usage.never_ours.as_ref()));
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
    layout.uses.gateway |= has_nat_rules || host_name.is_some() || !left_to_linux.is_empty();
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
