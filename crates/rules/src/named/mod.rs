//! Named sets and maps, which can be listed and changed once their ruleset is compiled.
//!
//! A change makes a new ruleset, which shares with the old one all but the set itself and the
//! indexes of the chains that look in it. Rate limits are shared too, so they run on.

mod changes;
mod overlay;
mod set_change;
#[cfg(test)]
mod tests;

pub use set_change::SetChange;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};

use super::budget::{self, Budget};
use super::diagnostic::{self, Sources};
use super::draft::{self, Draft, Object};
use super::index::Index;
use super::program::Step;
use super::set::{Elements, Set};
use super::text::Type;
use super::{Context, Files, Ruleset, fragments};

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

#[derive(Clone)]
pub struct NamedSet {
    /// Family, table and name, such as `inet filter blocked`.
    pub name: String,
    id: usize,
    pub(super) shape: Shape,
    /// The chains that its verdicts lead to. Only these jumps were checked for loops and depth.
    pub(super) targets: Vec<(String, u32)>,
    /// Why it cannot be changed.
    obstacle: Option<String>,
    /// As its file has it, and as it has been changed since.
    written: Set,
    changed: Option<Set>,
}

/// What a set's declaration says of its elements.
#[derive(Clone, PartialEq)]
pub(super) struct Shape {
    pub key: Vec<Type>,
    pub is_map: bool,
    pub has_intervals: bool,
    pub merges: bool,
    pub size: Option<u64>,
}

impl NamedSet {
    /// By name. `targets` has, for each set, the chains that it leads to.
    pub(super) fn all_of(draft: &Draft, sets: &[Set], targets: &[Vec<u32>]) -> Vec<Self> {
        let mut all = Vec::new();
        for table in draft.tables.iter().filter(|table| !table.is_deleted) {
            for ((_, name), found) in table.names.iter().filter(|((object, _), _)| *object == Object::Set) {
                let id = found.id as usize;
                let set @ &draft::Set { ref key, is_map, has_intervals, merges, size, .. } = &draft.sets[id];
                let target = |&chain: &u32| (draft.chains[chain as usize].name.into(), chain);
                all.push(Self {
                    name: format!("{} {} {name}", table.family.name(), table.name),
                    id,
                    shape: Shape { key: key.clone(), is_map, has_intervals, merges, size },
                    targets: targets[id].iter().map(target).collect(),
                    obstacle: obstacle(set),
                    written: sets[id].clone(),
                    changed: None,
                });
            }
        }
        all.sort_by(|one, other| one.name.cmp(&other.name));
        all
    }

    /// As in its `type`.
    pub fn kind(&self) -> String {
        let key: Vec<_> = self.shape.key.iter().map(|part| part.name()).collect();
        key.join(" . ") + if self.shape.is_map { " : verdict" } else { "" }
    }

    pub fn len(&self) -> usize {
        self.contents().count(self.shape.merges)
    }

    pub fn is_changed(&self) -> bool {
        self.changed.is_some()
    }

    /// How many more values it holds than its file gave it.
    fn growth(&self) -> usize {
        self.contents().len().saturating_sub(self.written.len()) * self.shape.key.len()
    }

    fn contents(&self) -> &Set {
        self.changed.as_ref().unwrap_or(&self.written)
    }

    /// Whether its file gives it the same keys as that of `other` did.
    pub fn is_written_as(&self, other: &Self) -> bool {
        self.written.elements(false).bounds == other.written.elements(false).bounds
    }

    fn no_change(&self) -> SetChange {
        SetChange { set: self.name.clone(), kind: self.kind(), ..SetChange::default() }
    }

    /// The elements, and the source that their places and problems refer to.
    fn read(
        &self,
        written: Written,
        are_keys: bool,
        context: &Context,
        files: &dyn Files,
    ) -> Result<(Sources, diagnostic::Result<Elements>)> {
        let sources = Sources::new(Budget::new(context.memory.unwrap_or(budget::DEFAULT_MEMORY)));
        let file = sources.add(Path::new(&written.source), written.text.into_bytes());
        let file = file.map_err(|why| anyhow::anyhow!("{}: {why}", written.source))?;
        let elements = self.parse_elements(are_keys, file, &sources, context, files);
        Ok((sources, elements))
    }

