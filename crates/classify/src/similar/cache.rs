//! One front for the caches that compare vectors, and the step from a flow to its vector.

use super::chat::ChatCache;
use super::embedding::{self, Embedder};
use super::nearest::NearestCache;
use crate::key::Approximation;
use crate::{Request, Settings, Strategy};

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
}

impl SimilarFlows {
    pub fn new(settings: &Settings, seed: u64) -> Self {
        let key = settings.key();
        let embeds = settings.strategy() == Strategy::Chatcache;
        let embedder = embeds.then(|| Embedder::new(key.longest(), settings.chatcache.warm_up, seed));
        let dimensions = if embeds { embedding::DIMENSIONS } else { key.longest() };
        Self { key, embedder, vectors: VectorCache::new(settings, dimensions, seed) }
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

    /// Takes the model's answer after a miss.
    pub fn learn(&mut self, request: &Request, class: u16) {
        if let Some(vector) = self.vector(request) {
            self.vectors.learn(&vector, class);
        } else if let Some(embedder) = &mut self.embedder {
            for (vector, class) in embedder.teach(Request::new(&self.key.apply(request.sizes())), class) {
                self.vectors.learn(&vector, class);
            }
        }
    }
}
