//! The flow cache: a small map from a flow's hash to its slot in the flow table.
//!
//! A flow's state has one copy, in the table. A hit spares the walk through the table's index, and the engine checks
//! the key at the slot, so a stale or colliding entry costs time and never a result. Each worker owns one cache.
//!
//! A hit is a tag match at the packet's turn in [`Cache::update`]. Hits therefore do not depend on how packets fall
//! into bursts, and the lab reproduces them exactly.

mod access;
pub mod policy;
mod sets;
mod settings;

pub use access::{Access, Detail};
pub use policy::names as policy_names;
pub use sets::{Directory, Sets, Shape, WAYS};
pub use settings::Settings;

use flowcache_base::cpu::Vectors;

use policy::{Driver, Setup, WeightTables, popularity};

/// What became of the packets that visited the cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub hits: u64,
    pub misses: u64,
    /// Those of the hits and misses for which the predictor did not run.
    pub stood_down: u64,
}

impl std::ops::AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.hits += other.hits;
        self.misses += other.misses;
        self.stood_down += other.stood_down;
    }
}

/// One worker's cache.
pub struct Cache {
    sets: Sets,
    policy: Box<dyn Driver>,
    detail: Detail,
    /// False after a long burst with no hit, when a probe would be wasted.
    is_worth_probing: bool,
    counts: Counts,
}

impl Cache {
    pub fn new(settings: &Settings, seed: u64) -> anyhow::Result<Self> {
        settings.validate()?;
        let shape = Shape::new(settings.entries, WAYS)?;
        let setup = Setup { shape, seed, features: settings.features(), popularity: popularity::Settings::DEFAULT };
        Ok(Self {
            sets: Sets::new(shape.sets),
            policy: (policy::find(&settings.policy)?.build)(&setup),
            detail: policy::find(&settings.policy)?.detail,
            is_worth_probing: true,
            counts: Counts::default(),
        })
    }

    pub fn detail(&self) -> Detail {
        self.detail
    }

    #[inline]
    pub fn is_worth_probing(&self) -> bool {
        self.detail != Detail::None && self.is_worth_probing
    }

    /// Where the flow with this hash probably lives; 0 if the cache does not know.
    #[inline(always)]
    pub fn probe(&self, hash: u64, vectors: Vectors) -> u32 {
        self.sets.probe(hash, vectors)
    }

    /// Counts a burst's hits and misses, in packet order, and lets the policy choose what stays.
    #[inline]
    pub fn update(&mut self, accesses: &[Access]) {
        let counts = self.policy.drive(&mut self.sets, accesses);
        self.is_worth_probing = counts.hits > 0 || counts.misses < 16;
        self.counts += counts;
    }

    /// `None` unless the policy is `perceptron`.
    pub fn weights(&mut self) -> Option<&mut WeightTables> {
        self.policy.weight_tables()
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }
}
