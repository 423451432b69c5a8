//! Hit rates of similarity caches under independent requests: the fixed-point model of SIM-LRU and
//! RND-LRU, and the estimates that it is compared with.

use std::collections::BinaryHeap;

use ahash::HashMap;
use flowcache_classify::similar::ball_tree::BallTree;
use flowcache_classify::similar::{NearestList, Neighbour, Points, chance_of_serving, fingerprint};
use flowcache_classify::{Distance, Settings, Strategy};
use serde::Serialize;

use crate::analytic::lru::{self, solve};
use crate::classify::dataset::Names;
use crate::classify::simulate;
use crate::classify::workload::Vectors;

const ITERATIONS: usize = 25;

/// Only the nearest so many of an item's neighbours count, which bounds time and memory.
const MOST_NEIGHBOURS: usize = 256;

/// The distinct items that are requested.
pub struct Catalogue {
    /// These sum to 1.
    rates: Vec<f64>,
    /// For each item, the items within reach, nearest first. The first is the item itself.
    near: Vec<Vec<Neighbour>>,
    reach: f32,
}

#[derive(Debug, Serialize)]
pub struct Estimates {
    pub entries: usize,
    pub sim_lru: f64,
    pub rnd_lru: f64,
    /// Exact matches only.
    pub lru: f64,
    /// LRU, as if each item had the requests of all its neighbours.
    pub lru_agg: f64,
    /// A fixed set of items, chosen greedily to cover the most requests.
    pub greedy: f64,
    pub simulated: Option<Simulated>,
}

#[derive(Debug, Serialize)]
pub struct Simulated {
    pub sim_lru: f64,
    pub rnd_lru: f64,
    pub lru: f64,
}

impl Catalogue {
    fn new(items: &Points, rates: Vec<f64>, reach: f32) -> Self {
        let tree = BallTree::new(items);
        let near = |item: u32| {
            let mut list = NearestList::new(MOST_NEIGHBOURS, reach);
            tree.search(items, items.get(item), &mut list);
            list.found.retain(|other| other.slot != item);
            std::iter::once(Neighbour { distance: 0.0, slot: item }).chain(list.found).collect()
        };
        Self { rates, near: (0..items.count()).map(near).collect(), reach }
    }

    /// With rates as they were observed.
    pub fn of_requests(requests: &Points, reach: f32) -> Self {
        let (mut items, mut rates, mut numbers) = (Points::new(requests.dimensions), Vec::new(), HashMap::default());
        for vector in (0..requests.count()).map(|request| requests.get(request)) {
            let item = *numbers.entry(fingerprint(0, vector)).or_insert(items.count());
            items.set(item, vector);
            rates.resize(items.count() as usize, 0.0);
            rates[item as usize] += 1.0 / f64::from(requests.count());
        }
        Self::new(&items, rates, reach)
    }

    /// The paper's 100 by 100 grid, where popularity falls off as a power of the distance from two peaks,
    /// and 200,000 requests drawn from it.
    pub fn grid(alpha: f64, reach: f32, seed: u64) -> (Self, Points) {
        let (mut items, mut weights) = (Points::new(2), Vec::new());
        for (x, y) in (0..100_u8).flat_map(|x| (0..100_u8).map(move |y| (f32::from(x), f32::from(y)))) {
            items.set(items.count(), &[x, y]);
            weights.push(f64::from((x - 24.0).hypot(y - 24.0).min((x - 74.0).hypot(y - 74.0)) + 1.0).powf(-alpha));
        }
        let total: f64 = weights.iter().sum();
        let rates: Vec<f64> = weights.iter().map(|weight| (weight / total).max(f64::MIN_POSITIVE)).collect();
        let add = |sum: &mut f64, rate: &f64| Some(std::mem::replace(sum, *sum + rate));
        let starts: Vec<f64> = rates.iter().scan(0.0, add).collect();
        let (mut requests, mut rng) = (Points::new(2), fastrand::Rng::with_seed(seed));
        for request in 0..200_000 {
            let lot = rng.f64();
            requests.set(request, items.get(starts.partition_point(|&start| start <= lot) as u32 - 1));
        }
        (Self::new(&items, rates, reach), requests)
    }

    pub fn items(&self) -> usize {
        self.rates.len()
    }

    pub fn estimates(&self, entries: usize) -> Estimates {
        Estimates {
            entries,
            sim_lru: self.fixed_point(entries, |_| 1.0),
            rnd_lru: self.fixed_point(entries, |distance| chance_of_serving(distance, self.reach).into()),
            lru: lru::hit_rate(&self.rates, entries),
            lru_agg: self.aggregated(entries),
            greedy: self.greedy(entries),
            simulated: None,
        }
    }

