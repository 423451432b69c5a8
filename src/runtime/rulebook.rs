//! The rules in force, and what they have counted.
//!
//! Each worker swaps in its new judge between two bursts, and gives the old one back to be counted
//! and freed. So no packet waits, and none sees a mixture of two rulesets.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use ahash::HashSet;
use anyhow::Result;
use flowcache_base::locks::lock;
use flowcache_engine::Rules;
use flowcache_export::catalog::{Catalog, RuleName};
use flowcache_export::summary::{CounterHits, Firewall, RuleHits};
use flowcache_io::Port;
use flowcache_rules::{Context, Evaluator, Generation, Hits, Ruleset};

use super::editor::Editor;
use super::errand::Errand;
use super::floor::Floor;
use super::rule_files::{check_filters, load_rules};
use super::worker::Worker;

/// A compiled ruleset, and the file that it came from.
#[derive(Clone)]
pub(super) struct Edition {
    pub path: PathBuf,
    pub ruleset: Arc<Ruleset>,
    /// Its rules' numbers in the catalog.
    pub numbers: Arc<[u32]>,
}

impl Edition {
    pub fn new(path: PathBuf, ruleset: Ruleset, catalog: &Catalog) -> Self {
        Self { path, numbers: catalog.enter(&ruleset), ruleset: Arc::new(ruleset) }
    }

    fn copy(&self, generation: &Generation, workers: usize) -> Box<Rules> {
        Box::new(Rules { evaluator: Evaluator::new(generation.clone(), workers), numbers: self.numbers.clone() })
    }
}

pub struct Rulebook {
    /// Has a lock of its own, so that compiling holds up nobody who only reads figures.
    pub(super) editor: Arc<Mutex<Editor>>,
    pub(super) edition: Edition,
    pub(super) rollback_at: Option<Instant>,
    pub(super) reloads: u64,
    pub(super) reloads_failed: u64,
    catalog: Catalog,
    /// That of the workers' newest evaluators.
    generation: Generation,
    /// Each of those judges' counts, as last read. They stand in once a worker has stopped, so that no count ever falls.
    workers: Vec<Tallies>,
    retired: Tallies,
}

/// By catalog number.
#[derive(Default)]
struct Tallies {
    hits: HashMap<u32, Hits>,
    counters: HashMap<(Option<String>, u32), Hits>,
    logs_suppressed: u64,
}

impl Tallies {
    fn add(&mut self, ruleset: &Ruleset, numbers: &[u32], hits: &[Hits], counters: &[Hits]) {
        for (&number, hits) in numbers.iter().zip(hits).filter(|(_, hits)| hits.packets > 0) {
            self.hits.entry(number).or_default().add(hits.packets, hits.bytes);
        }
        for (counter, hits) in ruleset.counters().iter().zip(counters).filter(|(_, hits)| hits.packets > 0) {
            let key = (counter.name.clone(), numbers[counter.rule.0 as usize]);
            self.counters.entry(key).or_default().add(hits.packets, hits.bytes);
        }
    }
}

impl Rulebook {
    pub fn open(path: &Path, context: Context, catalog: Catalog) -> Result<Self> {
        let ruleset = load_rules(path, &context)?;
        if !context.replay {
            check_filters(&ruleset, path)?;
        }
        let edition = Edition::new(path.into(), ruleset, &catalog);
        Ok(Self {
            editor: Arc::new(Editor::new(context).into()),
            generation: Generation::new(edition.ruleset.clone(), None),
            edition,
            rollback_at: None,
            reloads: 0,
            reloads_failed: 0,
            catalog,
            workers: Vec::new(),
            retired: Tallies::default(),
        })
    }

    pub fn ruleset(&self) -> &Ruleset {
        &self.edition.ruleset
    }

    /// Replaces the rules by a changed copy, before any worker has them.
    pub(super) fn start_with(&mut self, ruleset: Ruleset) {
        self.edition.ruleset = Arc::new(ruleset);
        self.generation = Generation::new(self.edition.ruleset.clone(), None);
    }

    /// The first rules of the next of `workers`.
    pub(super) fn enrol(&mut self, workers: usize) -> Box<Rules> {
        self.workers.push(Tallies::default());
        self.edition.copy(&self.generation, workers)
    }

    /// Returns once every worker judges by `edition`.
    pub(super) fn install(&mut self, floor: &Floor, edition: Edition) -> Result<()> {
        self.generation = Generation::new(edition.ruleset.clone(), Some(&self.generation));
        // All are built first, so that the workers change over together.
        let swaps: Vec<_> =
            self.workers.iter().map(|_| Swap(edition.copy(&self.generation, floor.workers()))).collect();
        let has_new_rules = !Arc::ptr_eq(&edition.numbers, &self.edition.numbers);
        self.edition = edition;
        let swapped: Vec<_> = swaps.into_iter().enumerate().map(|(worker, swap)| floor.send(worker, swap)).collect();
        let settle = |(worker, old): (usize, Result<Swap>)| {
            self.retire(&old?.0);
            self.workers[worker] = Tallies::default();
            Ok(())
        };
        let settled = swapped.into_iter().enumerate().map(settle).fold(Ok(()), Result::and);
        if has_new_rules {
            self.forget_renamed_counters();
        }
        settled
    }

