//! How each field is read from a packet.

use flowcache_packet::protocol::{ICMP, ICMPV6, TCP};
use flowcache_packet::{CtState, Fault, Link, Packet, Part, Rewrite, icmp};
use flowcache_route::FibQuery;

use super::field::{
    CacheScope, CtKey, Fib, FibResult, Field, HAS_PORTS, IPV4, IPV6, LOOPBACK, Layer, NO_INTERFACE, Selector, all_ones,
    ether_type,
};
use super::packet_info::PacketInfo;
use super::section::{self, Section};

const NO_LABEL: u128 = 1 << 16;
/// What Linux falls back on if a route's MTU leaves no room for a segment.
const DEFAULT_MSS: u16 = 536;

/// Whether a packet is TCP, and more than a plain acknowledgement.
#[inline(always)]
pub fn is_unusual_segment(packet: &Packet) -> bool {
    const ACK: u8 = 0x10;
    const FIN_SYN_RST: u8 = 0x07;
    packet.key.protocol() == TCP && packet.tcp_flags & (ACK | FIN_SYN_RST) != ACK
}

/// A packet as the chain in hand sees it.
#[repr(C)]
pub struct FieldReader<'a> {
    pub info: &'a PacketInfo<'a>,
    /// In, then out.
    pub interfaces: [u16; 2],
    /// Set once anything is read or done that the flow's next packet need not repeat.
    pub is_per_packet: bool,
    /// At an odd offset, or the compiler widens its loads and they stall behind its narrow store.
    pub state: CtState,
    /// Set once anything is read that only the flow's plain acknowledgements share.
    pub is_for_acknowledgements: bool,
    /// Whether a router has counted its hop.
    pub is_forwarded: bool,
    pub mark: u32,
    pub ct_mark: u32,
}

impl<'a> FieldReader<'a> {
    #[inline]
    pub fn new(info: &'a PacketInfo<'a>, state: CtState) -> Self {
        Self {
            info,
            interfaces: [NO_INTERFACE; 2],
            is_per_packet: false,
            state,
            is_for_acknowledgements: false,
            is_forwarded: false,
            mark: 0,
            ct_mark: info.ct_mark,
        }
    }

    /// `None` if the packet has no such field, which ends a rule even if its test is negated.
    #[inline]
    pub fn read(&mut self, selector: &Selector) -> Option<u128> {
        let (packet, key) = (self.info.packet, &self.info.packet.key);
        let is_ip = packet.part != Part::None;
        let is_tracked = self.is_tracked();
        let value = match selector.field {
            Field::Family => is_ip.then_some(if key.is_ipv6() { IPV6 } else { IPV4 }),
            Field::Protocol => self.has_protocol().then_some(key.protocol().into()),
            Field::Address { is_ipv6, is_destination } => {
                (is_ip && key.is_ipv6() == is_ipv6).then(|| key.address_bits(packet.flipped != is_destination))
            }
            Field::Port { is_destination } if self.has_plain_ports() => {
                Some(key.port(packet.flipped != is_destination).into())
            }
            Field::Port { is_destination } => self.header(Layer::Transport, 16 * u16::from(is_destination), 16),
            Field::Interface { is_out } => Some(self.interfaces[usize::from(is_out)].into()),
            Field::State => Some(self.state as u128),
            Field::Direction => is_tracked.then_some(self.info.ct.direction.is_reply().into()),
            Field::Label => is_tracked.then_some(self.info.label.map_or(NO_LABEL, u128::from)),
            Field::RoutedType => self.routed_type(),
            Field::BridgedType => self.bridged_type(),
            Field::Length => Some(self.length().into()),
            Field::Header { layer, offset, bits } => self.header(layer, offset, bits),
            Field::Section { section, offset, bits } => self.section(section, offset, bits, None),
            Field::Mark => Some(self.mark.into()),
            Field::Ct(key) => self.connection(key),
            Field::Fib(fib) => self.fib(fib),
            Field::TcpFlags { .. } => self.tcp_flags(),
            Field::RouteMss { assumed_mtu } => Some(self.route_mss(assumed_mtu).into()),
            Field::Meta(key) => self.meta(key),
            // A walk works these out.
            Field::Computed(_) => None,
        };
        self.is_per_packet |= selector.scope() == CacheScope::Packet;
        Some(value? & selector.mask)
    }

    #[inline]
    pub fn is_tracked(&self) -> bool {
        !matches!(self.state, CtState::Invalid | CtState::Untracked)
    }

