//! Where the entries are kept. A set is one 64-byte line: eight tags, then their eight slots.

use anyhow::ensure;
use flowcache_base::cpu::Vectors;

use super::Access;

/// The dataplane's associativity.
pub const WAYS: usize = 8;
/// Far more than any processor's caches hold.
const MAX_ENTRIES: usize = 1 << 22;

/// A cache's geometry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub sets: usize,
    pub ways: usize,
}

impl Shape {
    pub fn new(entries: usize, ways: usize) -> anyhow::Result<Self> {
        ensure!(
            (1..=MAX_ENTRIES).contains(&entries) && entries.is_multiple_of(ways),
            "a cache cannot have {entries} entries: give a multiple of {ways}, from {ways} to {MAX_ENTRIES}"
        );
        Ok(Self { sets: entries / ways, ways })
    }

    #[inline(always)]
    pub fn entries(self) -> usize {
        self.sets * self.ways
    }

    /// The hash's high half chooses the set, and its low half is the tag.
    #[inline(always)]
    pub fn set_of(self, hash: u64) -> usize {
        (((hash >> 32) * self.sets as u64) >> 32) as usize
    }
}

/// Knows which flow is in which way.
pub trait Directory {
    fn shape(&self) -> Shape;
    /// The way of `set` that holds this flow.
    fn find(&self, set: usize, hash: u64) -> Option<usize>;
    /// The same, where the access may know the way.
    #[inline(always)]
    fn find_access(&self, set: usize, access: &Access) -> Option<usize> {
        self.find(set, access.hash)
    }
    /// Notes where a cached flow lives now: it may have ended and begun again.
    fn refresh(&mut self, set: usize, way: usize, access: &Access);
    /// Puts a flow in a way, in place of whatever was there.
    fn fill(&mut self, set: usize, way: usize, access: &Access);
}

#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
struct Set {
    tags: [u32; WAYS],
    slots: [u32; WAYS],
}

const _: () = assert!(size_of::<Set>() == 64);

impl Set {
    /// An empty way has tag 0 and slot 0, which is no worse than any other collision of tags.
    #[inline(always)]
    fn find(&self, hash: u64, vectors: Vectors) -> Option<usize> {
        let matches = vectors.match_tags(&self.tags, hash as u32);
        (matches != 0).then(|| matches.trailing_zeros() as usize % WAYS)
    }
}

/// The dataplane's entries.
pub struct Sets(Box<[Set]>);

impl Sets {
    pub fn new(count: usize) -> Self {
        Self(vec![Set::default(); count].into())
    }

    #[inline(always)]
    pub fn probe(&self, hash: u64, vectors: Vectors) -> (u32, u8) {
        let set = &self.0[Shape { sets: self.0.len(), ways: WAYS }.set_of(hash)];
        let matches = vectors.match_tags(&set.tags, hash as u32);
        let way = matches.trailing_zeros() as usize % WAYS;
        (std::hint::select_unpredictable(matches != 0, set.slots[way], 0), way as u8)
    }

    #[inline(always)]
    pub fn open(&mut self, vectors: Vectors) -> impl Directory {
        OpenSets { sets: &mut self.0, vectors }
    }
}

struct OpenSets<'a> {
    sets: &'a mut [Set],
    vectors: Vectors,
}

impl Directory for OpenSets<'_> {
    #[inline(always)]
    fn shape(&self) -> Shape {
        Shape { sets: self.sets.len(), ways: WAYS }
    }

    #[inline(always)]
    fn find(&self, set: usize, hash: u64) -> Option<usize> {
        self.sets[set].find(hash, self.vectors)
    }

    /// The stores to a way that is known so soon hold up no later packet's loads.
    #[inline(always)]
    fn find_access(&self, set: usize, access: &Access) -> Option<usize> {
        let (way, tag) = (usize::from(access.way) % WAYS, access.hash as u32);
        // Tag 0 matches every empty way.
        if self.sets[set].tags[way] == tag && tag != 0 { Some(way) } else { self.find(set, access.hash) }
    }

    #[inline(always)]
    fn refresh(&mut self, set: usize, way: usize, access: &Access) {
        self.sets[set].slots[way % WAYS] = access.slot;
    }

    #[inline(always)]
    fn fill(&mut self, set: usize, way: usize, access: &Access) {
        self.sets[set].tags[way % WAYS] = access.hash as u32;
        self.refresh(set, way, access);
    }
}
