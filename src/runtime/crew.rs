//! What the threads of a run share, and how they start together.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Barrier, OnceLock};
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::Duration;

use anyhow::Result;

use super::clock::Clock;
use super::cores::Placement;
use super::floor::Floor;
use super::inference::{self, Link, Queues};
use super::outlet::Outlet;
use super::pace::Schedule;
use super::rulebook::Mailbox;
use super::threads::{exit, spawn};
use super::worker::Worker;
use super::{Mode, Plan};
use crate::classify::{self, Labeler};
use crate::engine::{self, Classifier, Engine, MOST_ASKS, Rules};
use crate::packet::{BURST, Nanos};
use crate::port::Port;

/// In a replay, a label takes effect this many of its worker's packets after it was asked for.
/// That is long enough for the model to work while the packets flow.
const LABEL_DELAY: u64 = 1 << 16;
/// The most flows of one worker that wait for the model.
const MOST_WAITING: usize = 1 << 14;
const SUPERVISION: Duration = Duration::from_millis(5);
/// After this many rounds of supervision without a turn, a live worker is unhealthy. Rounds are
/// counted, and not time, so that a suspended process is not mistaken for a stuck one.
pub const STUCK: u32 = 400;
/// After this many, the process ends, so that it can be restarted.
const HOPELESS: u32 = 5 * STUCK;

pub struct Crew {
    pub placement: Placement,
    mode: Mode,
    engine: engine::Settings,
    classifier: classify::Settings,
    /// A replay whose rules test labels takes each label before the next packet.
    awaits_labels: bool,
    warm_up: u64,
    clock: Clock,
    schedule: Option<Schedule>,
    /// Passed when every worker has its memory, or has failed to get it.
    ready: Barrier,
    failure: OnceLock<anyhow::Error>,
    stop: AtomicBool,
    workers: usize,
}

/// What is made for a worker before its thread starts.
pub struct Kit {
    pub index: usize,
    pub outlet: Outlet,
    pub rules: Option<(Box<Rules>, Arc<Mailbox>)>,
    pub classifier: Option<ClassifierKit>,
}

pub struct ClassifierKit {
    link: Link,
    inputs: usize,
    classes: usize,
}

impl Crew {
    pub fn new(plan: &Plan, workers: usize) -> Result<Self> {
        let tests_labels = plan.rulebook.as_ref().is_some_and(|rulebook| rulebook.ruleset().tests_labels());
        Ok(Self {
            placement: Placement::new(workers, &plan.cores, plan.mode.is_live())?,
            mode: plan.mode,
            engine: plan.engine.clone(),
            classifier: plan.classifier.clone(),
            awaits_labels: tests_labels && matches!(plan.mode, Mode::Replay(None)),
            warm_up: plan.warm_up,
            clock: Clock::new(),
            schedule: if let Mode::Replay(Some(pace)) = plan.mode { Some(Schedule::new(pace)) } else { None },
            ready: Barrier::new(workers + 1),
            failure: OnceLock::new(),
            stop: AtomicBool::new(false),
            workers,
        })
    }

    /// Waiting flows keep their slots, so they get only a part of the table.
    fn waiting_room(&self) -> usize {
        (self.engine.max_flows as usize / 4).min(MOST_WAITING) + MOST_ASKS
    }

    pub fn start_model<'scope>(
        &'scope self,
        scope: &'scope Scope<'scope, '_>,
        model: classify::Classifier,
    ) -> (Vec<ClassifierKit>, ScopedJoinHandle<'scope, Result<classify::Classifier>>) {
        let (inputs, classes) = (model.model().inputs(), model.model().class_names().len());
        let queues: Vec<_> = (0..self.workers).map(|_| Queues::new(self.waiting_room())).collect();
        let served = queues.clone();
        let thread = spawn(scope, "model", move || {
            self.placement.pin_helper();
            inference::serve(model, served)
        });
        let delay = matches!(self.mode, Mode::Replay(None)).then_some(if self.awaits_labels { 0 } else { LABEL_DELAY });
        let kit = |queues| ClassifierKit { link: Link::new(queues, thread.thread().clone(), delay), inputs, classes };
        (queues.into_iter().map(kit).collect(), thread)
    }

    /// A worker thread's whole life. `None` if any worker failed to start.
    pub fn work<P: Port>(&self, mut port: P, kit: Kit, floor: &Floor) -> Option<(P, Option<Box<Rules>>)> {
        // Memory is first touched after pinning, which puts it on the worker's NUMA node.
        self.placement.pin_worker(kit.index);
        let worker = self.build_worker(kit, floor).map_err(|error| self.failure.set(error));
        self.ready.wait();
        let rules = worker.ok().filter(|_| self.failure.get().is_none())?.run(&mut port);
        Some((port, rules))
    }

    fn build_worker<'a>(&'a self, kit: Kit, floor: &'a Floor) -> Result<Worker<'a>> {
        let classifier = kit.classifier.as_ref().map(|kit| Classifier {
            labeler: Labeler::new(&self.classifier, kit.inputs, self.waiting_room(), self.engine.seed),
            classes: kit.classes,
        });
        let (rules, mailbox) = kit.rules.unzip();
        Ok(Worker {
            engine: Engine::new(&self.engine, classifier, rules)?,
            model: kit.classifier.map(|kit| kit.link),
            mailbox,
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
