//! The words that name fields. A word that is added here need not be taken off the lists of those that we do not run.

use flowcache_packet::protocol;

use crate::rule::Type::{self, *};
use crate::rule::{CtKey, Field, Meta, ether_type};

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

#[rustfmt::skip]
pub const HEADERS: &[(&str, Needs, Fields)] = &[
    ("ether", Needs::Ethernet, &[
        ("daddr", 0, Mac), ("saddr", 48, Mac), ("type", 96, EtherProtocol),
    ]),
    ("vlan", Needs::Tag, &[
        ("pcp", 0, Integer(3)), ("dei", 3, Integer(1)), ("cfi", 3, Integer(1)), ("id", 4, Integer(12)),
        ("type", 16, EtherProtocol),
    ]),
    ("arp", Needs::EtherType(ether_type::ARP), &[
        ("htype", 0, Integer(16)), ("ptype", 16, EtherProtocol), ("hlen", 32, Integer(8)), ("plen", 40, Integer(8)),
        ("operation", 48, ArpOperation), ("saddr ether", 64, Mac), ("saddr ip", 112, Ipv4), ("daddr ether", 144, Mac),
        ("daddr ip", 192, Ipv4),
    ]),
    ("ip", Needs::EtherType(ether_type::IP), &[
        ("version", 0, Integer(4)), ("hdrlength", 4, Integer(4)), ("dscp", 8, Dscp), ("ecn", 14, Ecn),
        ("length", 16, Integer(16)), ("id", 32, Integer(16)), ("frag-off", 48, Integer(16)), ("ttl", 64, Integer(8)),
        ("protocol", 72, Protocol), ("checksum", 80, Integer(16)), ("saddr", 96, Ipv4), ("daddr", 128, Ipv4),
    ]),
    ("ip6", Needs::EtherType(ether_type::IP6), &[
        ("version", 0, Integer(4)), ("dscp", 4, Dscp), ("ecn", 10, Ecn), ("flowlabel", 12, Integer(20)),
        ("length", 32, Integer(16)), ("nexthdr", 48, Protocol), ("hoplimit", 56, Integer(8)), ("saddr", 64, Ipv6),
        ("daddr", 192, Ipv6),
    ]),
    ("tcp", Needs::Protocol(protocol::TCP), &[
        ("sport", 0, Service), ("dport", 16, Service), ("sequence", 32, Integer(32)), ("ackseq", 64, Integer(32)),
        ("doff", 96, Integer(4)), ("reserved", 100, Integer(4)), ("flags", 104, TcpFlags), ("window", 112, Integer(16)),
        ("checksum", 128, Integer(16)), ("urgptr", 144, Integer(16)),
    ]),
    ("udp", Needs::Protocol(protocol::UDP), &[
        ("sport", 0, Service), ("dport", 16, Service), ("length", 32, Integer(16)), ("checksum", 48, Integer(16)),
    ]),
    ("sctp", Needs::Protocol(protocol::SCTP), &[
        ("sport", 0, Service), ("dport", 16, Service), ("vtag", 32, Integer(32)), ("checksum", 64, Integer(32)),
    ]),
    ("icmp", Needs::Protocol(protocol::ICMP), &[
        ("type", 0, IcmpKind), ("code", 8, IcmpCode), ("checksum", 16, Integer(16)), ("id", 32, Integer(16)),
        ("sequence", 48, Integer(16)), ("gateway", 32, Integer(32)), ("mtu", 48, Integer(16)),
    ]),
    ("icmpv6", Needs::Protocol(protocol::ICMPV6), &[
        ("type", 0, Icmpv6Kind), ("code", 8, Icmpv6Code), ("checksum", 16, Integer(16)), ("id", 32, Integer(16)),
        ("sequence", 48, Integer(16)), ("mtu", 32, Integer(32)), ("parameter-problem", 32, Integer(32)),
        ("param-problem", 32, Integer(32)), ("max-delay", 32, Integer(16)), ("taddr", 64, Ipv6), ("daddr", 192, Ipv6),
    ]),
    ("igmp", Needs::Protocol(protocol::IGMP), &[
        ("type", 0, IgmpKind), ("mrt", 8, Integer(8)), ("checksum", 16, Integer(16)), ("group", 32, Integer(32)),
    ]),
    ("dccp", Needs::Protocol(33), &[("sport", 0, Service), ("dport", 16, Service), ("type", 67, DccpKind)]),
    ("comp", Needs::Protocol(108), &[("nexthdr", 0, Protocol), ("flags", 8, Integer(8)), ("cpi", 16, Integer(16))]),
    ("esp", Needs::Protocol(50), &[
        ("spi", 0, Integer(32)), ("sequence", 32, Integer(32)),
    ]),
    ("ah", Needs::Protocol(51), &[
        ("nexthdr", 0, Protocol), ("hdrlength", 8, Integer(8)), ("reserved", 16, Integer(16)), ("spi", 32, Integer(32)),
        ("sequence", 64, Integer(32)),
    ]),
    ("udplite", Needs::Protocol(136), &[
        ("sport", 0, Service), ("dport", 16, Service), ("csumcov", 32, Integer(16)), ("checksum", 48, Integer(16)),
    ]),
    ("th", Needs::AnyProtocol, &[("sport", 0, Service), ("dport", 16, Service)]),
];

