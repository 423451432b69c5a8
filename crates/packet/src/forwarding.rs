//! What a router changes in a frame: its link header, its TTL, and what NAT translates. Checksums are corrected by the
//! difference, so a wrong one stays wrong.

use crate::link::{IPV4, IPV6, VLAN};
use crate::packet::Packet;
use crate::protocol::{ICMP, ICMPV6, TCP, UDP};
use crate::rewrite::{Change, correct, replace};
use crate::tuple::{DESTINATION, SOURCE, Tuple};
use crate::{be16, icmp};

/// A MAC address below a VLAN, where 0 is no tag. As one word, it is copied and compared in one instruction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkAddress(pub u64);

impl LinkAddress {
    const MAC: u64 = u64::MAX >> 16;

    #[inline(always)]
    pub fn new([a, b, c, d, e, f]: [u8; 6], vlan: u16) -> Self {
        Self(u64::from_le_bytes([a, b, c, d, e, f, 0, 0]) | u64::from(vlan) << 48)
    }

    /// Where an Ethernet frame is going, if its IP header comes at `network`, after at most one tag.
    #[inline(always)]
    pub fn destination_of(frame: &[u8], network: u32) -> Option<Self> {
        let header = frame.first_chunk::<16>()?;
        let vlan = match network {
            14 => 0,
            18 if be16(header, 12) == VLAN => be16(header, 14) & 0x0fff,
            _ => return None,
        };
        Some(Self(u64::from_le_bytes(*header.first_chunk()?) & Self::MAC | u64::from(vlan) << 48))
    }

    #[inline(always)]
    pub fn vlan(self) -> u16 {
        (self.0 >> 48) as u16
    }
}

/// The VLAN is the source's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkHeader {
    pub destination: LinkAddress,
    pub source: LinkAddress,
}

impl LinkHeader {
    #[inline(always)]
    pub fn len(&self) -> usize {
        if self.source.vlan() == 0 { 14 } else { 18 }
    }

    #[inline(always)]
    fn write(&self, frame: &mut [u8], is_ipv6: bool) {
        let Some(header) = frame.first_chunk_mut::<18>() else { return };
        let ether_type = if is_ipv6 { IPV6 } else { IPV4 }.to_be_bytes();
        header[..8].copy_from_slice(&self.destination.0.to_le_bytes());
        header[6..14].copy_from_slice(&self.source.0.to_le_bytes());
        match self.source.vlan() {
            0 => header[12..14].copy_from_slice(&ether_type),
            id => header[12..].copy_from_slice([VLAN.to_be_bytes(), id.to_be_bytes(), ether_type].as_flattened()),
        }
    }
}

/// How much of a packet takes its connection's translation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Translate {
    #[default]
    Nothing,
    Packet,
    /// An ICMP error: the packet that it quotes, its destination, and perhaps its source.
    Error {
        keeps_source: bool,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Forwarding {
    /// What the connection's packets bear as they leave in this direction.
    pub tuple: Tuple,
    pub translate: Translate,
    /// `None` keeps the frame's own.
    pub link: Option<LinkHeader>,
    pub decrements_ttl: bool,
    pub layout: Layout,
}

/// Where a packet's headers lie.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Layout {
    network: u16,
    /// With options or extension headers.
    ip_header_len: u16,
    protocol: u8,
    is_ipv6: bool,
}

impl Layout {
    #[inline(always)]
    pub fn of(packet: &Packet) -> Self {
        Self {
            network: packet.network as u16,
            ip_header_len: (packet.transport - packet.network) as u16,
            protocol: packet.key.protocol(),
            is_ipv6: packet.key.is_ipv6(),
        }
    }
}

impl Forwarding {
    /// By how many bytes the frame's start must move out, for a tag that comes or goes, before [`Self::apply`].
    #[inline(always)]
    pub fn growth(&self) -> isize {
        self.link.map_or(0, |link| link.len() as isize - self.layout.network as isize)
    }

    #[inline(never)]
    pub fn apply(&self, frame: &mut [u8]) {
        let network = self.link.map_or(self.layout.network.into(), |link| link.len());
        self.link.iter().for_each(|link| link.write(frame, self.layout.is_ipv6));
        let Some(datagram) = frame.get_mut(network..) else { return };
        if self.decrements_ttl {
            decrement_ttl(datagram, self.layout.is_ipv6);
        }
        match self.translate {
            Translate::Nothing => {}
            Translate::Packet => _ = translate(datagram, self.layout, &self.tuple),
            Translate::Error { keeps_source } => translate_error(datagram, self.layout, &self.tuple, keeps_source),
        }
    }
}

