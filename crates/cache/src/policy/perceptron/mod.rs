//! The default policy: a hashed perceptron that is tuned for time per packet.
//!
//! It is LRU with one change. Three weights add up to a packet's score, and the score shifts the entry's stamp into
//! the future or the past. A low score so means early eviction, and a miss that would be older than every entry of its
//! set bypasses the cache. Only a few sets keep a history and train, and the predictor stands down while it gains
//! nothing.

mod duty;
mod futility;
mod predictor;
mod weights;

use super::{Access, Counts, Directory, Setup, WholePolicy};
use duty::{Duty, Mode};
use predictor::Predictor;
pub use weights::WeightTables;

pub struct Perceptron {
    predictor: Predictor,
    duty: Duty,
}

impl WholePolicy for Perceptron {
    fn build(setup: &Setup) -> Self {
        Self { predictor: Predictor::build(setup), duty: Duty::new(setup.shape.entries()) }
    }

    #[inline(always)]
    fn run(&mut self, directory: &mut (impl Directory + ?Sized), mut accesses: &[Access]) -> Counts {
        let mut total = Counts::default();
        while !accesses.is_empty() {
            let (now, later) = accesses.split_at(accesses.len().min(self.duty.until_review()));
            let stood_down = now.len() as u64;
            let counts = match self.duty.mode() {
                Mode::Predict => self.predictor.run(directory, now),
                Mode::Rest => Counts { stood_down, ..self.predictor.lru.run(directory, now) },
                Mode::Sleep => Counts { hits: 0, misses: stood_down, stood_down },
            };
            self.duty.note(now, counts.hits, self.predictor.is_trusted());
            total += counts;
            accesses = later;
        }
        total
    }

    fn weights(&mut self) -> Option<&mut WeightTables> {
        Some(self.predictor.weight_tables())
    }
}
