//! The values that rules test, and which packets agree on each.

pub use flowcache_packet::Layer;
use flowcache_packet::protocol::{SCTP, TCP, UDP};

use super::packet_info::ct_status;
use super::section::Section;

/// The families as `meta nfproto` numbers them.
pub const IPV4: u128 = 2;
pub const IPV6: u128 = 10;

/// Stands for the interface that a hook does not have, such as prerouting's output interface.
pub const NO_INTERFACE: u16 = 256;
/// `lo`, which carries what a host sends to itself.
pub const LOOPBACK: u16 = NO_INTERFACE + 1;

/// By protocol. A table, because a branch between TCP and UDP would often be mispredicted.
pub const HAS_PORTS: [bool; 256] = {
    let mut table = [false; 256];
    (table[TCP as usize], table[UDP as usize], table[SCTP as usize]) = (true, true, true);
    table
};

pub mod ether_type {
    pub const IP: u128 = 0x0800;
    pub const ARP: u128 = 0x0806;
    pub const IP6: u128 = 0x86dd;
    pub const VLAN: u128 = 0x8100;
    pub const SERVICE_VLAN: u128 = 0x88a8;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Family,
    /// The transport protocol.
    Protocol,
    Address {
        is_ipv6: bool,
        is_destination: bool,
    },
    Port {
        is_destination: bool,
    },
    /// A port, [`LOOPBACK`] or [`NO_INTERFACE`].
    Interface {
        is_out: bool,
    },
    State,
    Direction,
    Label,
    Mark,
    Ct(CtKey),
    Fib(Fib),
    /// If it `is_steady`, its test comes out the same for every plain acknowledgement.
    TcpFlags {
        is_steady: bool,
    },
    /// The largest TCP segment that fits the route, or without one this MTU.
    RouteMss {
        assumed_mtu: u16,
    },
    /// One of the ruleset's expressions.
    Computed(u32),
    Meta(Meta),
    /// The EtherType of the IP version.
    RoutedType,
    /// The EtherType after the one tag that a Linux bridge takes off.
    BridgedType,
    Length,
    /// Bits of a header, which span at most 16 bytes.
    Header {
        layer: Layer,
        offset: u16,
        bits: u8,
    },
    /// The same for a part of the packet that has to be looked for. With no `bits`, it says whether that is there.
    Section {
        section: Section,
        offset: u16,
        bits: u8,
    },
}

impl Field {
    /// Its header, offset and bits, if it is a plain part of one.
    pub fn place(self) -> Option<(Layer, u16, u8)> {
        Some(match self {
            Self::Address { is_ipv6: false, is_destination } => {
                (Layer::Network, 96 + 32 * u16::from(is_destination), 32)
            }
            Self::Address { is_ipv6: true, is_destination } => {
                (Layer::Network, 64 + 128 * u16::from(is_destination), 128)
            }
            Self::Port { is_destination } => (Layer::Transport, 16 * u16::from(is_destination), 16),
            Self::TcpFlags { .. } => (Layer::Transport, 104, 8),
            Self::Header { layer, offset, bits } => (layer, offset, bits),
            _ => return None,
        })
    }
}

/// What is known of a packet's circumstances.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Meta {
    /// Whom its frame is addressed to.
    PacketKind {
        is_bridged: bool,
    },
    InterfaceGroup {
        is_out: bool,
    },
    InterfaceKind {
        is_out: bool,
    },
    Priority,
    /// In UTC: nanoseconds since the epoch, the day of the week, and seconds since midnight.
    Time,
    Day,
    Hour,
    Random,
    /// The same for both directions of a flow.
    SymmetricHash,
    /// What is the same for every packet that we forward, or missing from each.
    Constant(Option<u8>),
}

/// What is read of a packet's connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CtKey {
    Mark,
    Status,
    Family,
    Protocol,
    Address { is_reply: bool, is_ipv6: bool, is_destination: bool },
    Port { is_reply: bool, is_destination: bool },
}

/// A question to the routing tables about one of the packet's addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fib {
    pub is_destination: bool,
    pub has_mark: bool,
    /// Whether it asks about the way out or the way in, if about either.
    pub by_out: Option<bool>,
    pub result: FibResult,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FibResult {
    Type,
    Interface,
    Exists,
}

/// Which packets agree on a field, and so may share a verdict that has read it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum CacheScope {
    /// All those of one IP version with one state, direction and pair of ports.
    Wildcard,
    /// Those among them that belong to one flow.
    Flow,
    /// Those among a flow's that are plain acknowledgements, as all TCP on the fast path is.
    Acknowledgements,
    Packet,
}

impl Selector {
    /// VLANs are not of the flow: its key may leave them out, and does not tell 802.1Q from 802.1ad.
    #[inline]
    pub fn scope(&self) -> CacheScope {
        match self.field {
            Field::Family | Field::RoutedType | Field::State | Field::Direction | Field::Interface { .. } => {
                CacheScope::Wildcard
            }
            // A mark follows from what the walk has read before.
            Field::Mark => CacheScope::Wildcard,
            Field::Ct(CtKey::Status) if self.mask & u128::from(ct_status::CHANGING) != 0 => CacheScope::Packet,
            Field::Protocol | Field::Address { .. } | Field::Port { .. } | Field::Label => CacheScope::Flow,
            Field::Ct(_) | Field::Fib(_) | Field::RouteMss { .. } => CacheScope::Flow,
            // Its parts narrow that as they are read.
            Field::Computed(_) => CacheScope::Flow,
            Field::Meta(Meta::InterfaceGroup { .. } | Meta::InterfaceKind { .. } | Meta::Constant(_)) => {
                CacheScope::Wildcard
            }
            Field::Meta(Meta::SymmetricHash) => CacheScope::Flow,
            Field::Meta(_) | Field::Section { .. } => CacheScope::Packet,
            Field::TcpFlags { is_steady: true } => CacheScope::Acknowledgements,
            Field::TcpFlags { .. } | Field::BridgedType | Field::Length | Field::Header { .. } => CacheScope::Packet,
        }
    }
}

/// A field under a mask.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Selector {
    pub field: Field,
    pub mask: u128,
}

/// The fields of a set's key. There are several in a concatenation.
pub type SetKey = Box<[Selector]>;

impl From<Field> for Selector {
    fn from(field: Field) -> Self {
        Self { field, mask: u128::MAX }
    }
}

/// The largest number of `bits` bits, from 1 to 128.
pub fn all_ones(bits: u8) -> u128 {
    u128::MAX >> (128 - bits)
}