/// The TTL or hop limit. A header that was cut short has a high one.
#[inline(always)]
pub fn ttl(packet: &Packet, frame: &[u8]) -> u8 {
    frame.get(packet.network as usize + if packet.key.is_ipv6() { 7 } else { 8 }).copied().unwrap_or(u8::MAX)
}

/// The same, from the start of the IP header.
#[inline(always)]
pub fn ttl_in(datagram: &[u8], is_ipv6: bool) -> u8 {
    datagram.get(if is_ipv6 { 7 } else { 8 }).copied().unwrap_or(u8::MAX)
}

#[inline(always)]
pub fn decrement_ttl(datagram: &mut [u8], is_ipv6: bool) {
    let Some(header) = datagram.first_chunk_mut::<12>() else { return };
    if is_ipv6 {
        header[7] = header[7].wrapping_sub(1);
    } else {
        header[8] = header[8].wrapping_sub(1);
        let sum = u32::from(u16::from_be_bytes([header[10], header[11]])) + 0x100;
        header[10..].copy_from_slice(&((sum + u32::from(sum >= 0xffff)) as u16).to_be_bytes());
    }
}

/// Returns what the addresses add to a pseudo-header, and what the IP header's bytes changed by in all.
#[inline(always)]
fn set_addresses(datagram: &mut [u8], is_ipv6: bool, [source, destination]: [u128; 2]) -> (Change, Change) {
    if is_ipv6 {
        let change = replace(datagram, 8, &source.to_be_bytes()) + replace(datagram, 24, &destination.to_be_bytes());
        return (change, change);
    }
    let change = replace(datagram, 12, &((source as u64) << 32 | destination as u64).to_be_bytes());
    (change, change + correct(datagram, 10, change))
}

/// Returns what the datagram's bytes changed by, for the checksum of an error that quotes it.
#[inline(always)]
fn translate(datagram: &mut [u8], layout: Layout, tuple: &Tuple) -> Change {
    let (pseudo_header, in_ip) = set_addresses(datagram, layout.is_ipv6, tuple.addresses);
    let Some(segment) = datagram.get_mut(layout.ip_header_len.into()..) else { return in_ip };
    let ports = (u32::from(tuple.ports[SOURCE]) << 16 | u32::from(tuple.ports[DESTINATION])).to_be_bytes();
    let (in_ports, checksum) = match (layout.protocol, layout.is_ipv6) {
        // Linux leaves the checksum of a quoted TCP header that is not whole.
        (TCP, _) if segment.len() < 20 => return in_ip + replace(segment, 0, &ports),
        (TCP, _) => (replace(segment, 0, &ports), 16),
        (UDP, _) if segment.get(6..8) == Some(&[0, 0]) => {
            return in_ip + replace(segment, 0, &ports);
        }
        (UDP, _) => (replace(segment, 0, &ports), 6),
        (ICMP, false) | (ICMPV6, true) => return in_ip + translate_query(segment, layout, tuple, pseudo_header),
        _ => return in_ip,
    };
    let mut in_checksum = correct(segment, checksum, pseudo_header + in_ports);
    if layout.protocol == UDP && segment.get(6..8) == Some(&[0, 0]) {
        in_checksum = in_checksum + replace(segment, 6, &[0xff; 2]);
    }
    in_ip + in_ports + in_checksum
}

#[inline(never)]
fn translate_query(message: &mut [u8], layout: Layout, tuple: &Tuple, pseudo_header: Change) -> Change {
    let is_answer = message.first().is_some_and(|&kind| icmp::is_answer(kind, layout.is_ipv6));
    let in_id = replace(message, 4, &tuple.ports[usize::from(is_answer)].to_be_bytes());
    in_id + correct(message, 2, if layout.is_ipv6 { in_id + pseudo_header } else { in_id })
}

