//! What connection tracking says of a packet.

use std::ops::{Index, IndexMut, Not};

/// A packet's state and direction, as Linux's `ctinfo`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, align(2))]
pub struct CtInfo {
    pub state: CtState,
    /// Without meaning for an invalid or untracked packet.
    pub direction: Direction,
}

impl CtInfo {
    pub const INVALID: Self = Self::new(CtState::Invalid, Direction::Original);
    pub const UNTRACKED: Self = Self::new(CtState::Untracked, Direction::Original);

    pub const fn new(state: CtState, direction: Direction) -> Self {
        Self { state, direction }
    }
}

/// The values of `ct state`, each with its bit in nftables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[repr(u8)]
#[strum(serialize_all = "snake_case")]
pub enum CtState {
    Invalid = 1,
    Established = 2,
    Related = 4,
    New = 8,
    Untracked = 64,
}

/// The values of `ct direction`. It indexes arrays of two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Direction {
    Original,
    Reply,
}

impl Direction {
    #[inline(always)]
    pub const fn reply_if(is_reply: bool) -> Self {
        if is_reply { Self::Reply } else { Self::Original }
    }

    #[inline(always)]
    pub const fn is_reply(self) -> bool {
        matches!(self, Self::Reply)
    }
}

impl Not for Direction {
    type Output = Self;

    #[inline(always)]
    fn not(self) -> Self {
        Self::reply_if(!self.is_reply())
    }
}

impl<T> Index<Direction> for [T; 2] {
    type Output = T;

    #[inline(always)]
    fn index(&self, direction: Direction) -> &T {
        &self[direction as usize]
    }
}

impl<T> IndexMut<Direction> for [T; 2] {
    #[inline(always)]
    fn index_mut(&mut self, direction: Direction) -> &mut T {
        &mut self[direction as usize]
    }
}
