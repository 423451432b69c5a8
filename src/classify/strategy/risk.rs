//! Learns how likely a cached label is to be wrong, from the record of its key.
//!
//! This is a logistic regression shared by all keys, so what is learned on popular keys serves the
//! rare ones. Every inference is a lesson for each key that the flow matches.

use super::Piece;

/// Changes with the meaning of the weights, so that those of a snapshot are not misread.
const DESIGN: u8 = 1;
const BLOCK: usize = 8;
pub const BLOCKS: usize = FEATURES * VALUES / BLOCK;

const FEATURES: usize = 8;
const VALUES: usize = 128;
const LEARNING_RATE: f32 = 0.3;

/// Past gradients fade by this much, so that the weights can follow a change in the traffic.
const MEMORY: f32 = 0.9995;

/// The model's answers for the flows of one key.
#[derive(Clone, Copy, Debug)]
pub struct Record {
    /// The latest answer, and the tick of its flow.
    pub class: u16,
    pub tick: u64,
    /// A bit for each of the last eight answers, set if it differed from the one before.
    pub conflicts: u8,
    /// How many answers in a row have been `class`, and whether that is all of them.
    pub run: u16,
    pub unanimous: bool,
    /// Flows served since the latest answer.
    pub served: u16,
}

impl Record {
    pub fn new(class: u16, tick: u64) -> Self {
        Self { class, tick, conflicts: 0, run: 1, unanimous: true, served: 0 }
    }

    /// A restored record is older than the run, so ticks wrap.
    pub fn age(&self, tick: u64) -> u64 {
        (tick.wrapping_sub(self.tick) as i64).max(0) as u64
    }

    pub fn add(&mut self, class: u16, tick: u64) {
        let agrees = class == self.class;
        let run = if agrees { self.run.saturating_add(1) } else { 1 };
        let conflicts = self.conflicts << 1 | u8::from(!agrees);
        *self = Self { class, tick, conflicts, run, unanimous: self.unanimous && agrees, served: 0 };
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

/// The weights that apply to one match.
pub struct Evidence([usize; FEATURES]);

fn bits(number: impl Into<u64>) -> usize {
    (u64::BITS - number.into().leading_zeros()) as usize
}

impl Evidence {
    /// `elders` are the records of the key that is one size shorter, and of the key of the first size alone.
    /// They hear of more flows, and so of a change sooner.
    #[inline(always)]
    pub fn new(record: &Record, elders: Option<[&Record; 2]>, length: usize, fit: Fit, tick: u64) -> Self {
        let run = if record.run < 4 { record.run.into() } else { (bits(record.run) + 1).min(9) };
        let age = bits(record.age(tick)).min(19);
        let conflicts = (record.conflicts.count_ones() as usize).min(3);
        let (unanimous, fit) = (usize::from(record.unanimous), fit as usize);
        let [backing, trend] = elders.map_or([0, 0], |[parent, root]| {
            let backing = if parent.class == record.class { 1 + bits(parent.run).min(5) } else { 1 };
            let stance = usize::from(root.class == record.class) * 4 + bits(root.run).min(4) - 1;
            [backing, 1 + stance * 7 + bits(root.age(tick)).min(13) / 2]
        });
        let values = [
            (run * 4 + conflicts) * 3 + fit,
            (age * 2 + unanimous) * 3 + fit,
            age * 4 + conflicts,
            bits(record.served).min(9) * 2 + unanimous,
            (length * 2 + unanimous) * 3 + run.min(3) - 1,
            backing * 2 + unanimous,
            trend * 2 + unanimous,
            usize::from(record.conflicts & 31) * 3 + fit,
        ];
        Self(std::array::from_fn(|feature| feature * VALUES + values[feature]))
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
        weights[(FEATURES - 1) * VALUES + Fit::Exact as usize] = -4.0;
        Self { weights, squared_gradients: [0.0; FEATURES * VALUES] }
    }

    pub fn piece(&self, block: usize) -> Piece {
        let weight = |index| (self.weights[block * BLOCK + index], self.squared_gradients[block * BLOCK + index]);
        Piece::Weights { design: DESIGN, block: block as u16, weights: std::array::from_fn(weight) }
    }

    pub fn restore(&mut self, piece: &Piece) {
        let &Piece::Weights { design: DESIGN, block, weights } = piece else { return };
        for (index, (weight, squared)) in (usize::from(block) * BLOCK..FEATURES * VALUES).zip(weights) {
            if weight.abs() < 100.0 && (0.0..1e6).contains(&squared) {
                (self.weights[index], self.squared_gradients[index]) = (weight, squared);
            }
        }
    }

    pub fn of(&self, evidence: &Evidence) -> f32 {
        let sum: f32 = evidence.0.iter().map(|&index| self.weights[index]).sum();
        1.0 / (1.0 + (-sum).exp())
    }

    pub fn learn(&mut self, evidence: &Evidence, was_wrong: bool) {
        let gradient = self.of(evidence) - f32::from(u8::from(was_wrong));
        // Whole arrays at a time, so that the square roots use SIMD.
        let squared = evidence.0.map(|index| self.squared_gradients[index] * MEMORY + gradient * gradient);
        let steps = squared.map(|squared| LEARNING_RATE * gradient / (squared + 1.0).sqrt());
        for (feature, index) in evidence.0.into_iter().enumerate() {
            self.squared_gradients[index] = squared[feature];
            self.weights[index] -= steps[feature];
        }
    }
}
