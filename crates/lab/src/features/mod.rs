//! The Flow Correlator paper's way of choosing features.
//!
//! One run with every feature ranks them by MCC. A sweep adds them one at a time in that order, and the gain of each
//! gives the next ranking, until it is stable. All of that sees only the first half of the trace; the second half
//! tests the choice. As in the paper, rankings by influence and at random are swept too, to show what MCC is worth.

mod lifetimes;
mod report;
mod votes;

use anyhow::Result;
use flowcache_cache::policy::paper::Paper;
use flowcache_cache::policy::{BurstPolicy, Feature, Setup};
use flowcache_cache::{Access, Shape};
use serde::Serialize;

use crate::cache::offline::{self, popularity};
use crate::cache::report::{gap_closed, share};
use crate::cache::{AnySets, Simulation};
use lifetimes::Lifetimes;
use votes::{Score, Scores, Votes};

const PAPER: &str = "perceptron-paper";

pub struct Study<'a> {
    pub accesses: &'a [Access],
    pub shape: Shape,
    pub seed: u64,
    /// The most features to choose.
    pub keep: usize,
    /// The most sweeps to make.
    pub rounds: usize,
    /// How many random rankings to sweep.
    pub random: usize,
}

#[derive(Serialize)]
pub struct Findings {
    entries: usize,
    requests: usize,
    /// How many of the requests the choice was made on.
    training_requests: usize,
    /// The predictor with every feature.
    system: Scores,
    /// In order of MCC.
    features: Vec<FeatureScores>,
    /// On the training requests, as are the sweeps.
    lru_hit_rate: f64,
    sweeps: Vec<Vec<Step>>,
    /// These two are for comparison, and have no part in the choice.
    influence_sweep: Vec<Step>,
    random_sweeps: Vec<Vec<Step>>,
    chosen: Vec<Feature>,
    results: Vec<Outcome>,
    /// Whether the trace was the work of `flowcache gen`.
    pub derived: bool,
}

#[derive(Serialize)]
struct FeatureScores {
    feature: Feature,
    name: &'static str,
    #[serde(flatten)]
    scores: Scores,
}

/// A feature, and the hit rate with it and all those before it.
#[derive(Clone, Copy, Serialize)]
struct Step {
    feature: Feature,
    hit_rate: f64,
    gain: f64,
}

#[derive(Serialize)]
struct Outcome {
    name: &'static str,
    training_hit_rate: f64,
    /// On the rest of the trace, as is the gap.
    hit_rate: f64,
    gap_closed: Option<f64>,
    /// MIN decides in hindsight and fills no ways, so it has none.
    entries: Option<Lifetimes>,
}

