//! The default policy's perceptron, asked how many packets an entry would take.
//!
//! It learns only from what the CPU could know: the packets that reach it, and the counters when they are read.

use std::collections::VecDeque;

use ahash::AHashMap;
use flowcache_cache::Access;
use flowcache_cache::policy::{Rows, Weights, rows};
use flowcache_packet::Nanos;

use super::table::Nic;

/// One perceptron for each of these says whether an entry would take at least so many packets.
const LEVELS: [u64; 4] = [1, 4, 16, 64];
/// Predictions that wait for their outcome. Further ones do not train.
const MAX_SAMPLES: usize = 1 << 16;

#[derive(Default)]
struct Flow {
    packets: u64,
    /// Its last packet on the CPU, or the last reading that showed one.
    seen: Option<Nanos>,
    gap: u8,
}

struct Sample {
    flow: u64,
    rows: Rows,
    /// When an entry would have begun to work.
    start: Nanos,
    /// The flow's packets until then.
    packets: u64,
}

pub struct Predictor {
    nic: Nic,
    perceptrons: Vec<Weights>,
    flows: AHashMap<u64, Flow>,
    /// The oldest first. The first `started` have passed their start.
    samples: VecDeque<Sample>,
    started: usize,
}

impl Predictor {
    pub fn new(nic: Nic) -> Self {
        let perceptrons = LEVELS.iter().map(|_| Weights::new()).collect();
        Self { nic, perceptrons, flows: AHashMap::new(), samples: VecDeque::new(), started: 0 }
    }

    /// Notes a packet that reached the CPU, and returns its features.
    pub fn see(&mut self, access: &Access, now: Nanos) -> Rows {
        self.start_samples(now);
        let flow = self.flows.entry(access.hash).or_default();
        flow.packets += 1;
        // The access's own gaps and TCP state would give away packets that the NIC took.
        let gap = flow.seen.replace(now).map_or(0, |seen| bit_length(now - seen));
        let visible = Access { gap, state: bit_length(access.packets.into()), ..*access };
        rows(&visible, std::mem::replace(&mut flow.gap, gap))
    }

    /// Notes the packets that a counter showed.
    pub fn count(&mut self, flow: u64, packets: u64, time: Nanos) {
        self.start_samples(time);
        if packets > 0 {
            let flow = self.flows.entry(flow).or_default();
            (flow.packets, flow.seen) = (flow.packets + packets, Some(time));
        }
    }

    /// Whether the flow is worth an insertion. The nearer the `load` is to the limit, the higher the level it needs.
    pub fn admits(&mut self, flow: u64, rows: Rows, now: Nanos, load: f64) -> bool {
        if self.samples.len() < MAX_SAMPLES {
            self.samples.push_back(Sample { flow, rows, start: now.saturating_add(self.nic.delay), packets: 0 });
        }
        let level = self.perceptrons.iter().take_while(|perceptron| perceptron.score(rows) >= 0).count();
        level >= (load * (LEVELS.len() + 1) as f64) as usize
    }

    /// After a reading, trains on the samples that started a whole interval or more before it.
    pub fn train(&mut self, time: Nanos) {
        self.start_samples(time);
        let interval = self.nic.counter_interval;
        while let Some(sample) = self.samples.pop_front_if(|sample| time.saturating_sub(sample.start) >= interval) {
            self.started -= 1;
            let taken = self.flows[&sample.flow].packets - sample.packets;
            for (perceptron, least) in self.perceptrons.iter_mut().zip(LEVELS) {
                perceptron.train(sample.rows, taken >= least);
            }
        }
    }

    fn start_samples(&mut self, now: Nanos) {
        while let Some(sample) = self.samples.get_mut(self.started).filter(|sample| sample.start <= now) {
            sample.packets = self.flows[&sample.flow].packets;
            self.started += 1;
        }
    }
}

fn bit_length(number: u64) -> u8 {
    (u64::BITS - number.leading_zeros()) as u8
}
