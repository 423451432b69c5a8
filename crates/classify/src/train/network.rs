//! The network: a sum of embeddings, a ReLU, and a dense layer with a softmax.
//!
//! A flow touches only its own rows of the table, so a training step is cheap whatever the table's size.

use serde::{Deserialize, Serialize};

use super::quantised::Quantised;
use super::soft_label::{SoftLabel, softmax};

/// The share of a flow's embeddings that each training step hides, so that no single size is relied on.
const DROPOUT: f32 = 0.4;

/// A row of the table is used far less often than a dense weight, so it takes larger steps.
const EMBEDDING_RATE_FACTOR: f32 = 3.0;

/// The weight of a teacher's probabilities in the loss, as in ChatCache's paper. The class has the rest.
const SOFT_SHARE: f32 = 0.5;

#[derive(Clone, Serialize, Deserialize)]
pub struct Network {
    width: usize,
    embeddings: Vec<f32>,
    hidden_bias: Vec<f32>,
    /// A row of `width` weights for each class.
    weights: Vec<f32>,
    class_bias: Vec<f32>,
}

impl Network {
    /// Embeddings start at zero, so that a size never seen in training has no say.
    pub fn new(rows: usize, width: usize, classes: usize, rng: &mut fastrand::Rng) -> Self {
        let spread = (6.0 / width as f32).sqrt();
        Self {
            width,
            embeddings: vec![0.0; rows * width],
            hidden_bias: vec![0.1; width],
            weights: (0..classes * width).map(|_| (2.0 * rng.f32() - 1.0) * spread).collect(),
            class_bias: vec![0.0; classes],
        }
    }

    /// Whether `hidden` can be used with a table of this size.
    pub fn has_shape(&self, rows: usize, width: usize) -> bool {
        (self.width, self.embeddings.len(), self.hidden_bias.len()) == (width, rows * width, width)
    }

    pub fn hidden(&self, rows: &[u32], scale: f32) -> Vec<f32> {
        let mut hidden = self.hidden_bias.clone();
        for &row in rows {
            add_scaled(&mut hidden, &self.embeddings[row as usize * self.width..][..self.width], scale);
        }
        hidden.iter_mut().for_each(|unit| *unit = unit.max(0.0));
        hidden
    }

    fn logits(&self, hidden: &[f32]) -> Vec<f32> {
        self.weights.chunks(self.width).zip(&self.class_bias).map(|(row, bias)| dot(row, hidden) + bias).collect()
    }

    /// One step of gradient descent on one flow. Returns the cross-entropy with its class.
    pub fn learn(
        &mut self,
        rows: &[u32],
        (class, soft): (usize, Option<&SoftLabel>),
        rate: f32,
        rng: &mut fastrand::Rng,
    ) -> f32 {
        let rows: Vec<u32> = rows.iter().copied().filter(|_| rng.f32() >= DROPOUT).collect();
        let hidden = self.hidden(&rows, 1.0 / (1.0 - DROPOUT));
        let logits = self.logits(&hidden);
        let mut errors = softmax(&logits, 1.0);
        let loss = -errors[class].ln();
        errors[class] -= 1.0;
        if let Some(soft) = soft {
            // The soft loss is scaled by the temperature's square, which keeps its slope about the same at any.
            let pairs = softmax(&logits, soft.temperature).into_iter().zip(soft.probabilities(logits.len()));
            for (error, (own, taught)) in errors.iter_mut().zip(pairs) {
                *error = (1.0 - SOFT_SHARE) * *error + SOFT_SHARE * soft.temperature * (own - taught);
            }
        }

        let mut gradient = vec![0.0; self.width];
        for ((weights, bias), error) in self.weights.chunks_mut(self.width).zip(&mut self.class_bias).zip(errors) {
            if error.abs() > 1e-4 {
                add_scaled(&mut gradient, weights, error);
                add_scaled(weights, &hidden, -rate * error);
                *bias -= rate * error;
            }
        }
        gradient.iter_mut().zip(&hidden).for_each(|(slope, &unit)| *slope = if unit > 0.0 { *slope } else { 0.0 });
        add_scaled(&mut self.hidden_bias, &gradient, -rate);
        for row in rows {
            let embedding = &mut self.embeddings[row as usize * self.width..][..self.width];
            add_scaled(embedding, &gradient, -rate * EMBEDDING_RATE_FACTOR);
        }
        loss
    }

    pub fn quantised(&self) -> Quantised {
        let unit = self.embeddings.iter().fold(f32::EPSILON, |most, weight| most.max(weight.abs())) / 127.0;
        Quantised {
            table: self.embeddings.iter().map(|weight| (weight / unit).round() as i8).collect(),
            unit,
            hidden_bias: self.hidden_bias.clone(),
            weights: self.weights.clone(),
            class_bias: self.class_bias.clone(),
        }
    }
}

fn add_scaled(sum: &mut [f32], term: &[f32], scale: f32) {
    sum.iter_mut().zip(term).for_each(|(sum, term)| *sum += scale * term);
}

/// Sums in eight lanes, which lets the compiler use SIMD. Lengths are multiples of eight.
fn dot(left: &[f32], right: &[f32]) -> f32 {
    let mut lanes = [0.0; 8];
    for (left, right) in left.as_chunks::<8>().0.iter().zip(right.as_chunks::<8>().0) {
        lanes = std::array::from_fn(|lane| lanes[lane] + left[lane] * right[lane]);
    }
    lanes.iter().sum()
}
