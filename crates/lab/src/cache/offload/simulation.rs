//! One policy in front of one NIC, a packet at a time.

use std::fmt;

use flowcache_cache::Access;
use flowcache_packet::Nanos;

use super::predictor::Predictor;
use super::table::{Lookup, Nic, Table};

/// Which flows get an entry. All evict the entry that has been idle longest, as far as the counters show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// Every flow.
    Lru,
    /// Those that have sent this many packets.
    After(u32),
    Perceptron,
}

impl fmt::Display for Policy {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Lru => out.write_str("lru"),
            Self::After(packets) => write!(out, "after-{packets}"),
            Self::Perceptron => out.write_str("perceptron"),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub requests: u64,
    pub cpu_packets: u64,
    pub insertions: u64,
}

pub struct Simulation {
    policy: Policy,
    counter_interval: Nanos,
    table: Table,
    predictor: Option<Predictor>,
    /// The trace's first time. The simulation's clock counts from there, and never goes backwards.
    start: Option<Nanos>,
    now: Nanos,
    pub counts: Counts,
}

impl Simulation {
    pub fn new(policy: Policy, nic: Nic) -> Self {
        let predictor = (policy == Policy::Perceptron).then(|| Predictor::new(nic));
        let (counter_interval, table) = (nic.counter_interval, Table::new(nic));
        Self { policy, counter_interval, table, predictor, start: None, now: 0, counts: Counts::default() }
    }

    pub fn run(&mut self, accesses: &[Access]) {
        for access in accesses {
            self.advance(access.time);
            self.counts.requests += 1;
            match self.table.look_up(access.hash, self.now) {
                Lookup::Offloaded => {}
                Lookup::Pending => self.reach_cpu(access, false),
                Lookup::Absent => self.reach_cpu(access, true),
            }
        }
    }

    /// Reads the counters if that is due. Of several readings in a row, only the first can find packets.
    fn advance(&mut self, time: Nanos) {
        let interval = self.counter_interval;
        let due = (self.now - self.now % interval).saturating_add(interval);
        self.now = self.now.max(time.saturating_sub(*self.start.get_or_insert(time)));
        if self.now >= due {
            self.table.read_counters(due, |flow, packets| {
                self.predictor.iter_mut().for_each(|predictor| predictor.count(flow, packets, due));
            });
            self.predictor.iter_mut().for_each(|predictor| predictor.train(self.now - self.now % interval));
        }
    }

    fn reach_cpu(&mut self, access: &Access, needs_entry: bool) {
        self.counts.cpu_packets += 1;
        let (flow, now) = (access.hash, self.now);
        let seen = self.predictor.as_mut().map(|predictor| (predictor.see(access, now), predictor));
        if !needs_entry {
            return;
        }
        let load = self.table.load(now);
        let is_admitted = match (seen, self.policy) {
            (Some((rows, predictor)), _) => predictor.admits(flow, rows, now, load),
            (None, Policy::After(packets)) => access.packets >= packets,
            (None, _) => true,
        };
        if is_admitted && load < 1.0 {
            self.counts.insertions += 1;
            if let (Some((evicted, packets)), Some(predictor)) = (self.table.insert(flow, now), &mut self.predictor) {
                predictor.count(evicted, packets, now);
            }
        }
    }
}
