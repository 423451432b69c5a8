//! Learns how likely a cached label is to be wrong, from the record of its key.
//!
//! This is a logistic regression shared by all keys, so what is learned on popular keys serves the
//! rare ones. Inferences are its training examples, for each key that the flow matches.

use serde::{Deserialize, Serialize};

/// Changes with the meaning of the weights, so that those of a snapshot are not misread.
pub const DESIGN: u8 = 1;
const BLOCK: usize = 8;
pub const BLOCKS: usize = FEATURES * VALUES / BLOCK;

const FEATURES: usize = 12;
const VALUES: usize = 256;
const LEARNING_RATE: f32 = 0.3;

/// The ones in each byte, up to three. The baseline x86-64 has no instruction for it.
const CONFLICTS: [u8; 256] = {
    let (mut counts, mut byte) = ([3; 256], 0_usize);
    while byte < 256 {
        if byte.count_ones() < 3 {
            counts[byte] = byte.count_ones() as u8;
        }
        byte += 1;
    }
    counts
};

/// Past gradients fade by this much, so that the weights can follow a change in the traffic.
const MEMORY: f32 = 0.9995;

/// A record's tally is halved at this many answers.
const MOST_ANSWERS: u16 = 1024;

/// The model's answers for the flows of one key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// The latest answer, and the tick of its flow.
    pub class: u16,
    tick: u32,
    /// A bit for each of the last eight answers, set if it differed from the one before.
    conflicts: u8,
    /// The same for up to five flows that matched no longer key, after a leading 1. Such flows may be unlike
    /// the rest.
    strays: u8,
    /// How many answers in a row have been `class`.
    run: u16,
    /// How many answers there have been, and how many of them were conflicts.
    answers: u16,
    changes: u16,
    /// Flows served since the latest answer.
    pub served: u16,
}

impl Record {
    pub fn new(class: u16, tick: u32) -> Self {
        Self { class, tick, conflicts: 0, strays: 1, run: 1, answers: 1, changes: 0, served: 0 }
    }

    pub fn add(&mut self, class: u16, tick: u32, is_stray: bool) {
        let differs = class != self.class;
        self.run = if differs { 1 } else { self.run.saturating_add(1) };
        self.conflicts = self.conflicts << 1 | u8::from(differs);
        if is_stray {
            let strays = self.strays << 1 | u8::from(differs);
            self.strays = if strays < 64 { strays } else { strays & 31 | 32 };
        }
        if self.answers.max(self.changes) >= MOST_ANSWERS {
            (self.answers, self.changes) = (self.answers / 2, self.changes.div_ceil(2));
        }
        (self.answers, self.changes) = (self.answers + 1, self.changes + u16::from(differs));
        (self.class, self.tick, self.served) = (class, tick, 0);
    }

    pub fn has_conflicts(&self) -> bool {
        self.conflicts != 0
    }

    /// Whether several of its last eight answers were conflicts.
    pub fn is_mixed(&self) -> bool {
        CONFLICTS[usize::from(self.conflicts)] > 1
    }

    /// The same record on a clock that is `ticks` ahead.
    pub fn shifted(self, ticks: u32) -> Self {
        Self { tick: self.tick.wrapping_add(ticks), ..self }
    }

    fn age(&self, tick: u32) -> u32 {
        tick.wrapping_sub(self.tick)
    }

    /// About the logarithm of the answers per conflict.
    fn purity(&self) -> usize {
        (bits(self.answers) + 1).saturating_sub(bits(self.changes))
    }
}

/// How a key stands to the flow that matches it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fit {
    /// A longer key may match once more sizes come.
    SoFar,
    Longest,
    /// The key is all that the model would see.
    Exact,
}

/// The value of each feature for one match.
pub struct Evidence([u8; FEATURES]);

/// Without a branch for zero.
#[inline(always)]
fn bits(number: impl Into<u64>) -> usize {
    (number.into() << 1 | 1).ilog2() as usize
}

pub fn chance(log_odds: f32) -> f32 {
    1.0 / (1.0 + (-log_odds).exp())
}

