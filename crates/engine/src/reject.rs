//! The replies that `reject` sends, and a router's ICMP errors. A wire has no address of its own, so its replies come from
//! the rejected packet's destination.

use arrayvec::ArrayVec;
use flowcache_packet::checksum::Sum;
use flowcache_packet::protocol::{ICMP, ICMPV6, TCP};
use flowcache_packet::transport::{ACK, FIN, RST, SYN};
use flowcache_packet::tuple::DESTINATION;
use flowcache_packet::{Frame, Key, Link, Nanos, Packet, be16, be32, icmp};

/// Ethernet, up to eight tags, and IPv6's smallest MTU.
pub type Reply = ArrayVec<u8, { MAX_LINK_HEADER + 1280 }>;
const MAX_LINK_HEADER: usize = 14 + 8 * 4;
const HOP_LIMIT: u8 = 64;
/// An IPv4 header's type of service and flags.
type Style = [u8; 2];
const PLAIN: Style = [0, 0x40];

/// As Linux: a thousand errors a second, fifty at once.
const ICMP_INTERVAL: Nanos = 1_000_000;
const ICMP_BURST: Nanos = 50;

/// Its type and code, in ICMP and then in ICMPv6.
#[derive(Clone, Copy)]
pub struct IcmpError {
    kinds: [[u8; 2]; 2],
    /// 0 unless the packet was too big.
    mtu: u16,
}

impl IcmpError {
    pub const TIME_EXCEEDED: Self = Self { kinds: [[11, 0], [3, 0]], mtu: 0 };

    pub fn unreachable(v4_code: u8, v6_code: u8) -> Self {
        Self { kinds: [[3, v4_code], [1, v6_code]], mtu: 0 }
    }

    pub fn too_big(mtu: u16) -> Self {
        Self { kinds: [[3, 4], [2, 0]], mtu }
    }
}

#[derive(Default)]
pub struct Rejecter {
    /// When the ICMP budgets will be full again. "Too big" has the second to itself, since connections stall without it.
    rested_at: [Nanos; 2],
}

impl Rejecter {
    /// `None` where an error would be wrong, or could feed a loop or a flood.
    pub fn error(&mut self, error: IcmpError, source: Option<u128>, packet: &Packet, frame: &Frame) -> Option<Reply> {
        let mut reply = link_header(packet, frame).filter(|_| is_unicast(packet))?;
        let (key, transport) = (&packet.key, packet.transport_bytes(frame.bytes));
        let is_bare = key.is_ipv6() && packet.transport == packet.end && source.is_none();
        if is_bare || may_be_an_error(key, transport) || !self.may_send(error, frame.time) {
            return None;
        }
        let (protocol, room) = if key.is_ipv6() { (ICMPV6, 1280 - 48) } else { (ICMP, 576 - 28) };
        let datagram = frame.bytes.get(packet.network as usize..frame.bytes.len().min(packet.end as usize))?;
        let mut tuple = key.tuple(packet.flipped);
        tuple.addresses[DESTINATION] = source.unwrap_or(tuple.addresses[DESTINATION]);
        let (key, flipped) = key.with_tuple(packet.flipped, &tuple);
        let header = [error.kinds[usize::from(key.is_ipv6())], [0; 2], [0; 2], error.mtu.to_be_bytes()];
        // A router's errors have the precedence of network control, and may be fragmented.
        let style = source.map_or(PLAIN, |_| [0xc0 | datagram.get(1).map_or(0, |service| service & 0x1e), 0]);
        let quote = &datagram[..datagram.len().min(room)];
        append_datagram(
            &mut reply,
            &Packet { key, flipped, ..*packet },
            (protocol, style),
            header.as_flattened(),
            quote,
        );
        Some(reply)
    }

    fn may_send(&mut self, error: IcmpError, now: Nanos) -> bool {
        let budget = &mut self.rested_at[usize::from(error.mtu != 0)];
        let rested_at = (*budget).max(now).saturating_add(ICMP_INTERVAL);
        let may = rested_at - now <= ICMP_BURST * ICMP_INTERVAL;
        if may {
            *budget = rested_at;
        }
        may
    }
}

pub fn reset_frame(packet: &Packet, frame: &Frame) -> Option<Reply> {
    let mut reply = link_header(packet, frame).filter(|_| is_unicast(packet) && packet.key.protocol() == TCP)?;
    let reset = reset(packet, packet.transport_bytes(frame.bytes).first_chunk()?)?;
    append_datagram(&mut reply, packet, (TCP, PLAIN), &reset, &[]);
    Some(reply)
}

