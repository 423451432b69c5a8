//! Lists and changes one set, as `ctl set` does.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use flowcache_packet::Nanos;
use serde::{Deserialize, Serialize};

use crate::budget::{self, Budget};
use crate::context::{Context, Environment, Files};
use crate::diagnostic::{self, Sources};
use crate::index::Index;
use crate::link::tests_fragment_header;
use crate::parse::Parser;
use crate::rule::{Statement, Step};
use crate::ruleset::Ruleset;
use crate::set::{AllOptions, Elements, Moment, NamedSet, Set, SetState, lows};

pub enum Change {
    Add(Written),
    Delete(Written),
    Flush,
}

/// Elements as nftables writes them.
pub struct Written {
    /// What errors call the text.
    pub source: String,
    pub text: String,
}

/// What one command did to a set, or the sum of many: a line of the file beside the snapshot. Its fields take effect
/// in their order.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SetChange {
    /// Family, table and name.
    pub set: String,
    #[serde(rename = "type")]
    pub kind: String,
    /// Undoes all earlier changes to a set of this name.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub reset: bool,
    /// Keys that no longer count as added.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub deleted: Vec<String>,
    /// Keys of the rules' own that were deleted.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub excluded: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub added: Vec<String>,
    /// From when the `expires` of the added elements count, in nanoseconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<Nanos>,
}

impl SetChange {
    pub fn is_empty(&self) -> bool {
        self.deleted.is_empty() && self.excluded.is_empty() && self.added.is_empty()
    }
}

/// Elements, and the source that their places and problems refer to.
type Reading = (Sources, diagnostic::Result<(Elements, AllOptions)>);

impl NamedSet {
    pub(super) fn no_change(&self) -> SetChange {
        SetChange { set: self.name.clone(), kind: self.kind(), ..SetChange::default() }
    }

    /// The record of elements that were added. They have been entered in the `state`, if the set has one.
    pub(super) fn addition(
        &self,
        elements: &Elements,
        state: Option<&SetState>,
        ports: &[String],
        Context { labels, .. }: &Context,
        now: Nanos,
    ) -> SetChange {
        let added = match state {
            None => self.write_elements(elements, ports, labels),
            Some(state) => self.write_with_state(elements, state, (ports, labels), now, false),
        };
        let time = added.iter().any(|element| element.contains(" expires ")).then_some(now);
        SetChange { added, time, ..self.no_change() }
    }

    pub(super) fn read(&self, written: Written, are_keys: bool, environment: Environment) -> Result<Reading> {
        let sources = Sources::new(environment.context.memory);
        let file = sources.add(Path::new(&written.source), written.text.into_bytes());
        let file = file.map_err(|why| anyhow::anyhow!("{}: {why}", written.source))?;
        let elements = Parser::new(file, &sources, environment).changed_elements(self, are_keys);
        let elements = elements.and_then(|(elements, options)| {
            match options.iter().find(|(_, options)| options.statements.iter().any(Statement::decides)) {
                Some((span, _)) if !are_keys && self.written.state.is_none() => {
                    Err(span.error("the set was loaded without statements; declare this one in it, and reload"))
                }
                _ => Ok((elements, options)),
            }
        });
        Ok((sources, elements))
    }

    /// The new contents, and the elements that make the difference.
    fn edited(
        &self,
        written: Written,
        is_deletion: bool,
        environment: Environment,
        moment: Moment,
    ) -> Result<(Set, Elements)> {
        let (sources, elements) = self.read(written, is_deletion, environment)?;
        let edit = if is_deletion { Set::without } else { Set::with };
        let edited = elements.and_then(|(elements, options)| match self.contents().state.as_deref() {
            None => Ok((edit(self.contents(), &elements, self.merges)?, elements)),
            Some(state) if is_deletion => Ok((self.without_written(state, &elements, moment)?, elements)),
            Some(state) => self.with_written(state, (elements, &options), moment.now),
        });
        let (set, elements) = edited.map_err(|problem| sources.diagnose(&problem))?;
        if let Some(size) = self.size {
            // A reload can leave it over its size, and it may shrink from there.
            let most = size.max(self.len() as u64);
            ensure!(set.count(self.merges) as u64 <= most, "the set would outgrow its size of {size}");
        }
        Ok((set, elements))
    }
}

/// Whether `name` is all of a set's full name, or its last words.
fn is_called(full_name: &str, name: &str) -> bool {
    let mut words = full_name.split_whitespace().rev();
    let mut wanted = name.trim_start_matches('@').split_whitespace().rev().peekable();
    wanted.peek().is_some() && wanted.all(|word| words.next() == Some(word))
}

impl Ruleset {
    pub fn sets(&self) -> &[NamedSet] {
        &self.named_sets
    }

    /// The set's own name will do if no other table has one like it.
    pub fn set(&self, name: &str) -> Result<&NamedSet> {
        Ok(&self.named_sets[self.find_set(name)?])
    }

