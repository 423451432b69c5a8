//! Threads, clocks, queues and signals: everything around the engines.
//!
//! A run has a pinned worker for each port handed to [`run`], a model thread, an export thread, a
//! thread for each [`Service`], and the calling thread, which supervises.

mod catalog_gc;
mod clock;
pub mod control;
mod cores;
mod crew;
mod editor;
mod errand;
mod floor;
mod inference;
mod keeper;
mod lane;
mod models;
pub mod notify;
mod os;
mod outlet;
mod outputs;
mod pace;
pub mod privileges;
mod residence;
mod rule_files;
mod rulebook;
mod set_journal;
pub mod signals;
mod threads;
pub mod watch;
mod worker;

use std::sync::Arc;
use std::thread;

use anyhow::Result;

pub use floor::{Floor, Service};
pub use keeper::{Keeper, SnapshotSettings};
pub use lane::Lane;
pub use models::read_model;
pub use outputs::Outputs;
pub use pace::Pace;
pub use residence::lock_code;
pub use rule_files::{load_rules, rule_files};
pub use rulebook::Rulebook;
pub use set_journal::SetJournal;

use flowcache_base::locks::lock;
use flowcache_classify::Classifier;
use flowcache_export::summary::{Summariser, Summary};
use flowcache_export::totals::Totals;
use flowcache_io::{Port, fragment_queue};
use flowcache_packet::Nanos;

use crew::{Crew, Kit};
use models::Models;
use threads::{guarded, join, spawn};

#[derive(Clone, Copy, Debug)]
pub enum Mode {
    Live { spins: bool, duration: Option<Nanos> },
    Replay(Option<Pace>),
}

impl Mode {
    pub fn is_live(self) -> bool {
        matches!(self, Self::Live { .. })
    }
}

pub struct Plan {
    pub mode: Mode,
    pub engine: flowcache_engine::Settings,
    pub classifier: flowcache_classify::Settings,
    pub model: Option<Classifier>,
    /// Without rules, the run is a monitor.
    pub rulebook: Option<Rulebook>,
    /// A core for each worker, or none to have them chosen.
    pub cores: Vec<usize>,
    pub keeper: Arc<Keeper>,
    pub outputs: Outputs,
    pub services: Vec<Box<dyn Service>>,
    pub summariser: Summariser,
    /// How many frames of a replay pass before the timing starts.
    pub warm_up: u64,
}

impl Plan {
    /// How steering reassembles a firewall's fragments. A dry run passes every frame at once, so it holds none if they
    /// `are_sent` anywhere.
    pub fn fragment_queue(&self, are_sent: bool) -> Option<fragment_queue::Settings> {
        let flowcache_engine::Settings { firewall, tracker, keying, .. } = &self.engine;
        (self.rulebook.is_some() && !(firewall.dry_run && are_sent)).then(|| fragment_queue::Settings {
            memory: firewall.fragment_memory,
            keying: *keying,
            timeouts: tracker.timeouts.clone(),
            checksums: tracker.checksums,
        })
    }
}

pub struct Finished {
    pub summary: Summary,
    pub workers: Vec<Totals>,
    /// Not yet finished.
    pub services: Vec<Box<dyn Service>>,
    pub model: Option<Classifier>,
    /// Not yet committed.
    pub outputs: Outputs,
    /// What went wrong without stopping the packets.
    pub failure: Option<anyhow::Error>,
}

/// Runs until the ports end or `go_on` says no. That is asked many times a second, once the
/// workers are polling, with the packets so far. A replay must also stop its own reader.
pub fn run<P: Port>(ports: Vec<P>, mut plan: Plan, go_on: impl FnMut(u64) -> bool) -> Result<(Vec<P>, Finished)> {
    let workers = ports.len();
    let crew = Crew::new(&plan, workers)?;
    crew.placement.pin_helper();
    let (models, mut classifiers) = Models::start(&mut plan, workers, crew.awaits_labels)?;
    let Plan { mode, rulebook, keeper, mut outputs, mut services, summariser, .. } = plan;
    if rulebook.is_some() {
        services.push(Box::new(editor::Warden::new()?));
    }
    // A comparison of verdicts names its rules only at the end of the replay.
    if rulebook.is_some() && !outputs.wants_traces() {
        services.push(Box::new(catalog_gc::CatalogGc));
    }
    let floor = Floor::new(workers, rulebook, models, keeper, summariser);
    outputs.catalog = floor.catalog();
    services.iter_mut().for_each(|service| service.prepare(&floor));
    let (outlets, inlet) = outlet::connect(workers, mode.is_live(), &outputs);
    let (ended, served) = thread::scope(|scope| {
        let (crew, floor) = (&crew, &floor);
        let exporter = spawn(scope, "export", || {
            crew.placement.pin_helper();
            inlet.drain_into(&mut outputs);
        });
        let start = |(index, (port, outlet))| {
            let rules = floor.rulebook.as_ref().map(|rulebook| lock(rulebook).enrol(workers));
            let kit = Kit { index, outlet, rules, classifier: classifiers.pop() };
            spawn(scope, &format!("worker-{index}"), move || crew.work(port, kit, floor))
        };
        let threads: Vec<_> = ports.into_iter().zip(outlets).enumerate().map(start).collect();
        let is_ready = crew.await_ready();
        let serving: Vec<_> = (services.iter_mut().filter(|_| is_ready))
            .map(|service| {
                spawn(scope, service.name(), move || {
                    crew.placement.pin_helper();
                    service.serve(floor)
                })
            })
            .collect();
        guarded(|| crew.supervise(&threads, floor, go_on));
        let ended: Vec<_> = threads.into_iter().map(join).collect();
        join(exporter);
        floor.end();
        let served = serving.into_iter().map(join).fold(Ok(()), Result::and);
        (ended, served)
    });
    crew.finish()?;
    let (ports, last_rules): (Vec<_>, Vec<_>) = ended.into_iter().flatten().unzip();
    let workers = floor.totals();
    let firewall = floor.rulebook.as_ref().map(|rulebook| {
        let mut rulebook = lock(rulebook);
        last_rules.iter().flatten().for_each(|rules| rulebook.retire(rules));
        rulebook.final_report()
    });
    let summary = floor.summariser.summarise(&Totals::sum(&workers), firewall);
    let model = floor.models.as_ref().map_or(Ok(None), Models::finish);
    let (model, failure) = model.map_or_else(|error| (None, Some(error)), |model| (model, served.err()));
    Ok((ports, Finished { summary, workers, services, model, outputs, failure }))
}
