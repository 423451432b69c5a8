//! What is known of a TCP connection. In arrays of two, side 0 opened it and side 1 replies.

use bytemuck::{Pod, Zeroable};

use super::state::State;

// The bits of a side's `flags`.
pub const SCALING: u8 = 1;
pub const SELECTIVE_ACKS: u8 = 1 << 1;
/// This side sent the first FIN.
pub const CLOSED_FIRST: u8 = 1 << 2;
/// Its windows are unknown, so they are not checked.
pub const LIBERAL: u8 = 1 << 3;
pub const UNACKNOWLEDGED: u8 = 1 << 4;
/// Its `max_ack` is set.
pub const ACKED: u8 = 1 << 5;
/// Only in `last`: a SYN came in LAST_ACK, so the next ACK may be a challenge (RFC 5961).
pub const CHALLENGE_DUE: u8 = 1 << 6;
/// Only in `last`.
pub const SIMULTANEOUS: u8 = 1 << 7;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Side {
    /// One past the highest sequence number that it sent.
    pub end: u32,
    /// The furthest that its peer has let it send.
    pub max_end: u32,
    /// The largest window that it offered; 0 until it has sent something.
    pub max_window: u32,
    pub max_ack: u32,
}

/// The last segment of note.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Last {
    pub seq: u32,
    pub ack: u32,
    pub end: u32,
    pub window: u16,
    pub from: u8,
    pub kind: u8,
}

impl Last {
    #[inline(always)]
    pub(super) fn words(self) -> [u64; 2] {
        bytemuck::cast::<_, [u64; 2]>(self).map(u64::from_le)
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Tcp {
    pub sides: [Side; 2],
    pub last: Last,
    pub flags: [u8; 2],
    pub scale: [u8; 2],
    /// What the last ignored SYN offered.
    pub last_flags: u8,
    pub last_scale: u8,
    pub repeats: u8,
    pub state: u8,
}

impl Tcp {
    #[inline(always)]
    pub fn state(&self) -> State {
        State::from_number(self.state)
    }
}