/// The fields that only some types of message have, by header and name.
pub const ICMP_TYPES: &[(&str, &str, &[u128])] = &[
    ("icmp", "id", &[0, 8]),
    ("icmp", "sequence", &[0, 8]),
    ("icmp", "mtu", &[3]),
    ("icmp", "gateway", &[5]),
    ("icmpv6", "id", &[128, 129]),
    ("icmpv6", "sequence", &[128, 129]),
    ("icmpv6", "mtu", &[2]),
    ("icmpv6", "parameter-problem", &[4]),
    ("icmpv6", "param-problem", &[4]),
    ("icmpv6", "max-delay", &[130]),
    ("icmpv6", "taddr", &[130, 131, 132, 135, 136, 137]),
    ("icmpv6", "daddr", &[137]),
];

/// IPv6's, each with its number. Every one also has the fields of [`EXTENSION_START`].
#[rustfmt::skip]
pub const EXTENSIONS: &[(&str, u8, Fields)] = &[
    ("hbh", protocol::HOP_BY_HOP, &[]),
    ("dst", protocol::DESTINATION_OPTIONS, &[]),
    ("rt", protocol::ROUTING, &[("type", 16, Integer(8)), ("seg-left", 24, Integer(8))]),
    ("rt0", protocol::ROUTING, &[("reserved", 32, Integer(32)), ("addr", 64, Ipv6)]),
    ("srh", protocol::ROUTING, &[
        ("last-entry", 32, Integer(8)), ("flags", 40, Integer(8)), ("tag", 48, Integer(16)), ("sid", 64, Ipv6),
    ]),
    ("frag", protocol::FRAGMENT, &[
        ("reserved", 8, Integer(8)), ("frag-off", 16, Integer(13)), ("reserved2", 29, Integer(2)),
        ("more-fragments", 31, Integer(1)), ("id", 32, Integer(32)),
    ]),
    ("mh", 135, &[("type", 16, MobilityKind), ("reserved", 24, Integer(8)), ("checksum", 32, Integer(16))]),
];
pub const EXTENSION_START: Fields = &[("nexthdr", 0, Protocol), ("hdrlength", 8, Integer(8))];

/// Every option of over one byte also has the fields of [`TCP_OPTION_START`].
#[rustfmt::skip]
pub const TCP_OPTIONS: &[(&str, u8, Fields)] = &[
    ("eol", 0, &[]),
    ("nop", 1, &[]),
    ("noop", 1, &[]),
    ("maxseg", 2, &[("size", 16, Integer(16))]),
    ("mss", 2, &[("size", 16, Integer(16))]),
    ("window", 3, &[("count", 16, Integer(8))]),
    ("sack-perm", 4, &[]),
    ("sack-permitted", 4, &[]),
    ("sack", 5, &[("left", 16, Integer(32)), ("right", 48, Integer(32))]),
    ("sack0", 5, &[("left", 16, Integer(32)), ("right", 48, Integer(32))]),
    ("sack1", 5, &[("left", 80, Integer(32)), ("right", 112, Integer(32))]),
    ("sack2", 5, &[("left", 144, Integer(32)), ("right", 176, Integer(32))]),
    ("sack3", 5, &[("left", 208, Integer(32)), ("right", 240, Integer(32))]),
    ("timestamp", 8, &[("tsval", 16, Integer(32)), ("tsecr", 48, Integer(32))]),
    ("md5sig", 19, &[]),
    ("mptcp", 30, &[("subtype", 16, Integer(4))]),
    ("fastopen", 34, &[]),
];
pub const TCP_OPTION_START: Fields = &[("length", 8, Integer(8))];

