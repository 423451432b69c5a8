//! Runs flow-cache policies over a trace: the dataplane's own code, at any size and associativity.

mod any_sets;
pub mod offline;
pub mod offload;
pub mod report;
#[cfg(test)]
mod tests;
pub mod trace;

use std::path::Path;

pub use any_sets::AnySets;
use anyhow::Result;
use flowcache_cache::policy::{DynPolicy, Feature, Setup};
use flowcache_cache::{Access, Counts, Sets, Shape, WAYS};

use offline::popularity;
use report::Row;

/// One policy at one shape.
pub struct Simulation {
    policy: Box<dyn DynPolicy>,
    storage: Storage,
}

enum Storage {
    Dataplane(Sets),
    Any(AnySets),
}

impl Simulation {
    pub fn new(policy: &str, setup: &Setup, popularity: popularity::Settings) -> Result<Self> {
        let storage = match setup.shape {
            Shape { sets, ways: WAYS } => Storage::Dataplane(Sets::new(sets)),
            shape => Storage::Any(AnySets::new(shape)),
        };
        Ok(Self { policy: offline::build(policy, setup, popularity)?, storage })
    }

    pub fn run(&mut self, accesses: &[Access]) -> Counts {
        match &mut self.storage {
            Storage::Dataplane(sets) => self.policy.run_burst(sets, accesses, Counts::default()).0,
            Storage::Any(sets) => self.policy.run_on_directory(sets, accesses),
        }
    }
}

/// Several policies and shapes, side by side on one trace.
pub struct Experiment<'a> {
    pub cases: Vec<(&'static str, Shape)>,
    pub features: &'a [Feature],
    pub popularity: popularity::Settings,
    /// Each seed is a run of its own, and their counts add up.
    pub seeds: Vec<u64>,
    /// Requests at the start of each run that are not counted.
    pub warmup: u64,
}

impl Experiment<'_> {
    pub fn run(&self, path: &Path) -> Result<Vec<Row>> {
        let mut totals = vec![Counts::default(); self.cases.len()];
        let (mut compulsory, mut derived) = (0, false);
        for &seed in &self.seeds {
            derived |= self.run_once(path, seed, &mut totals, &mut compulsory)?;
        }
        let rows = self.cases.iter().zip(totals);
        let mut rows: Vec<_> =
            rows.map(|((policy, shape), all)| Row { derived, ..Row::new(policy, *shape, all, compulsory) }).collect();
        report::add_gaps(&mut rows);
        Ok(rows)
    }

    /// Streams the trace, so that memory follows its flows and not its packets. Returns whether it is derived.
    fn run_once(&self, path: &Path, seed: u64, totals: &mut [Counts], compulsory: &mut u64) -> Result<bool> {
        let Self { features, popularity, .. } = *self;
        let start = |&(policy, shape)| Simulation::new(policy, &Setup { shape, seed, features }, popularity);
        let mut simulations = self.cases.iter().map(start).collect::<Result<Vec<_>>>()?;
        let (mut seen, mut warmup) = (ahash::AHashSet::new(), self.warmup);
        trace::read(path, seed, u64::MAX, |accesses| {
            let (warming, counted) = trace::split_warmup(accesses, &mut warmup);
            seen.extend(warming.iter().map(|access| access.hash));
            *compulsory += counted.iter().filter(|access| seen.insert(access.hash)).count() as u64;
            for (simulation, total) in simulations.iter_mut().zip(&mut *totals) {
                simulation.run(warming);
                *total += simulation.run(counted);
            }
        })
    }
}
