//! Changes to sets as text, which means the same to a later ruleset or a later run.

use std::collections::BTreeMap;

use flowcache_packet::Nanos;

use super::commands::{SetChange, Written};
use crate::context::{Context, Environment, Files};
use crate::ruleset::Ruleset;
use crate::set::{AllOptions, Elements, NamedSet, Overlay, Set, SetState, overlaid};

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
            excluded.add(&change.excluded, None);
            added.add(&change.added, Some(change.time.unwrap_or(0)));
        }
        let now = changes.iter().filter_map(|change| change.time).fold(environment.context.now, Nanos::max);
        let joins = set.merges && added.state.is_none() && set.key.iter().all(|part| part.is_numeric());
        let (mut additions, mut exclusions) = (added.fitting.elements(joins), excluded.fitting.elements(joins));
        if prunes {
            exclusions = set.written.common(&exclusions);
        }
        if let Some(state) = &added.state {
            additions = additions.filter(|action| state.element(action).is_some_and(|it| now < it.found().deadline()));
        }
        let mut contents = overlaid(&set.written, &exclusions, &additions);
        if let Some(state) = &mut added.state {
            state.defaults = set.defaults.clone();
            contents = contents.and_then(|contents| Set::with_state(&contents.elements(false), state, false));
        }
        let contents = contents.map_err(|problem| problem.message)?;
        if let Some((element, why)) = added.unfit.values().next() {
            applied.warnings.push(format!(
                "{} of the elements that `ctl set` added to set '{name}' are not in force, such as `{element}`: {why}. \
                 They are kept until the rules fit them again, or until `ctl set flush '{name}'`",
                added.unfit.len()
            ));
        }
        let mut sum = set.addition(&additions, added.state.as_ref(), &self.ports, environment.context, now);
        if added.unfit.values().any(|(element, _)| element.contains(" expires ")) {
            sum.time = Some(now);
        }
        sum.added.splice(..0, added.unfit.into_values().map(|(element, _)| element));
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
    /// If the set has one, the elements are entered in this.
    state: Option<SetState>,
    /// By key, each that the set cannot hold and why, as when the chain that it jumps to has gone.
    unfit: BTreeMap<&'a str, (String, String)>,
}

impl<'a> Sum<'a> {
    fn new(set: &'a NamedSet, environment: Environment<'a>) -> Self {
        let mut state = set.written.state.as_deref().cloned();
        // A record has the timeout of each element that had one.
        state.iter_mut().for_each(|state| state.defaults.timeout = 0);
        Self { set, environment, state, fitting: Overlay::default(), unfit: BTreeMap::new() }
    }

    /// Without the `time` at which they were added, they are only keys.
    fn add(&mut self, elements: &'a [String], time: Option<Nanos>) {
        for batch in elements.chunks(BATCH) {
            match (self.parse(batch, time.is_none()), batch) {
                (Ok((mut parsed, options)), _) => {
                    if let Some((state, time)) = self.state.as_mut().zip(time) {
                        state.enter(&mut parsed, &options, time);
                    }
                    self.fitting.add(&parsed);
                    self.forget_unfit(batch);
                }
                (Err(why), [element]) => _ = self.unfit.insert(key_of(element), (element.clone(), why)),
                (Err(_), _) => batch.chunks(1).for_each(|one| self.add(one, time)),
            }
        }
    }

    fn remove(&mut self, keys: &[String]) {
        self.forget_unfit(keys);
        for batch in keys.chunks(BATCH) {
            match self.parse(batch, true) {
                Ok((parsed, _)) => self.fitting.remove(&parsed),
                Err(_) if batch.len() > 1 => batch.chunks(1).for_each(|one| self.remove(one)),
                Err(_) => {}
            }
        }
    }

    fn forget_unfit(&mut self, elements: &[String]) {
        elements.iter().for_each(|element| _ = self.unfit.remove(key_of(element)));
    }

    fn parse(&self, elements: &[String], are_keys: bool) -> Result<(Elements, AllOptions), String> {
        let written = Written { source: String::new(), text: elements.join("\n") };
        let parsed = self.set.read(written, are_keys, self.environment);
        parsed.map_err(|error| error.to_string())?.1.map_err(|problem| problem.message)
    }
}

fn key_of(element: &str) -> &str {
    let ends = [" : ", " timeout ", " counter ", " limit ", " quota ", " ct count "].map(|word| element.find(word));
    &element[..ends.into_iter().flatten().min().unwrap_or(element.len())]
}
