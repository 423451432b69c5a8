//! What one worker, or all of them, has counted and timed so far.

use std::ops::AddAssign;

use flowcache_engine::{Counts, LOOKUPS, label_histogram};
use flowcache_io::Losses;
use flowcache_packet::SECOND;
use hdrhistogram::Histogram;

#[derive(Clone, Default)]
pub struct Totals {
    pub counts: Counts,
    pub losses: Losses,
    pub latencies: Latencies,
    /// From the first poll to the latest.
    pub seconds: f64,
    pub open_flows: u64,
}

/// In nanoseconds.
#[derive(Clone)]
pub struct Latencies {
    /// From a packet's arrival to its verdict, by [`LOOKUPS`].
    pub paths: [Histogram<u64>; LOOKUPS.len()],
    /// From a flow's first packet to its label, on the packets' clock.
    pub label: Histogram<u64>,
}

impl Default for Latencies {
    fn default() -> Self {
        let up_to_a_minute = Histogram::new_with_max(60 * SECOND, 3).expect("the bounds are valid");
        Self { paths: LOOKUPS.map(|_| up_to_a_minute.clone()), label: label_histogram() }
    }
}

impl Latencies {
    /// Every packet, whatever its path.
    pub fn packets(&self) -> Histogram<u64> {
        let mut all = Histogram::new_from(&self.paths[0]);
        self.paths.iter().for_each(|path| all += path);
        all
    }
}

impl AddAssign<&Self> for Latencies {
    fn add_assign(&mut self, other: &Self) {
        self.paths.iter_mut().zip(&other.paths).for_each(|(sum, path)| *sum += path);
        self.label += &other.label;
    }
}

impl Totals {
    pub fn sum(workers: &[Self]) -> Self {
        let mut sum = Self::default();
        for worker in workers {
            sum.counts += &worker.counts;
            sum.losses.transmit_full += worker.losses.transmit_full;
            sum.losses.handover_full += worker.losses.handover_full;
            sum.latencies += &worker.latencies;
            sum.seconds = sum.seconds.max(worker.seconds);
            sum.open_flows += worker.open_flows;
        }
        sum
    }
}
