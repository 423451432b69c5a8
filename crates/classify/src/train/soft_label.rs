//! What a student network learns from a teacher's probabilities (Hinton, Vinyals and Dean's distillation).

use arrayvec::ArrayVec;

/// Only the likeliest classes are kept, so that a model of thousands of classes takes no more memory.
const KEPT: usize = 16;

/// A teacher's probabilities for one flow. A temperature above 1 flattens them, which shows what the flow resembles.
pub struct SoftLabel {
    pub temperature: f32,
    likeliest: ArrayVec<(u16, f32), KEPT>,
}

impl SoftLabel {
    pub fn new(logits: &[f32], temperature: f32) -> Self {
        let mut classes: Vec<(u16, f32)> = (0..).zip(softmax(logits, temperature)).collect();
        // A user's model may give any numbers.
        classes.retain(|(_, probability)| probability.is_finite());
        classes.sort_by(|a, b| b.1.total_cmp(&a.1));
        Self { temperature, likeliest: classes.into_iter().take(KEPT).collect() }
    }

    /// How many classes a student needs for it.
    pub fn classes(&self) -> usize {
        self.likeliest.iter().map(|&(class, _)| usize::from(class) + 1).max().unwrap_or(0)
    }

    /// A probability for each class. Those that were not kept share what is left.
    pub fn probabilities(&self, classes: usize) -> Vec<f32> {
        let left = 1.0 - self.likeliest.iter().map(|(_, probability)| probability).sum::<f32>();
        let mut all = vec![left.max(0.0) / (classes - self.likeliest.len()).max(1) as f32; classes];
        self.likeliest.iter().for_each(|&(class, probability)| all[usize::from(class)] = probability);
        all
    }
}

pub fn softmax(logits: &[f32], temperature: f32) -> Vec<f32> {
    let top = logits.iter().copied().fold(f32::MIN, f32::max);
    // The floor keeps denormal numbers, which are slow, out of the gradients.
    let mut scores: Vec<f32> = logits.iter().map(|logit| ((logit - top) / temperature).max(-30.0).exp()).collect();
    let total: f32 = scores.iter().sum();
    scores.iter_mut().for_each(|score| *score /= total);
    scores
}
