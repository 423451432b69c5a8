//! A set of slots that finds its next member in a few steps, however sparse it is.

use flowcache_base::memory::filled;

use crate::index::Slot;

pub struct SlotSet {
    /// A bit for each slot, then a bit for each word of those that is not zero, and so on up to one word.
    levels: Vec<Vec<u64>>,
    len: usize,
    /// Where [`Self::turn`] goes on from.
    hand: usize,
}

impl SlotSet {
    pub fn new(slots: usize) -> Self {
        let words = std::iter::successors(Some(slots.div_ceil(64)), |&words| (words > 1).then(|| words.div_ceil(64)));
        Self { levels: words.map(|words| filled(0, words).into()).collect(), len: 0, hand: 0 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: Slot) {
        flowcache_base::cpu::prefetch_address(self.levels[0].as_ptr().wrapping_add(slot as usize / 64).cast());
    }

    #[inline]
    pub fn set(&mut self, slot: Slot, is_member: bool) {
        let mut at = slot as usize;
        if (self.levels[0][at / 64] >> (at % 64) & 1 == 1) == is_member {
            return;
        }
        self.len = if is_member { self.len + 1 } else { self.len - 1 };
        for level in &mut self.levels {
            let (word, bit) = (&mut level[at / 64], 1 << (at % 64));
            *word ^= bit;
            if *word & !bit != 0 {
                return;
            }
            at /= 64;
        }
    }

    /// The members one after another, round and round.
    #[inline]
    pub fn turn(&mut self) -> Option<Slot> {
        let slot = self.first_from(self.hand).or_else(|| self.first_from(0))?;
        self.hand = slot + 1;
        Some(slot as Slot)
    }

    /// The members whose turns are four and eight away. If they lie far apart, the next one stands in for them.
    #[inline]
    pub fn upcoming(&self) -> Option<[Slot; 2]> {
        let word = |at: usize| u128::from(self.levels[0].get(self.hand / 64 + at).copied().unwrap_or(0));
        let window = ((word(1) << 64 | word(0)) >> (self.hand % 64)) as u64;
        let member = |skipped| match (0..skipped).fold(window, |bits, _| bits & bits.wrapping_sub(1)) {
            0 => self.first_from(self.hand),
            bits => Some(self.hand + bits.trailing_zeros() as usize),
        };
        Some([member(3)? as Slot, member(7)? as Slot])
    }

    #[inline]
    fn first_from(&self, mut at: usize) -> Option<usize> {
        for (height, level) in self.levels.iter().enumerate() {
            let later = level.get(at / 64)? >> (at % 64);
            if later != 0 {
                let descend = |at: usize, level: &Vec<u64>| 64 * at + level[at].trailing_zeros() as usize;
                return Some(self.levels[..height].iter().rfold(at + later.trailing_zeros() as usize, descend));
            }
            at = at / 64 + 1;
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 30, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        /// A step either removes the slot whose turn it is, or sets another.
        #[test]
        fn agrees_with_an_ordered_set(
            size in prop::sample::select(&[1_u32, 64, 65, 4096, 300_000]),
            steps in vec((any::<bool>(), any::<u32>(), prop::bool::weighted(0.875)), 0..2000),
        ) {
            let (mut slots, mut model, mut hand) = (SlotSet::new(size as usize), BTreeSet::new(), 0);
            for (removes, other, is_member) in steps {
                let expected = model.range(hand..).next().or(model.first()).copied();
                prop_assert_eq!((slots.turn(), slots.len()), (expected, model.len()));
                hand = expected.map_or(hand, |slot| slot + 1);
                prop_assert!(slots.upcoming().into_iter().flatten().all(|slot| slot >= hand && model.contains(&slot)));
                let (slot, is_member) = match expected {
                    Some(slot) if removes => (slot, false),
                    _ => (other % size, is_member),
                };
                slots.set(slot, is_member);
                _ = if is_member { model.insert(slot) } else { model.remove(&slot) };
            }
        }
    }
}
