//! A classifier in an ONNX file. `docs/reference/labels.md` has the contract that the file must meet.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result, anyhow, bail, ensure};
use rten::{DataType, Dimension, RunOptions, ThreadPool, Value, ValueType};

use super::train::onnx::{LABELS_KEY, THRESHOLD_KEY, VERSION, VERSION_KEY};
use super::train::{Native, SoftLabel};
use super::{Answer, Classes, MAX_SIZES, Request, Source, UNKNOWN};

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

/// What computes a model's output.
#[derive(Clone)]
enum Backend {
    Native(Arc<Native>),
    Rten(Arc<rten::Model>),
}

pub struct Model {
    /// The file that it came from, unless it is the starter.
    pub path: Option<PathBuf>,
    pub heartbeat: Heartbeat,
    /// Of the file's bytes.
    pub checksum: u32,
    backend: Backend,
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
    /// The output for the latest batch.
    scores: Vec<f32>,
}

impl Model {
    /// The protocol classifier that ships inside the binary.
    pub fn starter() -> Result<Self> {
        Self::from_bytes(include_bytes!("../starter.onnx").to_vec()).context("the starter model")
    }

    /// Loads an ONNX file and tries it out, so that a wrong model fails here and not on traffic.
    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self> {
        let native = Native::read(&bytes);
        let model = Self::with_rten(bytes)?;
        Ok(match native {
            Some(native) => Self { backend: Backend::Native(native.into()), ..model },
            None => model,
        })
    }

    /// The same, but run by rten whoever wrote it, for comparisons.
    pub fn with_rten(bytes: Vec<u8>) -> Result<Self> {
        let checksum = crc32fast::hash(&bytes);
        let graph = rten::Model::load(bytes).map_err(|error| anyhow!("not a usable ONNX model: {error}"))?;
        let inputs = input_width(&graph)?;
        let mut class_names = labels(&graph)?;
        let outputs = class_names.len();
        let unknown = class_names.iter().position(|name| name == UNKNOWN).unwrap_or(outputs) as u16;
        class_names.resize(outputs.max(usize::from(unknown) + 1), UNKNOWN.into());
        let mut model = Self {
            path: None,
            heartbeat: Heartbeat::default(),
            checksum,
            unknown_below: threshold(&graph)?,
            backend: Backend::Rten(graph.into()),
            inputs,
            outputs,
            class_names,
            unknown,
            pool: None,
            scores: Vec::new(),
        };
        model.guess(&[Request::new(&[517, -1448, 93]), Request::new(&[48]), Request::default()], |_| {})?;
        Ok(Self { pool: None, ..model })
    }

    /// The same model for another thread. The weights are shared.
    pub fn share(&self) -> Self {
        let (path, backend, class_names) = (self.path.clone(), self.backend.clone(), self.class_names.clone());
        Self { path, heartbeat: Heartbeat::default(), backend, class_names, pool: None, scores: Vec::new(), ..*self }
    }

    /// Whether it is one of `train`'s networks, which cannot fail or hang, and takes no longer for a flow in a small batch.
    pub fn is_native(&self) -> bool {
        matches!(self.backend, Backend::Native(_))
    }

    /// Has `work` run where the model computes, which saves handing each batch to another thread and back.
    pub fn runner<R: Send, Work: FnOnce() -> R + Send>(&mut self) -> impl FnOnce(Work) -> R + use<R, Work> {
        let pool = (!self.is_native()).then(|| self.pool());
        move |work| if let Some(pool) = pool { pool.run(work) } else { work() }
    }

    fn pool(&mut self) -> Arc<ThreadPool> {
        self.pool.get_or_insert_with(|| Arc::new(ThreadPool::with_num_threads(1))).clone()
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
        self.answer(requests, &mut |answer, _| answers.push(answer))
    }

    /// Gives `take` the answer to each request, in order, with the scores that it was read from.
    pub(crate) fn answer(&mut self, requests: &[Request], take: &mut dyn FnMut(Answer, Scores)) -> Result<()> {
        let (unknown, unknown_below) = (self.unknown, self.unknown_below);
        self.score(requests, &mut |scores| {
            let Guess { class, probability } = scores.best();
            let class = if probability >= unknown_below { class } else { unknown };
            take(Answer { class, source: Source::Model }, scores);
        })
    }

