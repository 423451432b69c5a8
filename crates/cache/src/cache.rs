//! The sets and a policy, as the engine uses them.

use flowcache_base::cpu::Vectors;

use crate::policy::{self, DynPolicy, Setup, WeightTables};
use crate::{Access, Counts, Detail, Sets, Settings, Shape, WAYS};

/// One worker's cache.
pub struct Cache {
    sets: Sets,
    policy: Box<dyn DynPolicy>,
    detail: Detail,
    /// False after a long burst with no hit, when a probe would be wasted.
    is_worth_probing: bool,
    counts: Counts,
}

impl Cache {
    pub fn new(settings: &Settings, seed: u64) -> anyhow::Result<Self> {
        settings.validate()?;
        let (shape, policy) = (Shape::new(settings.entries, WAYS)?, policy::find(&settings.policy)?);
        Ok(Self {
            sets: Sets::new(shape.sets),
            policy: (policy.build)(&Setup { shape, seed, features: settings.features() }),
            detail: policy.detail,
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

    /// Counts a burst's hits and misses, in packet order, and lets the policy choose what to insert and evict.
    #[inline]
    pub fn update(&mut self, accesses: &[Access]) {
        let counts = self.policy.run_on_sets(&mut self.sets, accesses);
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
