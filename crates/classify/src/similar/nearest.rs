//! Similarity caches: SIM-LRU, RND-LRU, and a vote of the nearest neighbours.
//!
//! All keep vectors in LRU order. A hit renews the nearest vector that gave the answer, and only a miss
//! adds one. No label is ever verified.

use super::ball_tree::BallTree;
use super::lsh::Lsh;
use super::{NearestList, Neighbour, Points, fingerprint};
use crate::lru::Lru;
use crate::{Distance, Settings, Strategy};

/// The chance that RND-LRU serves from a vector at `distance`: 1 up to half the reach, a quarter at all of it.
pub fn chance_of_serving(distance: f32, reach: f32) -> f32 {
    if 2.0 * distance <= reach { 1.0 } else { (reach / (2.0 * distance)).powi(2) }
}

enum Index {
    Tree(BallTree),
    Hashed(Lsh),
}

pub struct NearestCache {
    classes: Lru<u16>,
    points: Points,
    index: Index,
    reach: f32,
    voters: usize,
    randomised: bool,
    rng: fastrand::Rng,
    seed: u64,
}

impl NearestCache {
    pub fn new(settings: &Settings, dimensions: usize, seed: u64) -> Self {
        let (points, mut rng) = (Points::new(dimensions), fastrand::Rng::with_seed(seed));
        let reach = if let Distance::Within(reach) = settings.distance() { reach } else { f32::MAX };
        let index = match settings.strategy() {
            Strategy::Lsh => Index::Hashed(Lsh::new(dimensions, reach, &mut rng)),
            _ => Index::Tree(BallTree::new(&points)),
        };
        let (voters, randomised) = (settings.neighbours(), settings.strategy() == Strategy::RndLru);
        Self { classes: Lru::new(settings.entries), points, index, reach, voters, randomised, rng, seed }
    }

    pub fn lookup(&mut self, vector: &[f32]) -> Option<u16> {
        let mut list = NearestList::new(self.voters, self.reach);
        match &self.index {
            Index::Tree(tree) => tree.search(&self.points, vector, &mut list),
            Index::Hashed(lsh) => lsh.search(&self.points, vector, &mut list),
        }
        let class_of = |neighbour: &Neighbour| self.classes.at(neighbour.slot);
        let votes = |voter: &&Neighbour| list.found.iter().filter(|other| class_of(other) == class_of(voter)).count();
        // Of equals, `max_by_key` takes the last, which is then the nearest.
        let winner = list.found.iter().rev().max_by_key(votes)?;
        let serves = !self.randomised || self.rng.f32() < chance_of_serving(winner.distance, self.reach);
        serves.then(|| *self.classes.touch_at(winner.slot))
    }

    pub fn learn(&mut self, vector: &[f32], class: u16) {
        let key = fingerprint(self.seed, vector);
        if let Some(cached) = self.classes.touch(key) {
            *cached = class;
            return;
        }
        let slot = self.classes.insert(key, class);
        self.points.set(slot, vector);
        match &mut self.index {
            Index::Tree(tree) => tree.update(&self.points, slot),
            Index::Hashed(lsh) => lsh.update(&self.points, slot),
        }
    }
}
