//! The short cut for the commonest frames: well-formed, unfragmented TCP or UDP straight after a
//! bare IP header, on Ethernet with at most one tag. It gives exactly what the full parser gives.

use super::key::Ports;
use super::link::{IPV4, IPV6, VLAN};
use super::protocol::{TCP, UDP};
use super::scope::Scope;
use super::{Frame, IpHeader, Key, Keying, Link, Packet, Part, be16, be32};

/// False, with `packet` untouched, for any other frame.
#[inline(always)]
pub(super) fn read(packet: &mut Packet, frame: &Frame, keying: Keying) -> bool {
    let Some(start) = frame.bytes.first_chunk::<54>().filter(|_| frame.link == Link::Ethernet) else { return false };
    match be16(start, 12) {
        IPV4 => ipv4::<14>(packet, frame, start, 0),
        VLAN => {
            let vlan = if keying.vlan { be16(start, 14) & 0x0fff } else { 0 };
            match be16(start, 16) {
                IPV4 => ipv4::<18>(packet, frame, start, vlan),
                ether_type => ether_type == IPV6 && ipv6(packet, frame, 18, vlan),
            }
        }
        ether_type => ether_type == IPV6 && ipv6(packet, frame, 14, 0),
    }
}

#[inline(always)]
fn ipv4<const AT: usize>(packet: &mut Packet, frame: &Frame, start: &[u8; 54], vlan: u16) -> bool {
    let Some(header) = start[AT + 20..].first_chunk() else { return false };
    let (first_word, protocol) = (be32(start, AT), start[AT + 9]);
    let is_fragment = u16::from_ne_bytes([start[AT + 6], start[AT + 7]]) & 0x3fff_u16.to_be() != 0;
    let end = AT as u32 + (first_word & 0xffff);
    if first_word >> 24 != 0x45 || is_fragment || !transport(packet, frame, protocol, header, AT as u32 + 20, end) {
        return false;
    }
    let ports = be32(header, 0);
    let source = u64::from(be32(start, AT + 12)) << 32 | u64::from(ports & 0xffff_0000);
    let destination = u64::from(be32(start, AT + 16)) << 32 | u64::from(ports << 16);
    (packet.key.head, packet.flipped) = Key::narrow_head(source, destination, protocol, vlan);
    packet.network = AT as u32;
    true
}

#[inline(never)]
fn ipv6(packet: &mut Packet, frame: &Frame, at: u32, vlan: u16) -> bool {
    let Some((ip, rest)) = frame.bytes[at as usize..].split_first_chunk::<40>() else { return false };
    let Some(header) = rest.first_chunk() else { return false };
    if ip[0] >> 4 != 6 || !transport(packet, frame, ip[6], header, at + 40, at + 40 + u32::from(be16(ip, 4))) {
        return false;
    }
    let address = |at: usize| u128::from_be_bytes(std::array::from_fn(|index| ip[at + index]));
    let ip = IpHeader { source: address(8), destination: address(24), protocol: ip[6], is_ipv6: true };
    let scope = Scope { vlans: [vlan, 0, 0], ..Scope::default() };
    (packet.key, packet.flipped) = Key::new(ip, Ports::Pair(be16(header, 0), be16(header, 2)), scope, 0);
    packet.network = at;
    true
}

/// Fills in all but the key and the IP header's place, if the segment from `at` to `end` is sound.
#[inline(always)]
fn transport(packet: &mut Packet, frame: &Frame, protocol: u8, header: &[u8; 16], at: u32, end: u32) -> bool {
    let (header_len, least, tcp_flags) = match protocol {
        TCP if header[12] >= 0x50 => (u32::from(header[12] >> 4) * 4, u32::from(header[12] >> 4) * 4, header[13]),
        UDP if be16(header, 4) >= 8 => (8, u32::from(be16(header, 4)), 0),
        _ => return false,
    };
    if at + least > end || end > frame.wire_len {
        return false;
    }
    (packet.part, packet.fault, packet.tcp_flags) = (Part::Whole, None, tcp_flags);
    (packet.transport, packet.end, packet.payload_len) = (at, end, end - at - header_len);
    true
}
