//! Starts the threads of a run, watches them, and collects their results.

use std::sync::{Arc, Barrier, OnceLock};
use std::thread::{self, Scope, ScopedJoinHandle};
use std::time::Duration;

use anyhow::Result;
use flowcache_base::locks::lock;
use flowcache_classify::Classifier;
use flowcache_engine::Engine;
use flowcache_export::summary::{Summariser, Summary, Totals};
use flowcache_io::{Port, fragment_queue};
use flowcache_packet::{BURST, Nanos};

use super::clock::{Clock, Schedule};
use super::control::{Socket, Targets};
use super::cores::Placement;
use super::export::{self, Outputs};
use super::mode::Policy;
use super::models::{ModelManager, Need, WorkerModel};
use super::monitoring::{Service, Stats};
use super::rules::{self, RulesetManager};
use super::signals::reload_flag;
use super::snapshot::SnapshotWriter;
use super::threads::{guarded, join, spawn};
use super::worker::{self, Datapath, PollStats, Worker, Workers};

const ROUND: Duration = Duration::from_millis(5);

/// What goes into a run.
pub struct Plan {
    pub policy: Policy,
    pub engine: flowcache_engine::Settings,
    pub classifier: flowcache_classify::Settings,
    pub model: Option<Classifier>,
    /// Without rules, the run is a monitor.
    pub rules: Option<RulesetManager>,
    /// A core for each worker, or none to have them chosen.
    pub cores: Vec<usize>,
    pub snapshots: Arc<SnapshotWriter>,
    pub outputs: Outputs,
    pub control: Option<Socket>,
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
        (self.rules.is_some() && !(firewall.dry_run && are_sent)).then(|| fragment_queue::Settings {
            memory: firewall.fragment_memory,
            keying: *keying,
            timeouts: tracker.timeouts.clone(),
            checksums: tracker.checksums,
        })
    }
}

/// What comes out of a run.
pub struct Finished {
    pub summary: Summary,
    pub workers: Vec<Totals>,
    /// Not yet finished.
    pub services: Vec<Box<dyn Service>>,
    pub model: Option<Classifier>,
    /// These two are not yet committed.
    pub snapshots: Arc<SnapshotWriter>,
    pub outputs: Outputs,
    /// What went wrong without stopping the packets.
    pub failure: Option<anyhow::Error>,
}

