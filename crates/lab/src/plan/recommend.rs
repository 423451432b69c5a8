//! Turns predictions into lines of configuration.

use anyhow::Result;
use flowcache_classify::key::{self, Approximation};
use flowcache_classify::{Beta, Settings};
use serde::Serialize;

use crate::analytic::lru::{self, Gaps};
use crate::analytic::refresh::{self, Prediction, Replacement};
use crate::classify::dataset::Dataset;
use crate::classify::simulate;

/// Refresh is never turned off, as nothing would then notice a change in the traffic.
const BETAS: [f64; 6] = [4.0, 2.0, 1.5, 1.3, 1.2, 1.1];

/// A larger class cache is recommended only if it spares more than this share of the flows an inference.
const WORTH_GROWING: f64 = 0.01;

#[derive(Debug, Serialize)]
pub struct Point {
    pub entries: usize,
    /// By the observed gaps between requests.
    pub hit_rate: f64,
    /// If requests were independent.
    pub independent_hit_rate: f64,
}

fn curve(gaps: &Gaps, sizes: &[usize]) -> Vec<Point> {
    let rates = gaps.rates();
    let point = |entries| Point {
        entries,
        hit_rate: gaps.hit_rate(entries),
        independent_hit_rate: lru::hit_rate(&rates, entries),
    };
    sizes.iter().copied().map(point).collect()
}

/// Powers of two from `least`, up to the first that holds all the items.
pub fn sizes_for(items: usize, least: usize) -> Vec<usize> {
    std::iter::successors(Some(least), |&size| (size < items.min(1 << 24)).then_some(2 * size)).collect()
}

#[derive(Debug, Serialize)]
pub struct FlowCachePlan {
    pub packets: u64,
    pub curve: Vec<Point>,
    /// The smallest size with the wanted share of the hits that any size could have, or else the largest.
    pub entries: usize,
}

pub fn flow_cache(gaps: &Gaps, sizes: Option<&[usize]>, wanted: f64) -> FlowCachePlan {
    let curve = curve(gaps, sizes.unwrap_or(&sizes_for(gaps.rates().len(), 64)));
    let enough = curve.iter().find(|point| point.hit_rate >= wanted * gaps.best_hit_rate() - 1e-9);
    let entries = enough.or(curve.last()).map_or(0, |point| point.entries);
    FlowCachePlan { packets: gaps.requests(), curve, entries }
}

/// One setting of the class cache, and how it did in simulation.
#[derive(Debug, Serialize)]
pub struct Trial {
    pub entries: usize,
    pub inference_rate: f64,
    pub error_rate: f64,
    /// The lines of the `[classifier]` table that give it.
    pub configuration: String,
}

#[derive(Debug, Serialize)]
pub struct FixedKey {
    pub key: String,
    pub beta: String,
    pub curve: Vec<Point>,
    pub predicted: Prediction,
    pub trial: Trial,
}

#[derive(Debug, Serialize)]
pub struct ClassCachePlan {
    pub flows: usize,
    pub adaptive: Trial,
    /// The best prefix and β for auto-refresh, if any keeps within the limit.
    pub auto_refresh: Option<FixedKey>,
}

impl ClassCachePlan {
    /// The adaptive strategy keeps to the limit on other traffic too, so a fixed key has to be clearly better.
    pub fn best(&self) -> &Trial {
        let fixed = self.auto_refresh.as_ref().map(|fixed| &fixed.trial);
        fixed.filter(|fixed| fixed.inference_rate < self.adaptive.inference_rate - 0.05).unwrap_or(&self.adaptive)
    }
}

pub fn class_cache(dataset: &Dataset, sizes: Option<&[usize]>, max_error: f64, seed: u64) -> Result<ClassCachePlan> {
    let all_sizes = sizes_for(dataset.flows.len(), 256);
    let sizes = sizes.unwrap_or(&all_sizes);
    let mut fixed = Vec::new();
    for length in 1..=10 {
        fixed.extend(fixed_key(dataset, &Approximation::prefix(length), sizes, max_error, seed)?);
    }
    let auto_refresh = fixed.into_iter().min_by(|a, b| a.trial.inference_rate.total_cmp(&b.trial.inference_rate));

    // The adaptive strategy has no model, so each size is simulated.
    let adaptive = sizes.iter().map(|&entries| {
        let settings = Settings { entries, max_error: Some(max_error), ..Settings::default() };
        trial(dataset, &settings, format!("max_error = {max_error}"), seed)
    });
    let mut adaptive = adaptive.collect::<Result<Vec<Trial>>>()?;
    let fewest = adaptive.iter().map(|trial| trial.inference_rate).fold(1.0, f64::min);
    let enough = adaptive.iter().position(|trial| trial.inference_rate <= fewest + WORTH_GROWING).unwrap_or(0);
    Ok(ClassCachePlan { flows: dataset.flows.len(), adaptive: adaptive.swap_remove(enough), auto_refresh })
}

/// The size comes from the predicted curve. β is settled by simulation, because real flows of one key are
/// not independent, and the model of errors takes them to be.
fn fixed_key(
    dataset: &Dataset,
    key: &Approximation,
    sizes: &[usize],
    max_error: f64,
    seed: u64,
) -> Result<Option<FixedKey>> {
    let mut gaps = Gaps::default();
    dataset.flows.iter().for_each(|flow| gaps.add(key::hash(seed, &key.apply(flow.request.sizes()))));
    let curve = curve(&gaps, sizes);
    let most = curve.last().map_or(0.0, |point| point.hit_rate);
    let entries = curve.iter().find(|point| point.hit_rate >= most - WORTH_GROWING).map_or(1, |point| point.entries);
    for beta in BETAS.map(Beta::Of) {
        let settings = Settings { entries, key: Some(key.clone()), beta: Some(beta), ..Settings::default() };
        let trial = trial(dataset, &settings, format!("key = \"{key}\"\nbeta = {beta}"), seed)?;
        if trial.error_rate <= max_error {
            let predicted =
                refresh::predict(&refresh::count_keys(&dataset.flows, key), entries, Replacement::Lru, beta);
            return Ok(Some(FixedKey { key: key.to_string(), beta: beta.to_string(), curve, predicted, trial }));
        }
    }
    Ok(None)
}

fn trial(dataset: &Dataset, settings: &Settings, lines: String, seed: u64) -> Result<Trial> {
    let run = simulate::through_labeler(dataset, settings, Replacement::Lru, seed)?;
    let configuration = format!("strategy = \"{}\"\nentries = {}\n{lines}", run.strategy, run.entries);
    Ok(Trial { entries: run.entries, inference_rate: run.inference_rate, error_rate: run.error_rate, configuration })
}
