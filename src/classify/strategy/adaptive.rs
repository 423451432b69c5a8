//! The default class cache, in which each key finds its own length.
//!
//! Keys are prefixes of up to ten sizes. They form a tree, kept in one LRU map by the hash of the prefix.
//! A key *splits* when the model's answers for it conflict: flows that go to the model then leave a key
//! one size longer. It *merges* by being stable: flows are served by it as soon as they match, so its
//! longer keys go unused and age out. A use touches longer keys first, so none outlives its parent.
//!
//! Whether to serve is a matter of [`Risk`], held against the tolerance that error control sets.

use arrayvec::ArrayVec;

use super::risk::{self, Evidence, Fit, Record, Risk};
use super::{Advice, Piece, Start};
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

struct Node {
    record: Record,
    /// The slots of the key that is one size shorter, and of the key of the first size. Unused in the latter.
    elders: [u32; 2],
    /// The key's last size, and how many it has.
    size: i16,
    length: u8,
}

/// A cached key of some flow.
#[derive(Clone, Copy)]
struct Match {
    slot: u32,
    length: usize,
}

pub struct Adaptive {
    nodes: Lru<Node>,
    risk: Risk,
    /// Recent requests by the hash of all their sizes. An identical flow can share the answer at no risk.
    in_flight: [Option<(u64, Serial)>; IN_FLIGHT_SLOTS],
    seed: u64,
}

impl Adaptive {
    pub fn new(entries: usize, seed: u64) -> Self {
        // With room for a whole path, a new key never evicts one of its own elders.
        Self { nodes: Lru::new(entries.max(LONGEST_KEY)), risk: Risk::new(), in_flight: [None; IN_FLIGHT_SLOTS], seed }
    }

    pub fn advise(&self, start: Start, tolerance: f32, tick: u64) -> Advice {
        let keys = Keys::new(self.seed, start);
        if let Some(longest) = self.longest_match(&keys) {
            let fit = keys.fit_at(longest.length);
            let risk = self.risk.of(&self.evidence(longest, fit, tick));
            if risk < tolerance * if fit == Fit::SoFar { EARLY_SHARE } else { 1.0 } {
                return Advice::Serve { class: self.nodes.at(longest.slot).record.class, risk: Some(risk) };
            } else if fit == Fit::SoFar {
                return Advice::Wait(longest.length + 1);
            }
        }
        let twin = start
            .whole
            .then(|| self.in_flight_slot(start.sizes))
            .and_then(|(slot, hash)| self.in_flight[slot].filter(|&(other, _)| other == hash));
        twin.map_or(Advice::Infer, |(_, serial)| Advice::Follow(serial))
    }

    pub fn served(&mut self, start: Start) {
        let longest = self.longest_match(&Keys::new(self.seed, start));
        self.touch_path(longest, |record| record.served = record.served.saturating_add(1));
    }

    pub fn asked(&mut self, sizes: &[i16], serial: Serial) {
        let (slot, hash) = self.in_flight_slot(sizes);
        self.in_flight[slot] = Some((hash, serial));
    }

    pub fn learn(&mut self, sizes: &[i16], serial: Serial, tick: u64, class: u16) {
        let (slot, _) = self.in_flight_slot(sizes);
        self.in_flight[slot].take_if(|(_, latest)| *latest == serial);

        let keys = Keys::new(self.seed, Start { sizes, whole: true });
        let longest = self.longest_match(&keys);
        let mut next = longest;
        while let Some(key) = next {
            let was_wrong = self.nodes.at(key.slot).record.class != class;
            if key.length < keys.hashes.len() {
                self.risk.learn(&self.evidence(key, Fit::SoFar, tick), was_wrong);
            }
            if longest.is_some_and(|longest| longest.length == key.length) {
                self.risk.learn(&self.evidence(key, keys.fit_at(key.length), tick), was_wrong);
            }
            next = self.parent(key);
        }
        self.touch_path(longest, |record| record.add(class, tick));
        if longest.is_none_or(|key| self.nodes.at(key.slot).record.conflicts != 0) {
            self.split(longest, &keys, sizes, Record::new(class, tick));
        }
    }

