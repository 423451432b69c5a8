//! The words that name fields. A word that is added here need not be taken off the lists of those that we do not run.

use flowcache_packet::protocol;

use crate::rule::Type::{self, *};
use crate::rule::{CtKey, Field, ether_type};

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
        ("sequence", 48, Integer(16)),
    ]),
    ("icmpv6", Needs::Protocol(protocol::ICMPV6), &[
        ("type", 0, Icmpv6Kind), ("code", 8, Icmpv6Code), ("checksum", 16, Integer(16)), ("id", 32, Integer(16)),
        ("sequence", 48, Integer(16)),
    ]),
    ("dccp", Needs::Protocol(33), &[("sport", 0, Service), ("dport", 16, Service)]),
    ("esp", Needs::Protocol(50), &[
        ("spi", 0, Integer(32)), ("sequence", 32, Integer(32)),
    ]),
    ("ah", Needs::Protocol(51), &[
        ("nexthdr", 0, Protocol), ("hdrlength", 8, Integer(8)), ("spi", 32, Integer(32)), ("sequence", 64, Integer(32)),
    ]),
    ("udplite", Needs::Protocol(136), &[("sport", 0, Service), ("dport", 16, Service)]),
    ("th", Needs::AnyProtocol, &[("sport", 0, Service), ("dport", 16, Service)]),
];

/// Fields of these headers that nftables has and we do not.
pub const OTHER_FIELDS: &[&str] =
    &["option", "chunk", "mtu", "gateway", "max-delay", "parameter-problem", "csumcov", "taddr"];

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
pub const QUALIFIED_META_KEYS: &[&str] = &["l4proto", "nfproto", "protocol", "length"];

#[rustfmt::skip]
pub const STATEMENTS: [&str; 16] = [
    "accept", "drop", "continue", "return", "jump", "goto", "reject", "counter", "limit", "log", "notrack", "comment",
    "snat", "dnat", "masquerade", "redirect",
];

/// Words that start a statement or match of nftables that we do not run.
#[rustfmt::skip]
pub const OTHER_KEYWORDS: &[&str] = &[
    "add", "cgroup", "comp", "cpu", "day", "delete", "dst", "dup", "exthdr", "fib", "flow", "frag", "fwd",
    "gre", "geneve", "gretap", "hbh", "hour", "ibriport", "ibrname", "igmp", "iifgroup", "iiftype", "ipsec", "jhash",
    "last", "meter", "mh", "nftrace", "numgen", "obriport", "obrname", "oifgroup", "oiftype", "osf", "pkttype",
    "queue", "quota", "random", "rt", "rt0", "rt2", "rtclassid", "secpath", "set", "skgid", "skuid", "socket", "srh",
    "symhash", "synproxy", "time", "tproxy", "update", "vxlan", "xt",
];

/// What may follow `meta`, besides the keys that we run.
#[rustfmt::skip]
pub const OTHER_META_KEYS: &[&str] = &[
    "broute", "cgroup", "cpu", "day", "hour", "ibriport", "ibrname", "ibrpvid", "ibrvproto", "iifgroup", "iifkind",
    "iiftype", "ipsec", "nftrace", "obriport", "obrname", "oifgroup", "oifkind", "oiftype", "pkttype",
    "priority", "random", "rtclassid", "sdif", "sdifname", "secmark", "secpath", "skgid", "skuid", "time",
];

/// What may follow `ct`, besides the keys that we run.
#[rustfmt::skip]
pub const OTHER_CT_KEYS: &[&str] = &[
    "avgpkt", "bytes", "count", "event", "expectation", "expiration", "helper", "id", "packets", "secmark", "timeout",
    "zone",
];
