//! Tells when the cache thrashes: nothing hits, or a few packets do by mere chance.

use crate::Access;

/// Under one hit in this many packets is as good as none.
const NONE: usize = 512;
/// Under one hit in this many saves less time than the cache takes.
const FEW: usize = 16;
/// The small table has an entry for this many of the cache's. Where packets are spread evenly over flows, it sees that
/// share of the cache's hits. Bursts, as of real traffic under a flood, show in it almost fully.
const SMALLER: usize = 16;

pub struct ThrashDetector {
    /// Whether the last period had few hits. Only then is the small table kept.
    had_few_hits: bool,
    small: Box<[u32]>,
    small_hits: usize,
}

impl ThrashDetector {
    pub fn new(entries: usize) -> Self {
        Self { had_few_hits: false, small: vec![0; entries.div_ceil(SMALLER)].into(), small_hits: 0 }
    }

    #[inline(always)]
    pub fn watch(&mut self, accesses: &[Access]) {
        if self.had_few_hits {
            for access in accesses {
                let held = &mut self.small[(((access.hash >> 32) * self.small.len() as u64) >> 32) as usize];
                self.small_hits += usize::from(std::mem::replace(held, access.hash as u32) == access.hash as u32);
            }
        }
    }

    /// Ends a period of this many packets, and says whether the cache thrashed.
    pub fn end_period(&mut self, packets: usize, hits: usize) -> bool {
        let small_hits = std::mem::take(&mut self.small_hits);
        let has_few = hits * FEW < packets;
        let is_chance = std::mem::replace(&mut self.had_few_hits, has_few) && small_hits * 4 < hits;
        hits * NONE < packets || (has_few && is_chance)
    }
}
