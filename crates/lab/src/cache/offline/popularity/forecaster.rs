//! Predicts each flow's popularity in the current epoch, and trains its predictor whenever an epoch ends.

use std::collections::VecDeque;

use fastrand::Rng;
use flowcache_packet::Nanos;

use super::history::{EPOCHS, Epoch, Features, History, rarity};

/// The paper's γ: how much less an epoch counts in training than the one after it.
const DISCOUNT: f32 = 0.5;
/// One request in so many may become a training example, which keeps training about as cheap as predicting.
const SAMPLING: u32 = 8;
/// For each epoch. The paper's network stops improving after 3,200.
const MAX_EXAMPLES: usize = 8192;

/// The epoch's progress, then a rarity for each epoch.
pub const INPUTS: usize = 1 + EPOCHS;

/// What was known at a request, and the rarity that its flow had when the epoch was over.
#[derive(Clone, Copy)]
pub struct Example {
    pub features: Features,
    pub rarity: f32,
}

pub trait Predictor {
    fn new(random: &mut Rng) -> Self;

    /// The flow's [`rarity`] over the whole of the current epoch.
    fn predict(&self, features: &Features) -> f32;

    /// Takes each epoch's examples with their weight, oldest first.
    fn train<'a>(&mut self, epochs: impl Iterator<Item = (&'a [Example], f32)>);
}

/// The mean of the popularities. It learns nothing.
pub struct Average;

impl Predictor for Average {
    fn new(_: &mut Rng) -> Self {
        Self
    }

    fn predict(&self, features: &Features) -> f32 {
        rarity(features.popularities.iter().sum::<f32>() / EPOCHS as f32)
    }

    fn train<'a>(&mut self, _: impl Iterator<Item = (&'a [Example], f32)>) {}
}

impl Features {
    pub fn inputs(&self) -> [f32; INPUTS] {
        std::array::from_fn(|input| input.checked_sub(1).map_or(self.progress, |age| rarity(self.popularities[age])))
    }
}

/// Squared errors of rarities, on requests not yet trained on.
#[derive(Clone, Copy, Default)]
pub struct Errors {
    pub all: Mean,
    /// Without the first hundredth of each epoch, when the current popularity rests on a few requests.
    pub settled: Mean,
}

#[derive(Clone, Copy, Default)]
pub struct Mean {
    sum: f64,
    count: u64,
}

impl Mean {
    fn add(&mut self, value: f64) {
        self.sum += value;
        self.count += 1;
    }

    pub fn get(self) -> Option<f64> {
        (self.count > 0).then(|| self.sum / self.count as f64)
    }
}

fn squared_error(predictor: &impl Predictor, example: &Example) -> f64 {
    f64::from(predictor.predict(&example.features) - example.rarity).powi(2)
}

pub struct Forecaster<P> {
    history: History,
    predictor: P,
    /// An even sample of this epoch's requests, and how many it was drawn from.
    sample: Vec<(u64, Features)>,
    offered: usize,
    /// Newest first.
    examples: VecDeque<Vec<Example>>,
    old_epochs: usize,
    epochs_ended: usize,
    /// Whether the predictor has ever fitted its examples better than the average does.
    is_ready: bool,
    /// Epochs count once a whole history has been trained on.
    pub errors: Errors,
    random: Rng,
}

impl<P: Predictor> Forecaster<P> {
    pub fn new(epoch: Epoch, old_epochs: usize, seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        Self {
            history: History::new(epoch),
            // On a fork, so that every predictor is given the same sample.
            predictor: P::new(&mut random.fork()),
            sample: Vec::new(),
            offered: 0,
            examples: VecDeque::new(),
            old_epochs,
            epochs_ended: 0,
            is_ready: false,
            errors: Errors::default(),
            random,
        }
    }

    pub fn observe(&mut self, hash: u64, time: Nanos) {
        let ended = self.history.tick(time);
        if ended > 0 {
            self.end_epoch();
            self.history.age(ended);
        }
        self.history.count(hash);
        if self.random.u32(..SAMPLING) == 0 {
            self.offer(hash);
        }
    }

    /// The logarithm of the predicted popularity. The average stands in until the predictor is ready.
    pub fn score(&self, hash: u64) -> f32 {
        let features = self.history.features(hash);
        -if self.is_ready { self.predictor.predict(&features) } else { Average.predict(&features) }
    }

    /// Reservoir sampling.
    fn offer(&mut self, hash: u64) {
        let request = (hash, self.history.features(hash));
        self.offered += 1;
        if self.sample.len() < MAX_EXAMPLES {
            self.sample.push(request);
        } else if let Some(place) = self.sample.get_mut(self.random.usize(..self.offered)) {
            *place = request;
        }
    }

    fn end_epoch(&mut self) {
        let outcome = |hash| rarity(self.history.features(hash).popularities[0]);
        let mut examples: Vec<_> =
            self.sample.drain(..).map(|(hash, features)| Example { features, rarity: outcome(hash) }).collect();
        self.offered = 0;
        self.epochs_ended += 1;
        if self.epochs_ended > EPOCHS {
            self.test(&examples);
        }
        if !examples.is_empty() {
            self.random.shuffle(&mut examples);
            self.learn(examples);
        }
    }

    fn test(&mut self, examples: &[Example]) {
        for example in examples {
            let error = squared_error(&self.predictor, example);
            self.errors.all.add(error);
            if example.features.progress >= 0.01 {
                self.errors.settled.add(error);
            }
        }
    }

    fn learn(&mut self, examples: Vec<Example>) {
        self.examples.truncate(self.old_epochs);
        self.examples.push_front(examples);
        let epochs = self.examples.iter().enumerate().rev();
        self.predictor.train(epochs.map(|(age, examples)| (&examples[..], DISCOUNT.powi(age as i32))));
        let lead = |example| squared_error(&Average, example) - squared_error(&self.predictor, example);
        self.is_ready = self.is_ready || self.examples[0].iter().map(lead).sum::<f64>() > 0.0;
    }
}
