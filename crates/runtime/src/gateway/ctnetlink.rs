//! Connections in the words of ctnetlink: reading Linux's, and writing ours for it.

use std::net::IpAddr;

use flowcache_conntrack::Protocol;
use flowcache_conntrack::tcp::{LIBERAL, SCALING, SELECTIVE_ACKS};
use flowcache_engine::FlowState;
use flowcache_netlink::{Attribute, Request};
use flowcache_packet::icmp::is_icmp;
use flowcache_packet::{Endpoint, Key, Nanos, SECOND};

use super::nfnetlink::{self, be16, kind};

pub const NEW: u16 = kind(libc::NFNL_SUBSYS_CTNETLINK, 0);
pub const GET: u16 = kind(libc::NFNL_SUBSYS_CTNETLINK, 1);
pub const DELETE: u16 = kind(libc::NFNL_SUBSYS_CTNETLINK, 2);
pub const NEW_EXPECTATION: u16 = kind(libc::NFNL_SUBSYS_CTNETLINK_EXP, 0);
pub const GET_EXPECTATION: u16 = kind(libc::NFNL_SUBSYS_CTNETLINK_EXP, 1);
pub const DELETE_EXPECTATION: u16 = kind(libc::NFNL_SUBSYS_CTNETLINK_EXP, 2);

pub const CTA_TUPLE_ORIG: u16 = 1;
pub const CTA_TUPLE_REPLY: u16 = 2;
const CTA_STATUS: u16 = 3;
const CTA_PROTOINFO: u16 = 4;
const CTA_NAT_SRC: u16 = 6;
const CTA_TIMEOUT: u16 = 7;
const CTA_MARK: u16 = 8;
pub const CTA_ID: u16 = 12;
const CTA_NAT_DST: u16 = 13;
pub const CTA_EXPECT_TUPLE: u16 = 2;
pub const CTA_EXPECT_ID: u16 = 5;

const CTA_TUPLE_IP: u16 = 1;
const CTA_TUPLE_PROTO: u16 = 2;
const CTA_PROTO_NUM: u16 = 1;
const CTA_PROTO_PORTS: [u16; 2] = [2, 3];
// Each of these is for IPv4, and then for IPv6.
const CTA_IP_ENDS: [[u16; 2]; 2] = [[1, 2], [3, 4]];
const CTA_PROTO_ICMP_ID_TYPE_CODE: [[u16; 3]; 2] = [[4, 5, 6], [7, 8, 9]];
const CTA_NAT_MINIP: [u16; 2] = [1, 4];
const CTA_NAT_PROTO: u16 = 3;
const CTA_PROTONAT_PORT_MIN: u16 = 1;
const CTA_PROTONAT_PORT_MAX: u16 = 2;

const CTA_PROTOINFO_TCP: u16 = 1;
const CTA_PROTOINFO_SCTP: u16 = 3;
const CTA_PROTOINFO_STATE: u16 = 1;
// Each of these is for the original direction, and then for the reply.
const CTA_PROTOINFO_TCP_WSCALE: [u16; 2] = [2, 3];
const CTA_PROTOINFO_TCP_FLAGS: [u16; 2] = [4, 5];
const CTA_PROTOINFO_SCTP_VTAG: [u16; 2] = [2, 3];

const IPS_SEEN_REPLY: u32 = 1 << 1;
const IPS_ASSURED: u32 = 1 << 2;
const IPS_CONFIRMED: u32 = 1 << 3;

/// ICMP's queries with their answers, for IPv4 and IPv6.
const QUERIES: [&[(u8, u8)]; 2] = [&[(8, 0), (13, 14), (15, 16), (17, 18)], &[(128, 129), (139, 140)]];

/// What one direction's packets bear. In ICMP, the ports are the identifier, and the type and code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tuple {
    pub protocol: u8,
    pub addresses: [IpAddr; 2],
    pub ports: [u16; 2],
}

impl Tuple {
    pub fn read(tuple: Attribute) -> Option<Self> {
        let (ip, transport) =
            (tuple.nested().get(CTA_TUPLE_IP)?.nested(), tuple.nested().get(CTA_TUPLE_PROTO)?.nested());
        let ends = |[from, to]: [u16; 2]| Some([ip.get(from)?.address()?, ip.get(to)?.address()?]);
        let (addresses, protocol) = (CTA_IP_ENDS.into_iter().find_map(ends)?, transport.get(CTA_PROTO_NUM)?.u8());
        let [id, kind, code] = CTA_PROTO_ICMP_ID_TYPE_CODE[usize::from(addresses[0].is_ipv6())];
        let ports = match transport.get(id) {
            Some(id) => [be16(id), u16::from_be_bytes([transport.get(kind)?.u8(), transport.get(code)?.u8()])],
            None => CTA_PROTO_PORTS.map(|port| transport.get(port).map_or(0, be16)),
        };
        Some(Self { protocol, addresses, ports })
    }

    /// What a packet from the key's first or second endpoint bears, unless it is an ICMP answer.
    fn of(key: &Key, from_second: bool) -> Self {
        let ends = [from_second, !from_second].map(|end| key.endpoint(end));
        Self { protocol: key.protocol(), addresses: ends.map(|end| end.address), ports: ends.map(|end| end.port) }
    }

    fn version(&self) -> usize {
        self.addresses[0].is_ipv6().into()
    }

    fn is_icmp(&self) -> bool {
        is_icmp(self.protocol, self.addresses[0].is_ipv6())
    }

