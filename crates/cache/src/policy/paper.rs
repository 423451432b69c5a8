//! The Flow Correlator paper's hashed perceptron, in its exact form.
//!
//! Every packet gets a prediction: is its flow active or dormant? Dormant means bypass on a miss, and early eviction
//! on a hit. The prediction then waits in one of its set's two history queues. The flow's next packet shows that it was
//! active; reaching the end of the queue shows that it was dormant.

use flowcache_base::cpu;

use super::feature::{Feature, Usage};
use super::history::tag_of;
use super::{Access, Clock, Place, Policy, Setup, lowest, per_entry};

const LIGHTEST: i8 = -16;
const HEAVIEST: i8 = 15;

/// Sees each prediction and its outcome, for the lab. A record is a place in the history, below twice the entries.
pub trait Observer {
    fn new(setup: &Setup) -> Self;
    fn predicted(&mut self, record: usize, is_hit: bool, weights: impl Iterator<Item = i8>);
    fn settled(&mut self, record: usize, was_active: bool);
}

impl Observer for () {
    fn new(_: &Setup) -> Self {}
    fn predicted(&mut self, _: usize, _: bool, _: impl Iterator<Item = i8>) {}
    fn settled(&mut self, _: usize, _: bool) {}
}

#[derive(Clone, Copy, Default)]
struct Entry {
    /// 0 while the way is empty.
    used: u64,
    is_live: bool,
    usage: Usage,
}

pub struct Paper<O = ()> {
    pub observer: O,
    features: Box<[Feature]>,
    weights: Box<[[i8; 1 << 16]]>,
    threshold: Threshold,
    entries: Box<[Entry]>,
    /// Each set's records: its dormant queue, then its active one, each as deep as the set. 0 is an empty place.
    tags: Box<[u32]>,
    made: Box<[u64]>,
    sums: Box<[i32]>,
    /// A row for each feature of each record.
    rows: Box<[u16]>,
    clock: Clock,
    random: fastrand::Rng,
}

impl<O: Observer> Paper<O> {
    /// Settles the flow's last prediction and makes the next. True means active.
    #[inline(always)]
    fn predict(&mut self, at: Place, access: &Access, usage: Option<Usage>) -> bool {
        let (first, tag) = (2 * at.index(0), tag_of(access.hash));
        if let Some(place) = cpu::position(&self.tags[first..][..2 * at.ways], tag) {
            self.settle(first + place, true);
        }
        let mut rows = [0; Feature::COUNT];
        let rows = &mut rows[..self.features.len()];
        for (row, feature) in rows.iter_mut().zip(&self.features) {
            *row = feature.row(access, usage.unwrap_or_default(), &mut self.random);
        }
        let sum = weights_at(&self.weights, rows).map(i32::from).sum();
        let queue = first + usize::from(sum >= 0) * at.ways;
        let record = queue + lowest(&self.made[queue..][..at.ways], |made| *made);
        if self.tags[record] != 0 {
            self.settle(record, false);
        }
        self.observer.predicted(record, usage.is_some(), weights_at(&self.weights, rows));
        (self.tags[record], self.made[record], self.sums[record]) = (tag, self.clock.tick(), sum);
        self.rows[record * rows.len()..][..rows.len()].copy_from_slice(rows);
        sum >= 0
    }

    /// Takes a record out of its queue, and trains on it if it was wrong or unsure.
    fn settle(&mut self, record: usize, was_active: bool) {
        (self.tags[record], self.made[record]) = (0, 0);
        self.observer.settled(record, was_active);
        let (sum, features) = (self.sums[record], self.features.len());
        let was_wrong = (sum >= 0) != was_active;
        if was_wrong || self.threshold.covers(sum, features) {
            self.threshold.count(was_wrong);
            for (table, row) in self.weights.iter_mut().zip(&self.rows[record * features..]) {
                let weight = &mut table[usize::from(*row)];
                *weight = (*weight + if was_active { 1 } else { -1 }).clamp(LIGHTEST, HEAVIEST);
            }
        }
    }
}

impl<O: Observer> Policy for Paper<O> {
    fn new(setup: &Setup) -> Self {
        let (records, features) = (2 * setup.shape.entries(), setup.features.len());
        Self {
            observer: O::new(setup),
            features: setup.features.into(),
            weights: vec![[0; _]; features].into(),
            threshold: Threshold { thousandths: 250, balance: 0 },
            entries: per_entry(setup),
            tags: vec![0; records].into(),
            made: vec![0; records].into(),
            sums: vec![0; records].into(),
            rows: vec![0; records * features].into(),
            clock: Clock::default(),
            random: fastrand::Rng::with_seed(setup.seed),
        }
    }

    #[inline(always)]
    fn hit(&mut self, at: Place, way: usize, access: &Access) {
        let set = at.of(&mut self.entries);
        let Entry { used, usage, .. } = set[way];
        let usage = usage.after_hit(set.iter().all(|other| other.used <= used));
        let is_live = self.predict(at, access, Some(usage));
        self.entries[at.index(way)] = Entry { used: self.clock.tick(), is_live, usage };
    }

    #[inline(always)]
    fn miss(&mut self, at: Place, access: &Access) -> Option<usize> {
        self.predict(at, access, None).then(|| {
            let set = at.of(&mut self.entries);
            let way = lowest(set, |entry| (entry.is_live, entry.used));
            set[way] = Entry { used: self.clock.tick(), is_live: true, usage: Usage::default() };
            way
        })
    }
}

fn weights_at(weights: &[[i8; 1 << 16]], rows: &[u16]) -> impl Iterator<Item = i8> {
    weights.iter().zip(rows).map(|(table, row)| table[usize::from(*row)])
}

/// How sure a correct prediction must be to need no training. It moves to keep corrections and reinforcements level.
struct Threshold {
    /// Of the weights' range.
    thousandths: i32,
    /// Corrections minus reinforcements.
    balance: i8,
}

impl Threshold {
    fn covers(&self, sum: i32, features: usize) -> bool {
        let reach = self.thousandths * features as i32;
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
