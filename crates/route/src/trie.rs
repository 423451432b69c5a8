//! Longest-prefix matching by a tree bitmap, whose copies share every node that neither has changed.

use std::sync::Arc;

/// Bits of the key for each level. An IPv4 /24 is four nodes deep.
const STRIDE: u8 = 6;

/// For each value of a level's bits, the positions of the prefixes that cover it.
static COVERING: [u128; 1 << STRIDE] = {
    let mut covering = [0; 1 << STRIDE];
    let mut index = 0;
    while index < covering.len() {
        let mut position = covering.len() + index;
        while position > 0 {
            covering[index] |= 1 << position;
            position /= 2;
        }
        index += 1;
    }
    covering
};

/// A node, and all below it. Keys start at the highest bit.
#[derive(Clone)]
pub struct Trie<V> {
    /// A prefix that ends `n` bits into this node, with the bits `b`, has the position `1 << n | b`.
    positions: u128,
    branches: u64,
    values: Arc<[V]>,
    children: Arc<[Self]>,
}

impl<V> Default for Trie<V> {
    fn default() -> Self {
        Self { positions: 0, branches: 0, values: Arc::default(), children: Arc::default() }
    }
}

fn branch(key: u128) -> u32 {
    (key >> (128 - STRIDE)) as u32
}

fn position(key: u128, length: u8) -> u32 {
    (1 << STRIDE | branch(key)) >> (STRIDE - length)
}

/// Where the item for a bit is, or would be, in a slice that has one for each set bit.
#[inline(always)]
fn rank(bits: impl Into<u128>, bit: u32) -> usize {
    (bits.into() & ((1 << bit) - 1)).count_ones() as usize
}

fn splice<T: Clone>(slice: &mut Arc<[T]>, index: usize, removed: usize, added: Option<T>) {
    *slice = slice[..index].iter().cloned().chain(added).chain(slice[index + removed..].iter().cloned()).collect();
}

impl<V: Clone> Trie<V> {
    pub fn is_empty(&self) -> bool {
        self.positions == 0 && self.branches == 0
    }

    #[inline(always)]
    fn child(&self, key: u128) -> Option<&Self> {
        (self.branches >> branch(key) & 1 != 0).then(|| &self.children[rank(self.branches, branch(key))])
    }

    pub fn get(&self, key: u128, length: u8) -> Option<&V> {
        if length > STRIDE {
            return self.child(key)?.get(key << STRIDE, length - STRIDE);
        }
        let position = position(key, length);
        (self.positions >> position & 1 != 0).then(|| &self.values[rank(self.positions, position)])
    }

    /// Gives a prefix a value, or takes it away.
    pub fn set(&mut self, key: u128, length: u8, value: Option<V>) {
        if length <= STRIDE {
            let position = position(key, length);
            let (index, had) = (rank(self.positions, position), self.positions >> position & 1);
            self.positions = self.positions & !(1 << position) | u128::from(value.is_some()) << position;
            return splice(&mut self.values, index, had as usize, value);
        }
        let (bit, index) = (1 << branch(key), rank(self.branches, branch(key)));
        if self.branches & bit == 0 {
            self.branches |= bit;
            splice(&mut self.children, index, 0, Some(Self::default()));
        }
        let child = &mut Arc::make_mut(&mut self.children)[index];
        child.set(key << STRIDE, length - STRIDE, value);
        if child.is_empty() {
            self.branches &= !bit;
            splice(&mut self.children, index, 1, None);
        }
    }

    /// The longest prefix of `key` that has fewer than `limit` bits, as its length and value.
    #[inline(always)]
    pub fn longest_match(&self, mut key: u128, limit: u8) -> Option<(u8, &V)> {
        let (mut node, mut depth, mut best) = (self, 0, None);
        loop {
            let mut covering = node.positions & COVERING[branch(key) as usize];
            let is_last = limit - depth <= STRIDE;
            if is_last {
                covering &= (1 << (1 << (limit - depth))) - 1;
            }
            if covering != 0 {
                best = Some((node, depth, covering));
            }
            let Some(child) = node.child(key).filter(|_| !is_last) else { break };
            (node, depth, key) = (child, depth + STRIDE, key << STRIDE);
        }
        let (node, depth, covering) = best?;
        let position = covering.ilog2();
        Some((depth + position.ilog2() as u8, &node.values[rank(node.positions, position)]))
    }
}
