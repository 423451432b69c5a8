//! One core's pipeline: a burst and a time in, verdicts and flow records out.
//!
//! An engine reads no clock, does no I/O and shares nothing. After [`Engine::new`] it allocates
//! only if it was built lossless, for a replay.

mod counts;
mod eviction;
mod express;
mod firewall;
mod fragments;
mod held_records;
mod labels;
mod ledger;
mod monitor;
mod path;
mod recorder;
mod restoring;
mod saving;
mod stages;
mod sweep;
#[cfg(test)]
mod tests;
mod visits;
mod vlan_sample;

use anyhow::Context;
use hdrhistogram::Histogram;

pub use counts::{Counts, DropCause, Volume};
pub use firewall::{FirewallSettings, Router, Rules, Ruling, Trace};
pub use fragments::{Datagram, Reassembly};
pub use labels::{ModelChange, label_histogram};
pub use path::{Path, Paths};
pub use recorder::Recorder;
pub use restoring::Homecoming;
pub use saving::Saving;

use flowcache_base::cpu::Vectors;
use flowcache_base::memory::touched;
use flowcache_cache::Cache;
use flowcache_classify::Labeler;
use flowcache_conntrack::{Record, SCRATCH, Slot, Table, Tracker};
use flowcache_packet::{Frame, KeyHasher, Keying, Nanos};

use firewall::{Firewall, Gate};
use labels::Labels;
use ledger::Ledger;
use monitor::Monitor;
use stages::Stages;
use visits::Visits;

/// The most flows that one burst and its [`Engine::tend`] can ask the classifier about, and so the
/// room that a replay keeps free for them.
pub const MOST_ASKS: usize = 512;
/// The sizes that a table may have.
pub const FLOWS: std::ops::RangeInclusive<u64> = 16..=1_000_000_000;
/// The default for [`FirewallSettings::fragment_memory`].
pub const FRAGMENT_MEMORY: usize = 4 << 20;
/// Room for the records of one burst and its [`Engine::tend`].
const RECORD_ROOM: usize = 2048;
/// How many labels, fragments or flows one turn deals with.
const CHORES: usize = 128;

#[derive(Clone)]
pub struct Settings {
    pub max_flows: u32,
    pub keying: Keying,
    pub tracker: Tracker,
    pub firewall: FirewallSettings,
    pub cache: flowcache_cache::Settings,
    pub seed: u64,
    /// Whether anyone takes the flow records.
    pub wants_records: bool,
    /// Whether to allocate rather than lose output, as a replay does.
    pub is_lossless: bool,
}

/// How much time a turn has for the work that no packet waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Budget {
    /// No packet is being held up: the ports are idle, or this is a replay at full speed.
    Ample,
    /// The next packets may be there already.
    Little,
    /// Packets are queuing.
    None,
}

/// A worker's class cache, and how many classes its model has.
pub struct Classifier {
    pub labeler: Labeler,
    pub classes: usize,
}

enum Role {
    Monitor(Monitor),
    Firewall(Box<Firewall>),
}

pub struct Engine {
    stages: Box<Stages>,
    visits: Box<Visits>,
    cache: Cache,
    ledger: Ledger,
    role: Role,
    /// The frames of the last burst that opened a flow.
    openers: u64,
    /// How far the shutdown has got through the table.
    shutdown: Slot,
}

