//! The default class cache, in which each key finds its own length.
//!
//! Keys are prefixes of up to ten sizes, found by their hashes. A key *splits* when the model's answers for it
//! conflict: flows that go to the model then leave a key one size longer. It *merges* by being stable: flows
//! are served by it as soon as they match, so its longer keys go unused and age out.
//!
//! Whether to serve is a matter of [`Risk`], held against the tolerance that error control sets.

use std::array;

use super::control::Tolerance;
use super::risk::{self, Evidence, Fit, Record, Risk};
use super::table::{LONGEST_KEY, Table};
use super::{Decision, FlowStart, SavedEntry};
use crate::key;
use crate::waiting::Serial;

/// A key serves at most this many flows between two answers. That bounds the spread of a label that was
/// planted by flows shaped to begin like others.
pub const MOST_SERVED: u16 = 256;

/// How many flows pass a key unchecked, for each unit beyond the first by which its log odds were too high.
const PASSES: f32 = 8.0;

/// A key serves one flow without a look at its risk for every so many that it has served since its last answer. Its
/// risk changes little in that time.
const SERVED_PER_TRUST: u16 = 8;

/// A key whose answers keep changing is far too risky to serve flows early, so only one answer in so many trains that risk.
const MIXED_SAMPLE: Serial = 4;

const IN_FLIGHT_SLOTS: usize = 1024;

/// The hash of each prefix of a flow, shortest first.
struct Keys {
    hashes: [u64; LONGEST_KEY],
    count: usize,
    /// How the last of them fits.
    last: Fit,
}

impl Keys {
    #[inline(always)]
    fn new(seed: u64, FlowStart { sizes, whole }: FlowStart) -> Self {
        let (count, last) = match sizes.len() {
            LONGEST_KEY.. => (LONGEST_KEY, Fit::Longest),
            len if whole => (len + 1, Fit::Exact),
            len => (len, Fit::SoFar),
        };
        let (mut keys, mut hash) = (Self { hashes: [0; LONGEST_KEY], count, last }, seed);
        for (index, prefix) in keys.hashes[..count].iter_mut().enumerate() {
            // A flow that stops short differs from one that goes on, so its end counts as a size of zero.
            hash = key::extend_hash(hash, sizes.get(index).copied().unwrap_or(0));
            *prefix = hash;
        }
        keys
    }

    /// How the longest key that is cached fits.
    fn fit_at(&self, length: usize) -> Fit {
        if length == self.count { self.last } else { Fit::Longest }
    }
}

/// The lengths of the key that is one size shorter, and of the key of the first size alone. Zero for none.
fn ancestors(length: usize) -> [usize; 2] {
    [length - 1, 1.min(length - 1)]
}

pub struct Adaptive {
    table: Table,
    risk: Risk,
    /// The slot of the key behind the latest decision.
    deciding_key: Option<usize>,
    /// Recent requests by the hash of all their sizes. An identical flow can share the answer at no risk.
    in_flight: [Option<(u64, Serial)>; IN_FLIGHT_SLOTS],
    seed: u64,
}

impl Adaptive {
    pub fn new(entries: usize, seed: u64) -> Self {
        Self {
            table: Table::new(entries),
            risk: Risk::new(),
            deciding_key: None,
            in_flight: [None; IN_FLIGHT_SLOTS],
            seed,
        }
    }

    /// Most asks meet a key that has split or one that is trusted, and need no more than a lookup.
    #[inline(always)]
    pub fn decide(&mut self, start: FlowStart, tolerance: &Tolerance, tick: u32) -> Decision {
        if !start.whole && start.sizes.len() < LONGEST_KEY {
            let Some(slot) = self.table.find(key::hash(self.seed, start.sizes)) else {
                return if start.sizes.len() == 1 {
                    Decision::Infer
                } else {
                    self.decide_by_risk(start, tolerance, tick)
                };
            };
            let node = &mut self.table[slot];
            if node.passes > 0 {
                node.passes -= 1;
                node.touch(tick);
                return Decision::Wait(start.sizes.len() + 1);
            } else if node.trust > 0 && node.record.served < MOST_SERVED {
                node.trust -= 1;
                node.touch(tick);
                self.deciding_key = Some(slot);
                return Decision::Serve { class: node.record.class, risk: Some(f32::from(node.risk) / 65_536.0) };
            }
        }
        self.decide_by_risk(start, tolerance, tick)
    }

