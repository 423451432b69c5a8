//! ChatCache's hierarchy, over any vectors.
//!
//! H1 maps a vector to its class, in LRU order. The same vectors make up an HNSW space, in which the
//! neighbours of a new vector vote on its class (t-HNSW). H2 holds the classes, in LFU order, and a class
//! that leaves it takes its vectors along. Time is counted in lookups.

use std::collections::BTreeMap;

use super::hnsw::Hnsw;
use super::{Neighbour, fingerprint};
use crate::lru::Lru;
use crate::{ChatSettings, Distance, Settings};

#[derive(Clone, Copy)]
struct Item {
    class: u16,
    /// When the item was added, or last confirmed by the model.
    dated: u64,
}

struct Class {
    /// Items dated earlier belong to a previous stay of the class in H2, and count as deleted.
    admitted: u64,
    /// When the class was admitted, or confirmed after it had expired. That renews its items too.
    renewed: u64,
    frequency: u64,
    used: u64,
}

pub struct ChatCache {
    h1: Lru<Item>,
    space: Hnsw,
    h2: BTreeMap<u16, Class>,
    settings: ChatSettings,
    neighbours: usize,
    threshold: Distance,
    now: u64,
    seed: u64,
}

impl ChatCache {
    pub fn new(settings: &Settings, dimensions: usize, seed: u64) -> Self {
        Self {
            h1: Lru::new(settings.entries),
            space: Hnsw::new(dimensions, seed),
            h2: BTreeMap::new(),
            settings: settings.chatcache.clone(),
            neighbours: settings.neighbours(),
            threshold: settings.distance(),
            now: 0,
            seed,
        }
    }

    pub fn lookup(&mut self, vector: &[f32]) -> Option<u16> {
        self.now += 1;
        let exact = self.h1.find(fingerprint(self.seed, vector)).and_then(|slot| self.item(slot));
        let class = exact.map(|item| item.class).or_else(|| self.vote(vector))?;
        let dated = self.h2.get(&class)?.renewed.max(exact.map_or(0, |item| item.dated));
        if self.now - dated > self.settings.expiry {
            return None;
        }
        self.store(vector, exact.unwrap_or(Item { class, dated: self.now }));
        Some(class)
    }

    pub fn learn(&mut self, vector: &[f32], class: u16) {
        let now = self.now;
        if !self.h2.contains_key(&class) && self.h2.len() >= self.settings.classes {
            let rarest = self.h2.iter().min_by_key(|(_, class)| (class.frequency, class.used)).map(|(&class, _)| class);
            self.h2.retain(|&class, _| Some(class) != rarest);
        }
        let entry = self.h2.entry(class).or_insert(Class { admitted: now, renewed: now, frequency: 0, used: now });
        if now - entry.renewed > self.settings.expiry {
            entry.renewed = now;
        }
        self.store(vector, Item { class, dated: now });
    }

    /// The vectors that count, with their classes, from the least recent to the most.
    pub fn contents(&self) -> impl Iterator<Item = (&[f32], u16)> {
        self.h1.slots().filter_map(|slot| Some((self.space.points.get(slot), self.item(slot)?.class)))
    }

    fn item(&self, slot: u32) -> Option<Item> {
        Some(*self.h1.at(slot))
            .filter(|item| self.h2.get(&item.class).is_some_and(|class| class.admitted <= item.dated))
    }

    fn store(&mut self, vector: &[f32], item: Item) {
        let key = fingerprint(self.seed, vector);
        match self.h1.touch(key) {
            Some(stored) => *stored = item,
            None => self.space.set(self.h1.insert(key, item), vector),
        }
        if let Some(class) = self.h2.get_mut(&item.class) {
            (class.frequency, class.used) = (class.frequency + 1, self.now);
        }
    }

    fn vote(&mut self, vector: &[f32]) -> Option<u16> {
        let near = self.space.search(vector, self.neighbours);
        let voter = |&Neighbour { distance, slot }| Some((self.item(slot)?.class, distance));
        let mut voters: Vec<(u16, f32)> = near.iter().filter_map(voter).take(self.neighbours).collect();
        let reach = match self.threshold {
            Distance::Within(reach) => reach,
            // With fewer voters than asked for, the nearest would win however far away they were.
            Distance::Dynamic if voters.len() < self.neighbours => return None,
            Distance::Dynamic => mean_distance(&voters),
        };
        voters.retain(|&(_, distance)| distance <= reach);
        dominant_class(voters, self.settings.dominance)
    }
}

fn mean_distance(voters: &[(u16, f32)]) -> f32 {
    voters.iter().map(|(_, distance)| distance).sum::<f32>() / voters.len() as f32
}

/// A class weighs its number of voters over ln(1 + their mean distance). The heaviest wins if its share of
/// the weights' Euclidean norm, which is a cosine, reaches `dominance`.
pub(super) fn dominant_class(mut voters: Vec<(u16, f32)>, dominance: f32) -> Option<u16> {
    voters.sort_by_key(|&(class, _)| class);
    let weigh = |class_voters: &[(u16, f32)]| {
        (class_voters[0].0, class_voters.len() as f32 / mean_distance(class_voters).ln_1p().max(1e-9))
    };
    let weights: Vec<(u16, f32)> = voters.chunk_by(|a, b| a.0 == b.0).map(weigh).collect();
    let &(class, heaviest) = weights.iter().max_by(|a, b| a.1.total_cmp(&b.1))?;
    let norm = weights.iter().map(|(_, weight)| (weight / heaviest).powi(2)).sum::<f32>().sqrt();
    (1.0 / norm >= dominance).then_some(class)
}
