//! Vectors, their distances, and the result of a search among them.

use crate::key;

/// Vectors of one length, numbered by slot.
pub struct Points {
    pub dimensions: usize,
    values: Vec<f32>,
}

impl Points {
    pub fn new(dimensions: usize) -> Self {
        Self { dimensions, values: Vec::new() }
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

    pub(super) fn neighbour(&self, slot: u32, of: &[f32]) -> Neighbour {
        Neighbour { distance: distance(self.get(slot), of), slot }
    }
}

/// Euclidean. The four lanes let the compiler use SIMD.
pub fn distance(a: &[f32], b: &[f32]) -> f32 {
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
pub struct NearestList {
    pub found: Vec<Neighbour>,
    most: usize,
    /// Nothing farther can get on the list.
    pub(super) reach: f32,
}

impl NearestList {
    pub fn new(most: usize, reach: f32) -> Self {
        Self { found: Vec::with_capacity(most + 1), most, reach }
    }

    pub(super) fn offer(&mut self, neighbour: Neighbour) {
        if neighbour.distance > self.reach || self.found.contains(&neighbour) {
            return;
        }
        let place = self.found.partition_point(|other| other.distance <= neighbour.distance);
        self.found.insert(place, neighbour);
        self.found.truncate(self.most);
        self.reach = self.found.get(self.most - 1).map_or(self.reach, |last| last.distance);
    }
}
