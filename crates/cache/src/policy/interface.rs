//! What a policy implements, and the loop that takes a burst through it.

use flowcache_base::cpu::Vectors;

use super::Feature;
use crate::{Access, Counts, Directory, Mode, Sets, Shape};

/// The default policy's weights. A table is as long as any row number, so that a lookup needs no check. Snapshots name
/// a feature by its table's place, so one that changes its meaning needs a new number there.
pub type WeightTables = [[i8; 1 << 16]; 3];

/// What a policy is built from.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    pub shape: Shape,
    pub seed: u64,
    /// For `perceptron-paper`.
    pub features: &'a [Feature],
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
pub trait BurstPolicy {
    fn build(setup: &Setup) -> Self;

    /// Takes packets through the cache. The outcome must not depend on how they are split between calls.
    fn run(&mut self, directory: &mut (impl Directory + ?Sized), accesses: &[Access]) -> Counts;

    /// It must last for the whole of the next burst.
    fn mode(&self) -> Mode {
        Mode::Replace
    }

    /// Takes note of packets that it was not shown, outside [`Mode::Replace`].
    fn count_probed(&mut self, _probed: Counts) {}

    /// What it has learnt, if a snapshot can hold that.
    fn weights(&mut self) -> Option<&mut WeightTables> {
        None
    }
}

impl<P: Policy> BurstPolicy for P {
    fn build(setup: &Setup) -> Self {
        Self::new(setup)
    }

    #[inline(always)]
    fn run(&mut self, directory: &mut (impl Directory + ?Sized), accesses: &[Access]) -> Counts {
        visit_each(
            directory,
            accesses,
            #[inline(always)]
            |at, way, access| match way {
                Some(way) => {
                    self.hit(at, way, access);
                    None
                }
                None => self.miss(at, access),
            },
        )
    }
}

/// Shows `visit` each packet, with its flow's way if it hits. For a miss, `visit` gives the way that the flow takes.
#[inline(always)]
pub(super) fn visit_each(
    directory: &mut (impl Directory + ?Sized),
    accesses: &[Access],
    mut visit: impl FnMut(Place, Option<usize>, &Access) -> Option<usize>,
) -> Counts {
    let (shape, mut misses) = (directory.shape(), 0);
    for access in accesses {
        let at = Place { set: shape.set_of(access.hash), ways: shape.ways };
        if let Some(way) = directory.find_access(at.set, access) {
            directory.refresh(at.set, way, access);
            visit(at, Some(way), access);
        } else {
            misses += 1;
            if let Some(way) = visit(at, None, access) {
                directory.fill(at.set, way, access);
            }
        }
    }
    Counts { hits: accesses.len() as u64 - misses, misses, stood_down: 0 }
}

/// A policy behind a pointer: one indirect call for each burst, with the policy inlined in the loop.
pub trait DynPolicy: Send {
    /// Also gives its mode for the next burst.
    fn run_burst(&mut self, sets: &mut Sets, accesses: &[Access], probed: Counts) -> (Counts, Mode);
    /// The same policy on one of the lab's directories.
    fn run_on_directory(&mut self, directory: &mut dyn Directory, accesses: &[Access]) -> Counts;
    fn weight_tables(&mut self) -> Option<&mut WeightTables>;
}

impl<P: BurstPolicy + Send> DynPolicy for P {
    fn run_burst(&mut self, sets: &mut Sets, accesses: &[Access], probed: Counts) -> (Counts, Mode) {
        let mut counts = Counts { stood_down: probed.hits + probed.misses, ..probed };
        self.count_probed(counts);
        if !accesses.is_empty() {
            counts += Vectors::with_best(
                self,
                #[inline(always)]
                move |policy, vectors| policy.run(&mut sets.open(vectors), accesses),
            );
        }
        (counts, self.mode())
    }

    fn run_on_directory(&mut self, directory: &mut dyn Directory, accesses: &[Access]) -> Counts {
        self.run(directory, accesses)
    }

    fn weight_tables(&mut self) -> Option<&mut WeightTables> {
        self.weights()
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

    /// Where one way's item is in such an array.
    #[inline(always)]
    pub fn index(self, way: usize) -> usize {
        self.set * self.ways + way
    }
}
