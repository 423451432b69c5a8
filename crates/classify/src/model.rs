//! A classifier in an ONNX file. `docs/reference/labels.md` has the contract that the file must meet.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rten::{DataType, Dimension, RunOptions, ThreadPool, Value, ValueType};

use super::{Answer, Classes, MAX_SIZES, Request, Source, UNKNOWN};

pub const VERSION_KEY: &str = "flowcache.version";
pub const LABELS_KEY: &str = "flowcache.labels";
pub const THRESHOLD_KEY: &str = "flowcache.unknown_below";
pub const VERSION: &str = "1";

/// Larger batches gain nothing, and their tensors fall out of the CPU's caches.
const BATCH: usize = 128;

/// The model's best class for a flow, however unsure it is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Guess {
    pub class: u16,
    pub probability: f32,
}

/// What a labeler knows of its model.
#[derive(Clone)]
pub struct ModelInfo {
    pub inputs: usize,
    /// The run's number for each of the model's classes.
    pub numbers: Box<[u16]>,
    pub checksum: u32,
}

/// Lets another thread see that a model hangs.
#[derive(Clone, Default)]
pub struct Heartbeat(Arc<AtomicU64>);

impl Heartbeat {
    /// A number for the batch that the model is working on, if any.
    pub fn batch(&self) -> Option<u64> {
        Some(self.0.load(Ordering::Relaxed)).filter(|beats| beats % 2 == 1)
    }

    fn beat(&self) {
        self.0.fetch_add(1, Ordering::Relaxed);
    }
}

pub struct Model {
    /// The file that it came from, unless it is the starter.
    pub path: Option<PathBuf>,
    pub heartbeat: Heartbeat,
    /// Of the file's bytes.
    pub checksum: u32,
    graph: rten::Model,
    inputs: usize,
    outputs: usize,
    /// A name for each output, then "unknown" unless an output has that name.
    class_names: Vec<String>,
    unknown: u16,
    /// The probability under which the answer is "unknown".
    pub unknown_below: f32,
    /// rten computes only inside a pool. This one has one thread, which works while the caller waits. It
    /// starts on first use, so that it inherits the CPU affinity of the thread that uses the model.
    pool: Option<Arc<ThreadPool>>,
}

impl Model {
    /// The protocol classifier that ships inside the binary.
    pub fn starter() -> Result<Self> {
        Self::from_bytes(include_bytes!("../starter.onnx").to_vec()).context("the starter model")
    }

    /// Loads an ONNX file and tries it out, so that a wrong model fails here and not on traffic.
    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self> {
        let checksum = crc32fast::hash(&bytes);
        let graph = rten::Model::load(bytes).map_err(|error| anyhow!("not a usable ONNX model: {error}"))?;
        let inputs = input_width(&graph)?;
        let mut class_names = labels(&graph)?;
        let outputs = class_names.len();
        let unknown = class_names.iter().position(|name| name == UNKNOWN).unwrap_or(outputs) as u16;
        class_names.resize(outputs.max(usize::from(unknown) + 1), UNKNOWN.into());
        let unknown_below = threshold(&graph)?;
        let (path, heartbeat) = (None, Heartbeat::default());
        let mut model =
            Self { path, heartbeat, checksum, graph, inputs, outputs, class_names, unknown, unknown_below, pool: None };
        model.guess(&[Request::new(&[517, -1448, 93]), Request::new(&[48]), Request::default()], |_| {})?;
        Ok(Self { pool: None, ..model })
    }

    /// How many of a flow's sizes the model reads.
    pub fn inputs(&self) -> usize {
        self.inputs
    }

    pub fn class_names(&self) -> &[String] {
        &self.class_names
    }

    /// Enters its labels in the run's.
    pub fn info(&self, classes: &Classes) -> Result<ModelInfo> {
        Ok(ModelInfo { inputs: self.inputs, numbers: classes.enter(&self.class_names)?, checksum: self.checksum })
    }

    /// Appends an answer for each request, in order.
    pub fn infer(&mut self, requests: &[Request], answers: &mut Vec<Answer>) -> Result<()> {
        let (unknown, unknown_below) = (self.unknown, self.unknown_below);
        self.guess(requests, |Guess { class, probability }| {
            let class = if probability >= unknown_below { class } else { unknown };
            answers.push(Answer { class, source: Source::Model });
        })
    }

