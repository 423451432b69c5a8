//! Turns scores into stamps, and learns from the sampled sets.

use super::weights::{self, Rows, Weights};
use crate::WAYS;
use crate::policy::history::{History, Reuse};
use crate::policy::lru::{Lru, MAX_LEAD};
use crate::policy::set_dueling::SetDueling;
use crate::policy::{Access, Place, Policy, Setup, WeightTables};

/// A flow is back "soon" if fewer than this many others for each way have used its set.
const HISTORY: usize = 2;
/// A point of score in clock ticks. A hit is one tick and a miss many, so entries age with the pressure on the cache.
const POINT: i32 = 1 << 18;
/// The points that pass during as many misses as there are entries, which is how long LRU keeps an idle one.
const LRU_LIFETIME: usize = 32;

const _: () = assert!(3 * 128 * POINT < MAX_LEAD);

pub struct Predictor {
    pub lru: Lru,
    sampled_sets: usize,
    /// What a point is worth outside the sampled sets: nothing until the predictor wins the duel.
    point: i32,
    ticks_per_miss: u32,
    /// Behind a pointer, so that a call to learn leaves the fields above in their registers.
    learner: Box<Learner>,
}

struct Learner {
    weights: Weights,
    history: History<Rows, HISTORY>,
    dueling: SetDueling,
}

impl Predictor {
    pub fn is_enabled(&self) -> bool {
        self.point != 0
    }

    pub fn weight_tables(&mut self) -> &mut WeightTables {
        &mut self.learner.weights.tables
    }

    /// How far to shift this packet's stamp.
    #[inline(always)]
    fn lead(&mut self, at: Place, access: &Access, is_hit: bool) -> i32 {
        if at.set >= self.sampled_sets {
            return self.learner.weights.score(weights::rows(access)) * self.point;
        }
        let score = self.learner.learn(at, access, is_hit);
        self.point = if self.learner.dueling.predictor_wins() { POINT } else { 0 };
        score * POINT
    }
}

impl Learner {
    /// Trains on the sample that this packet displaces, and scores the packet.
    #[cold]
    #[inline(never)]
    fn learn(&mut self, at: Place, access: &Access, is_hit: bool) -> i32 {
        let rows = weights::rows(access);
        // The first arm is compiled for the dataplane's constant.
        let (reuse, sample) = match at.ways {
            WAYS => self.history.visit(Place { ways: WAYS, ..at }, access.hash),
            _ => self.history.visit(at, access.hash),
        };
        let earlier = std::mem::replace(sample, rows);
        if reuse != Reuse::Unknown {
            self.weights.train(earlier, reuse != Reuse::Never);
        }
        self.dueling.count(at, reuse, is_hit);
        self.weights.score(rows)
    }
}

impl Policy for Predictor {
    fn new(setup: &Setup) -> Self {
        let dueling = SetDueling::new(setup);
        let history = History::new(dueling.sampled_sets * setup.shape.ways);
        Self {
            lru: Lru::new(setup),
            sampled_sets: dueling.sampled_sets,
            point: 0,
            ticks_per_miss: (LRU_LIFETIME * POINT as usize / setup.shape.entries()) as u32,
            learner: Box::new(Learner { weights: Weights::new(), history, dueling }),
        }
    }

    #[inline(always)]
    fn hit(&mut self, at: Place, way: usize, access: &Access) {
        let lead = self.lead(at, access, true);
        self.lru.stamp(at, way, lead);
    }

    #[inline(always)]
    fn miss(&mut self, at: Place, access: &Access) -> Option<usize> {
        let lead = self.lead(at, access, false);
        self.lru.advance(self.ticks_per_miss);
        let (way, oldest) = self.lru.oldest(at);
        (i64::from(lead) >= oldest).then(|| {
            self.lru.stamp(at, way, lead);
            way
        })
    }
}
