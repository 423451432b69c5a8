//! The default policy: a hashed perceptron that is tuned for time per packet.
//!
//! It is LRU with one change. Three weights add up to a packet's score, and the score shifts the entry's stamp into
//! the future or the past, so that a low score means early eviction. Only a few sets keep a history and train. While
//! nearly every packet hits, or nearly none, the policy only counts them.

mod duty_cycle;
mod predictor;
mod thrashing;
mod weights;

use flowcache_packet::BURST;

use super::{Access, BurstPolicy, Counts, Directory, Ignores, Setup, WeightTables};
use duty_cycle::{DutyCycle, Mode};
use predictor::Predictor;

pub struct Perceptron {
    predictor: Predictor,
    duty_cycle: DutyCycle,
}

impl Perceptron {
    #[inline(always)]
    fn ignored(&self, packets: usize) -> Counts {
        let (packets, is_hit) = (packets as u64, self.duty_cycle.mode == Mode::Rest);
        Counts { hits: if is_hit { packets } else { 0 }, misses: if is_hit { 0 } else { packets }, stood_down: packets }
    }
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
            let counts = match self.duty_cycle.mode {
                Mode::Predict => self.predictor.run(directory, now),
                Mode::Rest => self.predictor.rest(directory, now),
                Mode::Bypass => self.ignored(now.len()),
            };
            self.duty_cycle.count(now, counts);
            total += counts;
            accesses = later;
        }
        total
    }

    fn ignores(&self) -> Ignores {
        match self.duty_cycle.mode {
            Mode::Rest if self.duty_cycle.left_in_period() >= BURST => Ignores::Hits,
            Mode::Bypass if self.duty_cycle.left_in_period() >= BURST => Ignores::Everything,
            _ => Ignores::Nothing,
        }
    }

    #[inline(always)]
    fn count_ignored(&mut self, packets: usize) -> Counts {
        let counts = self.ignored(packets);
        self.duty_cycle.count(&[], counts);
        counts
    }

    fn weights(&mut self) -> Option<&mut WeightTables> {
        Some(self.predictor.weight_tables())
    }
}
