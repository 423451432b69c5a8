//! All that the rules are told of a packet.

use flowcache_packet::protocol::{ICMP, ICMPV6};
use flowcache_packet::{CtInfo, Frame, Key, Packet};

/// The bits of `ct status`.
pub mod ct_status {
    pub const SEEN_REPLY: u16 = 2;
    pub const ASSURED: u16 = 4;
    /// Every packet but the connection's first has it.
    pub const CONFIRMED: u16 = 8;
    pub const SNAT: u16 = 16;
    pub const DNAT: u16 = 32;
    /// Those that can change while a connection's state does not.
    pub(crate) const CHANGING: u16 = SEEN_REPLY | ASSURED | CONFIRMED;
}

/// A packet, with what connection tracking and routing know of it. For an ICMP error, the connection is the one that it
/// quotes.
#[derive(Clone, Copy)]
pub struct PacketInfo<'a> {
    pub frame: &'a Frame<'a>,
    /// Addresses and ports are read from its key, which a gateway translates between stages.
    pub packet: &'a Packet,
    pub ct: CtInfo,
    pub out_port: u8,
    /// An index into [`crate::Context::labels`].
    pub label: Option<u16>,
    pub ct_mark: u32,
    pub ct_status: u16,
    /// The original and the reply tuple, unless they follow from the packet's key.
    pub tuples: Option<&'a [Tuple; 2]>,
    /// The lower MTU of the packet's route and the route back to its source. 0 where there are no routes.
    pub mtu: u16,
}

impl<'a> PacketInfo<'a> {
    #[inline(always)]
    pub fn new(frame: &'a Frame<'a>, packet: &'a Packet, ct: CtInfo, out_port: u8) -> Self {
        Self { frame, packet, ct, out_port, label: None, ct_mark: 0, ct_status: 0, tuples: None, mtu: 0 }
    }
}

/// One direction of a connection, as its packets arrive. Each pair is the source's and the destination's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tuple {
    /// IPv4 lies in the low bits.
    pub addresses: [u128; 2],
    pub ports: [u16; 2],
    pub protocol: u8,
}

impl Tuple {
    /// That of the packets which the key's first or second endpoint sends.
    pub fn of(key: &Key, from_second: bool) -> Self {
        let (ends, protocol) = ([from_second, !from_second], key.protocol());
        let mut ports = ends.map(|end| key.port(end));
        if matches!(protocol, ICMP | ICMPV6) && from_second {
            // An answer has its query's identifier, and the next type, but for IPv4's echo.
            ports = [ports[1], if ports[0] >> 8 == 8 { ports[0] & 0xff } else { ports[0].wrapping_add(0x100) }];
        }
        Self { addresses: ends.map(|end| key.address_bits(end)), ports, protocol }
    }
}
