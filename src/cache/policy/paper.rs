//! The Flow Correlator paper's hashed perceptron, in its exact form.
//!
//! Every packet gets a prediction: is its flow active or dormant? Dormant means bypass on a miss, and early eviction
//! on a hit. The prediction then waits in one of its set's two history queues. The flow's next packet shows that it was
//! active; reaching the end of the queue shows that it was dormant.

use super::{Access, Place, Policy, Setup, lowest};
use crate::cache::sets::tag_of;

const FEATURES: usize = 5;
const LIGHTEST: i8 = -16;
const HEAVIEST: i8 = 15;

#[derive(Clone, Copy, Default)]
struct Entry {
    /// 0 while the way is empty.
    used: u64,
    is_live: bool,
    /// Hits since the flow came in.
    references: u16,
    /// Hits while it was its set's most recent.
    burst: u16,
}

/// A prediction that waits for its outcome. A tag of 0 is an empty place in the queue.
#[derive(Clone, Copy, Default)]
struct Record {
    tag: u32,
    rows: [u16; FEATURES],
    made: u64,
}

pub struct Paper {
    entries: Box<[Entry]>,
    /// Dormant, then active; each is as deep as a set.
    history: [Box<[Record]>; 2],
    weights: Box<[[i8; 1 << 16]]>,
    threshold: Threshold,
    clock: u64,
}

impl Paper {
    /// Settles the flow's last prediction and makes the next. True means active.
    fn predict(&mut self, at: Place, access: &Access, entry: Entry) -> bool {
        self.clock += 1;
        let tag = tag_of(access.hash);
        for was_active in [false, true] {
            let queue = at.of(&mut self.history[usize::from(was_active)]);
            if let Some(record) = queue.iter_mut().find(|record| record.tag == tag).map(std::mem::take) {
                self.train(&record, was_active, true);
            }
        }
        let record = Record { tag, rows: rows(access, entry), made: self.clock };
        let is_active = self.sum(&record) >= 0;
        let queue = at.of(&mut self.history[usize::from(is_active)]);
        let oldest = std::mem::replace(&mut queue[lowest(queue, |record| record.made)], record);
        if oldest.tag != 0 {
            self.train(&oldest, is_active, false);
        }
        is_active
    }

    fn sum(&self, record: &Record) -> i32 {
        self.weights.iter().zip(record.rows).map(|(table, row)| i32::from(table[usize::from(row)])).sum()
    }

    fn train(&mut self, record: &Record, predicted: bool, actual: bool) {
        if predicted == actual && !self.threshold.covers(self.sum(record)) {
            return;
        }
        self.threshold.count(predicted != actual);
        for (table, row) in self.weights.iter_mut().zip(record.rows) {
            let weight = &mut table[usize::from(row)];
            *weight = (*weight + if actual { 1 } else { -1 }).clamp(LIGHTEST, HEAVIEST);
        }
    }
}

impl Policy for Paper {
    fn new(setup: &Setup) -> Self {
        let entries = setup.shape.entries();
        Self {
            entries: vec![Entry::default(); entries].into(),
            history: [(); 2].map(|()| vec![Record::default(); entries].into()),
            weights: vec![[0; 1 << 16]; FEATURES].into(),
            threshold: Threshold { thousandths: 250, balance: 0 },
            clock: 0,
        }
    }

    #[inline(always)]
    fn hit(&mut self, at: Place, way: usize, access: &Access) {
        let set = at.of(&mut self.entries);
        let mut entry = set[way];
        entry.references = entry.references.saturating_add(1);
        entry.burst = entry.burst.saturating_add(set.iter().all(|other| other.used <= entry.used).into());
        entry.is_live = self.predict(at, access, entry);
        at.of(&mut self.entries)[way] = Entry { used: self.clock, ..entry };
    }

    #[inline(always)]
    fn miss(&mut self, at: Place, access: &Access) -> Option<usize> {
        self.predict(at, access, Entry::default()).then(|| {
            let set = at.of(&mut self.entries);
            let way = lowest(set, |entry| (entry.is_live, entry.used));
            set[way] = Entry { used: self.clock, is_live: true, ..Entry::default() };
            way
        })
    }
}

/// The paper's features f6, f27, f21, f18 and f10.
fn rows(access: &Access, entry: Entry) -> [u16; FEATURES] {
    let upper = ((access.addresses[0] ^ access.addresses[1]) >> 16) as u16;
    let burst = entry.burst.min(255) << 8;
    [
        u16::from(access.protocol) ^ (u16::from(access.tcp_flags) << 7) ^ access.ports[0].min(access.ports[1]),
        burst ^ access.length,
        access.length ^ upper,
        burst ^ entry.references.min(255) ^ upper,
        access.packets.min(0xffff) as u16,
    ]
}

/// How sure a correct prediction must be to need no training. It moves to keep corrections and reinforcements level.
struct Threshold {
    /// Of the weights' range.
    thousandths: i32,
    /// Corrections minus reinforcements.
    balance: i8,
}

impl Threshold {
    fn covers(&self, sum: i32) -> bool {
        let reach = self.thousandths * FEATURES as i32;
        (i32::from(LIGHTEST) * reach..=i32::from(HEAVIEST) * reach).contains(&(sum * 1000))
    }

    fn count(&mut self, is_correction: bool) {
        let step = if is_correction { 1 } else { -1 };
        self.balance = self.balance.checked_add(step).unwrap_or_else(|| {
            self.thousandths = (self.thousandths + i32::from(step)).clamp(0, 1000);
            0
        });
    }
}