/// Runs until the ports end or `go_on` says no. That is asked many times a second, once the
/// workers are polling, with the packets so far. A replay must also stop its own reader.
pub fn run<P: Port>(ports: Vec<P>, plan: Plan, go_on: impl FnMut(u64) -> bool) -> Result<(Vec<P>, Finished)> {
    let Plan { policy, engine, rules, snapshots, mut outputs, control, mut services, summariser, .. } = plan;
    let (workers, rules, clock) = (&Workers::new(ports.len()), rules.as_ref(), Clock::new());
    let placement = &Placement::new(workers.len(), &plan.cores, policy.is_daemon)?;
    placement.pin_helper();

    // If rules test labels, a run that can wait takes each label before the next packet.
    let awaits_labels = !policy.is_real_time && rules.is_some_and(|rules| rules.ruleset().tests_labels());
    let waiting = if awaits_labels { Need::BeforeNextPacket } else { Need::Repeat };
    let need = if policy.is_real_time { Need::NeverWait } else { waiting };
    let start = |model| ModelManager::start(model, plan.classifier, &engine, &summariser.classes, workers, need);
    let (models, mut worker_models) = plan.model.map(start).transpose()?.unzip();
    let burst = if awaits_labels { 1 } else { BURST };
    let settings = worker::Settings { policy, clock, schedule: policy.pace.map(Schedule::new), burst };

    let inspections = &outputs.inspections.clone();
    let (stats, reload_asked) =
        (Stats { workers, rules, summariser: &summariser, inspections }, rules.map(|_| reload_flag()).transpose()?);
    services.iter_mut().for_each(|service| service.prepare(workers));
    outputs.catalog = rules.map(|rules| rules.catalog.clone()).unwrap_or_default();
    // A comparison of verdicts names its rules only at the end of the replay.
    let collects_rules = !outputs.wants_traces();
    let (producers, consumer) = export::rings(workers.len(), &policy, &outputs);
    // `ready` is passed when every worker has its memory, or has failed to get it.
    let (ready, failure) = (Barrier::new(workers.len() + 1), OnceLock::new());

    let work = |index, mut port: P, ring, rules, model: Option<WorkerModel>| {
        // Memory is first touched after pinning, which puts it on the worker's NUMA node.
        placement.pin_worker(index);
        let (classifier, model) = model.map(WorkerModel::open).unzip();
        let mut engine = engine.clone();
        engine.firewall.gateway.iter_mut().for_each(|gateway| gateway.worker = index as u8);
        let datapath = Engine::new(&engine, classifier, rules).and_then(|mut engine| {
            let now = snapshots.restore(&mut engine, index, clock, &port)?;
            Ok(Datapath { engine, model, ring, stats: PollStats::new(clock, plan.warm_up), now })
        });
        let datapath = datapath.map_err(|error| failure.set(error));
        ready.wait();
        let datapath = datapath.ok().filter(|_| failure.get().is_none())?;
        let rules = Worker::new(datapath, &settings, workers, index).run(&mut port);
        Some((port, rules))
    };
    let (ended, served) = thread::scope(|scope| {
        let exporter = spawn_helper(scope, placement, "export", || consumer.drain_into(&mut outputs));
        let start = |(index, (port, ring))| {
            let (rules, model) = (
                rules.map(|rules| lock(&rules.active).add_worker(workers.len())),
                worker_models.as_mut().and_then(Vec::pop),
            );
            spawn(scope, &format!("worker-{index}"), move || work(index, port, ring, rules, model))
        };
        let threads: Vec<_> = ports.into_iter().zip(producers).enumerate().map(start).collect();
        ready.wait();
        let mut serving = Vec::new();
        if failure.get().is_none() {
            spawn_helper(scope, placement, "snapshot", || snapshots.serve(workers));
            if let Some((rules, asked)) = rules.zip(reload_asked) {
                spawn_helper(scope, placement, "rules", move || rules.serve(workers, &asked));
            }
            if let Some(rules) = rules.filter(|_| collects_rules) {
                spawn_helper(scope, placement, "catalog", || rules::collect_garbage(rules, workers));
            }
            if let Some(socket) = &control {
                let targets = Targets { stats, models: models.as_ref(), snapshots: &snapshots };
                spawn_helper(scope, placement, "control", move || socket.serve(targets));
            }
            let serve = services
                .iter_mut()
                .map(|service| spawn_helper(scope, placement, service.name(), move || service.serve(stats)));
            serving.extend(serve);
            guarded(|| supervise(&threads, workers, models.as_ref(), &settings, go_on));
        }
        placement.unpin();
        let ended: Vec<_> = threads.into_iter().map(join).collect();
        join(exporter);
        workers.ended.set();
        (ended, serving.into_iter().map(join).fold(Ok(()), Result::and))
    });
    failure.into_inner().map_or(Ok(()), Err)?;

    let (ports, last_rules): (Vec<_>, Vec<_>) = ended.into_iter().flatten().unzip();
    let (workers, firewall) =
        (workers.totals(), rules.map(|rules| lock(&rules.active).final_report(last_rules.into_iter().flatten())));
    let summary = summariser.summarise(&Totals::sum(&workers), firewall);
    let model = models.map_or(Ok(None), ModelManager::finish);
    let (model, failure) = model.map_or_else(|error| (None, Some(error)), |model| (model, served.err()));
    Ok((ports, Finished { summary, workers, services, model, snapshots, outputs, failure }))
}

/// Starts a thread that keeps off the workers' cores.
fn spawn_helper<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    placement: &'scope Placement,
    name: &str,
    work: impl FnOnce() -> T + Send + 'scope,
) -> ScopedJoinHandle<'scope, T> {
    spawn(scope, name, || {
        placement.pin_helper();
        work()
    })
}

/// Returns once every worker's thread has ended.
fn supervise<T>(
    threads: &[ScopedJoinHandle<T>],
    workers: &Workers,
    models: Option<&ModelManager>,
    worker::Settings { policy, clock, .. }: &worker::Settings,
    mut go_on: impl FnMut(u64) -> bool,
) {
    let deadline = policy.duration.map_or(Nanos::MAX, |duration| clock.now() + duration);
    while !threads.iter().all(ScopedJoinHandle::is_finished) {
        if !go_on(workers.packets()) || clock.now() >= deadline {
            workers.stop();
        }
        if policy.is_daemon {
            workers.check_heartbeats();
        }
        models.into_iter().for_each(ModelManager::check_heartbeats);
        thread::sleep(ROUND);
    }
}
