//! A hierarchical navigable small-world graph (Malkov and Yashunin) whose slots can be reused.
//!
//! The published structure only grows, and a cache must not. Here a slot keeps its height for good. When
//! it takes a new vector, its old neighbours are linked to each other in its place. Links to it from
//! elsewhere may remain, and merely become long ones.

use super::points::{NearestList, Neighbour, Points, distance};

/// Links per node on the upper layers. The bottom layer has twice as many.
const LINKS: usize = 8;

/// How many candidates a search follows at once.
const BREADTH: usize = 24;

pub struct Hnsw {
    pub points: Points,
    /// By slot, then by layer from the bottom.
    links: Vec<Vec<Vec<u32>>>,
    /// A slot of the greatest height.
    entry: u32,
    /// The number of the search that last visited each slot.
    visited: Vec<u64>,
    searches: u64,
    rng: fastrand::Rng,
}

fn most_links(layer: usize) -> usize {
    if layer == 0 { 2 * LINKS } else { LINKS }
}

impl Hnsw {
    pub fn new(dimensions: usize, seed: u64) -> Self {
        let rng = fastrand::Rng::with_seed(seed);
        Self { points: Points::new(dimensions), links: Vec::new(), entry: 0, visited: Vec::new(), searches: 0, rng }
    }

    /// At least `count` near slots if there are so many, nearest first.
    pub fn search(&mut self, query: &[f32], count: usize) -> Vec<Neighbour> {
        self.search_layers(query, 1, count.max(BREADTH)).pop().unwrap_or_default()
    }

    /// The near slots of each layer, from the top down. Only the lowest `wide` layers are searched in breadth.
    fn search_layers(&mut self, query: &[f32], wide: usize, breadth: usize) -> Vec<Vec<Neighbour>> {
        let mut found: Vec<Vec<Neighbour>> = Vec::new();
        for layer in (0..self.links.get(self.entry as usize).map_or(0, Vec::len)).rev() {
            let from = found.last().and_then(|above| above.first()).map_or(self.entry, |nearest| nearest.slot);
            found.push(self.search_layer(query, from, layer, if layer < wide { breadth } else { 2 }));
        }
        found
    }

    fn search_layer(&mut self, query: &[f32], from: u32, layer: usize, breadth: usize) -> Vec<Neighbour> {
        self.searches += 2;
        let (seen, expanded) = (self.searches, self.searches + 1);
        let mut list = NearestList::new(breadth, f32::INFINITY);
        list.offer(self.points.neighbour(from, query));
        while let Some(&Neighbour { slot, .. }) = list.found.iter().find(|n| self.visited[n.slot as usize] != expanded)
        {
            self.visited[slot as usize] = expanded;
            for &next in &self.links[slot as usize][layer] {
                if self.visited[next as usize] < seen {
                    self.visited[next as usize] = seen;
                    list.offer(self.points.neighbour(next, query));
                }
            }
        }
        list.found
    }

    /// Replaces a slot's vector, or adds one at the first unused slot.
    pub fn set(&mut self, slot: u32, vector: &[f32]) {
        let drawn = || 1 + (0..8).take_while(|_| self.rng.usize(..LINKS) == 0).count();
        let height = self.links.get(slot as usize).map(Vec::len).unwrap_or_else(drawn);
        let layers = self.search_layers(vector, height, BREADTH);
        if (slot as usize) < self.links.len() {
            self.bridge_over(slot);
        } else {
            self.links.push(vec![Vec::new(); height]);
            self.visited.push(0);
        }
        self.points.set(slot, vector);
        if height > layers.len() {
            self.entry = slot;
        }
        for (layer, near) in layers.into_iter().rev().take(height).enumerate() {
            let chosen = self.choose(slot, near.iter().map(|neighbour| neighbour.slot), layer);
            chosen.iter().for_each(|&other| self.link(other, &[slot], layer));
            self.links[slot as usize][layer] = chosen;
        }
    }

    fn bridge_over(&mut self, slot: u32) {
        for layer in 0..self.links[slot as usize].len() {
            let neighbours = std::mem::take(&mut self.links[slot as usize][layer]);
            for &other in &neighbours {
                self.links[other as usize][layer].retain(|&linked| linked != slot);
                self.link(other, &neighbours, layer);
            }
        }
    }

    fn link(&mut self, from: u32, targets: &[u32], layer: usize) {
        let mut links = std::mem::take(&mut self.links[from as usize][layer]);
        for &target in targets {
            links.extend((target != from && !links.contains(&target)).then_some(target));
        }
        let fits = links.len() <= most_links(layer);
        self.links[from as usize][layer] = if fits { links } else { self.choose(from, links.into_iter(), layer) };
    }

    /// Picks links that lead in different directions: each nearer to `slot` than to any picked before it.
    fn choose(&self, slot: u32, candidates: impl Iterator<Item = u32>, layer: usize) -> Vec<u32> {
        let others = candidates.filter(|&other| other != slot);
        let mut near: Vec<_> = others.map(|other| self.points.neighbour(other, self.points.get(slot))).collect();
        near.sort_by(|a, b| a.distance.total_cmp(&b.distance));
        let mut chosen = Vec::with_capacity(most_links(layer));
        for candidate in near {
            let hides =
                |&other: &u32| distance(self.points.get(other), self.points.get(candidate.slot)) < candidate.distance;
            if chosen.len() < most_links(layer) && !chosen.iter().any(hides) {
                chosen.push(candidate.slot);
            }
        }
        chosen
    }
}
