//! Predictions that wait for their outcome: for each set, a sample of each of its most recent flows, cached or not.

use flowcache_base::cpu;

use super::Place;

/// What tells the flows of a set apart. Never 0, which marks an empty place.
#[inline(always)]
pub fn tag_of(hash: u64) -> u32 {
    hash as u32 | 1
}

/// What became of the flow whose sample is handed out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    /// There was no such flow.
    Unknown,
    /// The same flow, which has come back after this many others.
    After { distance: usize },
    /// The least recent flow, which is now forgotten.
    Never,
}

/// Remembers `DEPTH` flows for each way.
pub struct History<Sample, const DEPTH: usize> {
    tags: Box<[u32]>,
    /// Ticks of `clock`, which wraps.
    stamps: Box<[u32]>,
    samples: Box<[Sample]>,
    clock: u32,
}

impl<Sample: Clone + Default, const DEPTH: usize> History<Sample, DEPTH> {
    /// For the sets that hold a cache's first `entries`.
    pub fn new(entries: usize) -> Self {
        let blank = || vec![0; entries * DEPTH].into();
        Self { tags: blank(), stamps: blank(), samples: vec![Sample::default(); entries * DEPTH].into(), clock: 0 }
    }

    /// Makes this flow its set's most recent, and hands it a sample to read and then overwrite.
    #[inline(always)]
    pub fn visit(&mut self, at: Place, hash: u64) -> (Reuse, &mut Sample) {
        let (at, tag) = (Place { ways: at.ways * DEPTH, ..at }, tag_of(hash));
        let (tags, stamps) = (at.of(&mut self.tags), at.of(&mut self.stamps));
        self.clock = self.clock.wrapping_add(1);
        let age = |stamp: &u32| self.clock.wrapping_sub(*stamp);
        let (place, reuse) = if let Some(place) = cpu::position(tags, tag) {
            let own = age(&stamps[place]);
            let distance: u32 = stamps.iter().map(|stamp| u32::from(age(stamp) < own)).sum();
            (place, Reuse::After { distance: distance as usize })
        } else {
            let (place, _) = cpu::furthest_behind(stamps, self.clock);
            (place, if tags[place] == 0 { Reuse::Unknown } else { Reuse::Never })
        };
        (tags[place], stamps[place]) = (tag, self.clock);
        (reuse, &mut self.samples[at.index(place)])
    }
}
