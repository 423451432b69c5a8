//! Finds how rules use each set and quota, and checks what they do to it.
//!
//! A gateway's Linux runs the same rules on its own packets, and announces nothing of that. Its follower keeps the
//! elements of a set in step. What it cannot keep in step is left to Linux, if both sides have rules for it.

use super::graph::Use;
use crate::context::Context;
use crate::diagnostic::{Errors, Result, Span};
use crate::parse::parsed::{self, Parsed};
use crate::rule::{SetStatement, Stateful, Statement, Step, Type, are_same_kinds};

/// How the rules use a set or an object.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// By rules that run here.
    pub is_read: bool,
    pub is_changed: bool,
    /// By rules of the chains that only a host's own packets meet.
    pub is_local: bool,
    /// Its elements are kept in step with Linux's.
    pub is_in_step: bool,
    /// Only Linux needs it.
    pub is_linuxs: bool,
}

impl Usage {
    pub fn is_used(self) -> bool {
        self.is_read || self.is_changed
    }
}

fn stateful(step: &Step) -> Option<&Stateful> {
    if let Step::Stateful(stateful) = step { Some(stateful) } else { None }
}

pub fn statements(set: &parsed::Set) -> impl Iterator<Item = &Statement> {
    let written = set.options.values().flat_map(|options| &options.statements);
    set.changes.iter().flat_map(|(change, _)| &change.statements).chain(&set.defaults.statements).chain(written)
}

fn is_dynamic(set: &parsed::Set) -> bool {
    !set.changes.is_empty() || set.is_changed_unseen
}

/// Refuses what Linux does.
fn check_change(set: &parsed::Set, change: &SetStatement, span: Span) -> Result<()> {
    let declared = &set.defaults.statements;
    Err(span.error(match change {
        _ if set.problem.is_some() || set.is_deleted => return Ok(()),
        _ if set.has_intervals => "packets cannot change a set that has `flags interval`",
        _ if set.is_constant => "packets cannot change a set that has `flags constant`",
        _ if set.is_map && set.data.is_empty() => "packets cannot change a verdict map",
        _ if set.is_map && change.data.is_empty() => "an element of a map needs `: VALUE`",
        _ if change.timeout != 0 && !set.defaults.has_timeouts => "the set needs `flags timeout` for this",
        _ if set.defaults.has_timeouts && change.statements.iter().any(Statement::counts_connections) => {
            "`ct count` cannot go with timeouts: its element lasts as long as its connections"
        }
        _ if !declared.is_empty() && !change.statements.is_empty() && !are_same_kinds(declared, &change.statements) => {
            "this gives an element other statements than its set declares"
        }
        _ => return Ok(()),
    }))
}

/// By set. `is_local` says, by chain, whether a host's own packets reach it from a chain that does not run here.
pub fn usages(
    parsed: &mut Parsed,
    uses: &[Use],
    is_local: &[bool],
    context: &Context,
    errors: &mut Errors,
) -> Vec<Usage> {
    let (mut sets, mut objects) =
        (vec![Usage::default(); parsed.sets.len()], vec![Usage::default(); parsed.objects.len()]);
    for ((chain, &used), &is_local) in parsed.chains.iter().zip(uses).zip(is_local) {
        let is_running = used == Use::Running;
        for rule in chain.rules.iter().filter(|_| used != Use::Deleted) {
            for &(set, at) in &rule.usage.sets {
                let step = rule.steps.get(at).and_then(stateful);
                let usage = &mut sets[set as usize];
                usage.is_local |= is_local;
                match step {
                    Some(Stateful::Change(change)) if change.set == set => {
                        let checked = check_change(&parsed.sets[set as usize], change, rule.span);
                        errors.note(
                            checked.or_else(|problem| if context.is_from_linux() { Ok(()) } else { Err(problem) }),
                        );
                        usage.is_changed |= is_running;
                        usage.is_read |=
                            is_running && rule.usage.sets.iter().filter(|other| **other == (set, at)).count() > 1;
                    }
                    _ => usage.is_read |= is_running,
                }
            }
            for step in rule.steps.iter().filter_map(stateful) {
                if let &Stateful::Object(object) = step {
                    objects[object as usize].is_local |= is_local;
                    objects[object as usize].is_changed |= is_running;
                }
            }
        }
    }
    if context.is_from_linux() {
        share_with_linux(parsed, &mut sets, &objects);
    }
    sets
}

/// Decides for each set that a gateway uses whether it is kept in step with Linux, or left to it.
fn share_with_linux(parsed: &mut Parsed, sets: &mut [Usage], objects: &[Usage]) {
    for (set, usage) in parsed.sets.iter_mut().zip(sets) {
        let decides = statements(set).any(Statement::decides);
        let is_plain =
            |of: &Type| matches!(of, Type::Ipv4 | Type::Ipv6 | Type::Mac | Type::Service | Type::Protocol | Type::Mark);
        let can_be_in_step = !decides && !set.is_map && !set.is_meter && set.key.iter().all(is_plain);
        usage.is_in_step = usage.is_used() && is_dynamic(set) && can_be_in_step && set.problem.is_none();
        let is_shared = usage.is_local && (decides || is_dynamic(set)) || set.is_changed_unseen;
        if is_shared && !usage.is_in_step {
            let span = set.changes.first().map_or(Span::default(), |&(_, span)| span);
            set.problem.get_or_insert(span.unsupported("sharing this set's state with the box's own packets"));
        }
        usage.is_linuxs = !usage.is_used() || set.problem.is_some();
    }
    for rule in parsed.chains.iter_mut().flat_map(|chain| &mut chain.rules) {
        let is_shared =
            |step: &Step| matches!(stateful(step), Some(&Stateful::Object(id)) if objects[id as usize].is_local);
        if let Some(at) = rule.steps.iter().position(is_shared) {
            rule.steps.truncate(at);
            rule.problem = Some(rule.span.unsupported("sharing a quota or `ct count` with the box's own packets"));
        }
    }
}
