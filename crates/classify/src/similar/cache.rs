//! One front for the caches that compare vectors, and the step from a flow to its vector.

use anyhow::Result;

use super::chat::ChatCache;
use super::embedding::{self, Embedder};
use super::nearest::NearestCache;
use super::points::distance;
use crate::key::Approximation;
use crate::train::SoftLabel;
use crate::{Answer, Distance, Model, Request, Settings, Source, Strategy};

/// A cache of labelled vectors.
pub enum VectorCache {
    Nearest(NearestCache),
    Chat(ChatCache),
}

impl VectorCache {
    pub fn new(settings: &Settings, dimensions: usize, seed: u64) -> Self {
        match settings.strategy() {
            Strategy::Chatcache => Self::Chat(ChatCache::new(settings, dimensions, seed)),
            _ => Self::Nearest(NearestCache::new(settings, dimensions, seed)),
        }
    }

    pub fn lookup(&mut self, vector: &[f32]) -> Option<u16> {
        match self {
            Self::Nearest(cache) => cache.lookup(vector),
            Self::Chat(cache) => cache.lookup(vector),
        }
    }

    /// Takes the model's answer after a miss.
    pub fn learn(&mut self, vector: &[f32], class: u16) {
        match self {
            Self::Nearest(cache) => cache.learn(vector, class),
            Self::Chat(cache) => cache.learn(vector, class),
        }
    }
}

/// A [`VectorCache`] of flows. A flow's vector is its approximate key, or for ChatCache that key's embedding.
pub struct SimilarFlows {
    pub(super) key: Approximation,
    pub(super) embedder: Option<Embedder>,
    pub(super) vectors: VectorCache,
    /// How far from a miss its answer is likely to serve.
    reach: f32,
}

impl SimilarFlows {
    pub fn new(settings: &Settings, seed: u64) -> Self {
        let key = settings.key();
        let embeds = settings.strategy() == Strategy::Chatcache;
        let embedder = embeds.then(|| Embedder::new(key.longest(), &settings.chatcache, seed));
        let dimensions = if embeds { embedding::DIMENSIONS } else { key.longest() };
        let reach = if let Distance::Within(reach) = settings.distance() { reach } else { 0.0 };
        Self { key, embedder, vectors: VectorCache::new(settings, dimensions, seed), reach }
    }

    /// `None` until the embedding has been distilled.
    fn vector(&self, request: &Request) -> Option<Vec<f32>> {
        match &self.embedder {
            Some(embedder) => embedder.embed(&Request::new(&self.key.apply(request.sizes()))),
            None => Some(self.key.vector(request.sizes())),
        }
    }

    pub fn lookup(&mut self, request: &Request) -> Option<u16> {
        self.vectors.lookup(&self.vector(request)?)
    }

    /// Appends an answer for each request, in order, and puts the misses to the model in at most two batches. A flow
    /// that is near a miss of the first is looked up only after that, so it is served as if it had come alone.
    pub fn answer(&mut self, model: &mut Model, requests: &[Request], answers: &mut Vec<Answer>) -> Result<()> {
        let first = answers.len();
        answers.resize(first + requests.len(), Answer { class: 0, source: Source::Cache });
        let answers = &mut answers[first..];
        let mut open: Vec<_> = requests.iter().map(|request| self.vector(request)).enumerate().collect();
        for may_wait in [true, false] {
            let (mut missed, mut missed_vectors) = (Vec::new(), Vec::<Vec<f32>>::new());
            open.retain_mut(|(index, vector)| {
                let is_near = |vector| missed_vectors.iter().any(|miss| distance(miss, vector) <= self.reach);
                if may_wait && vector.as_deref().is_some_and(is_near) {
                    return true;
                }
                if let Some(class) = vector.as_ref().and_then(|vector| self.vectors.lookup(vector)) {
                    answers[*index].class = class;
                } else {
                    missed.push(*index);
                    missed_vectors.extend(vector.take());
                }
                false
            });
            let (batch, mut places): (Vec<_>, _) =
                (missed.iter().map(|&index| requests[index]).collect(), missed.iter());
            model.answer(&batch, &mut |answer, scores| {
                let Some(&index) = places.next() else { return };
                let untrained = self.embedder.as_ref().filter(|embedder| embedder.student.is_none());
                let soft = untrained.map(|embedder| scores.softened(embedder.temperature));
                self.learn(&requests[index], answer.class, soft);
                answers[index] = answer;
            })?;
        }
        Ok(())
    }

    /// Takes the model's answer after a miss. Its probabilities count only during ChatCache's warm-up.
    pub fn learn(&mut self, request: &Request, class: u16, soft: Option<SoftLabel>) {
        if let Some(vector) = self.vector(request) {
            self.vectors.learn(&vector, class);
        } else if let Some(embedder) = &mut self.embedder {
            for (vector, class) in embedder.teach(Request::new(&self.key.apply(request.sizes())), class, soft) {
                self.vectors.learn(&vector, class);
            }
        }
    }
}