    /// `None` if the packet has no connection.
    #[inline(never)]
    pub fn connection(&mut self, key: CtKey) -> Option<u128> {
        // One flow of ICMP errors may be about many connections.
        self.is_per_packet |= self.state == CtState::Related;
        self.is_tracked().then_some(())?;
        let PacketInfo { packet, frame, ct, tuples, .. } = *self.info;
        let tracked = packet.is_peculiar().then(|| packet.as_tracked(frame)).flatten();
        let packet = tracked.as_ref().unwrap_or(packet);
        let tuple = |is_reply: bool| match tuples {
            Some(tuples) => tuples[usize::from(is_reply)],
            None => packet.key.tuple(packet.flipped ^ ct.direction.is_reply() ^ is_reply),
        };
        let quoted = (self.state == CtState::Related).then(|| icmp::quoted_key(packet, frame.bytes)).flatten();
        let protocol = quoted.map_or(packet.key, |(key, _)| key).protocol();
        Some(match key {
            CtKey::Mark => self.ct_mark.into(),
            CtKey::Status => self.info.ct_status.into(),
            CtKey::Family if packet.key.is_ipv6() => IPV6,
            CtKey::Family => IPV4,
            CtKey::Protocol => protocol.into(),
            CtKey::Address { is_reply, is_ipv6, is_destination } => {
                (packet.key.is_ipv6() == is_ipv6).then(|| tuple(is_reply).addresses[usize::from(is_destination)])?
            }
            // An answer has its query's identifier, and the next type, but for IPv4's echo.
            CtKey::Port { is_reply: true, is_destination } if matches!(protocol, ICMP | ICMPV6) => {
                match tuple(true).ports {
                    [_, id] if !is_destination => id.into(),
                    [query, _] if query >> 8 == 8 => (query & 0xff).into(),
                    [query, _] => query.wrapping_add(0x100).into(),
                }
            }
            CtKey::Port { is_reply, is_destination } => tuple(is_reply).ports[usize::from(is_destination)].into(),
        })
    }

    #[inline(never)]
    fn fib(&self, Fib { is_destination, has_mark, by_out, result }: Fib) -> Option<u128> {
        /// Stands for any interface that we do not forward by.
        const OTHER: u128 = u32::MAX as u128;
        let (routes, packet) = (self.info.routes?, self.info.packet);
        let interface = |is_out: bool| u8::try_from(self.interfaces[usize::from(is_out)]).ok();
        let query = FibQuery {
            address: packet.key.address_bits(packet.flipped != is_destination),
            other_address: packet.key.address_bits(packet.flipped == is_destination),
            is_ipv6: packet.key.is_ipv6(),
            mark: if has_mark { self.mark } else { 0 },
            interface: by_out.and_then(interface),
            reverse_in_interface: interface(true).filter(|_| !is_destination && by_out == Some(false)),
        };
        Some(match result {
            FibResult::Type => routes.fib_type(&query) as u128,
            FibResult::Exists => routes.fib_oif(&query).is_some().into(),
            FibResult::Interface => match routes.fib_oif(&query) {
                None => NO_INTERFACE.into(),
                Some(link) if link.name == "lo" => LOOPBACK.into(),
                Some(link) => {
                    link.attachment.and_then(|(port, vlan)| routes.interface_of(port, vlan)).map_or(OTHER, u128::from)
                }
            },
        })
    }

    #[inline(never)]
    fn tcp_flags(&mut self) -> Option<u128> {
        let is_per_packet = self.is_per_packet || is_unusual_segment(self.info.packet);
        let flags = self.header(Layer::Transport, 104, 8);
        (self.is_per_packet, self.is_for_acknowledgements) = (is_per_packet || flags.is_none(), true);
        flags
    }

    fn route_mss(&self, assumed_mtu: u16) -> u16 {
        let mtu = if self.info.mtu == 0 { assumed_mtu } else { self.info.mtu };
        let headers = if self.info.packet.key.is_ipv6() { 60 } else { 40 };
        if mtu > headers { mtu - headers } else { DEFAULT_MSS }
    }

    /// The length that Linux sees, which leaves out the link header.
    pub fn length(&self) -> u32 {
        match self.info.packet.part {
            Part::None => self.info.frame.wire_len.saturating_sub(self.link_len() as u32),
            _ => self.info.packet.end - self.info.packet.network,
        }
    }

    #[inline]
    fn has_protocol(&self) -> bool {
        let packet = self.info.packet;
        packet.part != Part::None && !matches!(packet.fault, Some(Fault::ExtensionHeader | Fault::TooDeep))
    }

    /// Whether the key's ports are the first four bytes of the transport header.
    #[inline]
    pub fn has_plain_ports(&self) -> bool {
        let packet = self.info.packet;
        packet.part == Part::Whole && packet.fault.is_none() && HAS_PORTS[usize::from(packet.key.protocol())]
    }

    /// Inside a tunnel, the inner frame.
    pub fn link(&self) -> (Link, &'a [u8]) {
        self.info.packet.link_bytes(self.info.frame)
    }

    fn link_len(&self) -> usize {
        match self.link().1.get(12..14) {
            Some([0x81, 0x00] | [0x88, 0xa8]) => 18,
            _ => 14,
        }
    }

    fn routed_type(&self) -> Option<u128> {
        let packet = self.info.packet;
        (packet.part != Part::None).then_some(if packet.key.is_ipv6() { ether_type::IP6 } else { ether_type::IP })
    }

