//! The default policy: a hashed perceptron that is tuned for time per packet.
//!
//! It is LRU with one change. Three weights add up to a packet's score, and the score shifts the entry's stamp into
//! the future or the past. A low score so means early eviction, and a miss that would be older than every entry of its
//! set bypasses the cache. Only a few sets keep a history and train, and the predictor is switched off while it gains
//! nothing.

mod duty_cycle;
mod predictor;
mod thrashing;
mod weights;

use super::{Access, BurstPolicy, Counts, Directory, Setup, WeightTables};
use duty_cycle::{DutyCycle, Mode};
use predictor::Predictor;

pub struct Perceptron {
    predictor: Predictor,
    duty_cycle: DutyCycle,
}

impl BurstPolicy for Perceptron {
    fn build(setup: &Setup) -> Self {
        Self { predictor: Predictor::build(setup), duty_cycle: DutyCycle::new(setup.shape.entries()) }
    }

    #[inline(always)]
    fn run(&mut self, directory: &mut (impl Directory + ?Sized), mut accesses: &[Access]) -> Counts {
        let mut total = Counts::default();
        while !accesses.is_empty() {
            let (now, later) = accesses.split_at(accesses.len().min(self.duty_cycle.left_in_period()));
            let stood_down = now.len() as u64;
            let counts = match self.duty_cycle.mode() {
                Mode::Predict => self.predictor.run(directory, now),
                Mode::Lru => Counts { stood_down, ..self.predictor.lru.run(directory, now) },
                Mode::Bypass => Counts { hits: 0, misses: stood_down, stood_down },
            };
            self.duty_cycle.count(now, counts.hits, self.predictor.is_enabled());
            total += counts;
            accesses = later;
        }
        total
    }

    fn weights(&mut self) -> Option<&mut WeightTables> {
        Some(self.predictor.weight_tables())
    }
}
