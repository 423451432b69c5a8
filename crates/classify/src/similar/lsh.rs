//! Approximate nearest neighbours, by locality-sensitive hashing.
//!
//! Each table cuts space into cells with a few families of parallel planes, placed at random. Near points
//! are likely to share a cell in some table.

use ahash::HashMap;

use super::{NearestList, Points};
use crate::key;

const TABLES: usize = 6;
const CUTS: usize = 4;

/// The spacing of the planes, in units of the distance that a search covers.
const SPACING: f32 = 4.0;

struct Cut {
    normal: Vec<f32>,
    offset: f32,
}

pub struct Lsh {
    cuts: Vec<Cut>,
    cells: HashMap<u64, Vec<u32>>,
    cells_of_slot: Vec<[u64; TABLES]>,
}

impl Lsh {
    pub fn new(dimensions: usize, reach: f32, rng: &mut fastrand::Rng) -> Self {
        let spacing = (SPACING * reach).max(1e-6);
        let cut = |_| Cut { normal: (0..dimensions).map(|_| gaussian(rng) / spacing).collect(), offset: rng.f32() };
        Self { cuts: (0..TABLES * CUTS).map(cut).collect(), cells: HashMap::default(), cells_of_slot: Vec::new() }
    }

    fn cells_of(&self, vector: &[f32]) -> [u64; TABLES] {
        let slab = |cut: &Cut| (cut.normal.iter().zip(vector).map(|(a, b)| a * b).sum::<f32>() + cut.offset).floor();
        let slabs = |table: usize| self.cuts[table * CUTS..][..CUTS].iter().map(|cut| slab(cut) as i64 as i16);
        std::array::from_fn(|table| slabs(table).fold((table as u64) << 32, key::extend_hash))
    }

    /// Takes note of a slot that is new or has a new vector.
    pub fn update(&mut self, points: &Points, slot: u32) {
        let cells = self.cells_of(points.get(slot));
        match self.cells_of_slot.get_mut(slot as usize) {
            Some(old) => std::mem::replace(old, cells).into_iter().for_each(|cell| self.leave(cell, slot)),
            None => self.cells_of_slot.push(cells),
        }
        cells.into_iter().for_each(|cell| self.cells.entry(cell).or_default().push(slot));
    }

    fn leave(&mut self, cell: u64, slot: u32) {
        let members = self.cells.entry(cell).or_default();
        members.retain(|&member| member != slot);
        if members.is_empty() {
            self.cells.remove(&cell);
        }
    }

    pub fn search(&self, points: &Points, query: &[f32], list: &mut NearestList) {
        for &slot in self.cells_of(query).iter().filter_map(|cell| self.cells.get(cell)).flatten() {
            list.offer(points.neighbour(slot, query));
        }
    }
}

/// The Box-Muller transform.
fn gaussian(rng: &mut fastrand::Rng) -> f32 {
    (-2.0 * (1.0 - rng.f32()).ln()).sqrt() * (std::f32::consts::TAU * rng.f32()).cos()
}
