//! Predictions that wait for their outcome: for each set, a note on each of its most recent flows, cached or not.

use flowcache_base::cpu;

use super::Place;

/// What tells the flows of a set apart. Never 0, which marks an empty place.
#[inline(always)]
pub fn tag_of(hash: u64) -> u32 {
    hash as u32 | 1
}

/// What the note that a flow is handed was about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Was {
    Blank,
    /// The same flow, which has come back after this many others.
    Returned {
        others: usize,
    },
    /// The least recent flow, which is now forgotten.
    Forgotten,
}

/// Remembers `DEPTH` flows for each way.
pub struct History<Note, const DEPTH: usize> {
    tags: Box<[u32]>,
    /// Ticks of `clock`, which wraps.
    stamps: Box<[u32]>,
    notes: Box<[Note]>,
    clock: u32,
}

impl<Note: Clone + Default, const DEPTH: usize> History<Note, DEPTH> {
    /// For the sets that hold a cache's first `entries`.
    pub fn new(entries: usize) -> Self {
        let blank = || vec![0; entries * DEPTH].into();
        Self { tags: blank(), stamps: blank(), notes: vec![Note::default(); entries * DEPTH].into(), clock: 0 }
    }

    /// Makes this flow its set's most recent, and hands it a note to read and then overwrite.
    #[inline(always)]
    pub fn visit(&mut self, at: Place, hash: u64) -> (Was, &mut Note) {
        let (at, tag) = (Place { ways: at.ways * DEPTH, ..at }, tag_of(hash));
        let (tags, stamps) = (at.of(&mut self.tags), at.of(&mut self.stamps));
        self.clock = self.clock.wrapping_add(1);
        let age = |stamp: &u32| self.clock.wrapping_sub(*stamp);
        let (place, was) = if let Some(place) = cpu::position(tags, tag) {
            let own = age(&stamps[place]);
            let others: u32 = stamps.iter().map(|stamp| u32::from(age(stamp) < own)).sum();
            (place, Was::Returned { others: others as usize })
        } else {
            let (place, _) = cpu::furthest_behind(stamps, self.clock);
            (place, if tags[place] == 0 { Was::Blank } else { Was::Forgotten })
        };
        (tags[place], stamps[place]) = (tag, self.clock);
        (was, &mut self.notes[at.index(place)])
    }
}
