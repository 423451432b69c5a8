//! Popularity caching: keep the flows that are predicted to take the largest share of this epoch's requests.
//!
//! `fnn`, `lr` and `avg` differ only in their predictor. All three remember every flow of the last few epochs and
//! allocate as they go, so they run only in the lab.

mod forecaster;
mod heap;
mod history;
mod linear;
mod network;
#[cfg(test)]
mod tests;

use fastrand::Rng;
use flowcache_cache::Access;
use flowcache_cache::policy::{Place, Policy, Setup, per_entry, per_set};
use flowcache_packet::Nanos;

pub use forecaster::{Average, Forecaster, Predictor};
use heap::Heaps;
pub use history::Epoch;
pub use linear::Linear;
pub use network::Network;

/// The default epoch, for each entry. Counting requests suits a trace of any rate and length.
const REQUESTS_PER_ENTRY: u64 = 16;

#[derive(Clone, Copy)]
pub struct Settings {
    /// Without it, an epoch is a number of requests that follows the cache's size.
    pub epoch: Option<Nanos>,
    /// Cached flows that are scored afresh at each request.
    pub rescore: usize,
    /// Earlier epochs that are trained on again.
    pub old_epochs: usize,
}

impl Settings {
    pub const DEFAULT: Self = Self { epoch: None, rescore: 2, old_epochs: 9 };
}

pub struct Popularity<P> {
    forecaster: Forecaster<P>,
    heaps: Heaps,
    hashes: Box<[u64]>,
    /// Each set's ways in use. They fill from the first.
    filled: Box<[usize]>,
    rescore: usize,
    random: Rng,
}

impl<P: Predictor> Popularity<P> {
    pub fn with_settings(setup: &Setup, Settings { epoch, rescore, old_epochs }: Settings) -> Self {
        let epoch = epoch.map_or(Epoch::Requests(REQUESTS_PER_ENTRY * setup.shape.entries() as u64), Epoch::Time);
        Self {
            forecaster: Forecaster::new(epoch, old_epochs, setup.seed),
            heaps: Heaps::new(setup.shape),
            hashes: per_entry(setup),
            filled: per_set(setup),
            rescore,
            random: Rng::with_seed(!setup.seed),
        }
    }

    /// Counts the request, and returns its flow's score.
    fn request(&mut self, at: Place, access: &Access) -> f32 {
        self.forecaster.observe(access.hash, access.time);
        // Or a flow that was once popular, and is never asked for again, would stay for ever.
        let filled = self.filled[at.set];
        for _ in 0..self.rescore.min(filled) {
            let way = self.random.usize(..filled);
            self.heaps.set(at, way, self.forecaster.score(self.hashes[at.index(way)]));
        }
        self.forecaster.score(access.hash)
    }
}

impl<P: Predictor> Policy for Popularity<P> {
    fn new(setup: &Setup) -> Self {
        Self::with_settings(setup, Settings::DEFAULT)
    }

    fn hit(&mut self, at: Place, way: usize, access: &Access) {
        let score = self.request(at, access);
        self.heaps.set(at, way, score);
    }

    fn miss(&mut self, at: Place, access: &Access) -> Option<usize> {
        let score = self.request(at, access);
        let way = if self.filled[at.set] < at.ways {
            self.filled[at.set] += 1;
            self.filled[at.set] - 1
        } else {
            let (way, least) = self.heaps.least(at);
            (score > least).then_some(way)?
        };
        self.hashes[at.index(way)] = access.hash;
        self.heaps.set(at, way, score);
        Some(way)
    }
}