#[rustfmt::skip]
pub const IP_OPTIONS: &[(&str, u8, Fields)] = &[
    ("rr", 7, &[("ptr", 16, Integer(8)), ("addr", 24, Ipv4)]),
    ("lsrr", 131, &[("ptr", 16, Integer(8)), ("addr", 24, Ipv4)]),
    ("ssrr", 137, &[("ptr", 16, Integer(8)), ("addr", 24, Ipv4)]),
    ("ra", 148, &[("value", 16, Integer(16))]),
];
pub const IP_OPTION_START: Fields = &[("type", 0, Integer(8)), ("length", 8, Integer(8))];

/// Fields of these headers that nftables has and we do not.
pub const OTHER_FIELDS: &[&str] = &["option", "chunk"];

pub const META_KEYS: &[(&str, Field, Type)] = &[
    ("iif", Field::Interface { is_out: false }, InterfaceIndex),
    ("oif", Field::Interface { is_out: true }, InterfaceIndex),
    ("iifname", Field::Interface { is_out: false }, InterfaceName),
    ("oifname", Field::Interface { is_out: true }, InterfaceName),
    ("l4proto", Field::Protocol, Protocol),
    ("nfproto", Field::Family, Family),
    ("protocol", Field::BridgedType, EtherProtocol),
    ("length", Field::Length, Integer(32)),
    ("mark", Field::Mark, Mark),
    ("pkttype", Field::Meta(Meta::PacketKind { is_bridged: false }), PacketKind),
    ("iifgroup", Field::Meta(Meta::InterfaceGroup { is_out: false }), InterfaceGroup),
    ("oifgroup", Field::Meta(Meta::InterfaceGroup { is_out: true }), InterfaceGroup),
    ("iiftype", Field::Meta(Meta::InterfaceKind { is_out: false }), InterfaceKind),
    ("oiftype", Field::Meta(Meta::InterfaceKind { is_out: true }), InterfaceKind),
    ("priority", Field::Meta(Meta::Priority), ClassId),
    ("time", Field::Meta(Meta::Time), Date),
    ("day", Field::Meta(Meta::Day), Day),
    ("hour", Field::Meta(Meta::Hour), Hour),
    ("random", Field::Meta(Meta::Random), Integer(32)),
];

pub const CT_KEYS: &[(&str, Field, Type)] = &[
    ("state", Field::State, State),
    ("direction", Field::Direction, Direction),
    ("label", Field::Label, Label),
    ("mark", Field::Ct(CtKey::Mark), Mark),
    ("status", Field::Ct(CtKey::Status), Status),
    ("l3proto", Field::Ct(CtKey::Family), Family),
    ("protocol", Field::Ct(CtKey::Protocol), Protocol),
];

/// The keys that need `meta` before them. The others may stand alone.
pub const QUALIFIED_META_KEYS: &[&str] = &["l4proto", "nfproto", "protocol", "length", "priority", "random"];

#[rustfmt::skip]
pub const STATEMENTS: [&str; 16] = [
    "accept", "drop", "continue", "return", "jump", "goto", "reject", "counter", "limit", "log", "notrack", "comment",
    "snat", "dnat", "masquerade", "redirect",
];

/// The other words that start a match or a statement. One that the grammar does not take is left to Linux.
#[rustfmt::skip]
pub const OTHER_KEYWORDS: &[&str] = &[
    "add", "cgroup", "cpu", "delete", "dst", "exthdr", "fib", "flow", "frag", "gre", "geneve", "gretap", "hbh",
    "ibriport", "ipsec", "jhash", "meter", "mh", "nftrace", "numgen", "obriport", "osf", "quota", "rt", "rt0",
    "rt2", "set", "skgid", "skuid", "socket", "srh", "symhash", "update", "vxlan", "xt",
];

/// What may follow `meta`, besides the keys that we run.
pub const OTHER_META_KEYS: &[&str] = &["broute", "ibrhwaddr", "ibriport", "nftrace", "obriport", "secmark"];

/// What may follow `ct`, besides the keys that we run.
pub const OTHER_CT_KEYS: &[&str] = &["count", "event", "expectation", "helper", "id", "secmark", "timeout"];
