//! Runs the dataplane's class caches over labelled inputs. The label stands for the model, which answers
//! at once, and a cache sees a label only as the answer to an inference.

use std::time::Instant;

use ahash::HashSet;
use anyhow::{Result, bail, ensure};
use flowcache_classify::similar::{SimilarFlows, VectorCache};
use flowcache_classify::strategy::control::ErrorRate;
use flowcache_classify::train::Example;
use flowcache_classify::{Answer, Asked, Audit, Label, Labeler, MAX_SIZES, Model, Settings, Source, Strategy};
use flowcache_packet::Nanos;
use serde::Serialize;

use super::dataplane::Forecast;
use super::dataset::Dataset;
use super::workload::{Vectors, Workload};
use crate::analytic::refresh::{self, Prediction, Replacement};

#[derive(Debug, Serialize)]
pub struct Run {
    pub strategy: Strategy,
    pub entries: usize,
    pub inputs: usize,
    /// Every inference counts: misses, refreshes, audits and warm-up.
    pub inference_rate: f64,
    /// Wrong labels served, as a share of all inputs.
    pub error_rate: f64,
    /// How many sizes the flows that skipped the model had shown by then.
    pub mean_sizes: Option<f64>,
    /// The cache's whole work, with embedding and distillation, for each input.
    pub ns_per_lookup: f64,
    /// What the cache knows of its own errors.
    pub estimated_error: Option<ErrorRate>,
    /// What the analytic model of auto-refresh expects.
    pub predicted: Option<Prediction>,
    /// The same rates where flows overlap and answers come late.
    pub dataplane: Option<Forecast>,
    #[serde(skip)]
    pub answers: Vec<Label>,
}

impl Run {
    fn new(settings: &Settings, started: Instant, answers: Vec<Label>, truth: impl Iterator<Item = u16>) -> Self {
        let per_input = |count: usize| count as f64 / answers.len() as f64;
        Self {
            ns_per_lookup: per_input(started.elapsed().as_nanos() as usize),
            strategy: settings.strategy(),
            entries: settings.entries,
            inputs: answers.len(),
            inference_rate: per_input(answers.iter().filter(|label| label.source == Source::Model).count()),
            error_rate: per_input(answers.iter().zip(truth).filter(|(label, truth)| label.class != *truth).count()),
            mean_sizes: None,
            estimated_error: None,
            predicted: None,
            dataplane: None,
            answers,
        }
    }

    fn of_flows(settings: &Settings, started: Instant, dataset: &Dataset, steps: Vec<(Label, usize)>) -> Self {
        let answers = steps.iter().map(|&(label, _)| label).collect();
        let run = Self::new(settings, started, answers, dataset.flows.iter().map(|flow| flow.class));
        let served = steps.iter().filter(|(label, _)| label.source == Source::Cache).map(|&(_, sizes)| sizes);
        let count = served.clone().count();
        Self { mean_sizes: (count > 0).then(|| served.sum::<usize>() as f64 / count as f64), ..run }
    }
}

pub fn run(workload: &Workload, settings: &Settings, seed: u64) -> Result<Run> {
    let strategy = settings.strategy();
    match workload {
        Workload::Flows(dataset) if strategy.compares_vectors() => {
            Ok(through_similar(dataset, settings, &mut SimilarFlows::new(settings, seed)))
        }
        Workload::Flows(dataset) => through_labeler(dataset, settings, Replacement::Lru, seed),
        Workload::Vectors(vectors) => {
            ensure!(strategy.compares_vectors(), "the strategy `{strategy}` needs flows, with a `sizes` column");
            ensure!(settings.key.is_none(), "a key needs flows, with a `sizes` column");
            Ok(through_vectors(vectors, settings, seed))
        }
    }
}

