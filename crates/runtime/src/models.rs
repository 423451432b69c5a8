//! The model in force: reading it, watching its thread, and replacing it while packets flow.
//!
//! A new model comes with its own thread, queues and empty class caches. A worker changes over between two
//! bursts and puts its open questions to the new model, so no answer of the old one is read after that.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, mpsc};
use std::time::Duration;
use std::{mem, thread};

use anyhow::{Context, Result, anyhow, ensure};
use flowcache_base::locks::lock;
use flowcache_classify::{Classes, Classifier, Labeler, Model};
use flowcache_engine::{MOST_ASKS, ModelChange};

use super::inference::{ModelQueue, ModelThread};
use super::worker::Workers;

/// The most flows of one worker that wait for the model.
const MOST_WAITING: usize = 1 << 14;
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

pub struct ModelManager {
    settings: flowcache_classify::Settings,
    engine: flowcache_engine::Settings,
    classes: Classes,
    workers: usize,
    /// How many packets pass before a replay takes an answer.
    delay: Option<u64>,
    /// How many sizes the first model reads, which is what the workers were built to keep.
    first_inputs: usize,
    first_path: Option<PathBuf>,
    /// Locked for the whole of a load.
    current: Mutex<Current>,
    /// The last is the newest. The one before it stays until every worker has left it.
    threads: Mutex<Vec<ModelThread>>,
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
        delay: Option<u64>,
    ) -> Result<(Self, Vec<WorkerModel>)> {
        let path = classifier.model().path.clone();
        let models = Self {
            settings,
            engine: engine.clone(),
            classes: classes.clone(),
            workers: workers.len(),
            delay,
            first_inputs: classifier.model().inputs(),
            first_path: path.clone(),
            current: Mutex::new(Current { path, is_widened: false }),
            threads: Mutex::default(),
        };
        let (thread, worker_models) = models.launch(classifier)?;
        lock(&models.threads).push(thread);
        Ok((models, worker_models))
    }

    /// The thread ends when all that it returns for the workers has been dropped.
    fn launch(&self, classifier: Classifier) -> Result<(ModelThread, Vec<WorkerModel>)> {
        let info = classifier.model().info(&self.classes)?;
        // Waiting flows keep their slots, so they get only a part of the table.
        let capacity = (self.engine.max_flows as usize / 4).min(MOST_WAITING) + MOST_ASKS;
        let (thread, queues) = ModelThread::start(classifier, self.workers, capacity, self.delay)?;
        let (classes, seed) = (self.classes.names().len(), self.engine.seed);
        let worker_model =
            |queue| WorkerModel { queue, settings: self.settings.clone(), info: info.clone(), classes, seed };
        Ok((thread, queues.into_iter().map(worker_model).collect()))
    }

    /// One of the supervisor's rounds.
    pub fn check_heartbeats(&self) {
        lock(&self.threads).iter_mut().for_each(ModelThread::check_heartbeat);
    }

    /// Once the workers have ended: the last model, if it came from the file that the next run will load.
    pub fn finish(self) -> Result<Option<Classifier>> {
        let classifier = lock(&self.threads).pop().map(ModelThread::finish).transpose()?;
        Ok(classifier.filter(|classifier| classifier.model().path == self.first_path))
    }

    /// Has every worker label flows with the model in `path`, or with a fresh reading of the current one's
    /// file. The class caches start empty. After an error the old model goes on.
    pub fn load(&self, workers: &Workers, path: Option<&Path>) -> Result<()> {
        let mut current = lock(&self.current);
        let model = read_model(path.or(current.path.as_deref()))?;
        let (path, widens) = (model.path.clone(), !current.is_widened && model.inputs() > self.first_inputs);
        let (thread, worker_models) = self.launch(Classifier::new(model, &self.settings, None, self.engine.seed)?)?;
        // All are built first, so that the workers change over together or not at all.
        let swap = |worker_model: WorkerModel| {
            let (classifier, queue) = worker_model.open();
            let change = ModelChange::new(classifier, &self.engine, widens.then_some(self.first_inputs));
            Ok((change.context("there is no memory for the sizes that the model reads")?, queue))
        };
        let swaps = worker_models.into_iter().map(swap).collect::<Result<Vec<_>>>()?;
        lock(&self.threads).push(thread);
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
