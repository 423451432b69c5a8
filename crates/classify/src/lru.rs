//! A least-recently-used map of fixed size, keyed by 64-bit hashes.
//!
//! Entries live in one array, and link by index into a recency list and a hash chain. Keys must
//! already be well mixed, as their low bits pick the chain. Nothing is allocated after `new`.

const NONE: u32 = u32::MAX;

struct Node<V> {
    key: u64,
    chain: u32,
    newer: u32,
    older: u32,
    value: V,
}

pub struct Lru<V> {
    nodes: Vec<Node<V>>,
    chains: Box<[u32]>,
    capacity: usize,
    newest: u32,
    oldest: u32,
}

impl<V> Lru<V> {
    /// A map of at least one entry.
    pub fn new(capacity: usize) -> Self {
        let capacity = capacity.max(1);
        let chains = vec![NONE; (2 * capacity).next_power_of_two()].into();
        Self { nodes: Vec::with_capacity(capacity), chains, capacity, newest: NONE, oldest: NONE }
    }

    /// Looks without counting as a use.
    pub fn peek(&self, key: u64) -> Option<&V> {
        self.find(key).map(|index| &self.nodes[index as usize].value)
    }

    /// Changes a value without counting as a use.
    pub fn peek_mut(&mut self, key: u64) -> Option<&mut V> {
        self.find(key).map(|index| &mut self.nodes[index as usize].value)
    }

    /// Makes the entry the most recent.
    pub fn touch(&mut self, key: u64) -> Option<&mut V> {
        let index = self.find(key)?;
        Some(self.touch_at(index))
    }

    pub fn touch_at(&mut self, slot: u32) -> &mut V {
        if slot != self.newest {
            self.unlink(slot);
            self.link_newest(slot);
        }
        &mut self.nodes[slot as usize].value
    }

    pub fn at(&self, slot: u32) -> &V {
        &self.nodes[slot as usize].value
    }

    /// The value in a slot, if that is in use.
    pub fn get(&self, slot: usize) -> Option<&V> {
        self.nodes.get(slot).map(|node| &node.value)
    }

    /// The slots in use, from the least recent to the most.
    pub fn slots(&self) -> impl Iterator<Item = u32> {
        let some = |slot: u32| (slot != NONE).then_some(slot);
        std::iter::successors(some(self.oldest), move |&slot| some(self.nodes[slot as usize].newer))
    }

    /// Adds a key that is absent. When the map is full the least recent entry makes room.
    /// Returns the entry's slot, which it keeps. Slots are first used in order, from zero.
    pub fn insert(&mut self, key: u64, value: V) -> u32 {
        debug_assert!(self.find(key).is_none());
        let node = Node { key, chain: NONE, newer: NONE, older: NONE, value };
        let index = if self.nodes.len() < self.capacity {
            self.nodes.push(node);
            self.nodes.len() as u32 - 1
        } else {
            let victim = self.oldest;
            self.unlink(victim);
            self.unchain(victim);
            self.nodes[victim as usize] = node;
            victim
        };
        let chain = self.chain_of(key);
        self.nodes[index as usize].chain = std::mem::replace(&mut self.chains[chain], index);
        self.link_newest(index);
        index
    }

    fn chain_of(&self, key: u64) -> usize {
        key as usize & (self.chains.len() - 1)
    }

    /// The slot of a key.
    pub fn find(&self, key: u64) -> Option<u32> {
        let mut index = self.chains[self.chain_of(key)];
        while let Some(node) = self.nodes.get(index as usize) {
            if node.key == key {
                return Some(index);
            }
            index = node.chain;
        }
        None
    }

    fn unchain(&mut self, index: u32) {
        let Node { key, chain: next, .. } = self.nodes[index as usize];
        let chain = self.chain_of(key);
        let mut before = self.chains[chain];
        if before == index {
            self.chains[chain] = next;
            return;
        }
        while self.nodes[before as usize].chain != index {
            before = self.nodes[before as usize].chain;
        }
        self.nodes[before as usize].chain = next;
    }

    fn unlink(&mut self, index: u32) {
        let Node { newer, older, .. } = self.nodes[index as usize];
        match self.nodes.get_mut(newer as usize) {
            Some(node) => node.older = older,
            None => self.newest = older,
        }
        match self.nodes.get_mut(older as usize) {
            Some(node) => node.newer = newer,
            None => self.oldest = newer,
        }
    }

    fn link_newest(&mut self, index: u32) {
        let older = std::mem::replace(&mut self.newest, index);
        match self.nodes.get_mut(older as usize) {
            Some(node) => node.newer = index,
            None => self.oldest = index,
        }
        let node = &mut self.nodes[index as usize];
        (node.newer, node.older) = (NONE, older);
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::tests::config(200))]

        #[test]
        fn agrees_with_a_plain_list_even_when_every_key_collides(
            capacity in 1..8_usize,
            shift in prop_oneof![Just(0), Just(32)],
            keys in vec(0..12_u64, 0..100),
        ) {
            let (mut lru, mut list) = (Lru::new(capacity), Vec::new());
            for key in keys.into_iter().map(|key| key << shift) {
                let held = list.contains(&key);
                prop_assert_eq!(lru.touch(key).copied(), held.then_some(key));
                if !held {
                    lru.insert(key, key);
                }
                list.retain(|&other| other != key);
                list.insert(0, key);
                list.truncate(capacity);
                prop_assert!(lru.slots().map(|slot| lru.at(slot)).eq(list.iter().rev()));
            }
        }
    }
}