    #[inline(never)]
    fn decide_by_risk(&mut self, start: FlowStart, tolerance: &Tolerance, tick: u32) -> Decision {
        let keys = Keys::new(self.seed, start);
        let longest = (1..keys.count + 1).rev().find_map(|length| Some((length, self.slot(&keys, length)?)));
        self.deciding_key = longest.map(|(_, slot)| slot);
        if let Some((length, slot)) = longest {
            self.table[slot].touch(tick);
            let (record, fit, [parent, root]) = (&self.table[slot].record, keys.fit_at(length), ancestors(length));
            let ancestors = [self.record(self.slot(&keys, parent)), self.record(self.slot(&keys, root))];
            let odds = self.risk.log_odds(&Evidence::new(record, ancestors, length, fit, tick));
            let excess = odds - if fit == Fit::SoFar { tolerance.early_log_odds } else { tolerance.log_odds };
            if excess < 0.0 && (record.served < MOST_SERVED || fit == Fit::Exact) {
                let (node, risk) = (&mut self.table[slot], risk::chance(odds));
                if fit == Fit::SoFar {
                    (node.trust, node.risk) = ((node.record.served / SERVED_PER_TRUST) as u8, (risk * 65_536.0) as u16);
                }
                return Decision::Serve { class: node.record.class, risk: Some(risk) };
            } else if fit == Fit::SoFar {
                self.table[slot].passes = ((excess - 1.0) * PASSES) as u8;
                return Decision::Wait(length + 1);
            }
        }
        let identical = start
            .whole
            .then(|| self.in_flight_slot(start.sizes))
            .and_then(|(slot, hash)| self.in_flight[slot].filter(|&(other, _)| other == hash));
        identical.map_or(Decision::Infer, |(_, serial)| Decision::Follow(serial))
    }

    /// Counts the flow of the latest decision.
    #[inline]
    pub fn served(&mut self) {
        if let Some(slot) = self.deciding_key {
            let record = &mut self.table[slot].record;
            record.served = record.served.saturating_add(1);
        }
    }

    pub fn asked(&mut self, sizes: &[i16], serial: Serial) {
        let (slot, hash) = self.in_flight_slot(sizes);
        self.in_flight[slot] = Some((hash, serial));
    }

    pub fn learn(&mut self, sizes: &[i16], serial: Serial, tick: u32, class: u16) {
        let (slot, _) = self.in_flight_slot(sizes);
        self.in_flight[slot].take_if(|(_, latest)| *latest == serial);

        let keys = Keys::new(self.seed, FlowStart { sizes, whole: true });
        let slots: [_; LONGEST_KEY + 1] =
            array::from_fn(|length| if length <= keys.count { self.slot(&keys, length) } else { None });
        let longest = slots.iter().rposition(Option::is_some).unwrap_or(0);
        for length in (1..longest + 1).rev() {
            let Some(slot) = slots[length] else { continue };
            let ([parent, root], table) = (ancestors(length), &self.table);
            let ancestors =
                [slots[parent].map(|slot| &table[slot].record), slots[root].map(|slot| &table[slot].record)];
            let record = &self.table[slot].record;
            let is_example = !record.is_mixed() || serial.is_multiple_of(MIXED_SAMPLE);
            let fits = [
                (length < keys.count && is_example).then_some(Fit::SoFar),
                (length == longest).then(|| keys.fit_at(length)),
            ];
            for fit in fits.into_iter().flatten() {
                self.risk.learn(&Evidence::new(record, ancestors, length, fit, tick), record.class != class);
            }
            self.table[slot].record.add(class, tick, length == longest);
            self.table[slot].passes /= 4;
            self.table[slot].trust = 0;
        }
        let absent = (1..keys.count + 1).find(|&length| slots[length].is_none());
        if let Some(length) = absent.filter(|length| self.record(slots[length - 1]).is_none_or(Record::has_conflicts)) {
            let prefix: [_; LONGEST_KEY] = array::from_fn(|index| sizes.get(index).copied().unwrap_or(0));
            self.table.insert(keys.hashes[length - 1], &prefix[..length], Record::new(class, tick), tick);
        }
    }

    pub fn saved_entry(&self, number: usize, tick: u32) -> Option<SavedEntry> {
        let Some(slot) = number.checked_sub(risk::BLOCKS) else {
            return Some(SavedEntry::Weights {
                design: risk::DESIGN,
                block: number as u16,
                weights: self.risk.block(number),
            });
        };
        let ((sizes, length), record) = (self.table.prefix(slot)?, self.table[slot].record);
        Some(SavedEntry::Prefix { sizes, length, record: record.shifted(tick.wrapping_neg()) })
    }

    pub fn restore(&mut self, saved: &SavedEntry, tick: u32) {
        if let &SavedEntry::Weights { design: risk::DESIGN, block, weights } = saved {
            self.risk.restore(block, weights);
        }
        let &SavedEntry::Prefix { sizes, length, record } = saved else { return };
        let Some(sizes) = sizes.get(..length.into()).filter(|sizes| !sizes.is_empty()) else { return };
        let hash = key::hash(self.seed, sizes);
        if self.table.find(hash).is_none() {
            self.table.insert(hash, sizes, record.shifted(tick), tick);
        }
    }

    /// Of the flow's key that has `length` sizes.
    #[inline(always)]
    fn slot(&self, keys: &Keys, length: usize) -> Option<usize> {
        self.table.find(*keys.hashes.get(length.wrapping_sub(1))?)
    }

    #[inline(always)]
    fn record(&self, slot: Option<usize>) -> Option<&Record> {
        slot.map(|slot| &self.table[slot].record)
    }

    fn in_flight_slot(&self, sizes: &[i16]) -> (usize, u64) {
        let hash = key::hash(self.seed, sizes);
        (hash as usize % IN_FLIGHT_SLOTS, hash)
    }
}
