//! The model in force: reading it, watching its threads, and replacing it while packets flow.
//!
//! A new model comes with its own threads, queues and empty class caches. A worker changes over between two
//! bursts and puts its open questions to the new model, so no answer of the old one is read after that.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, mpsc};
use std::time::Duration;
use std::{mem, thread};

use anyhow::{Context, Result, anyhow, ensure};
use flowcache_base::locks::lock;
use flowcache_classify::{Classes, Classifier, Labeler, Model, Strategy};
use flowcache_engine::{MOST_ASKS, ModelChange};

use super::inference::{ModelQueue, Server, Timing};
use super::model_threads::ModelThreads;
use super::worker::Workers;

/// The most flows of one worker that wait for the model.
const MOST_WAITING: usize = 1 << 14;
/// The flows in a replay's round. A worker's cache learns more from short rounds, and the model is faster on long ones.
const SHORT_ROUND: u64 = 32;
const LONG_ROUND: u64 = 1024;
const MOST_MEBIBYTES: u64 = 256;
const LONGEST_LOAD: Duration = Duration::from_secs(10);

/// The model in the file, or else the starter model.
pub fn read_model(path: Option<&Path>) -> Result<Model> {
    let Some(path) = path else { return Model::starter() };
    let mut model =
        read_bytes(path).and_then(load_isolated).with_context(|| format!("cannot load {}", path.display()))?;
    model.path = Some(path.into());
    Ok(model)
}

fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let (file, mut bytes, most) = (File::open(path)?, Vec::new(), MOST_MEBIBYTES << 20);
    let fits = file.metadata()?.len() <= most && file.take(most + 1).read_to_end(&mut bytes)? as u64 <= most;
    ensure!(fits, "a model may have at most {MOST_MEBIBYTES} MiB");
    Ok(bytes)
}

/// A user's model is code that we did not write, so it gets a thread on which to crash or hang.
fn load_isolated(bytes: Vec<u8>) -> Result<Model> {
    let (sender, receiver) = mpsc::channel();
    thread::Builder::new().name("model-trial".into()).spawn(move || sender.send(Model::from_bytes(bytes)).is_ok())?;
    receiver.recv_timeout(LONGEST_LOAD).map_err(|error| match error {
        mpsc::RecvTimeoutError::Timeout => anyhow!("the model gave no answer within {LONGEST_LOAD:?}"),
        mpsc::RecvTimeoutError::Disconnected => anyhow!("the model crashed"),
    })?
}

/// What a run needs of its labels.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    NeverWait,
    Repeat,
    /// Rules test them, and the run can wait.
    BeforeNextPacket,
}

pub struct ModelManager {
    settings: flowcache_classify::Settings,
    engine: flowcache_engine::Settings,
    classes: Classes,
    workers: usize,
    need: Need,
    /// How many sizes the first model reads, which is what the workers were built to keep.
    first_inputs: usize,
    first_path: Option<PathBuf>,
    /// Locked for the whole of a load.
    current: Mutex<Current>,
    /// The last is the newest. The one before it stays until every worker has left it.
    threads: Mutex<Vec<ModelThreads>>,
}

struct Current {
    path: Option<PathBuf>,
    /// The workers have been given room for as many sizes as any model reads.
    is_widened: bool,
}

/// What a worker needs to use one model.
pub struct WorkerModel {
    queue: ModelQueue,
    settings: flowcache_classify::Settings,
    info: flowcache_classify::ModelInfo,
    classes: usize,
    seed: u64,
}

impl WorkerModel {
    /// Makes the class cache, in memory near the calling thread.
    pub fn open(self) -> (flowcache_engine::Classifier, ModelQueue) {
        let labeler = Labeler::for_model(&self.settings, self.info, self.queue.capacity(), self.seed);
        (flowcache_engine::Classifier { labeler, classes: self.classes }, self.queue)
    }
}

impl ModelManager {
    /// Starts the first model, on the calling thread's cores.
    pub fn start(
        classifier: Classifier,
        settings: flowcache_classify::Settings,
        engine: &flowcache_engine::Settings,
        classes: &Classes,
        workers: &Workers,
        need: Need,
    ) -> Result<(Self, Vec<WorkerModel>)> {
        let path = classifier.model().path.clone();
        let models = Self {
            settings,
            engine: engine.clone(),
            classes: classes.clone(),
            workers: workers.len(),
            need,
            first_inputs: classifier.model().inputs(),
            first_path: path.clone(),
            current: Mutex::new(Current { path, is_widened: false }),
            threads: Mutex::default(),
        };
        let (threads, worker_models) = models.launch(classifier)?;
        lock(&models.threads).push(threads);
        Ok((models, worker_models))
    }