#[inline(never)]
fn translate_error(datagram: &mut [u8], layout: Layout, tuple: &Tuple, keeps_source: bool) {
    let Layout { is_ipv6, ip_header_len, .. } = layout;
    let own_source = if is_ipv6 { 8..24 } else { 12..16 };
    let Some(own_source) = datagram.get(own_source) else { return };
    let own_source = own_source.iter().fold(0, |bits, &byte| bits << 8 | u128::from(byte));
    let source = if keeps_source { own_source } else { tuple.addresses[SOURCE] };
    let (pseudo_header, _) = set_addresses(datagram, is_ipv6, [source, tuple.addresses[DESTINATION]]);
    let Some(message) = datagram.get_mut(ip_header_len.into()..) else { return };
    let Some((ip, quoted, view)) = icmp::quoted_header(message, is_ipv6) else { return };
    let start = message.len() - view.bytes.len();
    let inner = Layout { ip_header_len: quoted.transport as u16, protocol: ip.protocol, is_ipv6, network: 0 };
    let in_quote = translate(&mut message[start..], inner, &tuple.inverse());
    correct(message, 2, if is_ipv6 { in_quote + pseudo_header } else { in_quote });
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use super::*;
    use crate::{build, checksum};

    fn forward(frame: &[u8], translate: Translate, to: &[u8], vlan: u16) -> Vec<u8> {
        let to = build::parse(to);
        let [destination, source] = [2, 1].map(|host| LinkAddress::new([2, 0, 0, 0, 0, host], vlan));
        let link = Some(LinkHeader { destination, source });
        let layout = Layout::of(&build::parse(frame));
        let forwarding = Forwarding { tuple: to.key.tuple(to.flipped), translate, link, decrements_ttl: false, layout };
        let mut out = [&[0; 4], frame].concat().split_off((4 - forwarding.growth()) as usize);
        forwarding.apply(&mut out);
        out
    }

    /// A packet of each kind, and an error about it from its destination, between random endpoints.
    fn packets(random: &mut fastrand::Rng, is_ipv6: bool) -> Vec<[Vec<u8>; 3]> {
        let mut end = || match is_ipv6 {
            true => SocketAddr::from((random.u128(..).to_be_bytes(), random.u16(..))),
            false => SocketAddr::from((random.u32(..).to_be_bytes(), random.u16(..))),
        };
        let ends = [end(), end()];
        let ([from, to], [asker, asked]) = (ends.map(|end| end.to_string()), ends.map(|end| end.ip().to_string()));
        let error = if is_ipv6 { 1 } else { 3 };
        let query = |from, to, kind| build::icmp(from, to, kind, ends[0].port(), b"odd");
        let answer = if is_ipv6 { 129 } else { 0 };
        let kinds = [
            [build::tcp(&from, &to, 0x10, 1, 2, 5), build::tcp(&to, &from, 0x10, 1, 2, 5)],
            [build::udp(&from, &to, 7), build::udp(&to, &from, 7)],
            [query(&asker, &asked, if is_ipv6 { 128 } else { 8 }), query(&asked, &asker, answer)],
        ];
        let with_error = |[request, reply]: [Vec<u8>; 2]| {
            let error = build::summed(build::icmp(&asked, &asker, error, 0, &request[14..]));
            [request, reply, error]
        };
        kinds.map(|pair| with_error(pair.map(build::summed))).into()
    }

    #[test]
    fn a_translated_packet_is_the_one_that_would_have_been_built_with_that_tuple() {
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..400 {
            let [before, after] = [(); 2].map(|()| packets(&mut random, round % 2 == 0));
            for ([request, reply, error], expected) in before.iter().zip(&after) {
                assert_eq!(forward(request, Translate::Packet, &expected[0], 0), expected[0]);
                assert_eq!(forward(reply, Translate::Packet, &expected[1], 7), build::tagged(&expected[1], 7));
                let whole = Translate::Error { keeps_source: false };
                assert_eq!(forward(&build::tagged(error, 9), whole, &expected[1], 0), expected[2]);
                let kept = forward(error, Translate::Error { keeps_source: true }, &expected[1], 0);
                assert_eq!(build::parse(&kept).source().address, build::parse(error).source().address);
                assert!(checksum::transport_is_sound(&build::parse(&kept), &kept));
            }
        }
    }

    #[test]
    fn udp_has_a_checksum_of_zero_exactly_if_it_had_one() {
        let (omitted, summed) = (build::udp("10.0.0.1:1", "10.0.0.2:2", 0), build::udp("10.0.0.1:1", "10.0.0.2:2", 0));
        let summed = build::summed(summed);
        for port in 0..=u16::MAX {
            let to = build::udp(&format!("192.0.2.1:{port}"), "10.0.0.2:2", 0);
            let out = forward(&summed, Translate::Packet, &to, 0);
            assert!(out[40..] != [0, 0] && checksum::transport_is_sound(&build::parse(&out), &out), "{port}");
            assert_eq!(forward(&omitted, Translate::Packet, &to, 0)[40..], [0, 0]);
        }
    }

    #[test]
    fn a_lower_ttl_keeps_the_header_sound() {
        let mut frame = build::summed(build::udp("10.0.0.1:1", "255.7.0.2:2", 0));
        for left in (0..64).rev() {
            decrement_ttl(&mut frame[14..], false);
            let packet = build::parse(&frame);
            assert!(ttl(&packet, &frame) == left && checksum::ip_header_is_sound(&packet, &frame));
        }
    }
}