    fn bridged_type(&mut self) -> Option<u128> {
        let in_header = self.header(Layer::Link, 8 * (self.link_len() as u16 - 2), 16);
        if self.link().0 == Link::Ethernet { in_header } else { self.routed_type() }
    }

    /// As [`Self::read`], once rules have changed the packet.
    #[inline(never)]
    pub fn read_edited(&mut self, selector: &Selector, edits: &Rewrite) -> Option<u128> {
        let unedited = match selector.field {
            Field::Section { section, offset, bits } => self.section(section, offset, bits, Some(edits)),
            _ => self.read(selector),
        }?;
        // A gateway's addresses and ports are never edited, and only its key has their translations.
        let is_translated =
            self.info.routes.is_some() && matches!(selector.field, Field::Address { .. } | Field::Port { .. });
        let Some((layer, offset, bits)) = selector.field.place().filter(|_| !is_translated) else {
            return Some(unedited & selector.mask);
        };
        self.is_per_packet = true;
        Some(self.header_bits(layer, offset, bits, Some(edits))? & selector.mask)
    }

    fn header(&mut self, layer: Layer, offset: u16, bits: u8) -> Option<u128> {
        self.is_per_packet = true;
        self.header_bits(layer, offset, bits, None)
    }

    fn header_bits(&self, layer: Layer, offset: u16, bits: u8, edits: Option<&Rewrite>) -> Option<u128> {
        let value = self.bits(self.bytes_from(layer)?, offset, bits, edits)?;
        // The router's step comes off the TTL as it is read, if the field holds all of that.
        let ttl_end = if self.info.packet.key.is_ipv6() { 64 } else { 72 };
        let below_ttl = offset.saturating_add(bits.into()).checked_sub(ttl_end);
        Some(match below_ttl.filter(|_| self.is_forwarded && layer == Layer::Network && offset <= ttl_end - 8) {
            Some(below) if value >> below & 0xff != 0 => value - (1 << below),
            _ => value,
        })
    }

    /// From the start of a header to the end of the packet.
    pub fn bytes_from(&self, layer: Layer) -> Option<&'a [u8]> {
        let (frame, packet) = (self.info.frame, self.info.packet);
        let is_ethernet = || self.link().0 == Link::Ethernet;
        match (layer, packet.part) {
            (Layer::Link, _) if is_ethernet() => Some(self.link().1),
            (Layer::Network, Part::None) if is_ethernet() => frame.bytes.get(self.link_len()..),
            (Layer::Link, _) | (_, Part::None) | (Layer::Transport, Part::LaterFragment) => None,
            (Layer::Network, _) => frame.bytes.get(packet.network as usize..frame.bytes.len().min(packet.end as usize)),
            (Layer::Transport, _) => self.has_protocol().then(|| packet.transport_bytes(frame.bytes)),
        }
    }

    /// `None` unless the packet has a whole TCP header.
    pub fn tcp_header<'e>(&self, edits: Option<&'e Rewrite>) -> Option<&'e [u8]>
    where
        'a: 'e,
    {
        let segment = self.bytes_from(Layer::Transport).filter(|_| self.info.packet.key.protocol() == TCP)?;
        section::tcp_header(edits.map_or(segment, |edits| edits.header(Layer::Transport)))
    }

    #[inline(never)]
    fn section(&mut self, section: Section, offset: u16, bits: u8, edits: Option<&Rewrite>) -> Option<u128> {
        self.is_per_packet = true;
        let key = &self.info.packet.key;
        let datagram = |is_ipv6: bool| self.bytes_from(Layer::Network).filter(|_| key.is_ipv6() == is_ipv6);
        let found = match section {
            Section::TcpOption(kind) => self.tcp_header(edits).and_then(|header| {
                let option = section::tcp_option(header, kind)?;
                self.bytes_from(Layer::Transport)?.get(..header.len())?.get(option)
            }),
            Section::IpOption(kind) => section::ip_option(datagram(false)?, kind),
            Section::Extension(kind) => section::extension(datagram(true)?, kind),
            Section::Payload => section::payload(key.protocol(), self.bytes_from(Layer::Transport)?),
        };
        if bits == 0 { Some(found.is_some().into()) } else { self.bits(found?, offset, bits, edits) }
    }

    /// `part` is a part of the frame.
    fn bits(&self, part: &[u8], offset: u16, bits: u8, edits: Option<&Rewrite>) -> Option<u128> {
        let end = usize::from(offset) + usize::from(bits);
        let (mut bytes, mut copy) = (part.get(usize::from(offset / 8)..end.div_ceil(8))?, [0; 16]);
        if let Some(edits) = edits {
            let copy = &mut copy[..bytes.len()];
            copy.copy_from_slice(bytes);
            edits.apply_to_part(copy, bytes.as_ptr().addr() - self.info.frame.bytes.as_ptr().addr());
            bytes = copy;
        }
        let number = bytes.iter().fold(0, |number, &byte| number << 8 | u128::from(byte));
        Some(number >> (end.next_multiple_of(8) - end) & all_ones(bits))
    }
}