    /// What forgets the `changes` to a set that these rules no longer have, or no longer let change.
    pub fn reset_of_absent(&self, name: &str, changes: &[SetChange]) -> Option<SetChange> {
        let can_change = self.named_sets.iter().any(|set| is_called(&set.name, name) && set.why_read_only.is_none());
        let SetChange { set, kind, .. } =
            (!can_change).then(|| changes.iter().find(|it| is_called(&it.set, name)))??;
        Some(SetChange { set: set.clone(), kind: kind.clone(), reset: true, ..SetChange::default() })
    }

    fn find_set(&self, name: &str) -> Result<usize> {
        let is_meant = |&index: &usize| is_called(&self.named_sets[index].name, name);
        let names = |indexes: &[usize]| {
            indexes.iter().take(20).map(|&index| format!("'{}'", self.named_sets[index].name)).collect::<Vec<_>>()
        };
        let all: Vec<_> = (0..self.named_sets.len()).collect();
        match &all.iter().copied().filter(is_meant).collect::<Vec<_>>()[..] {
            [only] => Ok(*only),
            [] if all.is_empty() => bail!("the rules have no named set"),
            [] => bail!("there is no set `{name:.64}`; the rules have {}", names(&all).join(", ")),
            several => bail!("several sets are named `{name}`; write {}", names(several).join(" or ")),
        }
    }

    /// Each element, in a form that can be read back.
    pub fn list_set(&self, name: &str, labels: &[String], now: Nanos) -> Result<Vec<String>> {
        let set = self.set(name)?;
        ensure!(!set.is_linuxs, "only Linux uses this set: `nft list set {}` shows it", set.name);
        Ok(match set.contents().state.as_deref() {
            None => set.write_elements(&set.contents().elements(set.merges), &self.ports, labels),
            Some(state) => self.list_with_state(set, state, labels, now),
        })
    }

    /// Makes all of the change or, with an error, none of it. Returns it too, for [`Self::apply_changes`]. What packets
    /// have added under the keys that it deletes is gone at once, from these rules too.
    pub fn with_change(
        &self,
        name: &str,
        change: Change,
        context: &Context,
        files: &dyn Files,
    ) -> Result<(Self, SetChange)> {
        self.start_timeouts(context.now);
        let index = self.find_set(name)?;
        let named = &self.named_sets[index];
        if let Some(why_read_only) = &named.why_read_only {
            bail!("set '{}' cannot be changed: {why_read_only}", named.name);
        }
        let keys = |elements: &Elements| named.write_keys(elements, &self.ports, &context.labels);
        let (environment, moment) = (Environment { context, files }, self.moment(context.now));
        let (set, elements, record) = match change {
            Change::Add(written) => {
                let (set, elements) = named.edited(written, false, environment, moment)?;
                let record = named.addition(&elements, set.state.as_deref(), &self.ports, context, context.now);
                (set, Some(elements), record)
            }
            Change::Delete(written) => {
                let (set, elements) = named.edited(written, true, environment, moment)?;
                let (deleted, excluded) = (keys(&elements), keys(&named.written.common(&elements)));
                (set, Some(elements), SetChange { deleted, excluded, ..named.no_change() })
            }
            Change::Flush => {
                let excluded = keys(&named.written.elements(false));
                (named.written.emptied(), None, SetChange { reset: true, excluded, ..named.no_change() })
            }
        };
        let mut changed = self.clone();
        changed.replace_set(index, Some(set));
        let budget = Budget::new(self.memory_limit);
        let [before, grown] =
            [self, &changed].map(|rules| rules.named_sets.iter().map(NamedSet::growth).sum::<usize>());
        ensure!(grown <= before || budget.take(self.memory_used + grown * budget::VALUE).is_some(), budget.refusal());
        ensure!(
            changed.fragment_tests(named.id) <= self.fragment_tests(named.id),
            "flowcache reassembles datagrams before any rule, so this element would never see a fragment"
        );
        // An added element hides one of the same key, which must stay until the workers have the new rules.
        match elements {
            None => named.flush_added(),
            Some(keys) if !record.deleted.is_empty() => keys.iter().for_each(|(key, _)| named.delete_added(&lows(key))),
            Some(_) => {}
        }
        Ok((changed, record))
    }

    /// `None` brings back the file's. An index holds copies of small sets, so those that look in this one are built
    /// again.
    pub(super) fn replace_set(&mut self, index: usize, set: Option<Set>) {
        let named = &mut self.named_sets[index];
        named.changed = set;
        self.sets[named.id] = named.contents().clone();
        for chain in self.chains.iter_mut().filter(|chain| chain.rules.iter().any(|rule| uses(rule, named.id))) {
            chain.index = Index::new(&chain.rules, &self.sets, &Budget::new(self.memory_limit)).map(Arc::new);
        }
    }

    /// How many of the rules that use a set look for fragments.
    fn fragment_tests(&self, set: usize) -> usize {
        let rules = self.chains.iter().flat_map(|chain| chain.rules.iter()).filter(|rule| uses(rule, set));
        rules.filter(|rule| tests_fragment_header(rule, &self.sets)).count()
    }
}

fn uses(rule: &[Step], set: usize) -> bool {
    rule.iter().any(|step| step.set() == Some(set as u32))
}
