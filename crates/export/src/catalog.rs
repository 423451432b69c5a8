//! Numbers for rules that outlast reloads, so that a flow's record can name a rule that is gone.
//!
//! A rule is forgotten in two steps. Once no ruleset has it, it is *retired*, so that no flow takes its number anew.
//! It is removed when no flow holds that number and no record on its way to an export does.

use std::collections::hash_map::{Entry, HashMap};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};

use ahash::HashSet;
use flowcache_base::locks::lock;
use flowcache_base::text::printable;
use flowcache_rules::{RuleInfo, Ruleset};
use serde::Serialize;

/// So many rules that are gone are kept anyway, besides as many as are in force.
const SPARE: usize = 4096;

/// A rule as records and summaries show it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct RuleName {
    pub file: String,
    pub line: u32,
    pub table: String,
    pub chain: String,
    pub text: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub comment: Option<String>,
}

impl RuleName {
    pub fn of(rule: &RuleInfo) -> Self {
        let RuleInfo { file, line, table, chain, text, comment, .. } = rule.clone();
        Self { file, line, table, chain, text, comment }
    }

    /// File and line, for a terminal.
    pub fn place(&self) -> String {
        format!("{}:{}", printable(&self.file), self.line)
    }
}

#[derive(Clone, Default)]
pub struct Catalog(Arc<Shared>);

#[derive(Default)]
struct Shared {
    /// Locked for one rule at a time where that can be, as the export thread needs it.
    names: Mutex<HashMap<u32, Arc<RuleName>>>,
    numbering: Mutex<Numbering>,
    removals: AtomicU64,
}

#[derive(Default)]
struct Numbering {
    /// Of the rules that are not retired.
    numbers: HashMap<Arc<RuleName>, u32>,
    next: u32,
    /// What `enter` has returned. A ruleset that is still in use, or may come back, holds its list.
    rulesets: Vec<Weak<[u32]>>,
}

impl Catalog {
    /// The number of each of the ruleset's rules.
    pub fn enter(&self, ruleset: &Ruleset) -> Arc<[u32]> {
        let Numbering { numbers, next, rulesets } = &mut *lock(&self.0.numbering);
        let add = |name: &Arc<RuleName>, next: &mut u32| loop {
            // Numbers come round again, and a flow cannot hold the highest.
            let number = std::mem::replace(next, (*next + 1) % u32::MAX);
            if let Entry::Vacant(free) = lock(&self.0.names).entry(number) {
                free.insert(name.clone());
                break number;
            }
        };
        let number = |rule| *numbers.entry(Arc::new(RuleName::of(rule))).or_insert_with_key(|name| add(name, next));
        let entered: Arc<[u32]> = ruleset.rules().iter().map(number).collect();
        rulesets.retain(|numbers| numbers.strong_count() > 0);
        rulesets.push(Arc::downgrade(&entered));
        entered
    }

    /// The rule stays in the catalog for as long as the result is held.
    pub fn name(&self, number: u32) -> Option<Arc<RuleName>> {
        lock(&self.0.names).get(&number).cloned()
    }

    /// Retires the rules that are gone, if they are many. It then returns the numbers of all the retired rules.
    pub fn retire(&self) -> Option<HashSet<u32>> {
        let Numbering { numbers, rulesets, .. } = &mut *lock(&self.0.numbering);
        let rulesets: Vec<_> = rulesets.iter().filter_map(Weak::upgrade).collect();
        if numbers.len() <= 2 * rulesets.iter().map(|numbers| numbers.len()).sum::<usize>() + SPARE {
            return None;
        }
        let in_use: HashSet<u32> = rulesets.iter().flat_map(|numbers| numbers.iter().copied()).collect();
        numbers.retain(|_, number| in_use.contains(number));
        let all: Vec<u32> = lock(&self.0.names).keys().copied().collect();
        Some(all.into_iter().filter(|number| !in_use.contains(number)).collect())
    }

    /// Removes these retired rules, but for those whose names are held.
    pub fn remove(&self, unused: &HashSet<u32>) {
        for &number in unused {
            if let Entry::Occupied(entry) = lock(&self.0.names).entry(number)
                && Arc::strong_count(entry.get()) == 1
            {
                entry.remove();
            }
        }
        self.0.removals.fetch_add(1, Ordering::Relaxed);
    }

    /// It changes when rules are removed, which tells whoever keeps words for them to start afresh.
    #[inline]
    pub fn removals(&self) -> u64 {
        self.0.removals.load(Ordering::Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RULES: usize = 1000;

    fn version(number: usize) -> Ruleset {
        let rules = format!("accept comment \"{number}\"\n").repeat(RULES);
        let text = format!("table ip t {{ chain c {{ type filter hook forward priority 0\n{rules}}}\n}}");
        flowcache_rules::compile_text(&text, &Default::default()).unwrap()
    }

    #[test]
    fn it_keeps_what_is_in_use_and_little_else() {
        let catalog = Catalog::default();
        lock(&catalog.0.numbering).next = u32::MAX - 3 * RULES as u32;
        let fallback = catalog.enter(&version(0));
        let [in_flow, in_queue] = [1, 2].map(|number| catalog.enter(&version(number))[0]);
        let _queued = catalog.name(in_queue);
        for number in 3..30 {
            let current = catalog.enter(&version(number));
            if let Some(mut unused) = catalog.retire() {
                unused.remove(&in_flow);
                catalog.remove(&unused);
            }
            assert!(lock(&catalog.0.names).len() < SPARE + 5 * RULES && !current.contains(&u32::MAX));
            for (held, comment) in [(fallback[0], 0), (in_flow, 1), (in_queue, 2), (current[0], number)] {
                assert_eq!(catalog.name(held).unwrap().comment, Some(comment.to_string()));
            }
        }
        assert_eq!(catalog.enter(&version(0)), fallback);
    }
}
