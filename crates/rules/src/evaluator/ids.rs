//! What a flow keeps of a verdict: the id of an entry in the verdict cache, which holds for one key.
//!
//! Each generation of the rules hands out ids of its own, so a reload makes every cached verdict stale without touching
//! a flow.

use flowcache_packet::{CtInfo, CtState, VerdictId};

/// The ids that one generation hands out. The next generation takes those after them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VerdictIds {
    first: u32,
    end: u32,
}

impl VerdictIds {
    pub(super) fn after(previous: Option<Self>, count: usize) -> Self {
        let next = previous.map(|previous| previous.end);
        let first = next.filter(|&next| next + count as u32 <= VerdictId::ACCEPTS).unwrap_or(1);
        Self { first, end: first + count as u32 }
    }

    #[inline(always)]
    pub(super) fn id(self, slot: usize, accepts: bool) -> VerdictId {
        VerdictId((self.first + slot as u32) | if accepts { VerdictId::ACCEPTS } else { 0 })
    }

    /// Its entry's slot, which is out of range if the id is empty or of another generation.
    #[inline(always)]
    pub(super) fn slot(self, id: VerdictId) -> usize {
        id.number().wrapping_sub(self.first) as usize
    }

    #[inline(always)]
    pub fn has_issued(self, id: VerdictId) -> bool {
        self.slot(id) < self.len()
    }

    #[inline(always)]
    pub(super) fn len(self) -> usize {
        (self.end - self.first) as usize
    }

    /// Ids come round again, so each new generation must [invalidate](VerdictId::invalidate) the cached verdicts of
    /// this many of the `flows`, in turn. That gets through them all in half a round.
    pub fn share_to_invalidate(self, flows: usize) -> usize {
        (flows * self.len()).div_ceil(VerdictId::ACCEPTS as usize / 2)
    }
}

/// What a cached verdict depends on besides its flow's key and label: a packet's state, direction and ports, in one
/// word.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct VerdictKey(u32);

impl VerdictKey {
    /// Marks a free entry.
    pub(super) const FREE: Self = Self(0);
    /// Marks an entry that no longer holds, and whose id flows may still have.
    pub(super) const RETIRED: Self = Self(0xff);

    /// Across a wire, the top byte is a constant.
    #[inline(always)]
    pub fn new(ct: CtInfo, in_port: u8, out_port: u8) -> Self {
        Self(u32::from_le_bytes([ct.state as u8, ct.direction as u8, in_port, in_port ^ out_port]))
    }

    #[inline(always)]
    pub(super) fn is_invalid(self) -> bool {
        self.0 as u8 == CtState::Invalid as u8
    }

    /// The key of an entry with residual tests, which no packet's own key equals.
    #[inline(always)]
    pub(super) fn with_residual_tests(self) -> Self {
        Self(self.0 | 0x8000)
    }

    #[inline(always)]
    pub(super) fn bytes(self) -> [u8; 4] {
        self.0.to_le_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_cached_verdict_is_invalidated_before_its_id_comes_round() {
        let (mut random, mut generation) = (fastrand::Rng::with_seed(1), VerdictIds::after(None, 1 << 12));
        let (mut cached, mut hand, mut rounds) = (vec![VerdictId::default(); 50_000], 0, 0);
        while rounds < 3 {
            let flow = random.usize(..cached.len());
            cached[flow] = generation.id(random.usize(..1 << 12), true);
            assert!(generation.has_issued(cached[flow]));
            let previous = generation;
            generation = VerdictIds::after(Some(previous), 1 << 18);
            assert!(!generation.has_issued(cached[flow]));
            for _ in 0..generation.share_to_invalidate(cached.len()) {
                hand = (hand + 1) % cached.len();
                cached[hand].invalidate();
            }
            rounds += usize::from(generation.first < previous.first);
            if random.u8(..) == 0 {
                assert!(cached.iter().all(|id| generation.slot(*id) >= 1 << 18));
            }
        }
    }
}
