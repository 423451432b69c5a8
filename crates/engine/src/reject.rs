//! The replies that `reject` sends. A wire has no address of its own, so they come from the
//! rejected packet's destination.

use arrayvec::ArrayVec;
use flowcache_packet::checksum::{self, Sum};
use flowcache_packet::protocol::{ICMP, ICMPV6, TCP};
use flowcache_packet::transport::{ACK, FIN, RST, SYN};
use flowcache_packet::{Frame, Key, Link, Nanos, Packet, be16, be32, icmp};
use flowcache_rules::Reject;

/// Ethernet, up to eight tags, and IPv6's smallest MTU.
pub type Reply = ArrayVec<u8, { MAX_LINK_HEADER + 1280 }>;
const MAX_LINK_HEADER: usize = 14 + 8 * 4;
const HOP_LIMIT: u8 = 64;

/// As Linux: a thousand errors a second, fifty at once.
const ICMP_INTERVAL: Nanos = 1_000_000;
const ICMP_BURST: Nanos = 50;

#[derive(Default)]
pub struct Rejecter {
    /// When the ICMP budget will be full again.
    rested_at: Nanos,
}

impl Rejecter {
    /// `None` where a reply would be wrong, or could feed a loop or a flood.
    pub fn answer(&mut self, how: Reject, packet: &Packet, frame: &Frame, checksums: bool) -> Option<Reply> {
        let mut reply = link_header(packet, frame)?;
        if !is_unicast(packet) || (checksums && !checksum::transport_is_sound(packet, frame.bytes)) {
            return None;
        }
        let (key, transport) = (&packet.key, packet.transport_bytes(frame.bytes));
        let Reject::Icmp { v4_code, v6_code } = how else {
            let reset = reset(packet, transport.first_chunk().filter(|_| key.protocol() == TCP)?)?;
            append_datagram(&mut reply, packet, TCP, &reset, &[]);
            return Some(reply);
        };
        let is_bare = key.is_ipv6() && packet.transport == packet.end;
        if is_bare || may_be_an_error(key, transport) || !self.may_send_icmp(frame.time) {
            return None;
        }
        let (protocol, start, room) =
            if key.is_ipv6() { (ICMPV6, [1, v6_code], 1280 - 48) } else { (ICMP, [3, v4_code], 576 - 28) };
        let datagram = &frame.bytes[packet.network as usize..frame.bytes.len().min(packet.end as usize)];
        append_datagram(
            &mut reply,
            packet,
            protocol,
            &[start[0], start[1], 0, 0, 0, 0, 0, 0],
            &datagram[..datagram.len().min(room)],
        );
        Some(reply)
    }

    fn may_send_icmp(&mut self, now: Nanos) -> bool {
        let rested_at = self.rested_at.max(now).saturating_add(ICMP_INTERVAL);
        let may = rested_at - now <= ICMP_BURST * ICMP_INTERVAL;
        if may {
            self.rested_at = rested_at;
        }
        may
    }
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
fn append_datagram(reply: &mut Reply, packet: &Packet, protocol: u8, header: &[u8], body: &[u8]) {
    let length = header.len() + body.len();
    append_ip_header(reply, &packet.key, packet.flipped, protocol, length as u16);
    let start = reply.len();
    reply.extend(header.iter().chain(body).copied());
    let sum = if protocol == ICMP { Sum::default() } else { Sum::pseudo_header(&packet.key, protocol, length) };
    let (checksum, at) = (sum.with(&reply[start..]).field(), start + if protocol == TCP { 16 } else { 2 });
    reply[at..at + 2].copy_from_slice(&checksum);
}

fn append_ip_header(reply: &mut Reply, key: &Key, to_second: bool, protocol: u8, length: u16) {
    let [from, to] = [!to_second, to_second].map(|end| key.address_bits(end).to_be_bytes());
    if key.is_ipv6() {
        let parts: [&[u8]; 5] = [&[0x60, 0, 0, 0], &length.to_be_bytes(), &[protocol, HOP_LIMIT], &from, &to];
        return reply.extend(parts.into_iter().flatten().copied());
    }
    let start = reply.len();
    let parts: [&[u8]; 5] =
        [&[0x45, 0], &(20 + length).to_be_bytes(), &[0, 0, 0x40, 0, HOP_LIMIT, protocol, 0, 0], &from[12..], &to[12..]];
    reply.extend(parts.into_iter().flatten().copied());
    let checksum = Sum::default().with(&reply[start..]).field();
    reply[start + 10..start + 12].copy_from_slice(&checksum);
}
