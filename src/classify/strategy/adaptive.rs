//! The default class cache, in which each key finds its own length.
//!
//! Keys are prefixes of up to ten sizes. They form a tree, kept in one LRU map by the hash of the prefix.
//! A key *splits* when the model's answers for it conflict: flows that go to the model then leave a key
//! one size longer. It *merges* by being stable: flows are served by it as soon as they match, so its
//! longer keys go unused and age out. A use touches longer keys first, so none outlives its parent.
//!
//! Whether to serve is a matter of [`Risk`], held against the tolerance that error control sets.

use arrayvec::ArrayVec;

use super::risk::{Evidence, Fit, Record, Risk};
use super::{Advice, Start};
use crate::classify::key;
use crate::classify::lru::Lru;
use crate::classify::waiting::Serial;

const LONGEST_KEY: usize = 10;

/// A key serves a flow that a longer key might match only at this share of the tolerance.
const EARLY_SHARE: f32 = 0.35;

const IN_FLIGHT_SLOTS: usize = 1024;

/// The hash of each prefix of a flow, shortest first.
struct Keys {
    hashes: ArrayVec<u64, LONGEST_KEY>,
    /// How the last of them fits.
    last: Fit,
}

impl Keys {
    fn new(seed: u64, Start { sizes, whole }: Start) -> Self {
        // A flow that stops short differs from one that goes on, so its end counts as a size of zero.
        let exact = whole && sizes.len() < LONGEST_KEY;
        let (mut hashes, mut hash) = (ArrayVec::new(), seed);
        for &size in sizes.iter().take(LONGEST_KEY).chain(exact.then_some(&0)) {
            hash = key::extend_hash(hash, size);
            hashes.push(hash);
        }
        let open = if hashes.is_full() { Fit::Longest } else { Fit::SoFar };
        Self { hashes, last: if exact { Fit::Exact } else { open } }
    }

    /// How the longest key that is cached fits.
    fn fit_at(&self, length: usize) -> Fit {
        if length == self.hashes.len() { self.last } else { Fit::Longest }
    }
}

pub struct Adaptive {
    records: Lru<Record>,
    risk: Risk,
    /// Recent requests by the hash of all their sizes. An identical flow can share the answer at no risk.
    in_flight: [Option<(u64, Serial)>; IN_FLIGHT_SLOTS],
    seed: u64,
}

impl Adaptive {
    pub fn new(entries: usize, seed: u64) -> Self {
        Self { records: Lru::new(entries), risk: Risk::new(), in_flight: [None; IN_FLIGHT_SLOTS], seed }
    }

    pub fn advise(&self, start: Start, tolerance: f32, tick: u64) -> Advice {
        let keys = Keys::new(self.seed, start);
        let mut cached =
            keys.hashes.iter().enumerate().rev().map(|(index, &hash)| (index + 1, self.records.peek(hash)));
        if let Some((length, record)) = cached.find_map(|(length, record)| Some((length, record?))) {
            let (parent, fit) = (cached.next().and_then(|(_, parent)| parent), keys.fit_at(length));
            let elders = parent.and_then(|parent| Some([parent, self.records.peek(keys.hashes[0])?]));
            let risk = self.risk.of(&Evidence::new(record, elders, length, fit, tick));
            if risk < tolerance * if fit == Fit::SoFar { EARLY_SHARE } else { 1.0 } {
                return Advice::Serve { class: record.class, risk: Some(risk) };
            } else if fit == Fit::SoFar {
                return Advice::Wait(length + 1);
            }
        }
        if !start.whole {
            return Advice::Infer;
        }
        let (slot, hash) = self.in_flight_slot(start.sizes);
        self.in_flight[slot]
            .filter(|&(other, _)| other == hash)
            .map_or(Advice::Infer, |(_, serial)| Advice::Follow(serial))
    }

    fn in_flight_slot(&self, sizes: &[i16]) -> (usize, u64) {
        let hash = key::hash(self.seed, sizes);
        (hash as usize % IN_FLIGHT_SLOTS, hash)
    }

    pub fn served(&mut self, start: Start) {
        for &hash in Keys::new(self.seed, start).hashes.iter().rev() {
            if let Some(record) = self.records.touch(hash) {
                record.served = record.served.saturating_add(1);
            }
        }
    }

    pub fn asked(&mut self, sizes: &[i16], serial: Serial) {
        let (slot, hash) = self.in_flight_slot(sizes);
        self.in_flight[slot] = Some((hash, serial));
    }

    pub fn learn(&mut self, sizes: &[i16], serial: Serial, tick: u64, class: u16) {
        let (slot, _) = self.in_flight_slot(sizes);
        self.in_flight[slot].take_if(|(_, latest)| *latest == serial);

        let keys = Keys::new(self.seed, Start { sizes, whole: true });
        let path: ArrayVec<Record, LONGEST_KEY> =
            keys.hashes.iter().map_while(|&hash| self.records.peek(hash).copied()).collect();
        for (length, record) in (1_usize..).zip(&path) {
            let elders = length.checked_sub(2).map(|parent| [&path[parent], &path[0]]);
            let longest = (length == path.len()).then(|| keys.fit_at(length));
            let so_far = (length < keys.hashes.len()).then_some(Fit::SoFar);
            for fit in so_far.into_iter().chain(longest) {
                self.risk.learn(&Evidence::new(record, elders, length, fit, tick), record.class != class);
            }
        }

        let splits = path.last().is_none_or(|longest| longest.class != class || longest.conflicts != 0);
        for &hash in keys.hashes.iter().take(path.len() + usize::from(splits)).rev() {
            if let Some(record) = self.records.touch(hash) {
                record.add(class, tick);
            } else {
                self.records.insert(hash, Record::new(class, tick));
            }
        }
    }
}
