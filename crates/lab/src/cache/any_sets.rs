//! A directory of any associativity.

use ahash::AHashMap;
use flowcache_cache::{Access, Directory, Shape};

pub struct AnySets {
    shape: Shape,
    ways: AHashMap<u64, usize>,
    hashes: Box<[Option<u64>]>,
}

impl AnySets {
    pub fn new(shape: Shape) -> Self {
        Self { shape, ways: AHashMap::new(), hashes: vec![None; shape.entries()].into() }
    }
}

impl Directory for AnySets {
    fn shape(&self) -> Shape {
        self.shape
    }

    fn find(&self, _: usize, hash: u64) -> Option<usize> {
        self.ways.get(&hash).copied()
    }

    fn refresh(&mut self, _: usize, _: usize, _: &Access) {}

    fn fill(&mut self, set: usize, way: usize, access: &Access) {
        if let Some(evicted) = self.hashes[set * self.shape.ways + way].replace(access.hash) {
            self.ways.remove(&evicted);
        }
        self.ways.insert(access.hash, way);
    }
}
