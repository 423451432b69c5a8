//! The values that rules test, and how each is read from a packet.

use flowcache_packet::protocol::{SCTP, TCP, UDP};
use flowcache_packet::{CtInfo, CtState, Fault, Frame, Link, Packet, Part};

/// The families as `meta nfproto` numbers them.
pub const IPV4: u128 = 2;
pub const IPV6: u128 = 10;

/// Stands for the interface that a hook does not have, such as prerouting's output interface.
pub const NO_INTERFACE: u16 = 256;
/// `lo`, which carries what a host sends to itself.
pub const LOOPBACK: u16 = NO_INTERFACE + 1;
const NO_LABEL: u128 = 1 << 16;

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
pub enum Layer {
    Link,
    Network,
    Transport,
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
}

/// Which packets agree on a field, and so may share a verdict that has read it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CacheScope {
    /// All those of one IP version with one state, direction and pair of ports.
    Wildcard,
    /// Those among them that belong to one flow.
    Flow,
    Packet,
}

impl Field {
    /// VLANs are not of the flow: its key may leave them out, and does not tell 802.1Q from 802.1ad.
    pub fn scope(self) -> CacheScope {
        match self {
            Self::Family | Self::RoutedType | Self::State | Self::Direction | Self::Interface { .. } => {
                CacheScope::Wildcard
            }
            Self::Protocol | Self::Address { .. } | Self::Port { .. } | Self::Label => CacheScope::Flow,
            Self::BridgedType | Self::Length | Self::Header { .. } => CacheScope::Packet,
        }
    }
}

/// A field under a mask.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Selector {
    pub field: Field,
    pub mask: u128,
}

impl From<Field> for Selector {
    fn from(field: Field) -> Self {
        Self { field, mask: u128::MAX }
    }
}

/// A packet, with what connection tracking knows of it.
#[derive(Clone, Copy, Debug)]
pub struct PacketInfo<'a> {
    pub frame: &'a Frame<'a>,
    pub packet: &'a Packet,
    pub ct: CtInfo,
    pub out_port: u8,
    /// An index into [`crate::Context::labels`].
    pub label: Option<u16>,
}

/// A packet as the chain in hand sees it.
#[repr(C)]
pub struct FieldReader<'a> {
    pub info: &'a PacketInfo<'a>,
    /// In, then out.
    pub interfaces: [u16; 2],
    /// Set once anything is read or done that the flow's next packet need not repeat.
    pub is_per_packet: bool,
    /// At an odd offset, or the compiler widens its loads and they stall behind its narrow store.
    pub state: CtState,
}

impl<'a> FieldReader<'a> {
    /// `None` if the packet has no such field, which ends a rule even if its test is negated.
    #[inline]
    pub fn read(&mut self, selector: &Selector) -> Option<u128> {
        let (packet, key) = (self.info.packet, &self.info.packet.key);
        let is_ip = packet.part != Part::None;
        let is_tracked = !matches!(self.state, CtState::Invalid | CtState::Untracked);
        let value = match selector.field {
            Field::Family => is_ip.then_some(if key.is_ipv6() { IPV6 } else { IPV4 }),
            Field::Protocol => self.has_protocol().then_some(key.protocol().into()),
            Field::Address { is_ipv6, is_destination } => {
                (is_ip && key.is_ipv6() == is_ipv6).then(|| key.address_bits(packet.flipped != is_destination))
            }
            Field::Port { is_destination } if self.has_plain_ports() => {
                Some(key.port(packet.flipped != is_destination).into())
            }
            Field::Port { is_destination } => self.header(Layer::Transport, 16 * u16::from(is_destination), 16),
            Field::Interface { is_out } => Some(self.interfaces[usize::from(is_out)].into()),
            Field::State => Some(self.state as u128),
            Field::Direction => is_tracked.then_some(self.info.ct.direction.is_reply().into()),
            Field::Label => is_tracked.then_some(self.info.label.map_or(NO_LABEL, u128::from)),
            Field::RoutedType => self.routed_type(),
            Field::BridgedType => self.bridged_type(),
            Field::Length => Some(self.length().into()),
            Field::Header { layer, offset, bits } => self.header(layer, offset, bits),
        };
        self.is_per_packet |= selector.field.scope() == CacheScope::Packet;
        Some(value? & selector.mask)
    }

    /// The length that Linux sees, which leaves out the link header.
    pub fn length(&self) -> u32 {
        match self.info.packet.part {
            Part::None => self.info.frame.wire_len.saturating_sub(self.link_len() as u32),
            _ => self.info.packet.end - self.info.packet.network,
        }
    }

    #[inline]
    fn has_protocol(&self) -> bool {
        let packet = self.info.packet;
        packet.part != Part::None && !matches!(packet.fault, Some(Fault::ExtensionHeader | Fault::TooDeep))
    }

    /// Whether the key's ports are the first four bytes of the transport header.
    #[inline]
    pub fn has_plain_ports(&self) -> bool {
        let packet = self.info.packet;
        packet.part == Part::Whole && packet.fault.is_none() && HAS_PORTS[usize::from(packet.key.protocol())]
    }

    /// Inside a tunnel, the inner frame.
    fn link(&self) -> (Link, &'a [u8]) {
        self.info.packet.link_bytes(self.info.frame)
    }

    fn link_len(&self) -> usize {
        match self.link().1.get(12..14) {
            Some([0x81, 0x00] | [0x88, 0xa8]) => 18,
            _ => 14,
        }
    }

    fn routed_type(&self) -> Option<u128> {
        let packet = self.info.packet;
        (packet.part != Part::None).then_some(if packet.key.is_ipv6() { ether_type::IP6 } else { ether_type::IP })
    }

    fn bridged_type(&mut self) -> Option<u128> {
        let in_header = self.header(Layer::Link, 8 * (self.link_len() as u16 - 2), 16);
        if self.link().0 == Link::Ethernet { in_header } else { self.routed_type() }
    }

    fn header(&mut self, layer: Layer, offset: u16, bits: u8) -> Option<u128> {
        self.is_per_packet = true;
        let (frame, packet) = (self.info.frame, self.info.packet);
        let is_ethernet = || self.link().0 == Link::Ethernet;
        let header = match (layer, packet.part) {
            (Layer::Link, _) if is_ethernet() => self.link().1,
            (Layer::Network, Part::None) if is_ethernet() => frame.bytes.get(self.link_len()..)?,
            (Layer::Link, _) | (_, Part::None) | (Layer::Transport, Part::LaterFragment) => return None,
            (Layer::Network, _) => {
                frame.bytes.get(packet.network as usize..frame.bytes.len().min(packet.end as usize))?
            }
            (Layer::Transport, _) => self.has_protocol().then(|| packet.transport_bytes(frame.bytes))?,
        };
        let end = usize::from(offset) + usize::from(bits);
        let bytes = header.get(usize::from(offset / 8)..end.div_ceil(8))?;
        let number = bytes.iter().fold(0, |number, &byte| number << 8 | u128::from(byte));
        Some(number >> (end.next_multiple_of(8) - end) & all_ones(bits))
    }
}

/// The largest number of `bits` bits, from 1 to 128.
pub fn all_ones(bits: u8) -> u128 {
    u128::MAX >> (128 - bits)
}
