//! Class caches that compare flows by distance. A search takes microseconds, so they stand in front of
//! the model, on its thread, and serve all workers.

pub mod ball_tree;
mod chat;
mod classifier;
mod embedding;
mod hnsw;
mod lsh;
mod nearest;
mod saved;
#[cfg(test)]
mod tests;

pub use classifier::Classifier;
pub use nearest::chance_of_serving;

use super::key::{self, Approximation};
use super::{Request, Settings, Strategy};
use chat::ChatCache;
use embedding::Embedder;
use nearest::NearestCache;

/// Vectors of one length, numbered by slot.
pub struct Points {
    dimensions: usize,
    values: Vec<f32>,
}

impl Points {
    pub fn new(dimensions: usize) -> Self {
        Self { dimensions, values: Vec::new() }
    }

    pub fn dimensions(&self) -> usize {
        self.dimensions
    }

    pub fn count(&self) -> u32 {
        (self.values.len() / self.dimensions) as u32
    }

    pub fn get(&self, slot: u32) -> &[f32] {
        &self.values[slot as usize * self.dimensions..][..self.dimensions]
    }

    /// Replaces a vector, or adds one at the first unused slot.
    pub fn set(&mut self, slot: u32, vector: &[f32]) {
        let start = slot as usize * self.dimensions;
        self.values.resize(self.values.len().max(start + self.dimensions), 0.0);
        self.values[start..][..self.dimensions].copy_from_slice(vector);
    }

    fn neighbour(&self, slot: u32, of: &[f32]) -> Neighbour {
        Neighbour { distance: distance(self.get(slot), of), slot }
    }
}

/// Euclidean. The four lanes let the compiler use SIMD.
fn distance(a: &[f32], b: &[f32]) -> f32 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<4>(), b.as_chunks::<4>());
    let add = |sums: [f32; 4], (a, b): (&[f32; 4], &[f32; 4])| std::array::from_fn(|i| sums[i] + (a[i] - b[i]).powi(2));
    let rest: f32 = a_rest.iter().zip(b_rest).map(|(a, b)| (a - b).powi(2)).sum();
    (a.iter().zip(b).fold([0.0; 4], add).iter().sum::<f32>() + rest).sqrt()
}

/// Equal for equal vectors.
pub fn fingerprint(seed: u64, vector: &[f32]) -> u64 {
    let halves = vector.iter().flat_map(|value| [value.to_bits() as i16, (value.to_bits() >> 16) as i16]);
    halves.fold(seed, key::extend_hash)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Neighbour {
    pub distance: f32,
    pub slot: u32,
}

/// The nearest of the neighbours on offer, nearest first.
pub struct Shortlist {
    pub found: Vec<Neighbour>,
    most: usize,
    /// Nothing farther can get on the list.
    reach: f32,
}

impl Shortlist {
    pub fn new(most: usize, reach: f32) -> Self {
        Self { found: Vec::with_capacity(most + 1), most, reach }
    }

    /// Returns whether the neighbour got on the list.
    fn offer(&mut self, neighbour: Neighbour) -> bool {
        if neighbour.distance > self.reach || self.found.contains(&neighbour) {
            return false;
        }
        let place = self.found.partition_point(|other| other.distance <= neighbour.distance);
        self.found.insert(place, neighbour);
        self.found.truncate(self.most);
        self.reach = self.found.get(self.most - 1).map_or(self.reach, |last| last.distance);
        place < self.most
    }
}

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
    key: Approximation,
    embedder: Option<Embedder>,
    vectors: VectorCache,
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