impl Evidence {
    /// `parent` is the key that is one size shorter, and `root` that of the first size alone. They hear of more
    /// flows, and so of a change sooner.
    #[inline(always)]
    pub fn new(record: &Record, [parent, root]: [Option<&Record>; 2], length: usize, fit: Fit, tick: u32) -> Self {
        let run = usize::from(record.run).min(bits(record.run) + 1).min(9);
        let age = bits(record.age(tick)).min(19);
        let conflicts = usize::from(CONFLICTS[usize::from(record.conflicts)]);
        let (unanimous, fit) = (usize::from(record.changes == 0), fit as usize);
        let stability = unanimous << usize::from(run > 1);
        let agrees = |ancestor: &Record| usize::from(ancestor.class == record.class);
        let [parent_run, parent_history] = parent.map_or([0, 0], |parent| {
            let history = (parent.purity().min(5) * 2 + agrees(parent)) * 6 + bits(parent.answers).min(11) / 2;
            [1 + agrees(parent) * bits(parent.run).min(5), 1 + history * 3 + stability]
        });
        let trend =
            root.map_or(0, |root| (agrees(root) * 4 + bits(root.run).min(4)) * 7 + bits(root.age(tick)).min(13) / 2);
        let values = [
            usize::from(record.conflicts & 31) * 3 + fit,
            (run * 4 + conflicts) * 3 + fit,
            (age * 2 + unanimous) * 3 + fit,
            age * 4 + conflicts,
            bits(record.served) * 2 + unanimous,
            (length * 2 + unanimous) * 3 + run.min(3),
            parent_run * 2 + unanimous,
            trend * 2 + unanimous,
            usize::from(record.strays) * 3 + fit,
            (record.purity().min(9) * 3 + fit) * 6 + bits(record.changes).min(5),
            parent_history,
            // Past 85 classes, some share a weight.
            usize::from(record.class) * 3 + stability,
        ];
        Self(std::array::from_fn(|feature| values[feature] as u8))
    }

    #[inline(always)]
    fn indices(&self) -> [usize; FEATURES] {
        std::array::from_fn(|feature| feature * VALUES + usize::from(self.0[feature]))
    }
}

pub struct Risk {
    weights: [f32; FEATURES * VALUES],
    squared_gradients: [f32; FEATURES * VALUES],
}

impl Risk {
    /// At first every risk is one half, except that an exact match without conflicts is trusted.
    pub fn new() -> Self {
        let mut weights = [0.0; FEATURES * VALUES];
        weights[Fit::Exact as usize] = -4.0;
        Self { weights, squared_gradients: [0.0; FEATURES * VALUES] }
    }

    /// Some weights, each with its squared gradient.
    pub fn block(&self, block: usize) -> [(f32, f32); BLOCK] {
        let weight = |index| (self.weights[block * BLOCK + index], self.squared_gradients[block * BLOCK + index]);
        std::array::from_fn(weight)
    }

    pub fn restore(&mut self, block: u16, weights: [(f32, f32); BLOCK]) {
        for (index, (weight, squared)) in (usize::from(block) * BLOCK..FEATURES * VALUES).zip(weights) {
            if weight.abs() < 100.0 && (0.0..1e6).contains(&squared) {
                (self.weights[index], self.squared_gradients[index]) = (weight, squared);
            }
        }
    }

    #[inline(always)]
    pub fn log_odds(&self, evidence: &Evidence) -> f32 {
        evidence.indices().iter().map(|&index| self.weights[index]).sum()
    }

    #[inline(always)]
    pub fn learn(&mut self, evidence: &Evidence, was_wrong: bool) {
        let gradient = chance(self.log_odds(evidence)) - f32::from(u8::from(was_wrong));
        // Whole arrays at a time, so that the square roots use SIMD.
        let indices = evidence.indices();
        let squared: [_; FEATURES] =
            std::array::from_fn(|at| self.squared_gradients[indices[at]] * MEMORY + gradient * gradient);
        let steps: [_; FEATURES] = std::array::from_fn(|at| LEARNING_RATE * gradient / (squared[at] + 1.0).sqrt());
        for (feature, index) in indices.into_iter().enumerate() {
            self.squared_gradients[index] = squared[feature];
            self.weights[index] -= steps[feature];
        }
    }
}