    /// Its key, and whether its source is that key's second endpoint.
    pub fn key(&self) -> (Key, bool) {
        let [kind, code] = self.ports[1].to_be_bytes();
        let answered = QUERIES[self.version()].iter().find(|&&(_, answer)| answer == kind).filter(|_| self.is_icmp());
        let ports = answered.map_or(self.ports, |&(query, _)| [u16::from_be_bytes([query, code]), self.ports[0]]);
        let [source, destination] = [0, 1].map(|end| Endpoint { address: self.addresses[end], port: ports[end] });
        Key::of_tuple(self.protocol, source, destination, answered.is_some())
    }

    fn inverse(&self) -> Self {
        let ([source, destination], [from, to]) = (self.addresses, self.ports);
        let [kind, code] = to.to_be_bytes();
        let asked = QUERIES[self.version()].iter().find(|&&(query, _)| query == kind).filter(|_| self.is_icmp());
        let ports = asked.map_or([to, from], |&(_, answer)| [from, u16::from_be_bytes([answer, code])]);
        Self { protocol: self.protocol, addresses: [destination, source], ports }
    }

    fn write(&self, request: Request) -> Request {
        let [from, to] = CTA_IP_ENDS[self.version()];
        let [id, kind, code] = CTA_PROTO_ICMP_ID_TYPE_CODE[self.version()];
        let [first, second] = self.ports.map(u16::to_be_bytes);
        let transport = |request: Request| match request.attribute(CTA_PROTO_NUM, &[self.protocol]) {
            request if self.is_icmp() => {
                request.attribute(id, &first).attribute(kind, &second[..1]).attribute(code, &second[1..])
            }
            request => request.attribute(CTA_PROTO_PORTS[0], &first).attribute(CTA_PROTO_PORTS[1], &second),
        };
        request
            .nested(CTA_TUPLE_IP, |ip| ip.address(from, self.addresses[0]).address(to, self.addresses[1]))
            .nested(CTA_TUPLE_PROTO, transport)
    }
}

/// The request that makes a connection of ours one of Linux's, and the two tuples that Linux then has. `None` if the flow
/// is no connection.
pub fn create(flow: &FlowState, now: Nanos) -> Option<(Request, [Tuple; 2])> {
    let connection = flow.connection?;
    let original = Tuple::of(&flow.key, connection.opener_is_second);
    let leaving = flow.translation.map_or(original, |to| Tuple {
        addresses: [to.source.address, to.destination.address],
        ports: [to.source.port, if original.is_icmp() { original.ports[1] } else { to.destination.port }],
        ..original
    });
    let flag = |is_set: bool, bit: u32| if is_set { bit } else { 0 };
    let status = IPS_CONFIRMED | flag(connection.is_replied, IPS_SEEN_REPLY) | flag(connection.is_assured, IPS_ASSURED);
    let seconds = flow.expires.saturating_sub(now).div_ceil(SECOND).clamp(1, u32::MAX.into()) as u32;
    let family = [libc::AF_INET, libc::AF_INET6][original.version()] as u8;
    // Linux makes the reply's tuple itself, from the translations.
    let mut request = nfnetlink::request(NEW, libc::NLM_F_CREATE | libc::NLM_F_EXCL, family)
        .nested(CTA_TUPLE_ORIG, |tuple| original.write(tuple))
        .nested(CTA_TUPLE_REPLY, |tuple| original.inverse().write(tuple))
        .u32(CTA_TIMEOUT, seconds.to_be())
        .u32(CTA_STATUS, status.to_be())
        .u32(CTA_MARK, flow.mark.to_be());
    for (end, kind) in [(0, CTA_NAT_SRC), (1, CTA_NAT_DST)] {
        let (address, port) = (leaving.addresses[end], leaving.ports[end]);
        if (address, port) == (original.addresses[end], original.ports[end]) {
            continue;
        }
        let port = port.to_be_bytes();
        let ports = |to: Request| to.attribute(CTA_PROTONAT_PORT_MIN, &port).attribute(CTA_PROTONAT_PORT_MAX, &port);
        request = request.nested(kind, |nat| match nat.address(CTA_NAT_MINIP[original.version()], address) {
            nat if flow.key.has_transport_ports() || (original.is_icmp() && end == 0) => {
                nat.nested(CTA_NAT_PROTO, ports)
            }
            nat => nat,
        });
    }
    Some((with_state(request, connection.protocol), [original, leaving.inverse()]))
}

/// States and flags have Linux's own numbers. It takes no sequence numbers, and so must not check windows.
fn with_state(request: Request, protocol: Protocol) -> Request {
    match protocol {
        Protocol::Tcp(tcp) => request.nested(CTA_PROTOINFO, |info| {
            info.nested(CTA_PROTOINFO_TCP, |info| {
                (0..2).fold(info.attribute(CTA_PROTOINFO_STATE, &[tcp.state]), |info, side| {
                    let flags = tcp.flags[side] & (SCALING | SELECTIVE_ACKS) | LIBERAL;
                    info.attribute(CTA_PROTOINFO_TCP_WSCALE[side], &[tcp.scale[side]])
                        .attribute(CTA_PROTOINFO_TCP_FLAGS[side], &[flags, flags])
                })
            })
        }),
        Protocol::Sctp(sctp) => request.nested(CTA_PROTOINFO, |info| {
            info.nested(CTA_PROTOINFO_SCTP, |info| {
                (0..2).fold(info.attribute(CTA_PROTOINFO_STATE, &[sctp.state]), |info, side| {
                    info.u32(CTA_PROTOINFO_SCTP_VTAG[side], sctp.tags[side].to_be())
                })
            })
        }),
        Protocol::Udp { .. } | Protocol::Stateless => request,
    }
}
