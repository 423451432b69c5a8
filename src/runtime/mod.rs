//! Threads, clocks, queues and signals: everything around the engines.
//!
//! A run has a pinned worker for each port handed to [`run`], a model thread, an export thread, and
//! the calling thread, which supervises.

mod clock;
mod cores;
mod inference;
mod os;
mod outlet;
mod outputs;
mod pace;
pub mod signals;
mod threads;
mod worker;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Barrier, OnceLock};
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use crossbeam::utils::CachePadded;
use hdrhistogram::Histogram;

pub use outputs::Outputs;
pub use pace::Pace;

use crate::classify::{self, Labeler, Model};
use crate::engine::{self, Classifier, Counts, Engine, MOST_ASKS};
use crate::packet::{BURST, Nanos, SECOND};
use crate::port::{Losses, Port};
use clock::Clock;
use cores::Placement;
use inference::{Link, Queues};
use outlet::Outlet;
use pace::Schedule;
use threads::{join, spawn};
use worker::{Report, Worker};

/// In a replay, a label takes effect this many of its worker's packets after it was asked for.
/// That is long enough for the model to work while the packets flow.
const LABEL_DELAY: u64 = 1 << 16;
/// The most flows of one worker that wait for the model.
const MOST_WAITING: usize = 1 << 14;
const SUPERVISION: Duration = Duration::from_millis(5);

#[derive(Clone, Copy, Debug)]
pub enum Mode {
    Live { spins: bool, duration: Option<Nanos> },
    Replay(Option<Pace>),
}

pub struct Plan {
    pub mode: Mode,
    pub engine: engine::Settings,
    pub classifier: classify::Settings,
    pub model: Option<Model>,
    /// A core for each worker, or none to have them chosen.
    pub cores: Vec<usize>,
    pub outputs: Outputs,
}

pub struct Finished {
    pub totals: Totals,
    /// Not yet committed.
    pub outputs: Outputs,
    /// What went wrong without stopping the packets.
    pub failure: Option<anyhow::Error>,
}

/// All workers' figures.
pub struct Totals {
    pub counts: Counts,
    pub losses: Losses,
    pub latency: Histogram<u64>,
    /// From the first poll to the last.
    pub seconds: f64,
    pub flows_at_end: u64,
}

/// What the threads of a run share.
struct Shared {
    mode: Mode,
    engine: engine::Settings,
    classifier: classify::Settings,
    placement: Placement,
    clock: Clock,
    schedule: Option<Schedule>,
    /// Passed when every worker has its memory, or has failed to get it.
    ready: Barrier,
    failure: OnceLock<anyhow::Error>,
    stop: AtomicBool,
    packets: Vec<CachePadded<AtomicU64>>,
}

/// Runs until the ports end or `supervise` says to stop. That is called many times a second, once
/// the workers are polling, with the packets so far. A replay must also stop its own reader.
pub fn run<P: Port>(ports: Vec<P>, plan: Plan, mut supervise: impl FnMut(u64) -> bool) -> Result<(Vec<P>, Finished)> {
    let Plan { mode, engine, classifier, model, cores, mut outputs } = plan;
    let (workers, is_live) = (ports.len(), matches!(mode, Mode::Live { .. }));
    let mut shared = Shared {
        mode,
        engine,
        classifier,
        placement: Placement::new(workers, &cores, is_live)?,
        clock: Clock::new(),
        schedule: if let Mode::Replay(Some(pace)) = mode { Some(Schedule::new(pace)) } else { None },
        ready: Barrier::new(workers + 1),
        failure: OnceLock::new(),
        stop: AtomicBool::new(false),
        packets: (0..workers).map(|_| Default::default()).collect(),
    };
    let (outlets, inlet) = outlet::connect(workers, is_live, &outputs);
    let (ended, failure) = thread::scope(|scope| {
        let shared = &shared;
        let (classifiers, model) = shared.start_model(scope, model, workers);
        spawn(scope, "export", || {
            shared.placement.pin_helper();
            inlet.drain_into(&mut outputs);
        });
        let kits = ports.into_iter().zip(outlets).zip(classifiers).enumerate();
        let start = |(index, ((port, outlet), classifier))| {
            spawn(scope, &format!("worker-{index}"), move || shared.work(index, port, outlet, classifier))
        };
        let threads: Vec<_> = kits.map(start).collect();
        shared.supervise(&threads, &mut supervise);
        let ended: Vec<_> = threads.into_iter().map(join).collect();
        let failure = model.and_then(|model| {
            model.thread().unpark();
            join(model).context("the model failed, so flows were labelled unknown").err()
        });
        (ended, failure)
    });
    if let Some(failure) = shared.failure.take() {
        return Err(failure);
    }
    let (ports, reports): (Vec<_>, Vec<_>) = ended.into_iter().flatten().unzip();
    let mut totals = Totals::of(&reports, &ports)?;
    totals.counts.records_lost += outputs.records_lost();
    Ok((ports, Finished { totals, outputs, failure }))
}

