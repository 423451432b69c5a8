//! What a flow keeps of a decision: the number of an outcome, which holds in one situation.
//!
//! Each judge hands out numbers of its own, so a reload voids every memo without touching a flow.

use bytemuck::{Pod, Zeroable};

use crate::CtState;

/// Names an outcome of one judge. Zero is empty.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Memo(u32);

/// Marks a memo that accepts a valid packet. It outlasts the memo's number, and so tells that the
/// flow's last verdict was accept.
const WELCOME: u32 = 1 << 31;

impl Memo {
    #[inline]
    pub(super) fn new(generation: Generation, slot: usize, is_welcome: bool) -> Self {
        Self((generation.first + slot as u32) | if is_welcome { WELCOME } else { 0 })
    }

    /// Its outcome's slot, which is out of range if it is empty or of another generation.
    #[inline(always)]
    pub(super) fn slot(self, generation: Generation) -> usize {
        (self.0 & !WELCOME).wrapping_sub(generation.first) as usize
    }

    /// The same, and also out of range unless it is a welcome.
    #[inline(always)]
    pub(super) fn welcome_slot(self, first: FirstWelcome) -> usize {
        self.0.wrapping_sub(first.0) as usize
    }

    #[inline(always)]
    pub fn was_welcome(self) -> bool {
        self.0 & WELCOME != 0
    }

    /// Scatters memos over a table whose length is a power of two.
    #[inline(always)]
    pub(super) fn place(self, len: usize) -> usize {
        (self.0.wrapping_mul(0x9e37_79b1) >> (u32::BITS - len.ilog2())) as usize
    }

    /// Makes the rules run again for the next packet.
    pub fn lapse(&mut self) {
        self.0 &= WELCOME;
    }
}

/// The memo numbers that a judge hands out. Its successor takes the next ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Generation {
    first: u32,
    end: u32,
}

/// A generation's lowest memo that is a welcome.
#[derive(Clone, Copy)]
pub(super) struct FirstWelcome(u32);

impl Generation {
    pub(super) fn after(previous: Option<Self>, count: usize) -> Self {
        let first = previous.map(|previous| previous.end).filter(|&next| next + count as u32 <= WELCOME).unwrap_or(1);
        Self { first, end: first + count as u32 }
    }

    #[inline(always)]
    pub(super) fn first_welcome(self) -> FirstWelcome {
        FirstWelcome(WELCOME | self.first)
    }

    #[inline(always)]
    pub(super) fn has_issued(self, memo: Memo) -> bool {
        memo.slot(self) < (self.end - self.first) as usize
    }

    /// Whether another generation handed out the memo.
    #[inline(always)]
    pub fn outdates(self, memo: Memo) -> bool {
        (memo.0 & !WELCOME != 0) & !self.has_issued(memo)
    }

    /// Numbers come round again, so each new generation must [lapse](Memo::lapse) the memos of this
    /// many of the `flows`, in turn. That gets through them all in half a round.
    pub fn share_to_lapse(self, flows: usize) -> usize {
        (flows * (self.end - self.first) as usize).div_ceil(WELCOME as usize / 2)
    }
}

/// What a decision depends on besides the flow's key and label. Zero marks a free slot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Situation(u32);

impl Situation {
    pub const FREE: Self = Self(0);

    #[inline(always)]
    pub fn is_invalid(self) -> bool {
        self.0 as u8 == CtState::Invalid as u8
    }

    /// Only for a new or established packet.
    #[inline(always)]
    pub fn state(self) -> CtState {
        if self.0 as u8 == CtState::Established as u8 { CtState::Established } else { CtState::New }
    }

    #[inline(always)]
    pub fn bytes(self) -> [u8; 4] {
        self.0.to_le_bytes()
    }

    #[inline(always)]
    pub fn new(state: CtState, is_reply: bool, in_port: u8, out_port: u8) -> Self {
        Self::of(Facing::new(state, is_reply), in_port, out_port)
    }

    /// Across a wire, the top byte is a constant.
    #[inline(always)]
    pub fn of(facing: Facing, in_port: u8, out_port: u8) -> Self {
        Self(u32::from(facing.0) | u32::from(in_port) << 16 | u32::from(in_port ^ out_port) << 24)
    }
}

/// A packet's state and direction, in one word.
#[derive(Clone, Copy)]
pub struct Facing(u16);

impl Facing {
    #[inline(always)]
    pub const fn new(state: CtState, is_reply: bool) -> Self {
        Self(u16::from_le_bytes([state as u8, is_reply as u8]))
    }

    #[inline(always)]
    pub fn is_reply(self) -> bool {
        self.0 >> 8 != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_memo_has_lapsed_before_its_number_comes_round() {
        let (mut random, mut generation) = (fastrand::Rng::with_seed(1), Generation::after(None, 1 << 12));
        let (mut memos, mut hand, mut rounds) = (vec![Memo::default(); 50_000], 0, 0);
        while rounds < 3 {
            let flow = random.usize(..memos.len());
            memos[flow] = Memo::new(generation, random.usize(..1 << 12), true);
            assert!(!generation.outdates(memos[flow]));
            let previous = generation;
            generation = Generation::after(Some(previous), 1 << 18);
            assert!(generation.outdates(memos[flow]));
            for _ in 0..generation.share_to_lapse(memos.len()) {
                hand = (hand + 1) % memos.len();
                memos[hand].lapse();
            }
            rounds += usize::from(generation.first < previous.first);
            if random.u8(..) == 0 {
                assert!(memos.iter().all(|memo| memo.slot(generation) >= 1 << 18));
            }
        }
    }
}
