//! ICMP and ICMPv6: queries pair with their answers, and errors quote another packet.

use super::key::{IpHeader, Ports};
use super::protocol::{GRE, ICMP, ICMPV6, SCTP, TCP, UDP};
use super::view::View;
use super::{Fault, Key, KeyHasher, Packet, Part, be16, ipv4, ipv6, transport};

/// Each query type, its answer, and whether they carry an identifier.
const QUERIES: [(u8, u8, bool); 5] = [(8, 0, true), (13, 14, true), (15, 16, true), (17, 18, true), (10, 9, false)];
const QUERIES_V6: [(u8, u8, bool); 6] =
    [(128, 129, true), (139, 140, true), (130, 131, false), (133, 134, false), (135, 136, false), (144, 145, false)];

const REDIRECT: u8 = 5;
pub const REDIRECT_V6: u8 = 137;

pub fn is_icmp(protocol: u8, is_ipv6: bool) -> bool {
    protocol == if is_ipv6 { ICMPV6 } else { ICMP }
}

pub fn is_error(icmp_type: u8, is_ipv6: bool) -> bool {
    if is_ipv6 { icmp_type < 128 } else { matches!(icmp_type, 3 | 4 | 5 | 11 | 12) }
}

/// The type that answers a query, or the query that a type answers.
pub fn counterpart(icmp_type: u8, is_ipv6: bool) -> Option<u8> {
    pair(icmp_type, is_ipv6).map(|(query, answer, _)| if icmp_type == query { answer } else { query })
}

pub fn is_answer(icmp_type: u8, is_ipv6: bool) -> bool {
    pair(icmp_type, is_ipv6).is_some_and(|(_, answer, _)| icmp_type == answer)
}

fn pair(icmp_type: u8, is_ipv6: bool) -> Option<(u8, u8, bool)> {
    let pairs: &[_] = if is_ipv6 { &QUERIES_V6 } else { &QUERIES };
    pairs.iter().copied().find(|&(query, answer, _)| icmp_type == query || icmp_type == answer)
}

fn ports(header: &[u8; 8], is_ipv6: bool) -> Ports {
    let (query, _, has_id) = pair(header[0], is_ipv6).unwrap_or((header[0], 0, false));
    Ports::Query {
        id: if has_id { be16(header, 4) } else { 0 },
        type_and_code: u16::from_be_bytes([query, header[1]]),
        is_answer: header[0] != query,
    }
}

/// A message's ports, and a digest of the addresses that it quotes. A fragment has none, as the
/// others of its datagram could not match it.
pub(super) fn read(packet: &mut Packet, view: View, is_ipv6: bool) -> (Ports, u32) {
    let view = View { wire_len: packet.end as usize, bytes: &view.bytes[..view.bytes.len().min(packet.end as usize)] };
    match view.header::<8>(packet.transport as usize, Fault::TransportHeader) {
        Ok(header) => {
            let quoted = quoted_header(packet.transport_bytes(view.bytes), is_ipv6);
            (ports(header, is_ipv6), quoted.filter(|_| packet.part == Part::Whole).map_or(0, |(ip, ..)| digest(ip)))
        }
        Err(fault) => {
            packet.note(fault);
            (Ports::None, 0)
        }
    }
}

fn digest(quoted: IpHeader) -> u32 {
    KeyHasher::new(0).hash_pair(quoted.source, quoted.destination) as u32
}

/// The IP header that a message quotes, what it says, and the bytes that its offsets refer to.
pub(super) fn quoted_header(message: &[u8], is_ipv6: bool) -> Option<(IpHeader, Packet, View<'_>)> {
    let bytes = match *message.first()? {
        icmp_type if is_error(icmp_type, is_ipv6) => message.get(8..)?,
        REDIRECT_V6 if is_ipv6 => redirected(message)?,
        _ => return None,
    };
    // A quote is cut short by design, so its length field is taken on trust.
    let view = View { bytes, wire_len: 1 << 17 };
    let mut inner = Packet::default();
    let ip = if is_ipv6 { ipv6::read(&mut inner, view) } else { ipv4::read(&mut inner, view) };
    Some((ip.ok()?, inner, view))
}

/// The packet in a redirect whose first option is the redirected header.
fn redirected(message: &[u8]) -> Option<&[u8]> {
    match message.get(40..)? {
        [4, length, _, _, _, _, _, _, quoted @ ..] if *length > 0 => Some(quoted),
        _ => None,
    }
}

/// Its gateway would mean nothing on the other side of a NAT.
pub fn is_redirect(packet: &Packet, frame: &[u8]) -> bool {
    packet.transport_bytes(frame).first() == Some(if packet.key.is_ipv6() { &REDIRECT_V6 } else { &REDIRECT })
}

/// Whether an error quotes less than the 8 bytes of TCP, UDP or GRE that NAT must have.
pub fn is_quote_short(packet: &Packet, frame: &[u8]) -> bool {
    let quote = quoted_header(packet.transport_bytes(frame), packet.key.is_ipv6());
    quote.is_some_and(|(ip, inner, view)| {
        matches!(ip.protocol, TCP | UDP | GRE) && view.bytes.len() < inner.transport as usize + 8
    })
}

/// The key of the packet that an error quotes, and whether its sender is the second endpoint.
pub fn quoted_key(packet: &Packet, frame: &[u8]) -> Option<(Key, bool)> {
    let (mut ip, mut inner, view) = quoted_header(packet.transport_bytes(frame), packet.key.is_ipv6())?;
    if ip.is_ipv6 {
        ipv6::skip_authentication(&mut inner, view, &mut ip.protocol).ok()?;
    }
    // A quote may end inside an IPv6 extension header, but not among IPv4's options.
    let rest = view.bytes.get(inner.transport as usize..).or(ip.is_ipv6.then_some(&[]));
    let rest = rest.filter(|_| inner.part != Part::LaterFragment)?;
    let call = if ip.protocol == GRE { transport::pptp_call(ip, rest)? } else { 0 };
    let ports = match ip.protocol {
        TCP | UDP | SCTP => match transport::ports(view, inner.transport) {
            Ports::None => return None,
            ports => ports,
        },
        protocol if is_icmp(protocol, ip.is_ipv6) => {
            ports(view.header(inner.transport as usize, Fault::TransportHeader).ok()?, ip.is_ipv6)
        }
        _ => Ports::None,
    };
    // The error's own scope holds the quote's digest, which cancels out.
    Some(Key::new(ip, ports, packet.key.scope(), call ^ digest(ip)))
}
