//! Trains a classifier on labelled flows, and writes it as ONNX.

mod features;
mod native;
mod network;
pub mod onnx;
mod quantised;
mod soft_label;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use super::Request;
use features::Features;
pub(crate) use native::Native;
pub use network::Network;
use onnx::{LABELS_KEY, THRESHOLD_KEY, VERSION, VERSION_KEY};
pub use soft_label::SoftLabel;

const LEARNING_RATE: f32 = 0.01;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Example {
    pub request: Request,
    pub class: u16,
    /// The capture, host or day that the flow came from. Flows of one group resemble each other.
    pub group: u32,
}

/// How large a network to train, and for how long.
#[derive(Clone, Copy, Debug)]
pub struct Hyperparameters {
    pub inputs: usize,
    /// Hidden units, a multiple of eight.
    pub width: usize,
    pub hashed_rows: usize,
    pub epochs: usize,
    /// The share of training steps that see a flow with its sizes blurred.
    pub blurred: f32,
    pub seed: u64,
}

impl Hyperparameters {
    /// Few flows cannot fill a large network, want more passes, and are too few to show how sizes vary.
    pub fn for_flows(flows: usize, inputs: usize, seed: u64) -> Self {
        let (width, hashed_rows, epochs, blurred) = match flows {
            ..10_000 => (32, 0, 50, 0.6),
            10_000..50_000 => (64, 1 << 13, 20, 0.0),
            50_000.. => (96, 1 << 15, 12, 0.0),
        };
        Self { inputs, width, hashed_rows, epochs, blurred, seed }
    }
}

pub struct Trained {
    features: Features,
    pub(crate) network: Network,
}

/// Calls `progress` with the mean loss after each epoch. The same hyperparameters and examples give the same model.
pub fn fit(examples: &[Example], classes: usize, settings: Hyperparameters, mut progress: impl FnMut(f32)) -> Trained {
    distil(examples, &[], classes, settings, &mut progress)
}

/// The same, from a teacher's probabilities too. `soft` has those of each example, or is empty.
pub fn distil(
    examples: &[Example],
    soft: &[SoftLabel],
    classes: usize,
    settings: Hyperparameters,
    progress: &mut dyn FnMut(f32),
) -> Trained {
    let Hyperparameters { inputs, width, hashed_rows, epochs, blurred, seed } = settings;
    let mut rng = fastrand::Rng::with_seed(seed);
    let features = Features::new(inputs, hashed_rows, &mut rng);
    let mut network = Network::new(features.rows, width, classes, &mut rng);
    let mut weighted: Vec<(usize, f32)> = weights(examples).into_iter().enumerate().collect();
    let steps = epochs * examples.len();
    for epoch in 0..epochs {
        rng.shuffle(&mut weighted);
        let mut loss = 0.0;
        for (step, &(index, weight)) in (epoch * examples.len()..).zip(&weighted) {
            let example = &examples[index];
            let rate = LEARNING_RATE * weight * (1.0 - step as f32 / steps as f32);
            let request = if rng.f32() < blurred { blur(example.request, &mut rng) } else { example.request };
            loss += network.learn(&features.rows_of(&request), (example.class.into(), soft.get(index)), rate, &mut rng);
        }
        progress(loss / examples.len() as f32);
    }
    Trained { features, network }
}

/// Moves about half of the sizes by up to a quarter.
fn blur(Request { padded }: Request, rng: &mut fastrand::Rng) -> Request {
    let moved = |size: i16| if rng.bool() { (f32::from(size) * (0.75 + rng.f32() / 2.0)).round() as i16 } else { size };
    Request { padded: padded.map(moved) }
}

/// A group with hundreds of flows of one class teaches less per flow than a group with a few.
fn weights(examples: &[Example]) -> Vec<f32> {
    const FULL_WEIGHT_UP_TO: f32 = 3.0;
    let mut alike = HashMap::new();
    for example in examples {
        *alike.entry((example.group, example.class)).or_insert(0.0) += 1.0;
    }
    let weight = |example: &Example| (FULL_WEIGHT_UP_TO / alike[&(example.group, example.class)]).sqrt().min(1.0);
    examples.iter().map(weight).collect()
}

impl Trained {
    /// Puts together again what `fit` made from these hyperparameters. `None` if the network is of another size.
    pub fn from_network(network: Network, hyperparameters: Hyperparameters) -> Option<Self> {
        let Hyperparameters { inputs, hashed_rows, width, seed, .. } = hyperparameters;
        let features = Features::new(inputs, hashed_rows, &mut fastrand::Rng::with_seed(seed));
        network.has_shape(features.rows, width).then_some(Self { features, network })
    }

    pub fn hidden_layer(&self, request: &Request) -> Vec<f32> {
        self.network.hidden(&self.features.rows_of(request), 1.0)
    }

    pub fn to_onnx(&self, class_names: &[String], unknown_below: f32) -> Vec<u8> {
        let (labels, threshold) = (serde_json::json!(class_names).to_string(), unknown_below.to_string());
        let metadata = [(VERSION_KEY, VERSION), (LABELS_KEY, &labels), (THRESHOLD_KEY, &threshold)];
        self.network.quantised().to_onnx(&self.features, &metadata)
    }
}