    /// The threads end when all that it returns for the workers has been dropped.
    fn launch(&self, classifier: Classifier) -> Result<(ModelThreads, Vec<WorkerModel>)> {
        let info = classifier.model().info(&self.classes)?;
        // Waiting flows keep their slots, so they get only a part of the table.
        let capacity = (self.engine.max_flows as usize / 4).min(MOST_WAITING) + MOST_ASKS;
        let mut threads = ModelThreads::default();
        let (servers, timing) = self.servers(classifier, &mut threads, capacity)?;
        let queues = servers.into_iter().map(|server| ModelQueue::new(server, timing, capacity));
        let (classes, seed) = (self.classes.names().len(), self.engine.seed);
        let worker_model =
            |queue| WorkerModel { queue, settings: self.settings.clone(), info: info.clone(), classes, seed };
        Ok((threads, queues.map(worker_model).collect()))
    }

    /// What answers each worker, and when.
    fn servers(&self, model: Classifier, threads: &mut ModelThreads, capacity: usize) -> Result<(Vec<Server>, Timing)> {
        // One of our own networks answers sooner than a thread wakes, so a worker that may wait runs it itself.
        if self.need != Need::NeverWait && model.model().is_native() {
            let own = |_| Some(Server::Own(model.share()?.into(), Vec::new(), Vec::new()));
            if let Some(servers) = (0..self.workers).map(own).collect() {
                return Ok((servers, Timing::AfterEachBurst));
            }
        }
        // Threads inherit the caller's cores, which are those that the workers leave.
        let most = self.workers.min(thread::available_parallelism().map_or(1, usize::from));
        let mut models: Vec<_> = (1..most).map_while(|_| model.share()).collect();
        models.push(model);
        let (count, mut servers) = (models.len(), Vec::new());
        for (index, model) in models.into_iter().enumerate() {
            let workers = (index..self.workers).step_by(count).count();
            servers.extend(threads.start(model, workers, capacity)?.into_iter().map(Server::Thread));
        }
        let learns = matches!(self.settings.strategy(), Strategy::Adaptive | Strategy::AutoRefresh);
        let timing = match self.need {
            Need::NeverWait => Timing::AsTheyCome,
            Need::Repeat => Timing::InRounds { flows: if learns { SHORT_ROUND } else { LONG_ROUND } },
            Need::BeforeNextPacket => Timing::AfterEachBurst,
        };
        Ok((servers, timing))
    }

    /// One of the supervisor's rounds.
    pub fn check_heartbeats(&self) {
        lock(&self.threads).iter_mut().for_each(ModelThreads::check_heartbeats);
    }

    /// Once the workers have ended: the last model, if a thread had it and it came from the file that the next run will load.
    pub fn finish(self) -> Result<Option<Classifier>> {
        let classifier = lock(&self.threads).pop().map_or(Ok(None), ModelThreads::finish)?;
        Ok(classifier.filter(|classifier| classifier.model().path == self.first_path))
    }

    /// Has every worker label flows with the model in `path`, or with a fresh reading of the current one's
    /// file. The class caches start empty. After an error the old model goes on.
    pub fn load(&self, workers: &Workers, path: Option<&Path>) -> Result<()> {
        let mut current = lock(&self.current);
        let model = read_model(path.or(current.path.as_deref()))?;
        let (path, widens) = (model.path.clone(), !current.is_widened && model.inputs() > self.first_inputs);
        let (threads, worker_models) = self.launch(Classifier::new(model, &self.settings, None, self.engine.seed)?)?;
        // All are built first, so that the workers change over together or not at all.
        let swap = |worker_model: WorkerModel| {
            let (classifier, queue) = worker_model.open();
            let change = ModelChange::new(classifier, &self.engine, widens.then_some(self.first_inputs));
            Ok((change.context("there is no memory for the sizes that the model reads")?, queue))
        };
        let swaps = worker_models.into_iter().map(swap).collect::<Result<Vec<_>>>()?;
        lock(&self.threads).push(threads);
        for (worker, swap) in swaps.into_iter().enumerate() {
            // What remains of the old model comes back, to be freed here.
            workers.send(worker, swap, |(change, queue), datapath| {
                datapath.engine.change_model(change);
                datapath.model.iter_mut().for_each(|old| mem::swap(old, queue));
                true
            })?;
        }
        lock(&self.threads).remove(0);
        *current = Current { path, is_widened: current.is_widened || widens };
        Ok(())
    }
}
