//! The first moments of a replay at full speed, which may be over before another thread gets to
//! look. So each worker samples itself until it is first read, and stops its clock meanwhile.

use std::sync::{Arc, Mutex};

use flowcache_base::locks::lock;
use flowcache_export::recording::timeline::{Sample, Timeline};
use flowcache_export::summary::Totals;
use flowcache_packet::{BURST, SECOND};

use crate::worker::{Datapath, Workers};

/// A worker takes a sample whenever its packets have grown by this part.
const GROWTH: u64 = 24;

/// The samples, each with the number of its worker.
#[derive(Clone, Default)]
pub struct EarlySamples(Arc<Mutex<Vec<(usize, Sample)>>>);

impl EarlySamples {
    pub fn start(&self, workers: &Workers) {
        for (worker, handle) in workers.handles.iter().enumerate() {
            handle
                .mailbox
                .post(Sampler { worker, samples: self.clone(), due: 1, totals: Totals::default() }, Sampler::step);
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
    samples: EarlySamples,
    /// The packet count at which the next sample is taken.
    due: u64,
    /// Its histograms stay empty: the worker's own are only looked at.
    totals: Totals,
}

impl Sampler {
    fn step(&mut self, Datapath { engine, stats, .. }: &mut Datapath) -> bool {
        let timed: u64 = stats.latencies.paths.iter().map(|path| path.len()).sum();
        // After a reading or a warm-up, its histograms no longer count from the start.
        if timed != stats.packets || stats.warm_up.is_some() {
            return true;
        }
        if stats.packets >= self.due {
            self.due = stats.packets + (stats.packets / GROWTH).max(BURST as u64);
            let paused = stats.clock.now();
            self.totals.counts = Default::default();
            engine.add_counts(&mut self.totals.counts);
            self.totals.seconds = (paused - stats.started) as f64 / SECOND as f64;
            self.totals.open_flows = engine.table().len() as u64;
            let mut sample = Sample::of(&self.totals);
            stats.latencies.paths.iter().for_each(|path| sample.add_latencies(path));
            lock(&self.samples.0).push((self.worker, sample));
            stats.started += stats.clock.now() - paused;
        }
        false
    }
}
