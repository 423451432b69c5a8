//! Where each header keeps its fields.

use flowcache_packet::protocol;

use super::Type::{self, *};
use crate::field::ether_type;

/// What a packet has to be for a header to be there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Needs {
    Ethernet,
    Tag,
    EtherType(u128),
    Protocol(u8),
    AnyProtocol,
}

/// A name, an offset in bits and a type.
pub type Fields = &'static [(&'static str, u16, Type)];

pub const HEADERS: &[(&str, Needs, Fields)] = &[
    ("ether", Needs::Ethernet, ETHER),
    ("vlan", Needs::Tag, VLAN),
    ("arp", Needs::EtherType(ether_type::ARP), ARP),
    ("ip", Needs::EtherType(ether_type::IP), IP),
    ("ip6", Needs::EtherType(ether_type::IP6), IP6),
    ("tcp", Needs::Protocol(protocol::TCP), TCP),
    ("udp", Needs::Protocol(protocol::UDP), UDP),
    ("sctp", Needs::Protocol(protocol::SCTP), SCTP),
    ("icmp", Needs::Protocol(protocol::ICMP), ICMP),
    ("icmpv6", Needs::Protocol(protocol::ICMPV6), ICMPV6),
    ("dccp", Needs::Protocol(33), PORTS),
    ("esp", Needs::Protocol(50), ESP),
    ("ah", Needs::Protocol(51), AH),
    ("udplite", Needs::Protocol(136), PORTS),
    ("th", Needs::AnyProtocol, PORTS),
];

/// Fields of these headers that nftables has and we do not.
pub const OTHER_FIELDS: &[&str] =
    &["option", "chunk", "mtu", "gateway", "max-delay", "parameter-problem", "csumcov", "taddr"];

#[rustfmt::skip]
const ETHER: Fields = &[
    ("daddr", 0, Mac), ("saddr", 48, Mac), ("type", 96, EtherProtocol),
];

#[rustfmt::skip]
const VLAN: Fields = &[
    ("pcp", 0, Integer(3)), ("dei", 3, Integer(1)), ("cfi", 3, Integer(1)), ("id", 4, Integer(12)),
    ("type", 16, EtherProtocol),
];

#[rustfmt::skip]
const ARP: Fields = &[
    ("htype", 0, Integer(16)), ("ptype", 16, EtherProtocol), ("hlen", 32, Integer(8)), ("plen", 40, Integer(8)),
    ("operation", 48, ArpOperation), ("saddr ether", 64, Mac), ("saddr ip", 112, Ipv4), ("daddr ether", 144, Mac),
    ("daddr ip", 192, Ipv4),
];

#[rustfmt::skip]
const IP: Fields = &[
    ("version", 0, Integer(4)), ("hdrlength", 4, Integer(4)), ("dscp", 8, Dscp), ("ecn", 14, Ecn),
    ("length", 16, Integer(16)), ("id", 32, Integer(16)), ("frag-off", 48, Integer(16)), ("ttl", 64, Integer(8)),
    ("protocol", 72, Protocol), ("checksum", 80, Integer(16)), ("saddr", 96, Ipv4), ("daddr", 128, Ipv4),
];

#[rustfmt::skip]
const IP6: Fields = &[
    ("version", 0, Integer(4)), ("dscp", 4, Dscp), ("ecn", 10, Ecn), ("flowlabel", 12, Integer(20)),
    ("length", 32, Integer(16)), ("nexthdr", 48, Protocol), ("hoplimit", 56, Integer(8)), ("saddr", 64, Ipv6),
    ("daddr", 192, Ipv6),
];

#[rustfmt::skip]
const TCP: Fields = &[
    ("sport", 0, Service), ("dport", 16, Service), ("sequence", 32, Integer(32)), ("ackseq", 64, Integer(32)),
    ("doff", 96, Integer(4)), ("reserved", 100, Integer(4)), ("flags", 104, TcpFlags), ("window", 112, Integer(16)),
    ("checksum", 128, Integer(16)), ("urgptr", 144, Integer(16)),
];

#[rustfmt::skip]
const UDP: Fields = &[
    ("sport", 0, Service), ("dport", 16, Service), ("length", 32, Integer(16)), ("checksum", 48, Integer(16)),
];

#[rustfmt::skip]
const SCTP: Fields = &[
    ("sport", 0, Service), ("dport", 16, Service), ("vtag", 32, Integer(32)), ("checksum", 64, Integer(32)),
];

#[rustfmt::skip]
const PORTS: Fields = &[
    ("sport", 0, Service), ("dport", 16, Service),
];

#[rustfmt::skip]
const ICMP: Fields = &[
    ("type", 0, IcmpKind), ("code", 8, IcmpCode), ("checksum", 16, Integer(16)), ("id", 32, Integer(16)),
    ("sequence", 48, Integer(16)),
];

#[rustfmt::skip]
const ICMPV6: Fields = &[
    ("type", 0, Icmpv6Kind), ("code", 8, Icmpv6Code), ("checksum", 16, Integer(16)), ("id", 32, Integer(16)),
    ("sequence", 48, Integer(16)),
];

#[rustfmt::skip]
const ESP: Fields = &[
    ("spi", 0, Integer(32)), ("sequence", 32, Integer(32)),
];

#[rustfmt::skip]
const AH: Fields = &[
    ("nexthdr", 0, Protocol), ("hdrlength", 8, Integer(8)), ("spi", 32, Integer(32)), ("sequence", 64, Integer(32)),
];
