//! S3-FIFO (Yang et al., 2023): a small queue tries new flows, a main queue keeps those that were used, and a ghost
//! queue remembers those that were not.

use super::{Access, Clock, Place, Policy, Setup, lowest, per_entry};

const MAX_HITS: u8 = 3;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Queue {
    #[default]
    None,
    Small,
    Main,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    hash: u64,
    queued: u64,
    queue: Queue,
    hits: u8,
}

pub struct S3Fifo {
    entries: Box<[Entry]>,
    ghosts: Box<[Entry]>,
    clock: Clock,
}

impl S3Fifo {
    fn make_room(&mut self, at: Place) -> usize {
        let set = at.of(&mut self.entries);
        if let Some(empty) = set.iter().position(|entry| entry.queue == Queue::None) {
            return empty;
        }
        // Each turn that does not evict uses up an entry's hits.
        loop {
            let small = set.iter().filter(|entry| entry.queue == Queue::Small).count();
            let queue = if small >= at.ways.div_ceil(10) { Queue::Small } else { Queue::Main };
            let way = lowest(set, |entry| (entry.queue != queue, entry.queued));
            let oldest = Entry { queued: self.clock.tick(), ..set[way] };
            if oldest.hits > 0 {
                let hits = if queue == Queue::Main { oldest.hits - 1 } else { 0 };
                set[way] = Entry { queue: Queue::Main, hits, ..oldest };
                continue;
            }
            if queue == Queue::Small {
                let ghosts = at.of(&mut self.ghosts);
                ghosts[lowest(ghosts, |ghost| ghost.queued)] = oldest;
            }
            return way;
        }
    }
}

impl Policy for S3Fifo {
    fn new(setup: &Setup) -> Self {
        Self { entries: per_entry(setup), ghosts: per_entry(setup), clock: Clock::default() }
    }

    fn hit(&mut self, at: Place, way: usize, _: &Access) {
        let entry = &mut self.entries[at.index(way)];
        entry.hits = MAX_HITS.min(entry.hits + 1);
    }

    fn miss(&mut self, at: Place, access: &Access) -> Option<usize> {
        let ghost = at.of(&mut self.ghosts).iter_mut().find(|ghost| ghost.hash == access.hash).map(std::mem::take);
        let queue = if ghost.is_some() { Queue::Main } else { Queue::Small };
        let way = self.make_room(at);
        self.entries[at.index(way)] = Entry { hash: access.hash, queued: self.clock.tick(), queue, hits: 0 };
        Some(way)
    }
}