    /// The new contents, and the elements that make the difference.
    fn edited(
        &self,
        written: Written,
        is_deletion: bool,
        context: &Context,
        files: &dyn Files,
    ) -> Result<(Set, Elements)> {
        let (sources, elements) = self.read(written, is_deletion, context, files)?;
        let edit = if is_deletion { Set::without } else { Set::with };
        let edited = elements.and_then(|elements| Ok((edit(self.contents(), &elements, self.shape.merges)?, elements)));
        let (set, elements) = edited.map_err(|problem| sources.diagnose(&problem))?;
        if let Some(size) = self.shape.size {
            // A reload can leave it over its size, and it may shrink from there.
            let most = size.max(self.len() as u64);
            ensure!(set.count(self.shape.merges) as u64 <= most, "the set would outgrow its size of {size}");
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

fn obstacle(set: &draft::Set) -> Option<String> {
    match &set.problem {
        Some(problem) => Some(problem.message.clone()),
        None if set.is_constant => Some("it has `flags constant`".into()),
        None => set.expiry.map(|_| "a set whose elements expire is not supported".into()),
    }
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
        let can_change = self.named_sets.iter().any(|set| is_called(&set.name, name) && set.obstacle.is_none());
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
    pub fn list_set(&self, name: &str, labels: &[String]) -> Result<Vec<String>> {
        let set = self.set(name)?;
        Ok(set.write_elements(&set.contents().elements(set.shape.merges), &self.ports, labels))
    }

    /// Makes all of the change or, with an error, none of it. Returns it too, for [`Self::apply_changes`].
    pub fn with_change(
        &self,
        name: &str,
        change: Change,
        context: &Context,
        files: &dyn Files,
    ) -> Result<(Self, SetChange)> {
        let index = self.find_set(name)?;
        let named = &self.named_sets[index];
        if let Some(obstacle) = &named.obstacle {
            bail!("set '{}' cannot be changed: {obstacle}", named.name);
        }
        let keys = |elements: &Elements| named.write_keys(elements, &self.ports, &context.labels);
        let (set, record) = match change {
            Change::Add(written) => {
                let (set, elements) = named.edited(written, false, context, files)?;
                let added = named.write_elements(&elements, &self.ports, &context.labels);
                (set, SetChange { added, ..named.no_change() })
            }
            Change::Delete(written) => {
                let (set, elements) = named.edited(written, true, context, files)?;
                let (deleted, excluded) = (keys(&elements), keys(&named.written.common(&elements)));
                (set, SetChange { deleted, excluded, ..named.no_change() })
            }
            Change::Flush => {
                let excluded = keys(&named.written.elements(false));
                (Set::default(), SetChange { reset: true, excluded, ..named.no_change() })
            }
        };
        let mut changed = self.clone();
        changed.replace_set(index, Some(set));
        let budget = Budget::new(self.memory.limit);
        let [before, grown] =
            [self, &changed].map(|rules| rules.named_sets.iter().map(NamedSet::growth).sum::<usize>());
        ensure!(grown <= before || budget.take(self.memory.used + grown * budget::VALUE).is_some(), budget.refusal());
        ensure!(
            changed.fragment_tests(named.id) <= self.fragment_tests(named.id),
            "flowcache reassembles datagrams before any rule, so this element would never see a fragment"
        );
        Ok((changed, record))
    }

    /// `None` brings back the file's. An index holds copies of small sets, so those that look in this one are built again.
    fn replace_set(&mut self, index: usize, set: Option<Set>) {
        let (named, program) = (&mut self.named_sets[index], &mut self.program);
        named.changed = set;
        program.sets[named.id] = named.contents().clone();
        for chain in program.chains.iter_mut().filter(|chain| chain.rules.iter().any(|rule| uses(rule, named.id))) {
            chain.index = Index::new(&chain.rules, &program.sets, &Budget::new(self.memory.limit)).map(Arc::new);
        }
    }

    /// How many of the rules that use a set look for fragments.
    fn fragment_tests(&self, set: usize) -> usize {
        let rules = self.program.chains.iter().flat_map(|chain| chain.rules.iter()).filter(|rule| uses(rule, set));
        let drafts = rules.map(|steps| draft::Rule { steps: steps.to_vec(), ..draft::Rule::default() });
        drafts.filter_map(|rule| fragments::sought_by(&rule, &self.program.sets)).count()
    }
}

fn uses(rule: &[Step], set: usize) -> bool {
    rule.iter().any(|step| step.set() == Some(set as u32))
}