impl Engine {
    /// Without rules, it is a monitor.
    pub fn new(settings: &Settings, classifier: Option<Classifier>, rules: Option<Box<Rules>>) -> anyhow::Result<Self> {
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
            records: settings.wants_records.then(|| touched(RECORD_ROOM)),
            is_lossless: settings.is_lossless,
            is_monitor: rules.is_none(),
            now: 0,
            eviction: eviction::Eviction::new(flows, rules.is_none()),
            sweep: Default::default(),
            vlan_sample: vlan_sample::VlanSample::new(),
        };
        let cache = Cache::new(&settings.cache, settings.seed)?;
        Ok(Self {
            stages: Box::new(Stages::new(settings.keying)),
            visits: Box::new(Visits::new(cache.detail())),
            cache,
            ledger,
            role: match rules {
                Some(rules) => Role::Firewall(Box::new(Firewall::new(rules, settings))),
                None => Role::Monitor(Monitor::new(settings.keying)),
            },
            openers: 0,
            shutdown: SCRATCH + 1,
        })
    }

    /// Judges a burst. Bit `i` of the answer is set if frame `i` is to be sent on now.
    pub fn process(&mut self, frames: &[Frame]) -> u64 {
        Vectors::with_best(
            self,
            #[inline(always)]
            |engine, vectors| engine.locate(frames, vectors),
        );
        (self.visits.len, self.openers) = (0, 0);
        let accepted = self.judge(frames);
        self.cache.update(self.visits.accesses());
        accepted
    }

    /// Finds where each packet's flow probably is, and starts loading it.
    #[inline(always)]
    fn locate(&mut self, frames: &[Frame], vectors: Vectors) {
        let (stages, ledger) = (&mut *self.stages, &mut self.ledger);
        stages.parse(frames, &ledger.table, &mut ledger.counts);
        stages.probe(frames.len(), &self.cache, &ledger.table, vectors);
        if ledger.tracker.checksums && !ledger.is_monitor {
            stages.verify(frames);
        }
        stages.look_up(&ledger.table);
        stages.anticipate(frames, ledger, vectors);
    }

    /// Takes the packets in order: runs of them by the express lane, and the rest one by one.
    #[inline(never)]
    fn judge(&mut self, frames: &[Frame]) -> u64 {
        let (ledger, visits, stages) = (&mut self.ledger, &mut *self.visits, &mut *self.stages);
        let (mut index, mut accepted, mut events) = (0, stages::all(frames.len()), 0);
        let mut probe_hits = accepted & !stages.uncached;
        while index < frames.len() {
            let places = index..stages.express_end(index);
            if !places.is_empty() {
                let run = express::Run { stages, frames, places };
                index = match &mut self.role {
                    Role::Monitor(_) => express::run(|| express::Free, ledger, visits, &run),
                    Role::Firewall(firewall) => firewall.express(ledger, visits, run),
                };
            }
            if index < frames.len() {
                let (arrival, flows, visited) = (stages.arrival(frames, index), ledger.counts.flows, visits.len);
                match &mut self.role {
                    Role::Monitor(monitor) => monitor.handle(ledger, visits, arrival),
                    Role::Firewall(firewall) => {
                        accepted ^= u64::from(!firewall.handle(ledger, visits, arrival)) << index
                    }
                }
                probe_hits &= !(u64::from(!visits.next_went_to(visited, arrival.guess)) << index);
                self.openers |= u64::from(ledger.counts.flows != flows) << index;
                (index, events) = (index + 1, events + 1);
            }
        }
        stages.is_eventful = 8 * events > frames.len();
        ledger.counts.accepted += u64::from(accepted.count_ones());
        ledger.counts.probe_hits += u64::from((probe_hits & !self.openers).count_ones());
        if matches!(&self.role, Role::Firewall(firewall) if firewall.is_dry_run()) {
            stages::all(frames.len())
        } else {
            accepted
        }
    }

    /// Which way each frame of the last burst took.
    #[inline]
    pub fn paths(&self) -> Paths {
        Paths { flowless: self.stages.flowless, openers: self.openers, uncached: self.stages.uncached }
    }

    /// Does a bounded share of the work that time brings. Call it after every burst, and when idle.
    pub fn tend(&mut self, now: Nanos, budget: Budget) {
        self.ledger.tend(now, budget);
        self.expire_fragments(now);
    }

    /// Does all the work that is due, however long it takes.
    pub fn catch_up(&mut self, now: Nanos) {
        self.ledger.sweep_all(now);
        while self.expire_fragments(now) {}
    }

    /// False once no more are due.
    #[inline]
    fn expire_fragments(&mut self, now: Nanos) -> bool {
        match &mut self.role {
            Role::Monitor(monitor) => monitor.expire(&mut self.ledger, now, CHORES),
            Role::Firewall(firewall) => firewall.expire(&mut self.ledger, now, CHORES),
        }
    }

    /// `None` for a monitor.
    #[inline]
    pub fn gate(&mut self) -> Option<&mut Gate> {
        match &mut self.role {
            Role::Monitor(_) => None,
            Role::Firewall(firewall) => Some(&mut firewall.gate),
        }
    }

    /// Judges every later packet by `rules`, and leaves the old ones in their place.
    pub fn swap_rules(&mut self, rules: &mut Box<Rules>) {
        if let Role::Firewall(firewall) = &mut self.role {
            firewall.swap_rules(rules, &mut self.ledger.table);
        }
    }

    pub fn into_rules(self) -> Option<Box<Rules>> {
        match self.role {
            Role::Monitor(_) => None,
            Role::Firewall(firewall) => Some(firewall.gate.rules),
        }
    }

    /// Gives some flows the labels that the labeler has ready. False once there are no more.
    pub fn take_labels(&mut self) -> bool {
        self.take_some_labels(CHORES)
    }

    /// The same for at most so many flows.
    pub fn take_some_labels(&mut self, most: usize) -> bool {
        self.ledger.take_labels(most.min(CHORES))
    }

    /// Ends some of the open flows, because the run is over. False once there are no more, though
    /// some may still wait for their labels.
    pub fn shut_down_some(&mut self, now: Nanos) -> bool {
        if self.expire_fragments(Nanos::MAX) {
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

    pub fn table(&self) -> &Table {
        &self.ledger.table
    }

    /// Ends the open flow in `slot`. Its next packet opens another.
    pub fn kill(&mut self, slot: Slot, now: Nanos) {
        self.ledger.kill(slot, now);
    }

    pub fn open_flows(&self) -> usize {
        self.ledger.table.len()
    }

    /// How long flows have waited for their labels.
    pub fn label_times(&mut self) -> Option<&mut Histogram<u64>> {
        self.ledger.labels.as_mut().map(|labels| &mut labels.times)
    }

    /// Adds what it has counted to `counts`, which grows only if it lacks room for the classes.
    pub fn add_counts(&self, counts: &mut Counts) {
        *counts += &self.ledger.counts;
        counts.cache += self.cache.counts();
        if let Some(labels) = &self.ledger.labels {
            counts.classifier += labels.labeler.counts();
            counts.label_errors += labels.labeler.error_estimate();
        }
    }

    #[cfg(test)]
    pub fn counts(&self) -> Counts {
        let mut counts = Counts::default();
        self.add_counts(&mut counts);
        counts
    }
}
