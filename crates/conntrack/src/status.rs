//! What is known of a flow, in one byte.

use bytemuck::Zeroable;

#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
pub struct Status(pub(crate) u8);

impl Status {
    /// It is in the index, so packets find it.
    pub const OPEN: Self = Self(1);
    /// Packets of the original direction come from the key's second endpoint.
    pub(crate) const ORIGINAL_IS_SECOND: Self = Self(1 << 1);
    /// Records call the sender of replies the client.
    pub(crate) const CLIENT_REPLIES: Self = Self(1 << 2);
    /// Both directions had had a packet by the time of an earlier record.
    pub(crate) const ANSWERED: Self = Self(1 << 3);
    /// It holds a connection, which the bits below describe.
    pub const CONNECTED: Self = Self(1 << 4);
    pub const REPLIED: Self = Self(1 << 5);
    /// The connection has proved to be two-way, and so is safe from early drop.
    pub const ASSURED: Self = Self(1 << 6);
    /// A UDP connection that is old enough to count as a stream.
    pub(crate) const MATURE: Self = Self(1 << 7);
    pub(crate) const CONNECTION: Self = Self(Self::CONNECTED.0 | Self::REPLIED.0 | Self::ASSURED.0 | Self::MATURE.0);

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
