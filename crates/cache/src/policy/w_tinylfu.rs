//! W-TinyLFU (Einziger, Friedman and Manes, 2017): new flows pass through a small LRU window, then enter a segmented
//! LRU only if a sketch has counted them more often than the entry that they would replace.

use super::common::{ListEntry, length, oldest};
use super::{Access, Clock, Place, Policy, Setup, per_entry, row_of};

const MAX_COUNT: u8 = 15;
/// The counts are halved after this many packets for each entry.
const SAMPLE: usize = 10;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Segment {
    #[default]
    None,
    Window,
    Probation,
    Protected,
}

type Entry = ListEntry<Segment>;

pub struct WTinyLfu {
    entries: Box<[Entry]>,
    sketch: Sketch,
    clock: Clock,
}

impl WTinyLfu {
    /// Moves the window's oldest flow to the main cache if it earns a place there, and returns the way that is freed.
    fn make_room(&mut self, at: Place) -> usize {
        let set = at.of(&mut self.entries);
        let empty = set.iter().position(|entry| entry.list == Segment::None);
        if let Some(empty) = empty.filter(|_| length(set, Segment::Window) < window(at)) {
            return empty;
        }
        let (candidate, victim) = (oldest(set, Segment::Window), oldest(set, Segment::Probation));
        let is_admitted = self.sketch.count(set[candidate].hash) > self.sketch.count(set[victim].hash);
        let Some(freed) = empty.or(is_admitted.then_some(victim)) else { return candidate };
        set[candidate] = Entry { used: self.clock.tick(), list: Segment::Probation, ..set[candidate] };
        freed
    }
}

impl Policy for WTinyLfu {
    fn new(setup: &Setup) -> Self {
        Self { entries: per_entry(setup), sketch: Sketch::new(setup.shape.entries()), clock: Clock::default() }
    }

    fn hit(&mut self, at: Place, way: usize, access: &Access) {
        self.sketch.add(access.hash);
        let set = at.of(&mut self.entries);
        set[way].used = self.clock.tick();
        if set[way].list == Segment::Probation {
            set[way].list = Segment::Protected;
            if length(set, Segment::Protected) > (at.ways - window(at)) * 4 / 5 {
                let demoted = &mut set[oldest(set, Segment::Protected)];
                (demoted.list, demoted.used) = (Segment::Probation, self.clock.tick());
            }
        }
    }

    fn miss(&mut self, at: Place, access: &Access) -> Option<usize> {
        self.sketch.add(access.hash);
        let way = self.make_room(at);
        self.entries[at.index(way)] = Entry { hash: access.hash, used: self.clock.tick(), list: Segment::Window };
        Some(way)
    }
}

fn window(at: Place) -> usize {
    at.ways.div_ceil(100)
}

/// A count-min sketch that forgets.
struct Sketch {
    counters: Box<[u8]>,
    bits: u32,
    added: usize,
    sample: usize,
}

impl Sketch {
    fn new(entries: usize) -> Self {
        let bits = (16 * entries).next_power_of_two().ilog2();
        Self { counters: vec![0; 1 << bits].into(), bits, added: 0, sample: SAMPLE * entries }
    }

    fn rows(&self, hash: u64) -> [usize; 4] {
        [0, 16, 32, 48].map(|turn| row_of(hash.rotate_left(turn), self.bits))
    }

    fn count(&self, hash: u64) -> u8 {
        self.rows(hash).into_iter().fold(MAX_COUNT, |least, row| least.min(self.counters[row]))
    }

    fn add(&mut self, hash: u64) {
        for row in self.rows(hash) {
            self.counters[row] = MAX_COUNT.min(self.counters[row] + 1);
        }
        self.added += 1;
        if self.added == self.sample {
            self.added /= 2;
            self.counters.iter_mut().for_each(|counter| *counter /= 2);
        }
    }
}
