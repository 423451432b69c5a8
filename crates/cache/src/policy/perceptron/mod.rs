//! The default policy: a hashed perceptron that is tuned for time per packet.
//!
//! It is LRU with one change. Three weights add up to a packet's score, and the score shifts the entry's stamp into
//! the future or the past, so that a low score means early eviction. Only a few sets keep a history and train. While
//! nearly every packet hits, or nearly none, the policy only counts them.

mod duty_cycle;
mod predictor;
mod thrashing;
pub(super) mod weights;

use flowcache_packet::BURST;

use super::interface::visit_each;
use super::{Access, BurstPolicy, Counts, Directory, Mode, Setup, WeightTables};
use duty_cycle::DutyCycle;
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
            let counts = match self.duty_cycle.mode {
                Mode::Replace => self.predictor.run(directory, now),
                Mode::Frozen => Counts { stood_down, ..visit_each(directory, now, |_, _, _| None) },
                Mode::Bypass => Counts { hits: 0, misses: stood_down, stood_down },
            };
            self.duty_cycle.count(now, counts);
            total += counts;
            accesses = later;
        }
        total
    }

    fn mode(&self) -> Mode {
        if self.duty_cycle.left_in_period() >= BURST { self.duty_cycle.mode } else { Mode::Replace }
    }

    #[inline(always)]
    fn count_probed(&mut self, probed: Counts) {
        self.duty_cycle.count(&[], probed);
    }

    fn weights(&mut self) -> Option<&mut WeightTables> {
        Some(self.predictor.weight_tables())
    }
}
