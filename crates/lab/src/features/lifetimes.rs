//! How long entries are of use, and how long they then wait to be evicted.

use flowcache_cache::{Access, Directory, Shape};
use flowcache_packet::{Nanos, SECOND};
use serde::Serialize;

use crate::cache::AnySets;

/// Over the entries that were evicted.
#[derive(Debug, PartialEq, Serialize)]
pub struct Lifetimes {
    pub evictions: usize,
    /// From insertion to the last hit.
    pub lifetime_seconds: Distribution,
    /// From the last hit to eviction.
    pub dead_seconds: Distribution,
    /// An entry's lifetime as a share of its time in the cache.
    pub efficiency: Distribution,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Distribution {
    pub mean: f64,
    pub p50: f64,
    pub p90: f64,
}

impl Distribution {
    fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        let mut values: Vec<_> = values.collect();
        values.sort_by(f64::total_cmp);
        let at = |percent: usize| values.get(values.len() * percent / 100).copied();
        Some(Self { mean: values.iter().sum::<f64>() / values.len() as f64, p50: at(50)?, p90: at(90)? })
    }
}

#[derive(Clone, Copy)]
struct Entry {
    inserted: Nanos,
    used: Nanos,
}

/// A directory that times its entries.
pub struct TimedSets {
    sets: AnySets,
    entries: Box<[Option<Entry>]>,
    /// Each evicted entry's lifetime and dead time.
    ended: Vec<[Nanos; 2]>,
}

impl TimedSets {
    pub fn new(shape: Shape) -> Self {
        Self { sets: AnySets::new(shape), entries: vec![None; shape.entries()].into(), ended: Vec::new() }
    }

    /// `None` if nothing was evicted.
    pub fn finish(self) -> Option<Lifetimes> {
        let spans = || self.ended.iter().map(|spans| spans.map(|span| span as f64 / SECOND as f64));
        let efficiency = |[life, dead]: [f64; 2]| if life > 0.0 { life / (life + dead) } else { 0.0 };
        Some(Lifetimes {
            evictions: self.ended.len(),
            lifetime_seconds: Distribution::of(spans().map(|[life, _]| life))?,
            dead_seconds: Distribution::of(spans().map(|[_, dead]| dead))?,
            efficiency: Distribution::of(spans().map(efficiency))?,
        })
    }

    fn entry(&mut self, set: usize, way: usize) -> &mut Option<Entry> {
        &mut self.entries[set * self.sets.shape().ways + way]
    }
}

impl Directory for TimedSets {
    fn shape(&self) -> Shape {
        self.sets.shape()
    }

    fn find(&self, set: usize, hash: u64) -> Option<usize> {
        self.sets.find(set, hash)
    }

    fn refresh(&mut self, set: usize, way: usize, access: &Access) {
        if let Some(entry) = self.entry(set, way) {
            entry.used = access.time;
        }
    }

    fn fill(&mut self, set: usize, way: usize, access: &Access) {
        self.sets.fill(set, way, access);
        if let Some(entry) = self.entry(set, way).replace(Entry { inserted: access.time, used: access.time }) {
            self.ended.push([entry.used.saturating_sub(entry.inserted), access.time.saturating_sub(entry.used)]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_is_dead_from_its_last_hit() {
        let at = |seconds| Access { hash: seconds, time: seconds * SECOND, ..Access::default() };
        let mut sets = TimedSets::new(Shape { sets: 1, ways: 1 });
        sets.fill(0, 0, &at(10));
        sets.refresh(0, 0, &at(11));
        sets.fill(0, 0, &at(14));
        let times = sets.finish().unwrap();
        assert_eq!((times.lifetime_seconds.mean, times.dead_seconds.mean, times.efficiency.mean), (1.0, 3.0, 0.25));
    }
}
