//! Whether a predictor has earned its place. A few sets always follow it, and their history shows what LRU would have
//! done there. The other sets follow it only while it is ahead.

use super::history::Was;
use super::{Place, Setup};

/// The sampled sets hold this many entries between them, whatever the cache's size.
const SAMPLED_ENTRIES: usize = 128;
/// Hits ahead of LRU that count as proof, and the most that are remembered.
const PROOF: i32 = 28;
const MOST: i32 = 64;
/// The predictor must win one more hit in this many packets, or trust runs out.
const RENT: u32 = 1024;

pub struct Trust {
    /// The first sets are the sampled ones.
    pub sampled_sets: usize,
    lead: i32,
    packets: u32,
}

impl Trust {
    pub fn new(setup: &Setup) -> Self {
        Self { sampled_sets: SAMPLED_ENTRIES.div_ceil(setup.shape.ways).min(setup.shape.sets), lead: 0, packets: 0 }
    }

    /// Counts a packet of a sampled set.
    #[inline(always)]
    pub fn note(&mut self, at: Place, was: Was, is_hit: bool) {
        let is_lru_hit = matches!(was, Was::Returned { others } if others < at.ways);
        self.packets = (self.packets + 1) % RENT;
        let change = i32::from(is_hit) - i32::from(is_lru_hit) - i32::from(self.packets == 0);
        self.lead = (self.lead + change).clamp(0, MOST);
    }

    #[inline(always)]
    pub fn is_earned(&self) -> bool {
        self.lead >= PROOF
    }
}