/// The frame's own, turned round. Only plain or tagged unicast Ethernet can be answered.
fn link_header(packet: &Packet, frame: &Frame) -> Option<Reply> {
    let header =
        frame.bytes.get(..packet.network as usize).filter(|header| (14..=MAX_LINK_HEADER).contains(&header.len()))?;
    let (tags, ether_type) = header[12..].as_chunks::<4>();
    let is_plain = ether_type.len() == 2 && tags.iter().all(|tag| matches!(be16(tag, 0), 0x8100 | 0x88a8 | 0x9100));
    let is_plain = is_plain && matches!(ether_type, [0x08, 0x00] | [0x86, 0xdd]);
    (frame.link == Link::Ethernet && is_plain && (header[0] | header[6]) & 1 == 0)
        .then(|| [&header[6..12], &header[..6], &header[12..]].into_iter().flatten().copied().collect())
}

/// Errors are never answered, and Linux takes every ICMP type for one but the classic queries.
fn may_be_an_error(key: &Key, transport: &[u8]) -> bool {
    let is_harmless =
        matches!((key.is_ipv6(), transport.first()), (false, Some(0 | 8 | 13..=18)) | (true, Some(128..)));
    icmp::is_icmp(key.protocol(), key.is_ipv6()) && !is_harmless
}

fn is_unicast(packet: &Packet) -> bool {
    let addresses = [packet.source().address, packet.destination().address];
    let is_broadcast = |address| address == std::net::Ipv4Addr::BROADCAST;
    !addresses.into_iter().any(|address| address.is_multicast() || address.is_unspecified() || is_broadcast(address))
}

/// The reset for a segment, by RFC 9293. A reset is never answered.
fn reset(packet: &Packet, header: &[u8; 16]) -> Option<[u8; 20]> {
    let (flags, size) = (packet.tcp_flags, Some(packet.end - packet.transport).filter(|&size| size >= 20)?);
    // Linux takes the data offset on trust, even an impossible one.
    let length = (size + (flags & (SYN | FIN)).count_ones()).wrapping_sub(u32::from(header[12] >> 4) * 4);
    let (seq, ack, reply_flags) = match flags & ACK {
        0 => (0, be32(header, 4).wrapping_add(length), RST | ACK),
        _ => (be32(header, 8), 0, RST),
    };
    let mut reset = [0; 20];
    reset[..2].copy_from_slice(&header[2..4]);
    reset[2..4].copy_from_slice(&header[..2]);
    reset[4..8].copy_from_slice(&seq.to_be_bytes());
    reset[8..12].copy_from_slice(&ack.to_be_bytes());
    (reset[12], reset[13]) = (0x50, reply_flags);
    (flags & RST == 0).then_some(reset)
}

/// An IP header back to the packet's sender, then `header` and `body`, with checksums filled in.
fn append_datagram(reply: &mut Reply, packet: &Packet, (protocol, style): (u8, Style), header: &[u8], body: &[u8]) {
    let length = header.len() + body.len();
    append_ip_header(reply, &packet.key, packet.flipped, protocol, style, length as u16);
    let start = reply.len();
    reply.extend(header.iter().chain(body).copied());
    let sum = if protocol == ICMP { Sum::default() } else { Sum::pseudo_header(&packet.key, protocol, length) };
    let (checksum, at) = (sum.with(&reply[start..]).field(), start + if protocol == TCP { 16 } else { 2 });
    reply[at..at + 2].copy_from_slice(&checksum);
}

fn append_ip_header(reply: &mut Reply, key: &Key, to_second: bool, protocol: u8, [service, flags]: Style, length: u16) {
    let [from, to] = [!to_second, to_second].map(|end| key.address_bits(end).to_be_bytes());
    if key.is_ipv6() {
        let parts: [&[u8]; 5] = [&[0x60, 0, 0, 0], &length.to_be_bytes(), &[protocol, HOP_LIMIT], &from, &to];
        return reply.extend(parts.into_iter().flatten().copied());
    }
    let start = reply.len();
    let parts: [&[u8]; 5] = [
        &[0x45, service],
        &(20 + length).to_be_bytes(),
        &[0, 0, flags, 0, HOP_LIMIT, protocol, 0, 0],
        &from[12..],
        &to[12..],
    ];
    reply.extend(parts.into_iter().flatten().copied());
    let checksum = Sum::default().with(&reply[start..]).field();
    reply[start + 10..start + 12].copy_from_slice(&checksum);
}
