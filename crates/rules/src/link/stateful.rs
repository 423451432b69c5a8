//! Decides which sets need a state, checks what rules do to them, and builds what the workers share.
//!
//! A gateway's Linux runs the same rules on its own packets, and announces nothing of that. Its follower keeps the
//! elements of a set in step. What it cannot keep in step is left to Linux, if both sides have rules for it.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Once};

use super::graph::Use;
use crate::context::Context;
use crate::diagnostic::{Errors, Result, Sources, Span};
use crate::parse::parsed::{self, Object as Kind, Parsed, push};
use crate::parse::without_comments;
use crate::rule::{
    AccountKey, ConnectionCounts, Expression, Field, Operation, SetStatement, Stateful, Statement, Statements, Step,
    Test, Type, are_same_kinds, stable_id,
};
use crate::set::{Defaults, Elements, Layout, MAX_TEMPLATES, NEVER, Set, SetState, Table};
use crate::shared::{Object, Shared};

/// Linux's, for a set that packets change.
const DEFAULT_SIZE: u64 = 65_535;
/// What an element with a state takes, beyond its values.
const ELEMENT_BYTES: usize = 256;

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
    fn is_used(self) -> bool {
        self.is_read || self.is_changed
    }
}

fn stateful(step: &Step) -> Option<&Stateful> {
    if let Step::Stateful(stateful) = step { Some(stateful) } else { None }
}

/// Every list of statements that a rule gives to a new element.
fn templates(set: &parsed::Set) -> Vec<Statements> {
    let mut templates = Vec::new();
    for (change, _) in set.changes.iter().filter(|(change, _)| change.operation != Operation::Delete) {
        let statements = if change.statements.is_empty() { &set.defaults.statements } else { &change.statements };
        if templates.len() <= MAX_TEMPLATES && !templates.contains(statements) {
            templates.push(statements.clone());
        }
    }
    if templates.is_empty() { vec![set.defaults.statements.clone()] } else { templates }
}

fn statements(set: &parsed::Set) -> impl Iterator<Item = &Statement> {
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

/// Gives a state to each set that needs one.
pub fn add_states(
    parsed: &Parsed,
    (sets, usages): (&mut [Set], &[Usage]),
    sources: &Sources,
    context: &Context,
) -> Result<Shared> {
    let (mut shared, mut count_ids) = (Shared::default(), 0);
    let tables = parsed.tables.iter().filter(|table| !table.is_deleted);
    let named =
        tables.flat_map(|table| table.names.iter().map(move |(&(kind, name), found)| (table, kind, name, found.id)));
    let names: HashMap<_, _> = named
        .filter(|&(_, kind, ..)| kind == Kind::Set)
        .map(|(table, _, name, id)| (id as usize, format!("{} {} {name}", table.family.name(), table.name)))
        .collect();
    for (id, (set, usage)) in parsed.sets.iter().zip(usages).enumerate() {
        let is_gone = set.is_deleted || set.problem.is_some() || set.table.is_some() && !names.contains_key(&id);
        let has_table = usage.is_changed || usage.is_in_step;
        // Only a listing would show the counters, and Linux's follower takes out the elements that expire.
        let is_ours = set.table.is_some() && !context.is_from_linux();
        let has_state = has_table
            || is_ours && set.defaults.has_timeouts
            || statements(set).any(|statement| is_ours || usage.is_used() && statement.decides());
        if is_gone || !has_state {
            continue;
        }
        let span = set.changes.first().map(|&(_, span)| span).or(set.elements.entries.first().map(|&(_, span)| span));
        let span = span.unwrap_or_default();
        let size = set.size.unwrap_or(DEFAULT_SIZE) as usize;
        let table = has_table.then(|| {
            let (key, data, templates) = (set.key.clone(), set.data.clone(), templates(set));
            if templates.len() > MAX_TEMPLATES {
                return Err(span
                    .error(format!("rules may give one set's elements at most {MAX_TEMPLATES} different statements")));
            }
            let layout = Layout { key, data, size, templates, is_read: usage.is_read };
            sources.charge(layout.bytes(), span).map(|()| Arc::new(Table::new(layout, context.seed)))
        });
        let table = table.transpose()?;
        shared.watched.extend(table.clone().filter(|_| usage.is_read));
        if usage.is_used() && statements(set).any(Statement::counts_connections) {
            count_ids += size;
        }
        sources.charge(set.elements.entries.len() * ELEMENT_BYTES, span)?;
        let name = names.get(&id).cloned().unwrap_or_else(|| format!("set {id}")).into();
        let mut state = SetState { name, defaults: Defaults::clone(&set.defaults), elements: Vec::new(), table };
        let mut elements = match usage.is_in_step {
            true => Elements { catch_all: set.elements.catch_all, ..Elements::default() },
            false => set.elements.clone(),
        };
        state.enter(&mut elements, &set.options, 0);
        if state.elements.iter().any(|element| element.found().deadline() != NEVER) {
            shared.start = Some(Arc::new(Once::new()));
        }
        shared.has_sets = true;
        sets[id] = Set::with_state(&elements, &state, set.merges)?;
    }
    if count_ids > 0 {
        sources.charge(count_ids * ConnectionCounts::BYTES_PER_ID, Span::default())?;
        shared.counts = Some(Arc::new(ConnectionCounts::new(count_ids, context.seed)));
    }
    Ok(shared)
}

/// Numbers the objects of the rules that run, and notes what those rules need.
pub struct Objects<'a> {
    parsed: &'a Parsed<'a>,
    sources: &'a Sources,
    objects: Vec<Object>,
    /// By the parser's ids.
    ids: HashMap<u32, u32>,
    quota_names: HashMap<u32, &'a str>,
    /// How many objects have come of rules with each text.
    seen: HashMap<String, usize>,
    shared: Shared,
}

