//! The latest datagrams, in the order they began, and found by their identity.
//!
//! Entries lie in a ring, and each links to the one before it in its bucket. They leave only at the
//! ring's old end, which ends every chain by itself, so leaving costs no search.

use flowcache_packet::{Packet, Scope};

/// What all the fragments of one datagram share, and its hash.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct DatagramId {
    hash: u64,
    words: [u64; 7],
}

#[derive(Clone, Copy, Default)]
pub struct Entry<V> {
    id: DatagramId,
    /// The serial number of the bucket's previous entry.
    older: u64,
    /// False once it is done with, and only waits to leave.
    pub is_live: bool,
    pub value: V,
}

pub struct Datagrams<V> {
    /// A power of two of them, as of buckets.
    entries: Box<[Entry<V>]>,
    /// The serial number of each bucket's newest entry.
    buckets: Box<[u64]>,
    /// The serial numbers in use.
    front: u64,
    end: u64,
    hasher: ahash::RandomState,
}

impl<V: Copy + Default> Datagrams<V> {
    /// With room for at least `most`, in memory that has been written to, so that no packet faults a page.
    pub fn new(most: usize) -> Self {
        let room = most.next_power_of_two();
        Self {
            entries: vec![Entry { older: 1, ..Entry::default() }; room].into(),
            buckets: vec![1; 4 * room].into(),
            front: 2,
            end: 2,
            // No result depends on it, so it need not follow the seed.
            hasher: Default::default(),
        }
    }

    /// Fragments from one `side` never complete a datagram from another.
    #[inline]
    pub fn id(&self, packet: &Packet, side: u8) -> DatagramId {
        let (key, Scope { vlans, tunnel, digest }) = (&packet.key, packet.key.scope());
        let [from, to] = [packet.flipped, !packet.flipped].map(|second| key.address_bits(second));
        let vlans = vlans.into_iter().fold(0, |ids, id| ids << 12 | u64::from(id));
        // IPv6's fragments need not agree on the protocol.
        let protocol = if key.is_ipv6() { 1 << 8 } else { u64::from(key.protocol()) };
        let kind = tunnel.map_or(0, |tunnel| (tunnel.kind as u64) << 1 | u64::from(tunnel.id.is_some()));
        let numbers = u64::from(packet.fragment.id) << 32 | u64::from(tunnel.and_then(|tunnel| tunnel.id).unwrap_or(0));
        let rest = vlans << 28 | kind << 20 | protocol << 8 | u64::from(side);
        let words = [from as u64, to as u64, (from >> 64) as u64, (to >> 64) as u64, numbers, rest, digest.into()];
        DatagramId {
            hash: self.hasher.hash_one((from, to, u128::from(numbers) << 64 | u128::from(rest), digest)),
            words,
        }
    }

    pub fn is_full(&self) -> bool {
        self.end - self.front == self.entries.len() as u64
    }

    /// The live entry of a datagram.
    #[inline]
    pub fn find(&mut self, id: &DatagramId) -> Option<&mut Entry<V>> {
        let mut serial = self.buckets[self.bucket(id)];
        while serial >= self.front {
            let place = self.place(serial);
            if self.entries[place].id == *id {
                return Some(&mut self.entries[place]).filter(|entry| entry.is_live);
            }
            serial = self.entries[place].older;
        }
        None
    }

    /// There must be room, and no live entry of this datagram.
    #[inline]
    pub fn push(&mut self, id: DatagramId, value: V) -> &mut Entry<V> {
        debug_assert!(!self.is_full());
        let (bucket, place) = (self.bucket(&id), self.place(self.end));
        let mut older = std::mem::replace(&mut self.buckets[bucket], self.end);
        // Or one identity, used over and over, would make a long chain.
        if older >= self.front && !self.entries[self.place(older)].is_live {
            older = self.entries[self.place(older)].older;
        }
        self.end += 1;
        self.entries[place] = Entry { id, older, is_live: true, value };
        &mut self.entries[place]
    }

    #[inline]
    pub fn oldest(&self) -> Option<&Entry<V>> {
        (self.front < self.end).then(|| &self.entries[self.place(self.front)])
    }

    #[inline]
    pub fn drop_oldest(&mut self) {
        self.front = self.end.min(self.front + 1);
    }

    fn place(&self, serial: u64) -> usize {
        serial as usize & (self.entries.len() - 1)
    }

    fn bucket(&self, id: &DatagramId) -> usize {
        id.hash as usize & (self.buckets.len() - 1)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 50, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn agrees_with_a_list_when_hashes_collide(steps in vec((0..30_u64, prop::bool::weighted(0.25)), 0..800)) {
            let (mut datagrams, mut model) = (Datagrams::new(16), VecDeque::new());
            for (step, (number, drops_oldest)) in steps.into_iter().enumerate() {
                let id = DatagramId { hash: number % 3, words: [number; 7] };
                let expected = model.iter_mut().find(|(held, _)| *held == Some(number));
                prop_assert_eq!(datagrams.find(&id).map(|entry| entry.value), expected.as_ref().map(|(_, value)| *value));
                if let Some((held, _)) = expected {
                    (*held, datagrams.find(&id).unwrap().is_live) = (None, false);
                    continue;
                }
                if datagrams.is_full() || drops_oldest {
                    let oldest = model.pop_front().map(|(_, value)| value);
                    prop_assert_eq!(datagrams.oldest().map(|entry| entry.value), oldest);
                    datagrams.drop_oldest();
                }
                datagrams.push(id, step);
                model.push_back((Some(number), step));
            }
        }
    }
}
