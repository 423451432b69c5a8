//! A run of one flow's TCP segments or UDP datagrams, carried as the one frame that GRO or TSO made of them.
//!
//! Its transport checksum means nothing on the way. It is made afresh from the frame's headers, as they are by then, when
//! the frame is cut or sent. So a rewrite may treat it as any other frame.

use flowcache_packet::checksum::Sum;
use flowcache_packet::protocol::{TCP, UDP};
use flowcache_packet::transport::CWR;
use flowcache_packet::{Frame, Keying, Packet};

use super::offload::{self, Offloads, TCP_CHECKSUM, UDP_CHECKSUM, VNET_HEADER, vnet};

/// A frame of more packets than this is cut as it arrives. The usual least segment size fills 64 KiB with fewer.
pub const MOST_MERGED: usize = 128;

/// Where a merged frame's parts start, and how it is to be cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Merged {
    pub packets: u16,
    segment_len: u16,
    network: u8,
    transport: u8,
    payload: u8,
    is_udp: bool,
}

impl Merged {
    /// `None` unless it is several packets of plain TCP or UDP. Linux cannot be handed a merged frame of a tunnel.
    pub fn of(offloads: Offloads, bytes: &[u8]) -> Option<Self> {
        let mut packet = Packet::default();
        let is_plain = offloads.segment_len != 0 && packet.read(&Frame::new(bytes, 0), Keying::default());
        let is_as_described = packet.key.protocol() == if offloads.is_udp { UDP } else { TCP }
            && [0, packet.transport].contains(&offloads.checksum_start.into())
            && packet.end as usize == bytes.len();
        (is_plain && is_as_described && is_ip_on_ethernet(&bytes[..packet.network as usize])).then_some(())?;
        let packets = packet.payload_len.div_ceil(offloads.segment_len.into());
        (2..=MOST_MERGED as u32).contains(&packets).then_some(Self {
            packets: packets as u16,
            segment_len: offloads.segment_len,
            network: packet.network.try_into().ok()?,
            transport: packet.transport.try_into().ok()?,
            payload: (packet.end - packet.payload_len).try_into().ok()?,
            is_udp: offloads.is_udp,
        })
    }

    /// The length of its first packet, which no other exceeds.
    #[inline]
    pub fn longest(self) -> usize {
        usize::from(self.payload) + usize::from(self.segment_len)
    }

    /// The same frame, once its link header has grown by so many bytes.
    pub fn moved(self, growth: isize) -> Self {
        let [network, transport, payload] =
            [self.network, self.transport, self.payload].map(|start| start.wrapping_add_signed(growth as i8));
        Self { network, transport, payload, ..self }
    }

    /// Whether Linux would send its packets at this MTU, which does not count an Ethernet header and one tag.
    pub fn fits(self, mtu: usize) -> bool {
        self.longest() <= mtu + usize::from(self.network.min(18))
    }

    /// What the engine sees: a frame that is snapped after its first packet, and as long as all of them on the wire.
    #[inline]
    pub fn view(self, frame: Frame<'_>) -> Frame<'_> {
        let repeated = u32::from(self.packets - 1) * u32::from(self.payload);
        Frame { bytes: &frame.bytes[..self.longest()], wire_len: frame.wire_len + repeated, ..frame }
    }

    /// Gives each of its packets to `take`, in order, by way of `scratch`.
    pub fn cut(self, bytes: &[u8], scratch: &mut Vec<u8>, mut take: impl FnMut(&[u8])) {
        let offloads = Offloads::of_segments(self.segment_len, self.is_udp);
        for index in 0.. {
            let is_last = offload::restore(offloads, bytes, index, scratch);
            take(scratch);
            if is_last {
                break;
            }
        }
    }

    /// Readies the frame for Linux to cut, and returns the header that asks for that.
    pub fn prepare(self, bytes: &mut [u8]) -> [u8; VNET_HEADER] {
        let [network, transport] = [self.network, self.transport].map(usize::from);
        let is_ipv6 = bytes[network] >> 4 == 6;
        let (protocol, field, gso_type) = match (self.is_udp, is_ipv6) {
            (true, _) => (UDP, UDP_CHECKSUM, vnet::GSO_UDP_L4),
            (false, false) => (TCP, TCP_CHECKSUM, vnet::GSO_TCPV4),
            (false, true) => (TCP, TCP_CHECKSUM, vnet::GSO_TCPV6),
        };
        let ecn = if !self.is_udp && bytes[transport + 13] & CWR != 0 { vnet::GSO_ECN } else { 0 };
        // Both versions of IP end in the addresses.
        let addresses = &bytes[transport - if is_ipv6 { 32 } else { 8 }..transport];
        let len = (bytes.len() - transport) as u32;
        let pseudo_header = Sum::default().with(addresses).with(&len.to_be_bytes()).with(&[0, protocol]);
        bytes[transport + field..][..2].copy_from_slice(&pseudo_header.field().map(|byte| !byte));
        let kinds = u16::from_ne_bytes([vnet::NEEDS_CHECKSUM, gso_type | ecn]);
        bytemuck::cast([kinds, self.payload.into(), self.segment_len, self.transport.into(), field as u16])
    }
}

/// Whether nothing but VLAN tags comes between the MAC addresses and IP. Linux cannot cut what is under PPPoE, say.
fn is_ip_on_ethernet(link: &[u8]) -> bool {
    let (tags, ether_type) = link.get(12..).unwrap_or_default().as_chunks::<4>();
    tags.iter().all(|tag| matches!(tag, [0x81, 0, ..] | [0x88, 0xa8, ..]))
        && matches!(ether_type, [8, 0] | [0x86, 0xdd])
}

#[cfg(test)]
mod tests {
    use flowcache_packet::build;
    use flowcache_packet::forwarding::{Forwarding, Layout, LinkAddress, LinkHeader, Translate};

