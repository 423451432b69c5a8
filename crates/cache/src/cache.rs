//! The sets and a policy, as the engine uses them.

use flowcache_base::cpu::Vectors;

use crate::policy::{self, DynPolicy, Setup, WeightTables};
use crate::{Access, Counts, Detail, Mode, Sets, Settings, Shape, WAYS};

/// One worker's cache.
pub struct Cache {
    sets: Sets,
    policy: Box<dyn DynPolicy>,
    detail: Detail,
    mode: Mode,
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
            mode: if policy.detail == Detail::None { Mode::Bypass } else { Mode::Replace },
            counts: Counts::default(),
        })
    }

    pub fn detail(&self) -> Detail {
        self.detail
    }

    /// It holds until the next [`Self::update`].
    #[inline]
    pub fn mode(&self) -> Mode {
        self.mode
    }

    /// Where the flow with this hash probably lives, or 0 if the cache does not know, and its [way](Access::way).
    #[inline(always)]
    pub fn probe(&self, hash: u64, vectors: Vectors) -> (u32, u8) {
        self.sets.probe(hash, vectors)
    }

    /// Counts a burst's hits and misses, in packet order, and lets the policy choose what to insert and evict. Outside
    /// [`Mode::Replace`], some of the packets may just be `probed`.
    #[inline]
    pub fn update(&mut self, accesses: &[Access], probed: Counts) {
        if self.detail != Detail::None {
            let counts;
            (counts, self.mode) = self.policy.run_burst(&mut self.sets, accesses, probed);
            self.counts += counts;
        }
    }

    /// `None` unless the policy is `perceptron`.
    pub fn weights(&mut self) -> Option<&mut WeightTables> {
        self.policy.weight_tables()
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }
}
