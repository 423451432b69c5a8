//! Turns scores into stamps, and learns from the sampled sets.

use flowcache_base::cpu;

use super::weights::{self, Rows, Weights};
use crate::WAYS;
use crate::policy::history::{History, Reuse};
use crate::policy::set_dueling::SetDueling;
use crate::policy::{Access, Place, Policy, Setup, WeightTables, per_entry};

/// A flow is back "soon" if fewer than this many others for each way have used its set.
const HISTORY: usize = 2;
/// A point of score in clock ticks. Only misses move the clock, so entries age with the pressure on the cache.
const POINT: i32 = 1 << 18;
/// The points that pass during as many misses as there are entries, which is how long LRU keeps an idle one.
const LRU_LIFETIME: usize = 48;
/// How far a stamp may lie ahead of the clock.
const MAX_LEAD: u32 = 1 << 27;
/// A stamp's lowest bits hold the gap before the packet that set it.
const GAP: u32 = 63;

const _: () = assert!(3 * 128 * POINT < MAX_LEAD as i32);

pub struct Predictor {
    /// The clock wraps, so an entry that is idle for 2^32 ticks briefly looks new. That can cost a hit, no more.
    stamps: Box<[u32]>,
    clock: u32,
    sampled_sets: usize,
    /// What a point is worth outside the sampled sets: nothing while the predictor loses the duel.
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
    pub fn weight_tables(&mut self) -> &mut WeightTables {
        &mut self.learner.weights.tables
    }

    /// How far to shift a packet's stamp.
    #[inline(always)]
    fn lead(&mut self, at: Place, hash: u64, rows: Rows, is_hit: bool) -> i32 {
        if at.set >= self.sampled_sets {
            return self.learner.weights.score(rows) * self.point;
        }
        let score = self.learner.learn(at, hash, rows, is_hit);
        self.point = if self.learner.dueling.predictor_wins() { POINT } else { 0 };
        score * POINT
    }

    #[inline(always)]
    fn stamp(&self, lead: i32, access: &Access) -> u32 {
        self.clock.wrapping_add_signed(lead) & !GAP | u32::from(access.gap) & GAP
    }
}

impl Learner {
    /// Trains on the sample that this packet displaces, and scores the packet.
    #[cold]
    #[inline(never)]
    fn learn(&mut self, at: Place, hash: u64, rows: Rows, is_hit: bool) -> i32 {
        // The first arm is compiled for the dataplane's constant.
        let (reuse, sample) = match at.ways {
            WAYS => self.history.visit(Place { ways: WAYS, ..at }, hash),
            _ => self.history.visit(at, hash),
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
        let dueling = SetDueling::favouring_the_predictor(setup);
        let history = History::new(dueling.sampled_sets * setup.shape.ways);
        Self {
            // Empty ways start out older than any stamp.
            stamps: per_entry(setup),
            clock: MAX_LEAD,
            sampled_sets: dueling.sampled_sets,
            point: POINT,
            ticks_per_miss: (LRU_LIFETIME * POINT as usize / setup.shape.entries()) as u32,
            learner: Box::new(Learner { weights: Weights::new(), history, dueling }),
        }
    }

    #[inline(always)]
    fn hit(&mut self, at: Place, way: usize, access: &Access) {
        let previous_gap = (self.stamps[at.index(way)] & GAP) as u8;
        let lead = self.lead(at, access.hash, weights::rows(access, previous_gap), true);
        self.stamps[at.index(way)] = self.stamp(lead, access);
    }

    #[inline(always)]
    fn miss(&mut self, at: Place, access: &Access) -> Option<usize> {
        let lead = self.lead(at, access.hash, weights::rows(access, 0), false);
        self.clock = self.clock.wrapping_add(self.ticks_per_miss);
        let (way, _) = cpu::furthest_behind(at.of(&mut self.stamps), self.clock.wrapping_add(MAX_LEAD));
        self.stamps[at.index(way)] = self.stamp(lead, access);
        Some(way)
    }
}
