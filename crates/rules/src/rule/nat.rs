//! What NAT statements ask for. The engine chooses among the addresses and ports.

use super::expression::Expression;
use super::field::SetKey;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NatKind {
    Snat,
    Dnat,
    Masquerade,
    Redirect,
}

/// A NAT statement, with its maps looked up for one packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nat {
    pub kind: NatKind,
    /// The lowest and the highest. IPv4 lies in the low bits.
    pub addresses: Option<[u128; 2]>,
    pub ports: Option<[u16; 2]>,
    /// `random` or `fully-random`.
    pub is_random: bool,
    pub is_persistent: bool,
    /// The addresses are a prefix, and the packet's address keeps its other bits.
    pub is_prefix: bool,
}

/// A NAT statement as it is written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Translation {
    /// Without addresses and ports.
    pub nat: Nat,
    pub addresses: Option<Pool>,
    pub ports: Option<Pool>,
}

/// A range of addresses or ports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pool {
    Range(u128, u128),
    Single(Expression),
    /// A map of addresses may give ports as well.
    Map {
        key: SetKey,
        set: u32,
    },
}