    /// Gives `take` the best class for each request, in order.
    pub fn guess(&mut self, requests: &[Request], mut take: impl FnMut(Guess)) -> Result<()> {
        self.score(requests, &mut |scores| take(scores.best()))
    }

    fn score(&mut self, requests: &[Request], take: &mut dyn FnMut(Scores)) -> Result<()> {
        for batch in requests.chunks(BATCH) {
            match &self.backend {
                Backend::Native(native) => {
                    native.logits(batch, &mut self.scores);
                    self.scores.chunks(self.outputs).map(Scores::Logits).for_each(&mut *take);
                }
                Backend::Rten(graph) => {
                    self.scores = self.run(&graph.clone(), batch)?;
                    self.scores.chunks(self.outputs).map(Scores::of_either_kind).for_each(&mut *take);
                }
            }
        }
        Ok(())
    }

    fn run(&mut self, graph: &rten::Model, batch: &[Request]) -> Result<Vec<f32>> {
        let sizes = batch.iter().flat_map(|request| &request.padded[..self.inputs]);
        let input = Value::from_shape([batch.len(), self.inputs], sizes.map(|&size| f32::from(size)).collect())?;
        let options = RunOptions::default().with_thread_pool(Some(self.pool()));
        self.heartbeat.beat();
        let output = graph.run_one(input.into(), Some(options));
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

/// One row of a model's output.
#[derive(Clone, Copy)]
pub(crate) enum Scores<'a> {
    Probabilities(&'a [f32]),
    Logits(&'a [f32]),
}

impl<'a> Scores<'a> {
    /// A row holds probabilities if it looks like them.
    fn of_either_kind(row: &'a [f32]) -> Self {
        let is_normalised = row.iter().all(|&score| score >= 0.0) && (row.iter().sum::<f32>() - 1.0).abs() < 1e-3;
        if is_normalised { Self::Probabilities(row) } else { Self::Logits(row) }
    }

    pub fn softened(self, temperature: f32) -> SoftLabel {
        match self {
            Self::Logits(row) => SoftLabel::new(row, temperature),
            Self::Probabilities(row) => SoftLabel::new(&row.iter().map(|p| p.ln()).collect::<Vec<_>>(), temperature),
        }
    }

    fn best(self) -> Guess {
        let (Self::Probabilities(row) | Self::Logits(row)) = self;
        let top = in_lanes(row, f32::MIN, |score| score, |top, score| if score > top { score } else { top });
        let probability = match self {
            Self::Probabilities(_) => top,
            Self::Logits(_) => in_lanes(row, 0.0, |logit| exp_of_negative(logit - top), |sum, odds| sum + odds).recip(),
        };
        Guess { class: row.iter().position(|&score| score == top).unwrap_or(0) as u16, probability }
    }
}

/// Maps and folds eight values at a time, which lets the compiler use SIMD. `start` must change no fold.
#[inline(always)]
fn in_lanes(row: &[f32], start: f32, map: impl Fn(f32) -> f32, fold: impl Fn(f32, f32) -> f32) -> f32 {
    let ((eights, rest), mut lanes) = (row.as_chunks::<8>(), [start; 8]);
    for eight in eights {
        lanes = std::array::from_fn(|lane| fold(lanes[lane], map(eight[lane])));
    }
    rest.iter().map(|&value| map(value)).chain(lanes).fold(start, fold)
}

/// Within 0.00001 of the truth. Calls of `exp` would take a quarter of an inference's time.
#[inline(always)]
fn exp_of_negative(power: f32) -> f32 {
    let x = if power < -32.0 { -1.0 } else { power / 32.0 };
    let root = 1.0 + x * (1.0 + x * (1.0 / 2.0 + x * (1.0 / 6.0 + x * (1.0 / 24.0 + x * (1.0 / 120.0)))));
    (0..5).fold(root, |root, _| root * root)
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
