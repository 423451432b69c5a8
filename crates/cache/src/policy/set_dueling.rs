//! Set dueling between a predictor and LRU. A few sampled sets always follow the predictor, and their history shows
//! what LRU would have done there. The other sets follow it only while it is ahead.

use super::history::Reuse;
use super::{Place, Setup};

/// The sampled sets hold this many entries between them, whatever the cache's size.
const SAMPLED_ENTRIES: usize = 128;
/// Hits ahead of LRU at which the predictor wins, and the most that are remembered.
const WINNING_LEAD: i32 = 28;
const MAX_LEAD: i32 = 64;
const HEAD_START: i32 = 40;
/// The predictor must gain one more hit in this many packets, or its lead decays.
const DECAY_PERIOD: u32 = 1024;

pub struct SetDueling {
    /// The first sets are the sampled ones.
    pub sampled_sets: usize,
    lead: i32,
    packets: u32,
    decay: i32,
}

impl SetDueling {
    pub fn new(setup: &Setup) -> Self {
        let sampled_sets = SAMPLED_ENTRIES.div_ceil(setup.shape.ways).min(setup.shape.sets);
        Self { sampled_sets, lead: 0, packets: 0, decay: 1 }
    }

    /// The predictor wins until it has fallen behind, as a small gain does not show in so few sets.
    pub fn favouring_the_predictor(setup: &Setup) -> Self {
        Self { lead: HEAD_START, decay: 0, ..Self::new(setup) }
    }

    /// Counts a packet of a sampled set.
    #[inline(always)]
    pub fn count(&mut self, at: Place, reuse: Reuse, is_hit: bool) {
        let is_lru_hit = matches!(reuse, Reuse::After { distance } if distance < at.ways);
        self.packets = (self.packets + 1) % DECAY_PERIOD;
        let change = i32::from(is_hit) - i32::from(is_lru_hit) - if self.packets == 0 { self.decay } else { 0 };
        self.lead = (self.lead + change).clamp(0, MAX_LEAD);
    }

    #[inline(always)]
    pub fn predictor_wins(&self) -> bool {
        self.lead >= WINNING_LEAD
    }
}
