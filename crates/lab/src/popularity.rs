//! The popularity paper's experiment: its three predictors on its synthetic trace, beside LRU and ARC.

use std::fmt::{self, Display, Formatter};

use anyhow::Result;
use fastrand::Rng;
use flowcache_cache::policy::Setup;
use flowcache_cache::{Access, Shape};
use flowcache_packet::KeyHasher;
use serde::Serialize;

use super::cache::Simulation;
use super::cache::offline::popularity::{Average, Epoch, Forecaster, Linear, Network, Predictor, Settings};
use super::cache::report::{percent, share};
use super::generate::popularity::{Catalogue, EPOCH, Request, Requests};

const POLICIES: [&str; 6] = ["fnn", "lr", "avg", "lru", "arc", "min"];
const SETTINGS: Settings = Settings { epoch: Some(EPOCH), ..Settings::DEFAULT };
const BATCH: u64 = 1 << 14;

pub struct Study {
    pub requests: u64,
    /// Of fully associative caches, as in the paper.
    pub entries: Vec<usize>,
    pub seed: u64,
}

#[derive(Serialize)]
pub struct Findings {
    requests: u64,
    errors: [Error; 3],
    hit_rates: Vec<HitRate>,
}

#[derive(Serialize)]
struct Error {
    predictor: &'static str,
    /// `None` if the trace is too short to tell.
    mse: Option<f64>,
    /// Without the first hundredth of each epoch.
    settled_mse: Option<f64>,
    /// From the paper's table 2.
    paper_mse: f64,
}

#[derive(Serialize)]
struct HitRate {
    policy: &'static str,
    entries: usize,
    hits: u64,
    hit_rate: f64,
}

impl Study {
    /// Tells `progress` of each batch of requests that is done. Fails only for an impossible size.
    pub fn run(&self, progress: impl Fn(u64)) -> Result<Findings> {
        let hit_rates = self.hit_rates(progress)?;
        let errors = [
            self.error::<Network>("fnn", 0.088),
            self.error::<Linear>("lr", 0.103),
            self.error::<Average>("avg", 0.513),
        ];
        Ok(Findings { requests: self.requests, errors, hit_rates })
    }

    fn accesses(&self) -> impl Iterator<Item = Access> {
        let mut requests = Requests::new(Catalogue::PAPER, Rng::with_seed(self.seed));
        let hasher = KeyHasher::new(self.seed);
        (0..self.requests).map(move |_| {
            let Request { time, content } = requests.draw();
            Access { hash: hasher.hash_pair(content.into(), 0), time, ..Access::default() }
        })
    }

    fn error<P: Predictor>(&self, predictor: &'static str, paper_mse: f64) -> Error {
        let mut forecaster = Forecaster::<P>::new(Epoch::Time(EPOCH), SETTINGS.old_epochs, self.seed);
        self.accesses().for_each(|access| forecaster.observe(access.hash, access.time));
        let errors = forecaster.errors;
        Error { predictor, mse: errors.all.get(), settled_mse: errors.settled.get(), paper_mse }
    }

    fn hit_rates(&self, progress: impl Fn(u64)) -> Result<Vec<HitRate>> {
        let mut cases = Vec::new();
        for (&entries, policy) in self.entries.iter().flat_map(|entries| POLICIES.map(|policy| (entries, policy))) {
            let shape = Shape::new(entries, entries.max(1))?;
            let setup = Setup { shape, seed: self.seed, features: &[] };
            let rate = HitRate { policy, entries, hits: 0, hit_rate: 0.0 };
            cases.push((Simulation::new(policy, &setup, SETTINGS)?, rate));
        }
        let mut accesses = self.accesses();
        for _ in 0..self.requests.div_ceil(BATCH) {
            let batch: Vec<_> = accesses.by_ref().take(BATCH as usize).collect();
            cases.iter_mut().for_each(|(simulation, rate)| rate.hits += simulation.run(&batch).hits);
            progress(batch.len() as u64);
        }
        Ok(cases.into_iter().map(|(_, rate)| HitRate { hit_rate: share(rate.hits, self.requests), ..rate }).collect())
    }
}

impl Display for Findings {
    fn fmt(&self, out: &mut Formatter) -> fmt::Result {
        writeln!(out, "{} requests of the popularity paper's synthetic trace\n", self.requests)?;
        writeln!(out, "{:<10}{:>9}{:>9}  without the first 1% of each epoch", "MSE", "paper", "here")?;
        for Error { predictor, mse, settled_mse, paper_mse } in &self.errors {
            let [all, settled] = [mse, settled_mse].map(|mse| mse.map_or("-".into(), |mse| format!("{mse:.3}")));
            writeln!(out, "{predictor:<10}{paper_mse:>9.3}{all:>9}  {settled}")?;
        }
        if self.errors.iter().any(|error| error.mse.is_none()) {
            writeln!(out, "Errors count from the fifth epoch, which ends after about a million requests.")?;
        }
        writeln!(out, "\nHit rates\n{:<10}{}", "entries", POLICIES.map(|policy| format!("{policy:>9}")).concat())?;
        for rates in self.hit_rates.chunks(POLICIES.len()) {
            let cells: String = rates.iter().map(|rate| format!("{:>9}", percent(rate.hit_rate, 2))).collect();
            writeln!(out, "{:<10}{cells}", rates[0].entries)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_errors_of_regression_and_the_average_are_near_the_papers() {
        let study = Study { requests: 1_450_000, entries: Vec::new(), seed: 2 };
        for error in [study.error::<Linear>("lr", 0.103), study.error::<Average>("avg", 0.513)] {
            let mse = error.settled_mse.unwrap();
            assert!((mse / error.paper_mse - 1.0).abs() < 0.15, "{}: {mse}", error.predictor);
        }
    }
}
