//! The first moments of a replay at full speed, which may be over before another thread gets to
//! look. So each worker samples itself until it is first read, and stops its clock meanwhile.

use std::sync::{Arc, Mutex};

use flowcache_base::locks::lock;
use flowcache_export::recording::timeline::{Sample, Timeline};
use flowcache_export::totals::Totals;
use flowcache_io::Port;
use flowcache_packet::{BURST, SECOND};

use crate::runtime::Floor;
use crate::runtime::errand::Errand;
use crate::runtime::worker::Worker;

/// A worker takes a sample whenever its packets have grown by this part.
const GROWTH: u64 = 24;

/// The samples, each with the number of its worker.
#[derive(Clone, Default)]
pub struct Opening(Arc<Mutex<Vec<(usize, Sample)>>>);

impl Opening {
    pub fn start(&self, floor: &Floor) {
        for (worker, desk) in floor.desks.iter().enumerate() {
            desk.tray.post(Sampler { worker, opening: self.clone(), due: 1, totals: Totals::default() });
        }
    }

    /// To be called after each reading of the workers. Leaves each one's last sample in `latest`.
    pub fn drain_into(&self, timeline: &mut Timeline, latest: &mut [Sample]) {
        let mut samples = std::mem::take(&mut *lock(&self.0));
        samples.sort_by(|one, other| one.1.seconds.total_cmp(&other.1.seconds));
        for (taken, (worker, sample)) in (1usize..).zip(samples) {
            latest[worker] = sample;
            if taken.is_multiple_of(latest.len()) {
                timeline.push(Sample::sum(latest));
            }
        }
    }
}

struct Sampler {
    worker: usize,
    opening: Opening,
    /// The packet count at which the next sample is taken.
    due: u64,
    /// Its histograms stay empty: the worker's own are only looked at.
    totals: Totals,
}

impl Errand for Sampler {
    fn step(&mut self, worker: &mut Worker, _: &dyn Port) -> bool {
        let timed: u64 = worker.latencies.paths.iter().map(|path| path.len()).sum();
        // After a reading or a warm-up, its histograms no longer count from the start.
        if timed != worker.packets || worker.warm_up.is_some() {
            return true;
        }
        if worker.packets >= self.due {
            self.due = worker.packets + (worker.packets / GROWTH).max(BURST as u64);
            let paused = worker.clock.now();
            self.totals.counts = Default::default();
            worker.engine.add_counts(&mut self.totals.counts);
            self.totals.seconds = (paused - worker.started) as f64 / SECOND as f64;
            self.totals.open_flows = worker.engine.table().len() as u64;
            let mut sample = Sample::of(&self.totals);
            worker.latencies.paths.iter().for_each(|path| sample.add_latencies(path));
            lock(&self.opening.0).push((self.worker, sample));
            worker.started += worker.clock.now() - paused;
        }
        false
    }
}
