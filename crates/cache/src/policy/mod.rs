//! Who stays in the cache: one trait, a file per policy, and the list of their names.

mod arc;
mod fifo;
mod history;
mod lfu;
mod lru;
mod min;
mod none;
mod ovs;
pub mod paper;
mod perceptron;
mod perceptron_max;
pub mod popularity;
mod random;
mod registry;
mod s3_fifo;
mod ship;
mod sieve;
mod srrip;
mod trust;
mod w_tinylfu;

pub use perceptron::WeightTables;
pub use registry::{Driver, Registration, Scope, find, names};

use super::{Access, Counts, Detail, Directory, Shape};
use paper::Feature;
use popularity::{Average, Linear, Network, Popularity};
use registry::register;

/// Every policy, in the order of the lab's tables.
pub static POLICIES: &[Registration] = &[
    register::<none::NoCache>("none", Scope::Dataplane).reading(Detail::None),
    register::<lru::Lru>("lru", Scope::Dataplane).reading(Detail::Brief),
    register::<fifo::Fifo>("fifo", Scope::Dataplane),
    register::<random::Random>("random", Scope::Dataplane),
    register::<lfu::Lfu>("lfu", Scope::Dataplane),
    register::<ovs::Ovs>("ovs", Scope::Dataplane),
    register::<arc::Arc>("arc", Scope::Dataplane),
    register::<srrip::Srrip>("srrip", Scope::Dataplane),
    register::<ship::Ship>("ship", Scope::Dataplane),
    register::<s3_fifo::S3Fifo>("s3-fifo", Scope::Dataplane),
    register::<sieve::Sieve>("sieve", Scope::Dataplane),
    register::<w_tinylfu::WTinyLfu>("w-tinylfu", Scope::Dataplane),
    register::<paper::Paper>("perceptron-paper", Scope::Dataplane),
    register::<perceptron::Perceptron>("perceptron", Scope::Dataplane).reading(Detail::Brief),
    register::<perceptron_max::PerceptronMax>("perceptron-max", Scope::Dataplane),
    register::<Popularity<Network>>("fnn", Scope::Offline),
    register::<Popularity<Linear>>("lr", Scope::Offline),
    register::<Popularity<Average>>("avg", Scope::Offline),
    register::<min::Min>("min", Scope::Offline),
];

/// What a policy is built from.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    pub shape: Shape,
    pub seed: u64,
    /// For `perceptron-paper`.
    pub features: &'a [Feature],
    pub popularity: popularity::Settings,
}

/// Chooses what each set inserts and evicts. Nothing but `new` may allocate.
pub trait Policy {
    fn new(setup: &Setup) -> Self;

    /// The packet's flow is in this way.
    fn hit(&mut self, at: Place, way: usize, access: &Access);

    /// The packet's flow is not in its set. Returns the way that it takes, or `None` to bypass the cache.
    fn miss(&mut self, at: Place, access: &Access) -> Option<usize>;
}

/// A policy that runs its own loop over the packets. It may keep its own entries and leave the directory alone.
pub trait WholePolicy {
    fn build(setup: &Setup) -> Self;

    /// Takes packets through the cache. The outcome must not depend on how they are split between calls.
    fn run(&mut self, directory: &mut (impl Directory + ?Sized), accesses: &[Access]) -> Counts;

    /// What it has learnt, if a snapshot can hold that.
    fn weights(&mut self) -> Option<&mut WeightTables> {
        None
    }
}

impl<P: Policy> WholePolicy for P {
    fn build(setup: &Setup) -> Self {
        Self::new(setup)
    }

    #[inline(always)]
    fn run(&mut self, directory: &mut (impl Directory + ?Sized), accesses: &[Access]) -> Counts {
        let shape = directory.shape();
        let mut misses = 0;
        for access in accesses {
            let at = Place { set: shape.set_of(access.hash), ways: shape.ways };
            if let Some(way) = directory.find(at.set, access.hash) {
                directory.refresh(at.set, way, access);
                self.hit(at, way, access);
            } else {
                misses += 1;
                if let Some(way) = self.miss(at, access) {
                    directory.fill(at.set, way, access);
                }
            }
        }
        Counts { hits: accesses.len() as u64 - misses, misses, stood_down: 0 }
    }
}

/// A packet's set. On the dataplane `ways` is a constant, so loops over a set unroll.
#[derive(Clone, Copy)]
pub struct Place {
    pub set: usize,
    pub ways: usize,
}

impl Place {
    /// This set's part of an array that has an item for each entry.
    #[inline(always)]
    fn of<T>(self, entries: &mut [T]) -> &mut [T] {
        &mut entries[self.set * self.ways..][..self.ways]
    }

    /// Where one way's item is in such an array.
    #[inline(always)]
    fn index(self, way: usize) -> usize {
        self.set * self.ways + way
    }
}

/// An item for each entry.
fn per_entry<T: Clone + Default>(setup: &Setup) -> Box<[T]> {
    vec![T::default(); setup.shape.entries()].into()
}

/// An item for each set.
fn per_set<T: Clone + Default>(setup: &Setup) -> Box<[T]> {
    vec![T::default(); setup.shape.sets].into()
}

/// The first way with the lowest rank.
#[inline(always)]
fn lowest<T, R: Ord>(ways: &[T], rank: impl Fn(&T) -> R) -> usize {
    ways.iter().enumerate().min_by_key(|(_, way)| rank(way)).map_or(0, |(way, _)| way)
}

/// Orders events. Its first tick is 1, which leaves 0 for "never".
#[derive(Default)]
struct Clock(u64);

impl Clock {
    #[inline(always)]
    fn tick(&mut self) -> u64 {
        self.0 += 1;
        self.0
    }
}

/// Hashes a feature's value to one of `1 << bits` rows.
#[inline(always)]
fn row_of(value: u64, bits: u32) -> usize {
    (value.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - bits)) as usize
}
