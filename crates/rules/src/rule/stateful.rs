//! Statements that remember earlier packets, whether in a rule or in an element of a set.

use std::hash::Hasher;
use std::sync::atomic::AtomicU64;

use arrayvec::ArrayVec;
use flowcache_packet::Nanos;

use super::expression::Expression;
use super::field::SetKey;
use super::limit::Rate;

/// Linux's bound on the statements of one element.
pub const MAX_STATEMENTS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Statement {
    /// Its state is the packets and the bytes.
    Counter,
    /// Its state is the time at which the bucket will be full.
    Limit(Rate),
    /// Its state is the bytes used.
    Quota { bytes: u64, is_over: bool },
    /// `ct count`. Its state is its [`stable_id`].
    Connections { most: u32, is_over: bool },
}

pub type Statements = ArrayVec<Statement, MAX_STATEMENTS>;

/// What a statement remembers, as all workers share it.
pub type State = [AtomicU64; 2];
/// A copy of the states of an element's statements.
pub type States = [[u64; 2]; MAX_STATEMENTS];

impl Statement {
    pub fn counts_connections(&self) -> bool {
        matches!(self, Self::Connections { .. })
    }

    /// Whether a packet can fail it.
    pub fn decides(&self) -> bool {
        *self != Self::Counter
    }
}

/// Whether two lists differ at most in their numbers.
pub fn are_same_kinds(some: &[Statement], others: &[Statement]) -> bool {
    some.iter().map(std::mem::discriminant).eq(others.iter().map(std::mem::discriminant))
}

/// Stands for a name, or for a key in the set of that name, in every run and release. It is never 0.
#[allow(deprecated, reason = "the hasher that replaces it may change with Rust")]
pub fn stable_id(name: &str, key: &[u128]) -> u64 {
    let mut hasher = std::hash::SipHasher::new();
    hasher.write(name.as_bytes());
    key.iter().for_each(|value| hasher.write(&value.to_le_bytes()));
    hasher.finish().max(1)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Add,
    Update,
    Delete,
}

/// A step that reads or changes what the workers share.
#[derive(Clone, Debug)]
pub enum Stateful {
    /// A `quota` or a `ct count`, by its number.
    Object(u32),
    /// A test of a set whose elements have statements, which therefore keeps its place in the rule.
    Lookup {
        key: SetKey,
        set: u32,
    },
    Change(SetStatement),
}

/// `add @`, `update @`, `delete @` or `meter`.
#[derive(Clone, Debug)]
pub struct SetStatement {
    pub operation: Operation,
    pub key: SetKey,
    pub set: u32,
    /// 0 for the set's own.
    pub timeout: Nanos,
    /// What a new element gets. If there are none, it gets the set's.
    pub statements: Statements,
    /// What a new element of a map gives.
    pub data: Box<[Expression]>,
}

/// How many `ct count` statements or elements one connection can count in.
pub const MAX_COUNTS: usize = 4;

/// What is kept of a connection for the rules that count it, or its packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Account {
    /// By direction. Bytes are counted from the IP header.
    pub packets: [u64; 2],
    pub bytes: [u64; 2],
    /// The [`stable_id`] of each `ct count` that counts it, and then zeros.
    pub counted_in: [u64; MAX_COUNTS],
}

/// The connection of the packet in hand.
#[derive(Clone, Copy, Default)]
pub struct Connection {
    pub account: Account,
    /// As in Linux, it is 0 at the connection's first packet.
    pub expires_in: Nanos,
    /// `ct count` then no longer takes it in.
    pub is_assured: bool,
}