    pub fn piece(&self, number: usize, tick: u64) -> Option<Piece> {
        let Some(slot) = number.checked_sub(risk::BLOCKS) else { return Some(self.risk.piece(number)) };
        let &Node { record, length, .. } = self.nodes.get(slot)?;
        let (mut sizes, key) = ([0; LONGEST_KEY], Match { slot: slot as u32, length: length.into() });
        for key in std::iter::successors(Some(key), |&key| self.parent(key)) {
            sizes[key.length - 1] = self.nodes.at(key.slot).size;
        }
        let Record { class, conflicts, run, unanimous, served, .. } = record;
        Some(Piece::Prefix { sizes, length, class, age: record.age(tick), conflicts, run, unanimous, served })
    }

    /// Shorter keys that have yet to come are made as doubtful ones.
    pub fn restore(&mut self, piece: &Piece, tick: u64) {
        let &Piece::Prefix { sizes, length, class, age, conflicts, run: run @ 1.., unanimous, served } = piece else {
            return self.risk.restore(piece);
        };
        let Some(sizes) = sizes.get(..length.into()) else { return };
        let record = Record { class, tick: tick.wrapping_sub(age), conflicts, run, unanimous, served };
        let keys = Keys::new(self.seed, Start { sizes, whole: false });
        for _ in 0..length {
            let doubtful = Record { conflicts: u8::MAX, run: 1, unanimous: false, ..record };
            let longest = self.longest_match(&keys);
            self.touch_path(longest, |_| {});
            self.split(longest, &keys, sizes, doubtful);
        }
        if let Some(node) = keys.hashes.last().and_then(|&hash| self.nodes.peek_mut(hash)) {
            node.record = record;
        }
    }

    /// Adds the flow's key that is one size longer than `parent`, if it has one.
    fn split(&mut self, parent: Option<Match>, keys: &Keys, sizes: &[i16], record: Record) {
        let length = parent.map_or(0, |parent| parent.length);
        let Some(&hash) = keys.hashes.get(length) else { return };
        let root = |parent: Match| if parent.length == 1 { parent.slot } else { self.nodes.at(parent.slot).elders[1] };
        let elders = parent.map_or([0; 2], |parent| [parent.slot, root(parent)]);
        self.nodes.insert(
            hash,
            Node { record, elders, size: sizes.get(length).copied().unwrap_or(0), length: length as u8 + 1 },
        );
        self.touch_path(parent, |_| {});
    }

    fn longest_match(&self, keys: &Keys) -> Option<Match> {
        let cached = |(index, &hash): (usize, &u64)| Some(Match { slot: self.nodes.find(hash)?, length: index + 1 });
        keys.hashes.iter().enumerate().rev().find_map(cached)
    }

    fn parent(&self, key: Match) -> Option<Match> {
        (key.length > 1).then(|| Match { slot: self.nodes.at(key.slot).elders[0], length: key.length - 1 })
    }

    /// Uses a key and then each shorter one.
    fn touch_path(&mut self, mut next: Option<Match>, mut change: impl FnMut(&mut Record)) {
        while let Some(key) = next {
            change(&mut self.nodes.touch_at(key.slot).record);
            next = self.parent(key);
        }
    }

    fn evidence(&self, Match { slot, length }: Match, fit: Fit, tick: u64) -> Evidence {
        let node = self.nodes.at(slot);
        let elders = (length > 1).then(|| node.elders.map(|elder| &self.nodes.at(elder).record));
        Evidence::new(&node.record, elders, length, fit, tick)
    }

    fn in_flight_slot(&self, sizes: &[i16]) -> (usize, u64) {
        let hash = key::hash(self.seed, sizes);
        (hash as usize % IN_FLIGHT_SLOTS, hash)
    }
}
