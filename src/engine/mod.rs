//! One core's pipeline: a burst and a time in, verdicts and flow records out.
//!
//! An engine reads no clock, does no I/O and shares nothing. After [`Engine::new`] it allocates
//! only if it was built lossless, for a replay.

mod counts;
mod fragments;
mod labels;
mod ledger;
mod monitor;
mod recorder;
mod stages;

use anyhow::Context;

pub use counts::{Cause, Counts, Volume};
pub use recorder::Recorder;

use crate::cache::{self, Cache};
use crate::classify::Labeler;
use crate::flow::{Record, SCRATCH, Slot, Table, Tracker};
use crate::packet::{Frame, KeyHasher, Keying, Nanos};
use labels::Labels;
use ledger::Ledger;
use monitor::Monitor;
use stages::{Stages, Visits};

/// The most flows that one burst and its [`Engine::tend`] can ask the classifier about, and so the
/// room that a replay keeps free for them.
pub const MOST_ASKS: usize = 512;
/// Room for the records of one burst and its [`Engine::tend`].
const RECORD_ROOM: usize = 2048;
/// How many labels, fragments or flows one turn deals with.
const CHORES: usize = 128;

#[derive(Clone)]
pub struct Settings {
    pub max_flows: u32,
    pub keying: Keying,
    pub tracker: Tracker,
    pub cache: cache::Settings,
    pub seed: u64,
    /// Whether anyone takes the flow records.
    pub wants_records: bool,
    /// Whether to allocate rather than lose output, as a replay does.
    pub is_lossless: bool,
}

/// A worker's class cache, and how many classes its model has.
pub struct Classifier {
    pub labeler: Labeler,
    pub classes: usize,
}

pub struct Engine {
    stages: Box<Stages>,
    visits: Visits,
    cache: Cache,
    ledger: Ledger,
    monitor: Monitor,
    /// How many flows had been created at the last sweep.
    flows_swept: u64,
    /// How far the shutdown has got through the table.
    shutdown: Slot,
}

impl Engine {
    pub fn new(settings: &Settings, classifier: Option<Classifier>) -> anyhow::Result<Self> {
        let flows = settings.max_flows;
        let no_memory = || {
            let megabytes = (flows as usize * Table::BYTES_PER_FLOW) >> 20;
            format!("cannot map {megabytes} MiB for a table of {flows} flows; lower --max-flows")
        };
        let apps = vec![Volume::default(); classifier.as_ref().map_or(0, |classifier| classifier.classes)];
        let labels = classifier.map(|classifier| Labels::new(classifier.labeler, flows as usize + 1));
        let ledger = Ledger {
            table: Table::new(flows, KeyHasher::new(settings.seed)).with_context(no_memory)?,
            tracker: settings.tracker.clone(),
            labels: labels.transpose().with_context(no_memory)?,
            counts: Counts { apps, ..Counts::default() },
            records: settings.wants_records.then(|| Vec::with_capacity(RECORD_ROOM)),
            is_lossless: settings.is_lossless,
            is_monitor: true,
            hand: SCRATCH,
        };
        let cache = Cache::new(&settings.cache, settings.seed)?;
        Ok(Self {
            stages: Box::new(Stages::new(settings.keying)),
            visits: Visits { accesses: Default::default(), is_on: cache.is_on() },
            cache,
            ledger,
            monitor: Monitor::new(),
            flows_swept: 0,
            shutdown: SCRATCH + 1,
        })
    }

    /// Judges a burst. Bit `i` of the answer is set if frame `i` is to be sent on now.
    pub fn process(&mut self, frames: &[Frame]) -> u64 {
        self.stages.parse(frames, &self.ledger.table, &mut self.ledger.counts);
        self.stages.locate(frames.len(), &self.cache, &self.ledger.table);
        self.visits.accesses.clear();
        let accepted = self.judge(frames);
        self.cache.update(&self.visits.accesses);
        accepted
    }

    fn judge(&mut self, frames: &[Frame]) -> u64 {
        for arrival in self.stages.arrivals(frames) {
            self.monitor.handle(&mut self.ledger, &mut self.visits, arrival);
        }
        self.ledger.counts.accepted += frames.len() as u64;
        u64::MAX.unbounded_shr(u64::BITS - frames.len() as u32)
    }

    /// Does a bounded share of the work that time brings. Call it after every burst, and when idle.
    pub fn tend(&mut self, now: Nanos) {
        // The sweep must free flows at least as fast as packets open them.
        let opened = self.ledger.counts.flows - std::mem::replace(&mut self.flows_swept, self.ledger.counts.flows);
        self.ledger.sweep(now, 1 + opened.min(64) as usize / 4);
        self.monitor.expire(&mut self.ledger, now, CHORES);
    }

    /// Gives some flows the labels that the labeler has ready. False once there are no more.
    pub fn take_labels(&mut self) -> bool {
        self.ledger.take_labels(CHORES)
    }

    /// Ends some of the open flows, because the run is over. False once there are no more, though
    /// some may still wait for their labels.
    pub fn shut_down_some(&mut self, now: Nanos) -> bool {
        if self.monitor.expire(&mut self.ledger, Nanos::MAX, CHORES) {
            return true;
        }
        let end = self.ledger.table.used().end.min(self.shutdown.saturating_add(CHORES as Slot));
        (self.shutdown..end).for_each(|slot| self.ledger.shut_down(slot, now));
        std::mem::replace(&mut self.shutdown, end) < end
    }

    pub fn labeler(&mut self) -> Option<&mut Labeler> {
        self.ledger.labels.as_mut().map(|labels| &mut labels.labeler)
    }

    /// Takes the records that have been finished since the last call.
    pub fn records(&mut self) -> impl Iterator<Item = Record> {
        self.ledger.records.iter_mut().flat_map(|records| records.drain(..))
    }

    pub fn open_flows(&self) -> usize {
        self.ledger.table.len()
    }

    pub fn counts(&self) -> Counts {
        let mut counts = self.ledger.counts.clone();
        counts.cache = self.cache.counts();
        if let Some(labels) = &self.ledger.labels {
            counts.classifier += labels.labeler.counts();
        }
        counts
    }
}
