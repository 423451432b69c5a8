//! ChatCache's embedding: the hidden layer of a small network that is taught to imitate the model.

use crate::train::{self, Example, Hyperparameters, SoftLabel, Trained};
use crate::{ChatSettings, Request};

pub const DIMENSIONS: usize = 16;

pub struct Embedder {
    pub hyperparameters: Hyperparameters,
    pub student: Option<Trained>,
    /// The model's answers so far, until there are `warm_up` of them.
    examples: Vec<Example>,
    /// Their probabilities, unless labels stand in for the model.
    soft: Vec<SoftLabel>,
    warm_up: usize,
    pub temperature: f32,
}

impl Embedder {
    pub fn new(inputs: usize, &ChatSettings { warm_up, temperature, .. }: &ChatSettings, seed: u64) -> Self {
        let hyperparameters =
            Hyperparameters { inputs, width: DIMENSIONS, hashed_rows: 0, epochs: 20, blurred: 0.0, seed };
        Self { hyperparameters, student: None, examples: Vec::new(), soft: Vec::new(), warm_up, temperature }
    }

    /// Takes one of the model's answers. The last that is needed trains the student, and all come back embedded.
    pub fn teach(&mut self, request: Request, class: u16, soft: Option<SoftLabel>) -> Vec<(Vec<f32>, u16)> {
        self.soft.extend(soft);
        self.examples.push(Example { request, class, group: self.examples.len() as u32 });
        if self.examples.len() < self.warm_up {
            return Vec::new();
        }
        let (examples, soft) = (std::mem::take(&mut self.examples), std::mem::take(&mut self.soft));
        let classes = examples.iter().map(|example| usize::from(example.class) + 1);
        let classes = classes.chain(soft.iter().map(SoftLabel::classes)).fold(2, usize::max);
        self.student = Some(train::distil(&examples, &soft, classes, self.hyperparameters, &mut |_| {}));
        examples.iter().filter_map(|example| Some((self.embed(&example.request)?, example.class))).collect()
    }

    /// A vector of length 1, so that one distance suits any traffic. `None` until the student is trained.
    pub fn embed(&self, request: &Request) -> Option<Vec<f32>> {
        let mut vector = self.student.as_ref()?.hidden_layer(request);
        let length = vector.iter().map(|value| value * value).sum::<f32>().sqrt().max(f32::MIN_POSITIVE);
        vector.iter_mut().for_each(|value| *value /= length);
        Some(vector)
    }
}
