//! The packets that hosts exchange with their router before anything else can work.

use std::net::{Ipv4Addr, Ipv6Addr};

use flowcache_packet::CtState;
use flowcache_packet::protocol::{ICMPV6, UDP};

use self::Sender::{Host, Router};

/// What rules may know of one network.
#[derive(Clone, Copy)]
pub struct Network {
    pub vlan: Option<u16>,
    pub router_mac: [u8; 6],
    pub router: Ipv4Addr,
}

impl Network {
    /// Few rules name these addresses.
    pub const UNNAMED: Self =
        Self { vlan: None, router_mac: [2, 0, 0, 0, 0xfc, 1], router: Ipv4Addr::new(198, 18, 0, 1) };
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sender {
    Host,
    Router,
}

#[derive(Clone, Copy)]
pub enum Message {
    Arp {
        is_reply: bool,
    },
    Dhcp {
        is_broadcast: bool,
    },
    Dhcpv6,
    /// Its type and its receiver's group, if it is not for the other end alone.
    Discovery(u8, Option<Ipv6Addr>),
    /// A solicitation from a host that has no address yet.
    DuplicateCheck,
    /// Its type and its group.
    Listener(u8, Ipv6Addr),
}

/// A rule, and the messages that it accepts. In a bridge table, `icmpv6` sees under a VLAN tag only after `ip6`.
pub type Line = (&'static str, &'static [(Sender, Message)]);

pub struct Protocol {
    pub name: &'static str,
    pub lines: &'static [Line],
}

const HOST_MAC: [u8; 6] = [2, 0, 0, 0, 0xfc, 2];
const HOST: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0xff, 0xfe00, 0xfc02);
const ROUTER: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0xff, 0xfe00, 0xfc01);
const fn group(high: u16, low: u16) -> Ipv6Addr {
    Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, high, low)
}
const fn solicited(address: Ipv6Addr) -> Ipv6Addr {
    Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00 | address.segments()[6], address.segments()[7])
}

#[rustfmt::skip]
pub const ESSENTIAL: [Protocol; 5] = [
    Protocol { name: "ARP", lines: &[("meta protocol arp accept", &[
        (Host, Message::Arp { is_reply: false }), (Router, Message::Arp { is_reply: true }),
        (Router, Message::Arp { is_reply: false }), (Host, Message::Arp { is_reply: true }),
    ])] },
    Protocol { name: "DHCP", lines: &[
        ("udp sport 68 udp dport 67 accept", &[(Host, Message::Dhcp { is_broadcast: true })]),
        ("udp sport 67 udp dport 68 accept", &[
            (Router, Message::Dhcp { is_broadcast: true }), (Router, Message::Dhcp { is_broadcast: false }),
        ]),
    ] },
    Protocol { name: "DHCPv6", lines: &[
        ("ip6 saddr fe80::/10 udp sport 546 udp dport 547 accept", &[(Host, Message::Dhcpv6)]),
        ("ip6 saddr fe80::/10 udp sport 547 udp dport 546 accept", &[(Router, Message::Dhcpv6)]),
    ] },
    Protocol { name: "IPv6 neighbour discovery", lines: &[
        ("ip6 hoplimit 255 icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept", &[
            (Host, Message::Discovery(135, Some(solicited(ROUTER)))), (Router, Message::Discovery(136, None)),
            (Router, Message::Discovery(135, Some(solicited(HOST)))), (Host, Message::Discovery(136, None)),
            (Host, Message::Discovery(135, None)), (Router, Message::Discovery(135, None)),
            (Host, Message::DuplicateCheck),
        ]),
    ] },
    Protocol { name: "IPv6 router discovery", lines: &[
        ("ip6 hoplimit 255 icmpv6 type nd-router-solicit accept", &[(Host, Message::Discovery(133, Some(group(0, 2))))]),
        ("ip6 hoplimit 255 icmpv6 type nd-router-advert accept", &[
            (Router, Message::Discovery(134, Some(group(0, 1)))), (Router, Message::Discovery(134, None)),
        ]),
    ] },
];

