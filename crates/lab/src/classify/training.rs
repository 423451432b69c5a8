//! Trains a model, and measures it on groups of flows that it has not seen.

use anyhow::{Result, ensure};
use flowcache_classify::Model;
use flowcache_classify::train::{self, Example, Hyperparameters};

use super::dataset::Dataset;
use super::score::{self, Score};

const FOLDS: usize = 5;

/// Once this many flows have been held out and scored, further folds would cost time and tell little.
const ENOUGH_HELD_OUT: usize = 10_000;

pub struct Training<'a> {
    dataset: &'a Dataset,
    hyperparameters: Hyperparameters,
    fold_of_group: Vec<usize>,
    folds_scored: usize,
}

pub struct ScoredModel {
    pub onnx: Vec<u8>,
    /// Of models that were trained like this one, each without the groups that it was scored on.
    pub score: Score,
}

impl<'a> Training<'a> {
    pub fn new(dataset: &'a Dataset, hyperparameters: Hyperparameters) -> Result<Self> {
        ensure!(dataset.classes.list.len() > 1, "all flows have the same label, so there is nothing to learn");
        let (fold_of_group, fold_sizes) = deal_groups(&dataset.flows, hyperparameters.seed);
        ensure!(fold_sizes[1] > 0, "all flows are of one group, so none can be held out to score the model on");
        let wanted = |&fold: &usize| fold_sizes[fold] > 0 && fold_sizes[..fold].iter().sum::<usize>() < ENOUGH_HELD_OUT;
        Ok(Self { dataset, hyperparameters, fold_of_group, folds_scored: (0..FOLDS).take_while(wanted).count() })
    }

    /// How many times `run` reports progress.
    pub fn epochs(&self) -> usize {
        (self.folds_scored + 1) * self.hyperparameters.epochs
    }

    /// Cross-validates, sets the threshold for `precision`, and then trains on every flow.
    pub fn run(&self, precision: f64, mut progress: impl FnMut(f32)) -> Result<ScoredModel> {
        let Dataset { flows, classes, .. } = self.dataset;
        let mut fit = |flows: &[Example]| train::fit(flows, classes.list.len(), self.hyperparameters, &mut progress);
        let mut outcomes = Vec::new();
        for fold in 0..self.folds_scored {
            let (held_out, rest): (Vec<_>, Vec<_>) =
                flows.iter().partition(|flow| self.fold_of_group[flow.group as usize] == fold);
            let mut model = Model::from_bytes(fit(&rest).to_onnx(&classes.list, 0.0))?;
            outcomes.extend(score::outcomes(&mut model, &held_out, &classes.list)?);
        }
        let threshold = score::threshold_for(&outcomes, precision).unwrap_or(1.0);
        let onnx = fit(flows).to_onnx(&classes.list, threshold);
        Ok(ScoredModel { onnx, score: Score::new(&outcomes, &classes.list, threshold) })
    }
}

/// Gives each group, in random order, to the fold with the fewest flows. Also returns the folds' sizes.
fn deal_groups(flows: &[Example], seed: u64) -> (Vec<usize>, [usize; FOLDS]) {
    let mut group_sizes = vec![0; flows.iter().map(|flow| flow.group as usize + 1).max().unwrap_or(0)];
    flows.iter().for_each(|flow| group_sizes[flow.group as usize] += 1);
    let mut order: Vec<usize> = (0..group_sizes.len()).collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut order);
    let (mut fold_of_group, mut fold_sizes) = (vec![0; order.len()], [0; FOLDS]);
    for group in order {
        let fold = (0..FOLDS).min_by_key(|&fold| fold_sizes[fold]).unwrap_or(0);
        fold_of_group[group] = fold;
        fold_sizes[fold] += group_sizes[group];
    }
    (fold_of_group, fold_sizes)
}
