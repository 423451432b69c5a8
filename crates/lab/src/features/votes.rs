//! How each feature voted, against what happened: the confusion matrix, MCC, influence and bias.

use flowcache_cache::policy::paper::Observer;
use flowcache_cache::policy::{Feature, Setup};
use serde::Serialize;

/// Indexed by what was predicted, then by what happened: 0 for dormant and 1 for active.
type Matrix<T> = [[T; 2]; 2];

/// One voter's record in one role.
#[derive(Clone, Copy, Default)]
struct Tally {
    /// By the sign of its own weight.
    votes: Matrix<u64>,
    /// The sum of its weights and their number, by the whole predictor's prediction.
    weights: Matrix<(i64, u64)>,
}

/// A voter in all predictions, in those on a miss, and in those on a hit.
#[derive(Serialize)]
pub struct Scores {
    pub all: Score,
    pub bypass: Score,
    pub reuse: Score,
}

/// Positive means active.
#[derive(Debug, PartialEq, Serialize)]
pub struct Score {
    pub true_positives: u64,
    pub false_positives: u64,
    pub true_negatives: u64,
    pub false_negatives: u64,
    pub mcc: f64,
    /// Its mean weight towards the truth when the predictor was right, summed over both outcomes.
    pub correct_influence: f64,
    /// The same when the predictor was wrong.
    pub incorrect_influence: f64,
    /// Its mean weight.
    pub bias: f64,
}

impl Score {
    pub fn total_influence(&self) -> f64 {
        self.correct_influence + self.incorrect_influence
    }
}

impl Tally {
    fn add(&mut self, weight: i64, predicted: bool, actual: bool) {
        self.votes[usize::from(weight >= 0)][usize::from(actual)] += 1;
        let (sum, count) = &mut self.weights[usize::from(predicted)][usize::from(actual)];
        (*sum, *count) = (*sum + weight, *count + 1);
    }

    fn score(&self) -> Score {
        let [[true_negatives, false_negatives], [false_positives, true_positives]] = self.votes;
        let [[tn, r#fn], [fp, tp]] = self.votes.map(|row| row.map(|count| count as f64));
        let spread = ((tp + fp) * (tp + r#fn) * (tn + fp) * (tn + r#fn)).sqrt();
        let mean = |(sum, count): (i64, u64)| sum as f64 / count.max(1) as f64;
        let means = self.weights.map(|row| row.map(mean));
        Score {
            true_positives,
            false_positives,
            true_negatives,
            false_negatives,
            mcc: (tp * tn - fp * r#fn) / spread.max(1.0),
            correct_influence: means[1][1] - means[0][0],
            incorrect_influence: means[0][1] - means[1][0],
            bias: mean(self.weights.iter().flatten().fold((0, 0), |all, one| (all.0 + one.0, all.1 + one.1))),
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Prediction {
    is_hit: bool,
    weights: [i8; Feature::COUNT],
}

pub struct Votes {
    open: Box<[Prediction]>,
    /// For the whole predictor, then for each feature: in all predictions, on misses and on hits.
    tallies: Box<[[Tally; 3]]>,
}

impl Votes {
    /// The whole predictor's scores, and each feature's.
    pub fn scores(&self) -> (Scores, Vec<Scores>) {
        let scores = |tallies: &[Tally; 3]| {
            let [all, bypass, reuse] = tallies.map(|tally| tally.score());
            Scores { all, bypass, reuse }
        };
        (scores(&self.tallies[0]), self.tallies[1..].iter().map(scores).collect())
    }
}

impl Observer for Votes {
    fn new(setup: &Setup) -> Self {
        Self {
            open: vec![Prediction::default(); 2 * setup.shape.entries()].into(),
            tallies: vec![Default::default(); 1 + setup.features.len()].into(),
        }
    }

    fn predicted(&mut self, record: usize, is_hit: bool, weights: impl Iterator<Item = i8>) {
        let prediction = &mut self.open[record];
        prediction.is_hit = is_hit;
        prediction.weights.iter_mut().zip(weights).for_each(|(kept, weight)| *kept = weight);
    }

    fn settled(&mut self, record: usize, was_active: bool) {
        let prediction = self.open[record];
        let weights = prediction.weights.map(i64::from);
        let sum = weights.iter().sum();
        for (tallies, weight) in self.tallies.iter_mut().zip(std::iter::once(sum).chain(weights)) {
            for role in [0, 1 + usize::from(prediction.is_hit)] {
                tallies[role].add(weight, sum >= 0, was_active);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scores_match_a_worked_example() {
        let mut tally = Tally::default();
        // Weight, the whole predictor's prediction, the outcome.
        let votes = [(4, true, true), (2, true, true), (-6, false, false), (5, true, false), (1, false, true)];
        for (weight, predicted, actual) in votes {
            tally.add(weight, predicted, actual);
        }
        let expected = Score {
            true_positives: 3,
            false_positives: 1,
            true_negatives: 1,
            false_negatives: 0,
            mcc: 3.0 / 24_f64.sqrt(),
            correct_influence: 9.0,
            incorrect_influence: -4.0,
            bias: 1.2,
        };
        assert_eq!(tally.score(), expected);
    }
}