    use super::*;
    use crate::device::buffer::Buffer;
    use crate::device::heap::{HeapBuffer, HeapPool};
    use crate::device::sizing::Demand;

    /// Both ways out are tried: our own cutting, and cutting as Linux does, from the header and the partial checksum.
    #[test]
    fn a_routed_frame_is_cut_into_the_packets_that_would_have_been_routed() {
        let pool = HeapPool::new(Demand { mbufs: 1, room: 2048 }, 1).unwrap();
        let (v4, v6) = (["10.0.0.1:1", "10.0.0.2:2", "192.0.2.1:9"], ["[fd00::1]:1", "[fd00::2]:2", "[fd01::7]:9"]);
        let cases = [v4, v6].into_iter().flat_map(|ends| [false, true].map(|is_udp| (ends, is_udp)));
        for (([from, to, public], is_udp), vlans) in cases.flat_map(|case| [[0, 0], [0, 7], [7, 0]].map(|v| (case, v)))
        {
            let made = |from| if is_udp { build::udp(from, to, 2500) } else { build::tcp(from, to, 0x18, 1, 2, 2500) };
            let on = |vlan, frame: Vec<u8>| if vlan == 0 { frame } else { build::tagged(&frame, vlan) };
            let (arrived, expected) = (on(vlans[0], made(from)), on(vlans[1], made(public)));
            let merged_of = |bytes| Merged::of(Offloads::of_segments(1000, is_udp), bytes).unwrap();
            let mut buffer = HeapBuffer::long(pool).unwrap();
            buffer.bytes_mut()[..arrived.len()].copy_from_slice(&arrived);
            buffer.set_merged(merged_of(&arrived), arrived.len());

            let [destination, source] = [0, 6].map(|start| *expected[start..].first_chunk().unwrap());
            let leaving = build::parse(&expected);
            let forwarding = Forwarding {
                tuple: leaving.key.tuple(leaving.flipped),
                translate: Translate::Packet,
                link: Some(LinkHeader {
                    destination: LinkAddress::new(destination, 0),
                    source: LinkAddress::new(source, vlans[1]),
                }),
                decrements_ttl: false,
                layout: Layout::of(&build::parse(&arrived)),
            };
            assert!(buffer.move_start(forwarding.growth()));
            forwarding.apply(buffer.bytes_mut());

            let packets = |merged: Merged, bytes: &[u8]| {
                let mut packets = Vec::new();
                merged.cut(bytes, &mut Vec::new(), |packet| packets.push(packet.to_vec()));
                packets
            };
            let expected = packets(merged_of(&expected), &expected);
            assert_eq!(packets(buffer.merged().unwrap(), buffer.bytes()), expected);
            let offloads = Offloads::read(&buffer.vnet_header(), [0; 2]);
            for (index, expected) in expected.iter().enumerate() {
                let mut packet = Vec::new();
                assert_eq!(offload::restore(offloads, buffer.bytes(), index, &mut packet), index == 2);
                assert_eq!(&packet, expected);
            }
        }
    }
}
