//! The quotas and the `ct count` statements that belong to no set.

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;

use super::usage::statements;
use crate::diagnostic::Sources;
use crate::parse::parsed::{self, Object as Kind, Parsed, push};
use crate::parse::without_comments;
use crate::rule::{AccountKey, ConnectionCounts, Expression, Field, Stateful, Step, Test, stable_id};
use crate::set::Set;
use crate::shared::{Object, Shared};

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