impl Study<'_> {
    /// Calls `progress` after each simulation of a sweep.
    pub fn run(&self, mut progress: impl FnMut()) -> Result<Findings> {
        let (system, features) = self.score_features();
        let mut ranking = ranked(&features, |score| score.mcc);
        let lru_hit_rate = self.training_hit_rate("lru", &[])?;
        let mut sweeps = Vec::new();
        while sweeps.len() < self.rounds {
            let mut steps = self.sweep(&ranking, lru_hit_rate, &mut progress)?;
            sweeps.push(steps.clone());
            steps.sort_by(|one, other| other.gain.total_cmp(&one.gain));
            if std::mem::replace(&mut ranking, features_of(&steps)) == ranking {
                break;
            }
        }
        let mut sweep = |ranking: Vec<Feature>| self.sweep(&ranking, lru_hit_rate, &mut progress);
        let influence_sweep = sweep(ranked(&features, Score::total_influence))?;
        let mut random = fastrand::Rng::with_seed(self.seed);
        let random_sweeps = (0..self.random).map(|_| sweep(shuffled(&mut random))).collect::<Result<_>>()?;
        let chosen = self.choose(&sweeps)?;
        let results = self.compare(&chosen)?;
        let (entries, requests, training_requests) = (self.shape.entries(), self.accesses.len(), self.halves().0.len());
        Ok(Findings {
            entries,
            requests,
            training_requests,
            system,
            features,
            lru_hit_rate,
            sweeps,
            influence_sweep,
            random_sweeps,
            chosen,
            results,
            derived: false,
        })
    }

    fn halves(&self) -> (&[Access], &[Access]) {
        self.accesses.split_at(self.accesses.len() / 2)
    }

    fn setup<'a>(&self, features: &'a [Feature]) -> Setup<'a> {
        Setup { shape: self.shape, seed: self.seed, features }
    }

    fn training_hit_rate(&self, policy: &str, features: &[Feature]) -> Result<f64> {
        let counts =
            Simulation::new(policy, &self.setup(features), popularity::Settings::DEFAULT)?.run(self.halves().0);
        Ok(share(counts.hits, counts.hits + counts.misses))
    }

    fn score_features(&self) -> (Scores, Vec<FeatureScores>) {
        let features = Feature::all();
        let mut paper = Paper::<Votes>::build(&self.setup(&features));
        paper.run(&mut AnySets::new(self.shape), self.halves().0);
        let (system, each) = paper.observer.scores();
        let row = |(feature, scores): (Feature, _)| FeatureScores { feature, name: feature.name(), scores };
        let mut rows: Vec<_> = features.into_iter().zip(each).map(row).collect();
        rows.sort_by(|one, other| other.scores.all.mcc.total_cmp(&one.scores.all.mcc));
        (system, rows)
    }

    fn sweep(&self, ranking: &[Feature], mut before: f64, progress: &mut impl FnMut()) -> Result<Vec<Step>> {
        let step = |(index, &feature)| {
            let hit_rate = self.training_hit_rate(PAPER, &ranking[..=index])?;
            progress();
            Ok(Step { feature, hit_rate, gain: hit_rate - std::mem::replace(&mut before, hit_rate) })
        };
        ranking.iter().enumerate().map(step).collect()
    }

    /// The best start of any sweep, or of the paper's own choice if none beats it.
    fn choose(&self, sweeps: &[Vec<Step>]) -> Result<Vec<Feature>> {
        let papers = &Feature::PAPER[..self.keep.min(Feature::PAPER.len())];
        let mut best = (self.training_hit_rate(PAPER, papers)?, papers.to_vec());
        for steps in sweeps {
            for (index, step) in steps.iter().enumerate().take(self.keep) {
                if step.hit_rate > best.0 {
                    best = (step.hit_rate, features_of(&steps[..=index]));
                }
            }
        }
        Ok(best.1)
    }

    fn compare(&self, chosen: &[Feature]) -> Result<Vec<Outcome>> {
        let (first, rest) = self.halves();
        let run = |name, policy, features| -> Result<_> {
            let mut policy = offline::build(policy, &self.setup(features), popularity::Settings::DEFAULT)?;
            let mut sets = lifetimes::TimedSets::new(self.shape);
            let hits = [first, rest].map(|half| policy.run_on_directory(&mut sets, half).hits);
            Ok((name, hits, sets.finish()))
        };
        let (lru, min) = (run("lru", "lru", &[])?, run("min", "min", &[])?);
        let (low, high) = (lru.1[1], min.1[1]);
        let runs = [lru, run("paper", PAPER, &Feature::PAPER)?, run("chosen", PAPER, chosen)?, min];
        let outcome = |(name, [training, hits], entries): (_, [u64; 2], _)| Outcome {
            name,
            training_hit_rate: share(training, first.len() as u64),
            hit_rate: share(hits, rest.len() as u64),
            gap_closed: gap_closed(hits, low, high),
            entries,
        };
        Ok(runs.map(outcome).into())
    }
}

/// Every feature but the controls, the best first.
fn ranked(features: &[FeatureScores], measure: impl Fn(&Score) -> f64) -> Vec<Feature> {
    let mut rows: Vec<_> = features.iter().filter(|row| !row.feature.is_control()).collect();
    rows.sort_by(|one, other| measure(&other.scores.all).total_cmp(&measure(&one.scores.all)));
    rows.iter().map(|row| row.feature).collect()
}

fn shuffled(random: &mut fastrand::Rng) -> Vec<Feature> {
    let mut features: Vec<_> = Feature::all().into_iter().filter(|feature| !feature.is_control()).collect();
    random.shuffle(&mut features);
    features
}

fn features_of(steps: &[Step]) -> Vec<Feature> {
    steps.iter().map(|step| step.feature).collect()
}