/// A worker's side of classification, until its thread builds it.
struct ClassifierKit {
    link: Link,
    inputs: usize,
    classes: usize,
}

type ModelThread<'scope> = ScopedJoinHandle<'scope, Result<()>>;

impl Shared {
    /// Waiting flows keep their slots, so they get only a part of the table.
    fn waiting_room(&self) -> usize {
        (self.engine.max_flows as usize / 4).min(MOST_WAITING) + MOST_ASKS
    }

    fn start_model<'scope>(
        &'scope self,
        scope: &'scope Scope<'scope, '_>,
        model: Option<Model>,
        workers: usize,
    ) -> (Vec<Option<ClassifierKit>>, Option<ModelThread<'scope>>) {
        let Some(model) = model else { return ((0..workers).map(|_| None).collect(), None) };
        let (inputs, classes) = (model.inputs(), model.class_names().len());
        let queues: Vec<_> = (0..workers).map(|_| Queues::new(self.waiting_room())).collect();
        let served = queues.clone();
        let thread = spawn(scope, "model", move || {
            self.placement.pin_helper();
            inference::serve(model, served)
        });
        let delay = matches!(self.mode, Mode::Replay(None)).then_some(LABEL_DELAY);
        let kit =
            |queues| Some(ClassifierKit { link: Link::new(queues, thread.thread().clone(), delay), inputs, classes });
        (queues.into_iter().map(kit).collect(), Some(thread))
    }

    fn work<P: Port>(
        &self,
        index: usize,
        mut port: P,
        outlet: Outlet,
        kit: Option<ClassifierKit>,
    ) -> Option<(P, Report)> {
        // Memory is first touched after pinning, which puts it on the worker's NUMA node.
        self.placement.pin_worker(index);
        let worker = self.build_worker(index, outlet, kit).map_err(|error| self.failure.set(error));
        self.ready.wait();
        let report = worker.ok().filter(|_| self.failure.get().is_none())?.run(&mut port);
        Some((port, report))
    }

    fn build_worker(&self, index: usize, outlet: Outlet, kit: Option<ClassifierKit>) -> Result<Worker<'_>> {
        let classifier = kit.as_ref().map(|kit| Classifier {
            labeler: Labeler::new(&self.classifier, kit.inputs, self.waiting_room(), self.engine.seed),
            classes: kit.classes,
        });
        Ok(Worker {
            engine: Engine::new(&self.engine, classifier)?,
            model: kit.map(|kit| kit.link),
            outlet,
            clock: self.clock,
            schedule: self.schedule.as_ref(),
            latency: latency_histogram()?,
            published: &self.packets[index],
            stop: &self.stop,
            is_live: matches!(self.mode, Mode::Live { .. }),
            spins: matches!(self.mode, Mode::Live { spins: true, .. }),
            burst: BURST,
            packets: 0,
            now: 0,
        })
    }

    fn supervise<T>(&self, workers: &[ScopedJoinHandle<T>], supervise: &mut impl FnMut(u64) -> bool) {
        self.ready.wait();
        self.placement.pin_helper();
        let deadline = match self.mode {
            Mode::Live { duration: Some(duration), .. } => self.clock.now() + duration,
            _ => Nanos::MAX,
        };
        while self.failure.get().is_none() && !workers.iter().all(ScopedJoinHandle::is_finished) {
            let packets = self.packets.iter().map(|packets| packets.load(Ordering::Relaxed)).sum();
            if !supervise(packets) || self.clock.now() >= deadline {
                self.stop.store(true, Ordering::Relaxed);
            }
            thread::sleep(SUPERVISION);
        }
    }
}

impl Totals {
    fn of(reports: &[Report], ports: &[impl Port]) -> Result<Self> {
        let started = reports.iter().map(|report| report.span.0).min().unwrap_or(0);
        let stopped = reports.iter().map(|report| report.span.1).max().unwrap_or(0);
        let mut totals = Self {
            counts: Counts::default(),
            losses: Losses::default(),
            latency: latency_histogram()?,
            seconds: (stopped - started) as f64 / SECOND as f64,
            flows_at_end: reports.iter().map(|report| report.flows_at_end).sum(),
        };
        for (report, port) in reports.iter().zip(ports) {
            totals.counts += &report.counts;
            totals.latency.add(&report.latency)?;
            totals.losses.transmit_full += port.losses().transmit_full;
            totals.losses.handover_full += port.losses().handover_full;
        }
        Ok(totals)
    }
}

/// Nanoseconds up to a minute, to three digits.
fn latency_histogram() -> Result<Histogram<u64>> {
    Ok(Histogram::new_with_bounds(1, 60 * SECOND, 3)?)
}
