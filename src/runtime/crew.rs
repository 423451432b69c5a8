//! What the threads of a run share, and how they start together.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Barrier, OnceLock};
use std::thread::{self, ScopedJoinHandle};
use std::time::Duration;

use anyhow::Result;
use flowcache_engine::{Engine, Rules};
use flowcache_io::Port;
use flowcache_packet::{BURST, Nanos};

use super::clock::Clock;
use super::cores::Placement;
use super::floor::Floor;
use super::models::{ModelKit, Models};
use super::outlet::Outlet;
use super::pace::Schedule;
use super::threads::exit;
use super::worker::Worker;
use super::{Mode, Plan};

const SUPERVISION: Duration = Duration::from_millis(5);
/// After this many rounds of supervision without a turn, a live worker is unhealthy. Rounds are
/// counted, and not time, so that a suspended process is not mistaken for a stuck one.
pub const STUCK: u32 = 400;
/// After this many, the process ends, so that it can be restarted.
const HOPELESS: u32 = 5 * STUCK;

pub struct Crew {
    pub placement: Placement,
    mode: Mode,
    engine: flowcache_engine::Settings,
    /// A replay whose rules test labels takes each label before the next packet.
    pub awaits_labels: bool,
    warm_up: u64,
    clock: Clock,
    schedule: Option<Schedule>,
    /// Passed when every worker has its memory, or has failed to get it.
    ready: Barrier,
    failure: OnceLock<anyhow::Error>,
    stop: AtomicBool,
}

/// What is made for a worker before its thread starts.
pub struct Kit {
    pub index: usize,
    pub outlet: Outlet,
    pub rules: Option<Box<Rules>>,
    pub classifier: Option<ModelKit>,
}

impl Crew {
    pub fn new(plan: &Plan, workers: usize) -> Result<Self> {
        let tests_labels = plan.rulebook.as_ref().is_some_and(|rulebook| rulebook.ruleset().tests_labels());
        Ok(Self {
            placement: Placement::new(workers, &plan.cores, plan.mode.is_live())?,
            mode: plan.mode,
            engine: plan.engine.clone(),
            awaits_labels: tests_labels && matches!(plan.mode, Mode::Replay(None)),
            warm_up: plan.warm_up,
            clock: Clock::new(),
            schedule: if let Mode::Replay(Some(pace)) = plan.mode { Some(Schedule::new(pace)) } else { None },
            ready: Barrier::new(workers + 1),
            failure: OnceLock::new(),
            stop: AtomicBool::new(false),
        })
    }

    /// A worker thread's whole life. `None` if any worker failed to start.
    pub fn work<P: Port>(&self, mut port: P, kit: Kit, floor: &Floor) -> Option<(P, Option<Box<Rules>>)> {
        // Memory is first touched after pinning, which puts it on the worker's NUMA node.
        self.placement.pin_worker(kit.index);
        let (index, keeper) = (kit.index, &floor.keeper);
        let worker = self.build_worker(kit, floor).and_then(|worker| keeper.restore(worker, index, &port));
        let worker = worker.map_err(|error| self.failure.set(error));
        self.ready.wait();
        let worker = worker.ok().filter(|_| self.failure.get().is_none())?;
        let rules = worker.run(&mut port, |worker| keeper.save_last(worker, index));
        Some((port, rules))
    }

    fn build_worker<'a>(&'a self, kit: Kit, floor: &'a Floor) -> Result<Worker<'a>> {
        let (classifier, model) = kit.classifier.map(ModelKit::open).unzip();
        Ok(Worker {
            engine: Engine::new(&self.engine, classifier, kit.rules)?,
            model,
            outlet: kit.outlet,
            clock: self.clock,
            schedule: self.schedule.as_ref(),
            latencies: Default::default(),
            desk: &floor.desks[kit.index],
            stop: &self.stop,
            is_live: self.mode.is_live(),
            spins: matches!(self.mode, Mode::Live { spins: true, .. }),
            burst: if self.awaits_labels { 1 } else { BURST },
            packets: 0,
            warm_up: (self.warm_up > 0).then_some(self.warm_up),
            started: 0,
            stopped: None,
            unsent: 0,
            now: 0,
        })
    }

    /// Waits for the workers to get their memory, and says whether all have.
    pub fn await_ready(&self) -> bool {
        self.ready.wait();
        self.failure.get().is_none()
    }

    pub fn supervise<T>(&self, workers: &[ScopedJoinHandle<T>], floor: &Floor, mut go_on: impl FnMut(u64) -> bool) {
        let deadline = match self.mode {
            Mode::Live { duration: Some(duration), .. } => self.clock.now() + duration,
            _ => Nanos::MAX,
        };
        self.placement.pin_helper();
        while self.failure.get().is_none() && !workers.iter().all(ScopedJoinHandle::is_finished) {
            let packets = floor.desks.iter().map(|desk| desk.packets.load(Ordering::Relaxed)).sum();
            if !go_on(packets) || self.clock.now() >= deadline {
                self.stop.store(true, Ordering::Relaxed);
            }
            if self.mode.is_live() {
                watch(floor);
            }
            floor.models.iter().for_each(Models::watch);
            thread::sleep(SUPERVISION);
        }
        self.placement.unpin();
    }

    /// The error of a worker that could not start.
    pub fn finish(self) -> Result<()> {
        self.failure.into_inner().map_or(Ok(()), Err)
    }
}

/// A stuck worker would silently drop its share of the traffic.
fn watch(floor: &Floor) {
    for (index, desk) in floor.desks.iter().enumerate() {
        if desk.has_turned.swap(false, Ordering::Relaxed) || desk.tray.is_closed() {
            desk.missed_rounds.store(0, Ordering::Relaxed);
        } else if desk.missed_rounds.fetch_add(1, Ordering::Relaxed) >= HOPELESS {
            exit(&format!("the worker-{index} thread is stuck"));
        }
    }
}
