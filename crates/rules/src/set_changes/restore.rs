//! Changes to sets as text, which means the same to a later ruleset or a later run.

use std::collections::BTreeMap;

use super::commands::{SetChange, Written};
use crate::context::{Context, Environment, Files};
use crate::ruleset::Ruleset;
use crate::set::{Elements, NamedSet, Overlay, overlaid};

/// How many elements are parsed at once, which bounds the memory that it takes.
const BATCH: usize = 4096;

/// What a ruleset has made of a list of changes.
#[derive(Default)]
pub struct Applied {
    /// A list with the same effect, without what was undone since. It has what could not be applied, too.
    pub compacted: Vec<SetChange>,
    pub warnings: Vec<String>,
}

impl Ruleset {
    /// Gives each set the elements of its file with these changes, and with no others.
    ///
    /// If it `prunes`, an element that was deleted is forgotten once the file no longer has it.
    pub fn apply_changes(
        &mut self,
        changes: &[SetChange],
        prunes: bool,
        context: &Context,
        files: &dyn Files,
    ) -> Applied {
        for index in 0..self.named_sets.len() {
            if self.named_sets[index].is_changed() {
                self.replace_set(index, None);
            }
        }
        let mut by_name = BTreeMap::<&str, BTreeMap<&str, Vec<&SetChange>>>::new();
        for change in changes {
            let by_kind = by_name.entry(&change.set).or_default();
            if change.reset {
                by_kind.clear();
            }
            if !change.is_empty() {
                by_kind.entry(&change.kind).or_default().push(change);
            }
        }
        let (mut applied, environment) = (Applied::default(), Environment { context, files });
        for (name, by_kind) in by_name {
            for (kind, changes) in by_kind {
                if let Err(why) = self.apply_to_set((name, kind), &changes, prunes, environment, &mut applied) {
                    applied.compacted.extend(changes.into_iter().map(|it| SetChange { reset: false, ..it.clone() }));
                    applied.warnings.push(format!(
                        "the changes that `ctl set` made to set '{name}' are not in force, because {why}. They are \
                         kept until the rules fit them again, or until `ctl set flush '{name}'`"
                    ));
                }
            }
        }
        applied
    }

    fn apply_to_set(
        &mut self,
        (name, kind): (&str, &str),
        changes: &[&SetChange],
        prunes: bool,
        environment: Environment,
        applied: &mut Applied,
    ) -> Result<(), String> {
        let index = self.named_sets.binary_search_by(|set| set.name.as_str().cmp(name));
        let index = index.map_err(|_| "the rules have no such set")?;
        let set = &self.named_sets[index];
        if let Some(why_read_only) = &set.why_read_only {
            return Err(why_read_only.clone());
        }
        if set.kind() != kind {
            return Err(format!("its type was {kind}"));
        }
        let (mut added, mut excluded) = (Sum::new(set, environment), Sum::new(set, environment));
        for change in changes {
            added.remove(&change.deleted);
            excluded.add(&change.excluded, true);
            added.add(&change.added, false);
        }
        let joins = set.merges && set.key.iter().all(|part| part.is_numeric());
        let (additions, mut exclusions) = (added.fitting.elements(joins), excluded.fitting.elements(joins));
        if prunes {
            exclusions = set.written.common(&exclusions);
        }
        let contents = overlaid(&set.written, &exclusions, &additions).map_err(|problem| problem.message)?;
        if let Some((element, why)) = added.unfit.values().next() {
            applied.warnings.push(format!(
                "{} of the elements that `ctl set` added to set '{name}' are not in force, such as `{element}`: {why}. \
                 They are kept until the rules fit them again, or until `ctl set flush '{name}'`",
                added.unfit.len()
            ));
        }
        let mut sum = set.no_change();
        sum.added.extend(added.unfit.into_values().map(|(element, _)| element));
        sum.added.extend(set.write_elements(&additions, &self.ports, &environment.context.labels));
        sum.excluded.extend(excluded.unfit.into_values().map(|(element, _)| element));
        sum.excluded.extend(set.write_keys(&exclusions, &self.ports, &environment.context.labels));
        if !sum.is_empty() {
            applied.compacted.push(sum);
            self.replace_set(index, Some(contents));
        }
        Ok(())
    }
}

/// Elements that are added and removed as text.
struct Sum<'a> {
    set: &'a NamedSet,
    environment: Environment<'a>,
    fitting: Overlay,
    /// By key, each that the set cannot hold and why, as when the chain that it jumps to has gone.
    unfit: BTreeMap<&'a str, (String, String)>,
}

impl<'a> Sum<'a> {
    fn new(set: &'a NamedSet, environment: Environment<'a>) -> Self {
        Self { set, environment, fitting: Overlay::default(), unfit: BTreeMap::new() }
    }

    fn add(&mut self, elements: &'a [String], are_keys: bool) {
        for batch in elements.chunks(BATCH) {
            match (self.parse(batch, are_keys), batch) {
                (Ok(parsed), _) => {
                    self.fitting.add(&parsed);
                    self.forget_unfit(batch);
                }
                (Err(why), [element]) => _ = self.unfit.insert(key_of(element), (element.clone(), why)),
                (Err(_), _) => batch.chunks(1).for_each(|one| self.add(one, are_keys)),
            }
        }
    }

    fn remove(&mut self, keys: &[String]) {
        self.forget_unfit(keys);
        for batch in keys.chunks(BATCH) {
            match self.parse(batch, true) {
                Ok(parsed) => self.fitting.remove(&parsed),
                Err(_) if batch.len() > 1 => batch.chunks(1).for_each(|one| self.remove(one)),
                Err(_) => {}
            }
        }
    }

    fn forget_unfit(&mut self, elements: &[String]) {
        elements.iter().for_each(|element| _ = self.unfit.remove(key_of(element)));
    }

    fn parse(&self, elements: &[String], are_keys: bool) -> Result<Elements, String> {
        let written = Written { source: String::new(), text: elements.join("\n") };
        let parsed = self.set.read(written, are_keys, self.environment);
        parsed.map_err(|error| error.to_string())?.1.map_err(|problem| problem.message)
    }
}

fn key_of(element: &str) -> &str {
    element.rsplit_once(" : ").map_or(element, |(key, _)| key)
}
