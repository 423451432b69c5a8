//! What is known of a flow, in one byte.

use bytemuck::Zeroable;

#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
pub struct Status(pub(super) u8);

impl Status {
    /// In the index, so that packets find it.
    pub const OPEN: Self = Self(1);
    pub const CLIENT_IS_SECOND: Self = Self(1 << 1);
    /// Linux would hold a connection for it. Flows of dropped or invalid packets only count.
    pub const TRACKED: Self = Self(1 << 2);
    pub const ORIGIN_IS_SECOND: Self = Self(1 << 3);
    pub const REPLIED: Self = Self(1 << 4);
    /// Proven to be two-way, and so safe from eviction.
    pub const ASSURED: Self = Self(1 << 5);
    /// A UDP connection that is old enough to count as a stream.
    pub const MATURE: Self = Self(1 << 6);
    /// Both sides had sent something by the time of an earlier record.
    pub(super) const ANSWERED: Self = Self(1 << 7);
    pub(super) const CONNECTION: Self =
        Self::TRACKED.and(Self::ORIGIN_IS_SECOND).and(Self::REPLIED).and(Self::ASSURED).and(Self::MATURE);

    pub const fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Whether all of `bits` are set.
    #[inline(always)]
    pub const fn has(self, bits: Self) -> bool {
        self.0 & bits.0 == bits.0
    }

    #[inline(always)]
    pub fn set(&mut self, bits: Self, on: bool) {
        self.0 = self.0 & !bits.0 | if on { bits.0 } else { 0 };
    }
}