/// Neighbour discovery needs it only where a switch snoops on multicast.
#[rustfmt::skip]
pub const MLD: Protocol = Protocol { name: "MLD", lines: &[
    ("ip6 hoplimit 1 icmpv6 type { mld-listener-query, mld-listener-report, mld2-listener-report } accept", &[
        (Router, Message::Listener(130, group(0, 1))),
        (Host, Message::Listener(131, solicited(HOST))), (Host, Message::Listener(143, group(0, 0x16))),
    ]),
] };

impl Message {
    /// An answer to a broadcast or multicast is not part of its connection, so none is established.
    pub fn state(self) -> CtState {
        if matches!(self, Self::Dhcp { .. } | Self::Dhcpv6) { CtState::New } else { CtState::Untracked }
    }

    /// Its checksums are left at zero, as rules do not verify them.
    pub fn frame(self, sender: Sender, network: Network) -> Vec<u8> {
        let Network { vlan, router_mac, router } = network;
        let host = Ipv4Addr::from_bits(router.to_bits() ^ 2);
        let mut ends = [(HOST_MAC, host, HOST, 68, 546), (router_mac, router, ROUTER, 67, 547)];
        ends.rotate_left(usize::from(sender == Router));
        let [(mac, v4, v6, port, port6), (peer_mac, peer_v4, peer_v6, peer_port, peer_port6)] = ends;
        let ethernet = |to: [u8; 6], ether_type: u16, packet: &[u8]| {
            let tag = vlan.map_or(Vec::new(), |id| [[0x81, 0], id.to_be_bytes()].concat());
            [&to[..], &mac, &tag, &ether_type.to_be_bytes(), packet].concat()
        };
        let ipv6 = |from: Ipv6Addr, to: Ipv6Addr, next_header: u8, hop_limit: u8, payload: &[u8]| {
            let [.., a, b, c, d] = to.octets();
            let [high, low] = (payload.len() as u16).to_be_bytes();
            let packet =
                [&[0x60, 0, 0, 0, high, low, next_header, hop_limit][..], &from.octets(), &to.octets(), payload];
            ethernet(if to.is_multicast() { [0x33, 0x33, a, b, c, d] } else { peer_mac }, 0x86dd, &packet.concat())
        };
        let icmp = |icmp_type: u8| [&[icmp_type][..], &[0; 23]].concat();
        match self {
            Self::Arp { is_reply } => {
                let start = [0, 1, 8, 0, 6, 4, 0, 1 + u8::from(is_reply)];
                let (to, target) = if is_reply { (peer_mac, peer_mac) } else { ([0xff; 6], [0; 6]) };
                ethernet(to, 0x0806, &[&start[..], &mac, &v4.octets(), &target, &peer_v4.octets()].concat())
            }
            Self::Dhcp { is_broadcast } => {
                let from = if sender == Host { Ipv4Addr::UNSPECIFIED } else { v4 };
                let (to_mac, to) = if is_broadcast { ([0xff; 6], Ipv4Addr::BROADCAST) } else { (peer_mac, peer_v4) };
                let datagram = udp(port, peer_port, 300);
                let [high, low] = (20 + datagram.len() as u16).to_be_bytes();
                let start = [0x45, 0, high, low, 0, 0, 0, 0, 64, UDP, 0, 0];
                ethernet(to_mac, 0x0800, &[&start[..], &from.octets(), &to.octets(), &datagram].concat())
            }
            Self::Dhcpv6 if sender == Host => ipv6(v6, group(1, 2), UDP, 1, &udp(port6, peer_port6, 56)),
            Self::Dhcpv6 => ipv6(v6, peer_v6, UDP, 64, &udp(port6, peer_port6, 84)),
            Self::Discovery(icmp_type, to) => ipv6(v6, to.unwrap_or(peer_v6), ICMPV6, 255, &icmp(icmp_type)),
            Self::DuplicateCheck => ipv6(Ipv6Addr::UNSPECIFIED, solicited(v6), ICMPV6, 255, &icmp(135)),
            Self::Listener(icmp_type, to) => {
                let router_alert = [ICMPV6, 0, 5, 2, 0, 0, 1, 0];
                ipv6(v6, to, 0, 1, &[&router_alert[..], &icmp(icmp_type)].concat())
            }
        }
    }
}

fn udp(from: u16, to: u16, payload_len: u16) -> Vec<u8> {
    [[from, to, 8 + payload_len, 0].map(u16::to_be_bytes).as_flattened(), &vec![0; payload_len.into()]].concat()
}
