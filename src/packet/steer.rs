//! The addresses that decide which worker a frame belongs to.

use super::{Frame, Keying, Packet, Part, icmp};

/// A frame's address pair, in no particular order. IPv4 sits in the low bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AddressPair {
    pub addresses: [u128; 2],
    pub is_ipv6: bool,
}

/// An ICMP error goes by the addresses that it quotes, so that it meets the flow it is about.
/// Fragments go by their own, so that a datagram stays together. `None` if the frame is not IP.
#[inline]
pub fn steering_addresses(frame: &Frame) -> Option<AddressPair> {
    let packet = Packet::of(frame, Keying { vlan: false });
    if packet.part == Part::None {
        return None;
    }
    let is_ipv6 = packet.key.is_ipv6();
    if packet.part == Part::Whole
        && icmp::is_icmp(packet.key.protocol(), is_ipv6)
        && let Some((quoted, ..)) = icmp::quoted_header(packet.transport_bytes(frame.bytes), is_ipv6)
    {
        return Some(AddressPair { addresses: [quoted.source, quoted.destination], is_ipv6 });
    }
    Some(AddressPair { addresses: [packet.key.address_bits(false), packet.key.address_bits(true)], is_ipv6 })
}