    /// Alternates between each item's chance of being cached, and the rates at which it enters the cache
    /// and is renewed there. `serves` is the chance of a hit from the nearest cached item, by its distance.
    fn fixed_point(&self, entries: usize, serves: impl Fn(f32) -> f64) -> f64 {
        let time = lru::characteristic_time(&self.rates, entries);
        let mut cached: Vec<f64> = self.rates.iter().map(|&rate| lru::occupancy(rate, time)).collect();
        for _ in 0..ITERATIONS {
            let (entering, renewing, _) = self.traffic(&cached, &serves);
            let occupancy = |item: usize, time: f64| {
                let stay = (renewing[item] * time).min(500.0).exp_m1() / renewing[item];
                1.0 - 1.0 / (1.0 + entering[item] * stay)
            };
            let time = solve(entries as f64, |time| (0..self.items()).map(|item| occupancy(item, time)).sum());
            // Going only half the way damps an oscillation between neighbours.
            (0..self.items()).for_each(|item| cached[item] = (cached[item] + occupancy(item, time)) / 2.0);
        }
        self.traffic(&cached, &serves).2
    }

    /// Each item's rate of entering while it is absent and of renewal while it is cached, and the hit rate.
    fn traffic(&self, cached: &[f64], serves: impl Fn(f32) -> f64) -> (Vec<f64>, Vec<f64>, f64) {
        let (mut entering, mut renewing, mut hits) = (Vec::new(), self.rates.clone(), 0.0);
        for ((near, rate), own) in self.near.iter().zip(&self.rates).zip(cached) {
            let (mut none_nearer, mut served) = (1.0, 0.0);
            for &Neighbour { distance, slot } in &near[1..] {
                let chance = serves(distance) * none_nearer;
                renewing[slot as usize] += rate * (1.0 - own) * chance;
                served += chance * cached[slot as usize];
                none_nearer *= 1.0 - cached[slot as usize];
            }
            entering.push(rate * (1.0 - served).max(0.0));
            hits += rate * (own + (1.0 - own) * served);
        }
        (entering, renewing, hits)
    }

    fn rate_near(&self, item: usize, rates: &[f64]) -> f64 {
        self.near[item].iter().map(|other| rates[other.slot as usize]).sum()
    }

    fn aggregated(&self, entries: usize) -> f64 {
        let pooled: Vec<f64> = (0..self.items()).map(|item| self.rate_near(item, &self.rates)).collect();
        let time = lru::characteristic_time(&pooled, entries);
        self.rates.iter().zip(pooled).map(|(rate, pooled)| rate * lru::occupancy(pooled, time)).sum()
    }

    fn greedy(&self, entries: usize) -> f64 {
        // Gains only shrink, so one that is still right at the top of the heap is the best. Non-negative
        // floats order as their bits do.
        let mut uncovered = self.rates.clone();
        let mut gains: BinaryHeap<_> = (0..self.items()).map(|item| (u64::MAX, item)).collect();
        let mut chosen = 0;
        while let Some((recorded, item)) = gains.pop().filter(|_| chosen < entries) {
            let gain = self.rate_near(item, &uncovered).to_bits();
            if gain < recorded {
                gains.push((gain, item));
            } else {
                self.near[item].iter().for_each(|other| uncovered[other.slot as usize] = 0.0);
                chosen += 1;
            }
        }
        1.0 - uncovered.iter().sum::<f64>()
    }
}

/// Runs the real caches on the same requests, to check the estimates.
pub struct Simulator(Vectors);

impl Simulator {
    pub fn new(requests: Points) -> Self {
        Self(Vectors { labels: vec![0; requests.count() as usize], points: requests, classes: Names::default() })
    }

    pub fn run(&self, entries: usize, reach: f32, seed: u64) -> Simulated {
        let hit_rate = |strategy, reach| {
            let distance = Some(Distance::Within(reach));
            let settings = Settings { entries, strategy: Some(strategy), distance, ..Settings::default() };
            1.0 - simulate::through_vectors(&self.0, &settings, seed).inference_rate
        };
        let [sim_lru, rnd_lru] = [Strategy::SimLru, Strategy::RndLru].map(|strategy| hit_rate(strategy, reach));
        Simulated { sim_lru, rnd_lru, lru: hit_rate(Strategy::SimLru, 0.0) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn on_a_line(requests: &[f32], reach: f32) -> Catalogue {
        let mut points = Points::new(1);
        requests.iter().for_each(|&place| points.set(points.count(), &[place]));
        Catalogue::of_requests(&points, reach)
    }

    #[test]
    fn without_neighbours_every_policy_is_lru() {
        let estimates = on_a_line(&[0.0, 0.0, 0.0, 5.0, 5.0, 9.0, 20.0], 1.0).estimates(2);
        for estimate in [estimates.sim_lru, estimates.rnd_lru, estimates.lru_agg] {
            assert!((estimate - estimates.lru).abs() < 1e-6);
        }
        assert!((estimates.greedy - 5.0 / 7.0).abs() < 1e-9);
    }

    #[test]
    fn greedy_counts_a_request_once() {
        let catalogue = on_a_line(&[0.0, 1.0, 1.0, 2.0, 2.0, 3.0, 9.0, 9.0], 1.0);
        assert_eq!([1, 2, 3, 50].map(|entries| catalogue.greedy(entries) * 8.0), [5.0, 7.0, 8.0, 8.0]);
    }
}