    /// Gives `take` the best class for each request, in order.
    pub fn guess(&mut self, requests: &[Request], mut take: impl FnMut(Guess)) -> Result<()> {
        for batch in requests.chunks(BATCH) {
            self.scores(batch)?.chunks(self.outputs).map(best).for_each(&mut take);
        }
        Ok(())
    }

    fn scores(&mut self, batch: &[Request]) -> Result<Vec<f32>> {
        let sizes = batch.iter().flat_map(|request| &request.padded[..self.inputs]);
        let input = Value::from_shape([batch.len(), self.inputs], sizes.map(|&size| f32::from(size)).collect())?;
        let pool = self.pool.get_or_insert_with(|| Arc::new(ThreadPool::with_num_threads(1)));
        let options = RunOptions::default().with_thread_pool(Some(pool.clone()));
        self.heartbeat.beat();
        let output = self.graph.run_one(input.into(), Some(options));
        self.heartbeat.beat();
        let output = output.map_err(|error| anyhow!("the model fails on a batch of {}: {error}", batch.len()))?;
        let ([rows, columns], scores) = output
            .into_shape_vec::<f32, 2>()
            .map_err(|error| anyhow!("the model's output must be float, of shape [batch, classes]: {error}"))?;
        ensure!(
            [rows, columns] == [batch.len(), self.outputs],
            "the model's output has shape [{rows}, {columns}] for a batch of {}, and {LABELS_KEY} names {} classes",
            batch.len(),
            self.outputs,
        );
        Ok(scores)
    }
}

/// Reads one row of output, which holds probabilities if it looks like them, and else logits.
fn best(scores: &[f32]) -> Guess {
    let (class, top) = (0..).zip(scores).fold((0, f32::MIN), |best, (i, &x)| if x > best.1 { (i, x) } else { best });
    let normalised = scores.iter().all(|&score| score >= 0.0) && (scores.iter().sum::<f32>() - 1.0).abs() < 1e-3;
    let probability =
        if normalised { top } else { scores.iter().map(|score| (score - top).exp()).sum::<f32>().recip() };
    Guess { class, probability }
}

fn input_width(graph: &rten::Model) -> Result<usize> {
    let &[input] = graph.input_ids() else { bail!("the model has {} inputs, not one", graph.input_ids().len()) };
    let input = graph.node_info(input).context("the model's input is not described")?;
    if let Some(kind) = input.dtype().filter(|&kind| kind != ValueType::Tensor(DataType::Float)) {
        bail!("the model's input is {kind}, but must be float");
    }
    match input.shape().unwrap_or_default()[..] {
        [Dimension::Symbolic(_), Dimension::Fixed(width @ 1..=MAX_SIZES)] => Ok(width),
        ref shape => bail!(
            "the model's input has shape {shape:?}, but must be [batch, K], with a dynamic batch and K from 1 to \
             {MAX_SIZES}"
        ),
    }
}

fn labels(graph: &rten::Model) -> Result<Vec<String>> {
    let text = graph.metadata().get(LABELS_KEY);
    let text = text.with_context(|| format!("the model has no labels: its metadata lacks {LABELS_KEY}"))?;
    match graph.metadata().get(VERSION_KEY) {
        Some(VERSION) => {}
        Some(other) => bail!("the model's {VERSION_KEY} is {other}, but this flowcache reads version {VERSION}"),
        None => bail!("the model's metadata lacks {VERSION_KEY}, which must be {VERSION}"),
    }
    let labels: Vec<String> =
        serde_json::from_str(text).with_context(|| format!("the model's {LABELS_KEY} is not a JSON array of names"))?;
    let count = labels.len();
    ensure!((1..u16::MAX.into()).contains(&count), "the model's {LABELS_KEY} has {count} names, not 1 to 65,534");
    Ok(labels)
}

fn threshold(graph: &rten::Model) -> Result<f32> {
    let text = graph.metadata().get(THRESHOLD_KEY).unwrap_or("0");
    let threshold = text.parse().ok().filter(|threshold| (0.0..=1.0).contains(threshold));
    threshold.with_context(|| format!("the model's {THRESHOLD_KEY} is `{text}`, but must be a number from 0 to 1"))
}
