//! Who stays in the cache: one trait, a file per policy, and the list of their names.

mod lru;
mod none;
mod paper;

use anyhow::Context;

use super::{Access, Counts, Directory, Sets, Shape};

/// Every policy, by name.
static POLICIES: &[Registration] = &[
    register::<none::NoCache>("none"),
    register::<lru::Lru>("lru"),
    register::<paper::Paper>("perceptron-paper"),
    register::<paper::Paper>("perceptron"),
];

/// What a policy is built from.
pub struct Setup {
    pub shape: Shape,
    pub seed: u64,
}

/// Chooses what to insert and what to evict. Nothing but `new` may allocate.
pub trait Policy: Send + Sized + 'static {
    fn new(setup: &Setup) -> Self;

    /// The packet's flow is in this way.
    fn hit(&mut self, at: Place, way: usize, access: &Access);

    /// The packet's flow is not in its set. Returns the way that it takes, or `None` to bypass the cache.
    fn miss(&mut self, at: Place, access: &Access) -> Option<usize>;

    /// Takes a run of packets through the cache. The outcome must not depend on where runs are cut.
    #[inline(always)]
    fn run(&mut self, directory: &mut impl Directory, accesses: &[Access]) -> Counts {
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
    pub fn of<T>(self, entries: &mut [T]) -> &mut [T] {
        &mut entries[self.set * self.ways..][..self.ways]
    }
}

/// A policy behind a pointer: one indirect call for each burst.
pub trait Driver: Send {
    fn drive(&mut self, sets: &mut Sets, accesses: &[Access]) -> Counts;
}

impl<P: Policy> Driver for P {
    fn drive(&mut self, sets: &mut Sets, accesses: &[Access]) -> Counts {
        self.run(sets, accesses)
    }
}

pub struct Registration {
    pub name: &'static str,
    pub build: fn(&Setup) -> Box<dyn Driver>,
}

const fn register<P: Policy>(name: &'static str) -> Registration {
    Registration { name, build: |setup| Box::new(P::new(setup)) }
}

/// The policies that the dataplane can run.
pub fn names() -> Vec<&'static str> {
    POLICIES.iter().map(|policy| policy.name).collect()
}

pub fn find(name: &str) -> anyhow::Result<&'static Registration> {
    let known = POLICIES.iter().find(|policy| policy.name == name);
    known.with_context(|| format!("unknown cache policy \"{name}\": choose from {}", names().join(", ")))
}

/// The first way with the lowest rank.
#[inline(always)]
fn lowest<T, R: Ord>(ways: &[T], rank: impl Fn(&T) -> R) -> usize {
    ways.iter().enumerate().min_by_key(|(_, way)| rank(way)).map_or(0, |(way, _)| way)
}
