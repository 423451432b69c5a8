//! Scores each packet by how likely its flow is to send again soon, and learns from a few sets.

use super::ranks::Ranks;
use crate::cache::policy::history::{History, Was};
use crate::cache::policy::{Access, Place, Policy, Setup, row_of};

const FEATURES: usize = 3;
const ROW_BITS: u32 = 12;
/// The sets that train hold this many entries between them, whatever the cache's size.
const SAMPLED_ENTRIES: usize = 128;
/// "Soon" is before this many other flows for each way have used the set.
const HISTORY: usize = 2;
const STEP: i8 = 6;
const THRESHOLDS: std::ops::RangeInclusive<i16> = 24..=96;

type Rows = [u16; FEATURES];

pub struct Predictor {
    pub ranks: Ranks,
    weights: Weights,
    sampled_sets: usize,
    history: History<Rows>,
    /// A correct prediction whose score is no further than this from 0 still trains.
    threshold: i16,
    /// Corrections minus reinforcements.
    balance: i8,
    lead: i32,
}

impl Predictor {
    /// How many more hits the sampled sets have had than LRU would have, since the last call.
    pub fn take_lead(&mut self) -> i32 {
        std::mem::take(&mut self.lead)
    }

    #[inline(always)]
    fn score(&mut self, at: Place, access: &Access, is_hit: bool) -> i16 {
        if at.set < self.sampled_sets {
            self.learn(at, access, is_hit);
        }
        self.weights.sum(rows(access))
    }

    #[cold]
    #[inline(never)]
    fn learn(&mut self, at: Place, access: &Access, is_hit: bool) {
        let (was, note) = self.history.visit(at.set, access.hash);
        let earlier = std::mem::replace(note, rows(access));
        let is_lru_hit = matches!(was, Was::Returned { others } if others < at.ways);
        self.lead += i32::from(is_hit) - i32::from(is_lru_hit);
        if was != Was::Blank {
            self.train(earlier, if was == Was::Forgotten { -1 } else { 1 });
        }
    }

    /// `outcome` is 1 if the flow came back soon, and -1 if not.
    #[inline(always)]
    fn train(&mut self, rows: Rows, outcome: i8) {
        let margin = self.weights.sum(rows) * i16::from(outcome);
        if margin > self.threshold {
            return;
        }
        self.weights.add(rows, outcome * STEP);
        let shift = if margin < 0 { 1 } else { -1 };
        self.balance = self.balance.checked_add(shift).unwrap_or_else(|| {
            self.threshold = (self.threshold + i16::from(shift)).clamp(*THRESHOLDS.start(), *THRESHOLDS.end());
            0
        });
    }
}

impl Policy for Predictor {
    fn new(setup: &Setup) -> Self {
        let sampled_sets = SAMPLED_ENTRIES.div_ceil(setup.shape.ways).min(setup.shape.sets);
        Self {
            ranks: Ranks::new(setup),
            weights: Weights([[0; _]; _]),
            sampled_sets,
            history: History::new(sampled_sets, HISTORY * setup.shape.ways),
            threshold: 32,
            balance: 0,
            lead: 0,
        }
    }

    #[inline(always)]
    fn hit(&mut self, at: Place, way: usize, access: &Access) {
        let score = self.score(at, access, true);
        self.ranks.renew(at, way, score);
    }

    #[inline(always)]
    fn miss(&mut self, at: Place, access: &Access) -> Option<usize> {
        let score = self.score(at, access, false);
        self.ranks.contest(at, access, score)
    }
}

/// The flow's rhythm, where it is in its life, and its service's rhythm.
#[inline(always)]
fn rows(access: &Access) -> Rows {
    let bytes = |bytes| u64::from(u32::from_le_bytes(bytes));
    let [low, high] = access.service().to_le_bytes();
    [
        bytes([access.gap, access.previous_gap, 0, 0]),
        bytes([access.tcp_flags, access.state, access.is_reply.into(), 0]),
        bytes([low, high, access.gap, 0]),
    ]
    .map(|value| row_of(value, ROW_BITS) as u16)
}

struct Weights([[i8; 1 << ROW_BITS]; FEATURES]);

impl Weights {
    #[inline(always)]
    fn sum(&self, rows: Rows) -> i16 {
        self.0.iter().zip(rows).map(|(table, row)| i16::from(table[usize::from(row) % table.len()])).sum()
    }

    #[inline(always)]
    fn add(&mut self, rows: Rows, step: i8) {
        for (table, row) in self.0.iter_mut().zip(rows) {
            let weight = &mut table[usize::from(row) % (1 << ROW_BITS)];
            *weight = weight.saturating_add(step);
        }
    }
}
