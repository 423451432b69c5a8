//! Gives sets their states, with the tables for what packets add.

use std::collections::HashMap;
use std::sync::{Arc, Once};

use super::usage::{Usage, statements};
use crate::context::Context;
use crate::diagnostic::{Result, Sources, Span};
use crate::parse::parsed::{self, Object as Kind, Parsed};
use crate::rule::{ConnectionCounts, Operation, Statement, Statements};
use crate::set::{Defaults, Elements, Layout, MAX_TEMPLATES, NEVER, Set, SetState, Table};
use crate::shared::Shared;

/// Linux's, for a set that packets change.
const DEFAULT_SIZE: u64 = 65_535;
/// What an element with a state takes, beyond its values.
const ELEMENT_BYTES: usize = 256;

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
