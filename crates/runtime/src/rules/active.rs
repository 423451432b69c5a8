//! The rules in force, and what they have counted.
//!
//! Each worker swaps in its new evaluator between two bursts, and gives the old one back to be counted
//! and freed. So no packet waits, and none sees a mixture of two rulesets.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use ahash::HashSet;
use flowcache_engine::{Accounts, Rules};
use flowcache_export::catalog::{Catalog, RuleName};
use flowcache_export::summary::{CounterHits, Firewall, RuleHits};
use flowcache_rules::{Evaluator, Generation, Hits, Ruleset};

use crate::worker::{Datapath, Workers};

/// A compiled ruleset, and the file that it came from.
#[derive(Clone)]
pub struct CompiledRules {
    pub path: PathBuf,
    pub ruleset: Arc<Ruleset>,
    /// Its rules' numbers in the catalog.
    pub numbers: Arc<[u32]>,
}

impl CompiledRules {
    pub fn new(path: PathBuf, ruleset: Ruleset, catalog: &Catalog) -> Self {
        Self { path, numbers: catalog.enter(&ruleset), ruleset: Arc::new(ruleset) }
    }

    fn copy(&self, generation: &Generation, workers: usize) -> Box<Rules> {
        Box::new(Rules { evaluator: Evaluator::new(generation.clone(), workers), numbers: self.numbers.clone() })
    }
}

pub struct ActiveRules {
    pub compiled: CompiledRules,
    pub rollback_at: Option<Instant>,
    pub reloads: u64,
    pub reloads_failed: u64,
    /// That of the workers' newest evaluators.
    generation: Generation,
    /// Each of those evaluators' counts, as last read. They stand in once a worker has stopped, so that no count ever falls.
    workers: Vec<Counts>,
    retired: Counts,
}

/// By catalog number.
#[derive(Default)]
struct Counts {
    hits: HashMap<u32, Hits>,
    counters: HashMap<(Option<String>, u32), Hits>,
    logs_suppressed: u64,
}

impl Counts {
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

impl ActiveRules {
    pub fn new(compiled: CompiledRules) -> Self {
        let (generation, workers) = (Generation::new(compiled.ruleset.clone(), None), Vec::new());
        Self {
            compiled,
            rollback_at: None,
            reloads: 0,
            reloads_failed: 0,
            generation,
            workers,
            retired: Counts::default(),
        }
    }

    /// The first rules of the next of `workers`.
    pub fn add_worker(&mut self, workers: usize) -> Box<Rules> {
        self.workers.push(Counts::default());
        self.compiled.copy(&self.generation, workers)
    }

    /// Returns once every worker that has not stopped filters by `compiled`.
    pub fn install(&mut self, workers: &Workers, compiled: CompiledRules) {
        self.generation = Generation::new(compiled.ruleset.clone(), Some(&self.generation));
        if compiled.ruleset.needs_accounts() {
            (0..workers.len()).for_each(|worker| _ = provide_accounts(workers, worker));
        }
        // All are built first, so that the workers change over together.
        let copies: Vec<_> = self.workers.iter().map(|_| compiled.copy(&self.generation, workers.len())).collect();
        let has_new_rules = !Arc::ptr_eq(&compiled.numbers, &self.compiled.numbers);
        self.compiled = compiled;
        let step = |rules: &mut Option<Box<Rules>>, Datapath { engine, stats, .. }: &mut Datapath| {
            engine.reload(rules, stats.clock.now())
        };
        let old: Vec<_> = thread::scope(|scope| {
            let send = |(worker, rules)| scope.spawn(move || workers.send(worker, Some(rules), step).ok().flatten());
            let senders: Vec<_> = copies.into_iter().enumerate().map(send).collect();
            senders.into_iter().map(|sender| sender.join().ok().flatten()).collect()
        });
        for (worker, old) in old.into_iter().enumerate() {
            let Some(old) = old else { continue };
            self.retire(&old);
            self.workers[worker] = Counts::default();
        }
        if has_new_rules {
            self.forget_renamed_counters();
        }
    }

    /// A variable can change the counter of a rule that keeps its text, and so its number.
    fn forget_renamed_counters(&mut self) {
        let CompiledRules { ruleset, numbers, .. } = &self.compiled;
        let named = ruleset.counters().iter().filter(|counter| counter.name.is_some());
        let named: HashSet<_> = named.map(|counter| (&counter.name, numbers[counter.rule.0 as usize])).collect();
        let in_force: HashSet<_> = numbers.iter().collect();
        let is_renamed = |name: &Option<String>, number| {
            name.is_some() && in_force.contains(&number) && !named.contains(&(name, number))
        };
        self.retired.counters.retain(|(name, number), _| !is_renamed(name, *number));
    }

    /// Drops the counts of rules that the catalog has retired.
    pub fn forget_hits(&mut self, retired: &HashSet<u32>) {
        self.retired.hits.retain(|number, _| !retired.contains(number));
        self.retired.counters.retain(|(_, number), _| !retired.contains(number));
    }

    /// Adds up what an evaluator has counted.
    fn retire(&mut self, Rules { evaluator, numbers }: &Rules) {
        self.retired.add(evaluator.ruleset(), numbers, &evaluator.hits(), &evaluator.counters());
        self.retired.logs_suppressed += evaluator.logs_suppressed();
    }

    /// The rules now in force, with their hits so far.
    pub fn live_report(&mut self, workers: &Workers) -> Firewall {
        let CompiledRules { ruleset, numbers, .. } = &self.compiled;
        for (worker, counts) in self.workers.iter_mut().enumerate() {
            // The rules cannot change between the steps, since `self` is borrowed.
            let reading = (vec![Hits::default(); ruleset.stat_count()], 0, 0);
            let read = workers.send(worker, reading, |(totals, steps, logs_suppressed), datapath| {
                let Some(firewall) = datapath.engine.firewall() else { return true };
                (*steps, *logs_suppressed) = (*steps + 1, firewall.rules.evaluator.logs_suppressed());
                firewall.rules.evaluator.add_stats(*steps - 1, totals)
            });
            if let Ok((totals, _, logs_suppressed)) = read {
                *counts = Counts { logs_suppressed, ..Counts::default() };
                counts.add(ruleset, numbers, &totals, &ruleset.counters_in(&totals));
            }
        }
        self.report(&self.workers.iter().chain([&self.retired]).collect::<Vec<_>>())
    }

    /// The same, from the `last` rules of workers that have ended.
    pub fn final_report(&mut self, last: impl Iterator<Item = Box<Rules>>) -> Firewall {
        last.for_each(|rules| self.retire(&rules));
        self.report(&[&self.retired])
    }

    fn report(&self, parts: &[&Counts]) -> Firewall {
        let CompiledRules { ruleset, numbers, .. } = &self.compiled;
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

/// A poll loop must not allocate them itself.
fn provide_accounts(workers: &Workers, worker: usize) -> anyhow::Result<()> {
    let flows = workers.send(worker, None, |flows, Datapath { engine, .. }| {
        *flows = (!engine.has_accounts()).then(|| engine.table().capacity());
        true
    })?;
    workers.send(worker, flows.map(Accounts::new), |accounts, datapath| {
        datapath.engine.adopt_accounts(accounts);
        true
    })?;
    Ok(())
}

fn sum<'a>(parts: impl Iterator<Item = &'a Hits>) -> Hits {
    let mut sum = Hits::default();
    parts.for_each(|hits| sum.add(hits.packets, hits.bytes));
    sum
}