/// For the strategies of the poll loop. An ideal cache knows the most popular keys, and admits no others.
pub fn through_labeler(dataset: &Dataset, settings: &Settings, replacement: Replacement, seed: u64) -> Result<Run> {
    let has_times = !dataset.times.is_empty();
    ensure!(has_times || settings.max_inferences_per_second.is_none(), "a limit per second needs a `time` column");
    let key = settings.key();
    let popular = (replacement == Replacement::Ideal).then(|| {
        let keys = refresh::count_keys(&dataset.flows, &key).into_iter().take(settings.entries);
        keys.map(|counts| counts.key).collect::<HashSet<_>>()
    });
    let mut labeler = Labeler::new(settings, MAX_SIZES, 1, seed);
    let started = Instant::now();
    let steps = dataset.flows.iter().enumerate().map(|(index, flow)| {
        if popular.as_ref().is_some_and(|popular| !popular.contains(&key.apply(flow.request.sizes()))) {
            return Ok((Label { class: flow.class, source: Source::Model }, 0));
        }
        label(&mut labeler, flow, dataset.start_of(index).unwrap_or(0))
    });
    let run = Run::of_flows(settings, started, dataset, steps.collect::<Result<_>>()?);
    Ok(Run { estimated_error: labeler.error_estimate().rate().filter(|_| popular.is_none()), ..run })
}

/// Shows a flow to the labeler as the engine would, and also returns how many sizes that took.
fn label(labeler: &mut Labeler, flow: &Example, now: Nanos) -> Result<(Label, usize)> {
    let (sizes, mut wanted, mut audit) = (flow.request.sizes(), labeler.first_ask(), Audit::default());
    loop {
        let shown = wanted.min(sizes.len());
        match labeler.ask(0, &sizes[..shown], &mut audit, wanted > sizes.len(), now) {
            Asked::Known(label) => return Ok((label, shown)),
            Asked::More(count) => wanted = count,
            Asked::Later | Asked::Shed => {
                if labeler.next_request().is_some() {
                    labeler.answer(Answer { class: flow.class, source: Source::Model });
                }
                let Some((_, Some(label))) = labeler.next_ready() else { bail!("the labeler lost a flow") };
                return Ok((label, shown));
            }
        }
    }
}

/// For the strategies of the model's thread.
pub fn through_similar(dataset: &Dataset, settings: &Settings, cache: &mut SimilarFlows) -> Run {
    let (started, needed) = (Instant::now(), settings.key().sizes_needed());
    let steps = dataset.flows.iter().map(|Example { request, class, .. }| {
        let label = served_or_inferred(cache.lookup(request), *class, || cache.learn(request, *class, None));
        (label, request.sizes().len().min(needed))
    });
    Run::of_flows(settings, started, dataset, steps.collect())
}

/// The same with the model that labelled the flows, whose probabilities teach ChatCache's embedding.
pub fn through_model(dataset: &Dataset, settings: &Settings, model: &mut Model, seed: u64) -> Result<Run> {
    let (mut cache, mut answers, started) = (SimilarFlows::new(settings, seed), Vec::new(), Instant::now());
    dataset.flows.iter().try_for_each(|flow| cache.answer(model, &[flow.request], &mut answers))?;
    let step = |(Answer { class, source }, flow): (Answer, &Example)| {
        (Label { class, source }, flow.request.sizes().len().min(settings.key().sizes_needed()))
    };
    Ok(Run::of_flows(settings, started, dataset, answers.into_iter().zip(&dataset.flows).map(step).collect()))
}

pub fn through_vectors(Vectors { points, labels, .. }: &Vectors, settings: &Settings, seed: u64) -> Run {
    let (mut cache, started) = (VectorCache::new(settings, points.dimensions, seed), Instant::now());
    let answers = (0..).zip(labels).map(|(slot, &class)| {
        let vector = points.get(slot);
        served_or_inferred(cache.lookup(vector), class, || cache.learn(vector, class))
    });
    Run::new(settings, started, answers.collect(), labels.iter().copied())
}

fn served_or_inferred(served: Option<u16>, truth: u16, learn: impl FnOnce()) -> Label {
    served.map(|class| Label { class, source: Source::Cache }).unwrap_or_else(|| {
        learn();
        Label { class: truth, source: Source::Model }
    })
}
