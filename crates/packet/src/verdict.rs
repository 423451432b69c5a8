//! What the rules say of a packet, and what a flow keeps of that.

use bytemuck::{Pod, Zeroable};

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[repr(u8)]
#[strum(serialize_all = "snake_case")]
pub enum Verdict {
    Accept = 1,
    Drop,
    /// Drop it, and answer its sender.
    Reject,
}

impl Verdict {
    pub fn name(self) -> &'static str {
        self.into()
    }

    #[inline]
    pub fn from_number(number: u8) -> Option<Self> {
        [Self::Accept, Self::Drop, Self::Reject].into_iter().find(|&verdict| verdict as u8 == number)
    }
}

/// The number of an entry in a worker's cache of verdicts, which the rules' evaluator keeps. Zero is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct VerdictId(pub u32);

impl VerdictId {
    /// Set if the entry accepts a valid packet. The bit outlasts the entry, and so tells that a flow was let in.
    pub const ACCEPTS: u32 = 1 << 31;

    #[inline(always)]
    pub fn was_accept(self) -> bool {
        self.0 & Self::ACCEPTS != 0
    }

    #[inline(always)]
    pub fn number(self) -> u32 {
        self.0 & !Self::ACCEPTS
    }

    /// Makes the rules run again for the next packet.
    #[inline]
    pub fn invalidate(&mut self) {
        self.0 &= Self::ACCEPTS;
    }
}
