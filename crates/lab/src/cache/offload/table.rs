//! The NIC's table: which packets it takes, what its counters show, and how fast it can be filled.

use std::collections::{BTreeSet, VecDeque};

use ahash::AHashMap;
use flowcache_packet::{Nanos, SECOND};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nic {
    pub entries: usize,
    /// The most insertions in any one second.
    pub insertion_limit: usize,
    /// From an insertion until the entry takes packets.
    pub delay: Nanos,
    /// How often the CPU reads the entries' counters.
    pub counter_interval: Nanos,
}

/// What the CPU knows of an entry. The lowest is evicted first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Activity {
    /// When it was inserted, or its counter was last found to have grown.
    time: Nanos,
    /// By how much the counter had grown.
    packets: u64,
    /// Breaks ties by age, so that the hash's seed does not matter.
    insertion: u64,
}

struct Entry {
    works_from: Nanos,
    /// Packets that the CPU has yet to learn of.
    unread: u64,
    activity: Activity,
}

pub struct Table {
    nic: Nic,
    entries: AHashMap<u64, Entry>,
    by_activity: BTreeSet<(Activity, u64)>,
    /// The flows with unread packets, so that a reading costs nothing for idle entries.
    counting: Vec<u64>,
    /// The times of the last second's insertions.
    recent: VecDeque<Nanos>,
    insertions: u64,
}

pub enum Lookup {
    Offloaded,
    /// The flow has an entry that does not work yet.
    Pending,
    Absent,
}

impl Table {
    pub fn new(nic: Nic) -> Self {
        let (entries, by_activity, counting, recent) = Default::default();
        Self { nic, entries, by_activity, counting, recent, insertions: 0 }
    }

    pub fn look_up(&mut self, flow: u64, now: Nanos) -> Lookup {
        match self.entries.get_mut(&flow) {
            None => Lookup::Absent,
            Some(entry) if now < entry.works_from => Lookup::Pending,
            Some(entry) => {
                if entry.unread == 0 {
                    self.counting.push(flow);
                }
                entry.unread += 1;
                Lookup::Offloaded
            }
        }
    }

    /// Tells `report` of each flow whose counter has grown, and by how much.
    pub fn read_counters(&mut self, time: Nanos, mut report: impl FnMut(u64, u64)) {
        for flow in self.counting.drain(..) {
            if let Some(entry) = self.entries.get_mut(&flow).filter(|entry| entry.unread > 0) {
                self.by_activity.remove(&(entry.activity, flow));
                entry.activity = Activity { time, packets: std::mem::take(&mut entry.unread), ..entry.activity };
                self.by_activity.insert((entry.activity, flow));
                report(flow, entry.activity.packets);
            }
        }
    }

    /// The share of the limit that the last second's insertions have used. At 1, there can be no more.
    pub fn load(&mut self, now: Nanos) -> f64 {
        while self.recent.pop_front_if(|time| now - *time >= SECOND).is_some() {}
        self.recent.len() as f64 / self.nic.insertion_limit as f64
    }

    /// For a flow that is absent. Returns the evicted flow, with the packets that its counter still held.
    pub fn insert(&mut self, flow: u64, now: Nanos) -> Option<(u64, u64)> {
        let evicted = if self.entries.len() == self.nic.entries { self.by_activity.pop_first() } else { None };
        let evicted = evicted.and_then(|(_, flow)| Some((flow, self.entries.remove(&flow)?.unread)));
        let activity = Activity { time: now, packets: 0, insertion: self.insertions };
        self.entries.insert(flow, Entry { works_from: now.saturating_add(self.nic.delay), unread: 0, activity });
        self.by_activity.insert((activity, flow));
        self.recent.push_back(now);
        self.insertions += 1;
        evicted
    }
}