impl<'a> Objects<'a> {
    pub fn new(parsed: &'a Parsed, sources: &'a Sources, shared: Shared) -> Self {
        let names = parsed.tables.iter().flat_map(|table| &table.names).filter(|((kind, _), _)| *kind == Kind::Quota);
        let quota_names = names.map(|((_, name), found)| (found.id, *name)).collect();
        Self { parsed, sources, objects: Vec::new(), ids: HashMap::new(), quota_names, seen: HashMap::new(), shared }
    }

    pub fn link(&mut self, chain: &parsed::Chain, rule: &parsed::Rule, steps: &mut [Step], sets: &[Set]) {
        for field in &rule.usage.fields {
            if let Field::Computed(id) = *field
                && let Expression::Account(key) = self.parsed.expressions[id as usize]
            {
                self.shared.needs_accounts |= key != AccountKey::Zone;
                self.shared.counts_packets |= !matches!(key, AccountKey::Zone | AccountKey::Expiration);
            }
        }
        for step in steps {
            match step {
                &mut Step::Test(Test::Member { ref key, set, is_negated: false })
                    if sets[set as usize].state.is_some()
                        && statements(&self.parsed.sets[set as usize]).next().is_some() =>
                {
                    *step = Step::Stateful(Stateful::Lookup { key: key.clone(), set }.into());
                }
                Step::Stateful(stateful) => {
                    if let Stateful::Object(id) = &mut **stateful {
                        *id = self.ids.get(id).copied().unwrap_or_else(|| self.add(chain, rule, *id));
                    }
                }
                _ => {}
            }
        }
    }

    fn add(&mut self, chain: &parsed::Chain, rule: &parsed::Rule, id: u32) -> u32 {
        let (table, (statement, mut state)) = (&self.parsed.tables[chain.table], self.parsed.objects[id as usize]);
        let own = match self.quota_names.get(&id) {
            Some(name) => name.to_string(),
            None => format!("{} {}", chain.name, without_counts(self.sources.text(rule.span))),
        };
        let name = format!("{} {} {own}", table.family.name(), table.name);
        let seen = self.seen.entry(name.clone()).and_modify(|seen| *seen += 1).or_default();
        let name = if *seen == 0 { name } else { format!("{name} #{seen}") };
        if statement.counts_connections() {
            state[0] = stable_id(&name, &[]);
        }
        let number = push(&mut self.objects, Object { name, statement, state: state.map(AtomicU64::new).into() });
        self.ids.insert(id, number);
        number
    }

    pub fn finish(self, seed: u64) -> Shared {
        let mut shared = Shared { objects: self.objects.into(), ..self.shared };
        if shared.objects.iter().any(|object| object.statement.counts_connections()) {
            shared.counts.get_or_insert_with(|| ConnectionCounts::new(shared.objects.len(), seed).into());
        }
        shared.needs_accounts |= shared.counts.is_some();
        shared
    }
}

/// A rule's words, without the figures that differ from one of nft's listings to the next.
fn without_counts(text: &str) -> String {
    let words: Vec<_> = without_comments(text).flat_map(str::split_whitespace).collect();
    let (mut rest, mut kept) = (&words[..], Vec::new());
    while let [word, after @ ..] = rest {
        rest = match rest {
            ["used", _, _, after @ ..] | ["packets", _, "bytes", _, after @ ..] => after,
            _ => {
                kept.push(*word);
                after
            }
        };
    }
    kept.join(" ")
}
