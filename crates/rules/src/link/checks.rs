//! What becomes of the rules that we cannot run: an error, a warning, or traffic for Linux.

use std::collections::BTreeSet;

use flowcache_packet::CtState;

use super::graph::Use;
use crate::context::Context;
use crate::diagnostic::{Errors, Problem, Result};
use crate::parse::parsed::{self, Parsed};
use crate::rule::{Field, Step, Test};

const LATER_PACKETS: &str = "only Linux can run this rule: if a connection's first packet does not meet it and a later packet does, \
                             that packet is dropped, and counted as `not_in_linux`";

/// Why we cannot run a rule, and how many of its steps come before that.
pub fn obstacle<'p>(parsed: &'p Parsed, rule: &'p parsed::Rule) -> Option<(&'p Problem, usize)> {
    let mut sets = rule.usage.sets.iter();
    let in_set = sets.find_map(|&(set, steps)| Some((parsed.sets[set as usize].problem.as_ref()?, steps)));
    let steps = in_set.map_or(rule.steps.len(), |(_, steps)| steps.min(rule.steps.len()));
    Some((rule.problem.as_ref().or(in_set.map(|(problem, _)| problem))?, steps))
}

/// What we cannot run is an error where a packet could meet it, unless a gateway can leave that to Linux. Returns what
/// is so left. An ignored chain has had its warning.
pub fn check_rules(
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
pub fn check_oif_tests(parsed: &Parsed, uses: &[Use], context: &Context) -> Result<()> {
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