    /// A variable can change the counter of a rule that keeps its text, and so its number.
    fn forget_renamed_counters(&mut self) {
        let Edition { ruleset, numbers, .. } = &self.edition;
        let named = ruleset.counters().iter().filter(|counter| counter.name.is_some());
        let named: HashSet<_> = named.map(|counter| (&counter.name, numbers[counter.rule.0 as usize])).collect();
        let in_force: HashSet<_> = numbers.iter().collect();
        let is_renamed = |name: &Option<String>, number| {
            name.is_some() && in_force.contains(&number) && !named.contains(&(name, number))
        };
        self.retired.counters.retain(|(name, number), _| !is_renamed(name, *number));
    }

    /// Drops the counts of rules that the catalog has retired.
    pub(super) fn forget_hits(&mut self, retired: &HashSet<u32>) {
        self.retired.hits.retain(|number, _| !retired.contains(number));
        self.retired.counters.retain(|(_, number), _| !retired.contains(number));
    }

    /// Adds up what a judge has counted.
    pub(super) fn retire(&mut self, Rules { evaluator, numbers }: &Rules) {
        self.retired.add(evaluator.ruleset(), numbers, &evaluator.hits(), &evaluator.counters());
        self.retired.logs_suppressed += evaluator.logs_suppressed();
    }

    /// The rules now in force, with their hits so far.
    pub(super) fn live_report(&mut self, floor: &Floor) -> Firewall {
        let Edition { ruleset, numbers, .. } = &self.edition;
        for (worker, tallies) in self.workers.iter_mut().enumerate() {
            let reading = Reading { totals: vec![Hits::default(); ruleset.tallies()], steps: 0, logs_suppressed: 0 };
            if let Ok(Reading { totals, logs_suppressed, .. }) = floor.send(worker, reading) {
                *tallies = Tallies { logs_suppressed, ..Tallies::default() };
                tallies.add(ruleset, numbers, &totals, &ruleset.counters_in(&totals));
            }
        }
        self.report(&self.workers.iter().chain([&self.retired]).collect::<Vec<_>>())
    }

    /// The same, once the last judges have retired.
    pub(super) fn final_report(&self) -> Firewall {
        self.report(&[&self.retired])
    }

    fn report(&self, parts: &[&Tallies]) -> Firewall {
        let Edition { ruleset, numbers, .. } = &self.edition;
        let rules = ruleset.rules();
        let rule_hits = |(rule, number): (&flowcache_rules::RuleInfo, _)| {
            let Hits { packets, bytes } = sum(parts.iter().filter_map(|part| part.hits.get(number)));
            RuleHits { name: RuleName::of(rule), policy: rule.is_policy, packets, bytes }
        };
        let counter_hits = |counter: &flowcache_rules::CounterInfo| {
            let rule = counter.rule.0 as usize;
            let key = (counter.name.clone(), numbers[rule]);
            let Hits { packets, bytes } = sum(parts.iter().filter_map(|part| part.counters.get(&key)));
            CounterHits { name: key.0, file: rules[rule].file.clone(), line: rules[rule].line, packets, bytes }
        };
        Firewall {
            rules: rules.iter().zip(numbers.iter()).map(rule_hits).collect(),
            counters: ruleset.counters().iter().map(counter_hits).collect(),
            reloads: self.reloads,
            reloads_failed: self.reloads_failed,
            logs_suppressed: parts.iter().map(|part| part.logs_suppressed).sum(),
            ..Firewall::default()
        }
    }
}

fn sum<'a>(parts: impl Iterator<Item = &'a Hits>) -> Hits {
    let mut sum = Hits::default();
    parts.for_each(|hits| sum.add(hits.packets, hits.bytes));
    sum
}

impl Floor {
    /// Empty for a monitor.
    pub(super) fn catalog(&self) -> Catalog {
        self.rulebook.as_ref().map(|rulebook| lock(rulebook).catalog.clone()).unwrap_or_default()
    }

    /// The file of the rules in force, and the seconds until they are rolled back.
    pub(super) fn rules_status(&self) -> (Option<String>, Option<f64>) {
        let Some(rulebook) = self.rulebook.as_ref().map(lock) else { return (None, None) };
        let left = rulebook.rollback_at.map(|due| due.saturating_duration_since(Instant::now()).as_secs_f64());
        (Some(rulebook.edition.path.display().to_string()), left)
    }
}

/// Takes new rules to a worker, and brings its old ones back.
struct Swap(Box<Rules>);

impl Errand for Swap {
    fn step(&mut self, worker: &mut Worker, _: &dyn Port) -> bool {
        worker.engine.swap_rules(&mut self.0);
        true
    }
}

/// Sent under the rulebook's lock, so the judge stays the same from step to step.
struct Reading {
    totals: Vec<Hits>,
    steps: usize,
    logs_suppressed: u64,
}

impl Errand for Reading {
    fn step(&mut self, worker: &mut Worker, _: &dyn Port) -> bool {
        let Some(firewall) = worker.engine.firewall() else { return true };
        self.steps += 1;
        self.logs_suppressed = firewall.rules.evaluator.logs_suppressed();
        firewall.rules.evaluator.add_tallies(self.steps - 1, &mut self.totals)
    }
}
