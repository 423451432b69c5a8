//! Builds the sets, and describes those that have names.

use super::usage::Usage;
use crate::diagnostic::Result;
use crate::parse::parsed::{self, Object, Parsed};
use crate::set::{NamedSet, Set};

pub fn build_set(parsed: &Parsed, set: &parsed::Set) -> Result<Set> {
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
pub fn named_sets(parsed: &Parsed, sets: &[Set], targets: &[Vec<u32>], usages: &[Usage]) -> Vec<NamedSet> {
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
