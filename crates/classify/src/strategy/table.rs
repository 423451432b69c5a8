//! The adaptive cache's keys, in sets of eight.
//!
//! A lookup reads sixteen bytes of tags and one node, and a use writes only to that node. A list in LRU order
//! would cost the poll loop three more cache lines for each key on a flow's path.

use flowcache_base::cpu;

use super::risk::Record;

const WAYS: usize = 8;
/// Popularity counts only so far, or keys would outstay a change in the traffic.
const MOST_USES: u8 = 64;
pub const LONGEST_KEY: usize = 10;

/// A key's sizes, and how many there are.
pub type Prefix = ([i16; LONGEST_KEY], u8);

#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub struct Node {
    pub record: Record,
    /// The tick at which a flow last matched it, and how many have.
    used: u32,
    uses: u8,
    /// How many more flows with sizes to come may pass it without a look at its risk, which was far too high.
    pub passes: u8,
    /// How many more it may serve without one, and the risk in 65,536ths that they are taken to run.
    pub trust: u8,
    pub risk: u16,
    /// Bits of the hash that neither the set nor the tag holds.
    check: u32,
}

impl Node {
    #[inline(always)]
    pub fn touch(&mut self, tick: u32) {
        (self.used, self.uses) = (tick, (self.uses + 1).min(MOST_USES));
    }
}

const _: () = assert!(size_of::<Node>() == 32);

pub struct Table {
    /// Zero marks a free way.
    tags: Box<[[u16; WAYS]]>,
    nodes: Box<[Node]>,
    /// Read only to save the cache.
    prefixes: Box<[Prefix]>,
}

#[inline]
fn tag(hash: u64) -> u16 {
    (hash as u16).max(1)
}

#[inline]
fn check(hash: u64) -> u32 {
    (hash >> 16) as u32
}

impl Table {
    /// Holds a whole number of sets, and at least one.
    pub fn new(entries: usize) -> Self {
        let sets = (entries / WAYS).max(1);
        Self {
            tags: vec![[0; WAYS]; sets].into(),
            nodes: vec![Node::default(); sets * WAYS].into(),
            prefixes: vec![Prefix::default(); sets * WAYS].into(),
        }
    }

    #[inline(always)]
    fn set(&self, hash: u64) -> usize {
        (((hash >> 32) * self.tags.len() as u64) >> 32) as usize
    }

    #[inline(always)]
    pub fn find(&self, hash: u64) -> Option<usize> {
        let set = self.set(hash);
        for way in cpu::bits(cpu::match_short_tags(&self.tags[set], tag(hash)).into()) {
            if self.nodes[set * WAYS + way].check == check(hash) {
                return Some(set * WAYS + way);
            }
        }
        None
    }

    /// Adds a key that is absent, in place of the least useful of its set.
    pub fn insert(&mut self, hash: u64, sizes: &[i16], record: Record, tick: u32) {
        let set = self.set(hash);
        let way = self.tags[set].iter().position(|&tag| tag == 0).unwrap_or_else(|| self.victim(set, tick));
        self.tags[set][way] = tag(hash);
        self.nodes[set * WAYS + way] = Node { record, used: tick, check: check(hash), ..Node::default() };
        let (prefix, length) = &mut self.prefixes[set * WAYS + way];
        prefix[..sizes.len()].copy_from_slice(sizes);
        *length = sizes.len() as u8;
    }

    /// The way that has been idle longest for its number of uses. Most keys never match a second flow, and
    /// under plain LRU they would push out those that do.
    fn victim(&self, set: usize, tick: u32) -> usize {
        let cost = |way: &usize| {
            let node = &self.nodes[set * WAYS + way];
            let idle = tick.wrapping_sub(node.used) as f32 + self.nodes.len() as f32;
            // Positive floats are ordered as their bits are.
            (idle / (f32::from(node.uses) + 0.25)).to_bits()
        };
        (0..WAYS).max_by_key(cost).unwrap_or(0)
    }

    /// `None` past the last slot. A free one has no sizes.
    pub fn prefix(&self, slot: usize) -> Option<Prefix> {
        self.prefixes.get(slot).copied()
    }
}

impl std::ops::Index<usize> for Table {
    type Output = Node;

    #[inline]
    fn index(&self, slot: usize) -> &Node {
        &self.nodes[slot]
    }
}

impl std::ops::IndexMut<usize> for Table {
    #[inline]
    fn index_mut(&mut self, slot: usize) -> &mut Node {
        &mut self.nodes[slot]
    }
}
