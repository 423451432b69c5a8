//! A quicker reader for the commonest IPv6 frames, as `columns.rs` is for IPv4: well-formed TCP or UDP with no extension
//! header, on Ethernet with at most one tag. It gives exactly what the full parser gives.

use super::key::{IpHeader, Ports};
use super::link::{IPV6, VLAN};
use super::protocol::{TCP, UDP};
use super::scope::Scope;
use super::{Frame, Key, Keying, Link, Packet, Part, be16};

/// False, with `packet` untouched, for any other frame.
#[inline(always)]
pub(super) fn read(packet: &mut Packet, frame: &Frame, keying: Keying) -> bool {
    let Some(start) = frame.bytes.first_chunk::<18>().filter(|_| frame.link == Link::Ethernet) else { return false };
    match (be16(start, 12), be16(start, 16)) {
        (IPV6, _) => read_at(packet, frame, 14, 0),
        (VLAN, IPV6) => read_at(packet, frame, 18, if keying.vlan { be16(start, 14) & 0x0fff } else { 0 }),
        _ => false,
    }
}

#[inline(never)]
fn read_at(packet: &mut Packet, frame: &Frame, network: u32, vlan: u16) -> bool {
    let Some((ip, rest)) = frame.bytes[network as usize..].split_first_chunk::<40>() else { return false };
    let Some(header) = rest.first_chunk::<16>() else { return false };
    let (header_len, least, tcp_flags) = match ip[6] {
        TCP if header[12] >= 0x50 => (u32::from(header[12] >> 4) * 4, u32::from(header[12] >> 4) * 4, header[13]),
        UDP if be16(header, 4) >= 8 => (8, u32::from(be16(header, 4)), 0),
        _ => return false,
    };
    let (transport, end) = (network + 40, network + 40 + u32::from(be16(ip, 4)));
    if ip[0] >> 4 != 6 || transport + least > end || end > frame.wire_len {
        return false;
    }
    let address = |at: usize| u128::from_be_bytes(std::array::from_fn(|index| ip[at + index]));
    let ip = IpHeader { source: address(8), destination: address(24), protocol: ip[6], is_ipv6: true };
    let scope = Scope { vlans: [vlan, 0, 0], ..Scope::default() };
    (packet.key, packet.flipped) = Key::new(ip, Ports::Pair(be16(header, 0), be16(header, 2)), scope, 0);
    (packet.part, packet.fault, packet.tcp_flags) = (Part::Whole, None, tcp_flags);
    (packet.network, packet.transport, packet.end, packet.payload_len) =
        (network, transport, end, end - transport - header_len);
    true
}
