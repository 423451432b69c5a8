//! Predictions that wait for their outcome: for each set, a note on each of its most recent flows, cached or not.

use crate::cache::sets::tag_of;
use crate::cpu;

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

pub struct History<Note> {
    tags: Box<[u32]>,
    /// Ticks of `clock`, which wraps.
    stamps: Box<[u32]>,
    notes: Box<[Note]>,
    depth: usize,
    clock: u32,
}

impl<Note: Clone + Default> History<Note> {
    pub fn new(sets: usize, depth: usize) -> Self {
        let blank = || vec![0; sets * depth].into();
        Self { tags: blank(), stamps: blank(), notes: vec![Note::default(); sets * depth].into(), depth, clock: 0 }
    }

    /// Makes this flow its set's most recent, and hands it a note to read and then overwrite.
    #[inline(always)]
    pub fn visit(&mut self, set: usize, hash: u64) -> (Was, &mut Note) {
        let (first, tag) = (set * self.depth, tag_of(hash));
        let (tags, stamps) = (&mut self.tags[first..][..self.depth], &mut self.stamps[first..][..self.depth]);
        self.clock = self.clock.wrapping_add(1);
        let ages = stamps.iter().map(|stamp| self.clock.wrapping_sub(*stamp));
        let (place, was) = if let Some(place) = cpu::position(tags, tag) {
            let own = self.clock.wrapping_sub(stamps[place]);
            (place, Was::Returned { others: ages.map(|age| u32::from(age < own)).sum::<u32>() as usize })
        } else {
            let place = cpu::position(stamps, self.clock.wrapping_sub(ages.max().unwrap_or(0))).unwrap_or(0);
            (place, if tags[place] == 0 { Was::Blank } else { Was::Forgotten })
        };
        (tags[place], stamps[place]) = (tag, self.clock);
        (was, &mut self.notes[first + place])
    }
}
