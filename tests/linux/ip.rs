//! IP as the test reads and writes it. None of this is shared with the product.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Range;

pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const FRAGMENT: u8 = 44;
pub const GRE: u8 = 47;
pub const AUTHENTICATION: u8 = 51;
pub const ICMPV6: u8 = 58;
pub const SCTP: u8 = 132;
pub const UDP_LITE: u8 = 136;

/// What comes in on the interface `lan`. All else comes in on `wan`.
pub const LAN: [&str; 2] = ["10.0.0.0/8", "fd00::/8"];

pub fn host(is_ipv6: bool, is_lan: bool, number: u16) -> IpAddr {
    let [high, low] = number.to_be_bytes();
    match (is_ipv6, is_lan) {
        (false, true) => Ipv4Addr::new(10, 0, high, low).into(),
        (false, false) => Ipv4Addr::new(198, 18, high, low).into(),
        (true, true) => Ipv6Addr::new(0xfd00, 0, 0, high.into(), 0, 0, 0, low.into()).into(),
        (true, false) => Ipv6Addr::new(0x2001, 0xdb8, 0, high.into(), 0, 0, 0, low.into()).into(),
    }
}

pub fn is_lan(address: IpAddr) -> bool {
    octets(address)[0] == if address.is_ipv6() { 0xfd } else { 10 }
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

pub fn get16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

pub fn put16(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}

/// The one's-complement sum of parts, of which only the last may have an odd length.
pub fn sum(parts: &[&[u8]]) -> u16 {
    let words = parts.iter().flat_map(|part| part.chunks(2));
    let total: u64 = words.map(|word| u64::from(word[0]) << 8 | u64::from(*word.get(1).unwrap_or(&0))).sum();
    if total == 0 { 0 } else { ((total - 1) % 0xffff + 1) as u16 }
}

/// Where a transport header keeps its Internet checksum.
pub fn checksum_place(protocol: u8) -> Option<usize> {
    match protocol {
        ICMP | ICMPV6 => Some(2),
        UDP | UDP_LITE => Some(6),
        TCP => Some(16),
        _ => None,
    }
}

/// The sum of a transport segment with its pseudo-header: all ones if its checksum is right.
pub fn segment_sum(ends: [IpAddr; 2], protocol: u8, segment: &[u8]) -> u16 {
    let length = (segment.len() as u16).to_be_bytes();
    match protocol {
        ICMP => sum(&[segment]),
        _ => sum(&[&octets(ends[0]), &octets(ends[1]), &[0, protocol], &length, segment]),
    }
}

/// Sets a datagram's length field and, for IPv4, its header checksum.
pub fn seal(datagram: &mut [u8]) {
    let length = datagram.len();
    if datagram[0] >> 4 == 6 {
        return put16(datagram, 4, (length - 40) as u16);
    }
    put16(datagram, 2, length as u16);
    put16(datagram, 10, 0);
    put16(datagram, 10, !sum(&[&datagram[..usize::from(datagram[0] & 15) * 4]]));
}

#[derive(Clone, Debug)]
pub struct Piece {
    pub id: u32,
    pub offset: usize,
    pub more: bool,
    /// Where its data starts.
    pub start: usize,
    /// For IPv6, the byte that names the fragment header.
    pub link: usize,
}

/// Where things lie in a datagram.
#[derive(Clone, Debug)]
pub struct Layout {
    pub is_ipv6: bool,
    /// Source and destination.
    pub ends: [IpAddr; 2],
    pub addresses: Range<usize>,
    pub hop_limit: usize,
    pub protocol: u8,
    pub transport: usize,
    /// As the header states it.
    pub length: usize,
    pub piece: Option<Piece>,
}

impl Layout {
    pub fn of(bytes: &[u8]) -> Option<Self> {
        match bytes.first()? {
            0x45..=0x4f if bytes.len() >= usize::from(bytes[0] & 15) * 4 => Some(Self::of_ipv4(bytes)),
            0x60..=0x6f if bytes.len() >= 40 => Some(Self::of_ipv6(bytes)),
            _ => None,
        }
    }

    fn of_ipv4(bytes: &[u8]) -> Self {
        let (start, field) = (usize::from(bytes[0] & 15) * 4, get16(bytes, 6));
        let (id, offset, more) = (get16(bytes, 4).into(), usize::from(field << 3), field & 0x2000 != 0);
        Self {
            is_ipv6: false,
            ends: [12, 16].map(|at| IpAddr::from(*bytes[at..].first_chunk::<4>().unwrap())),
            addresses: 12..20,
            hop_limit: 8,
            protocol: bytes[9],
            transport: start,
            length: get16(bytes, 2).into(),
            piece: (more || offset != 0).then_some(Piece { id, offset, more, start, link: 0 }),
        }
    }

    fn of_ipv6(bytes: &[u8]) -> Self {
        let (mut link, mut at, mut piece) = (6, 40, None::<Piece>);
        while bytes.len() >= at + 8 && piece.as_ref().is_none_or(|piece| piece.offset == 0) {
            let length = match bytes[link] {
                0 | 43 | 60 => 8 + 8 * usize::from(bytes[at + 1]),
                FRAGMENT => {
                    let (id, field) =
                        (u32::from_be_bytes(*bytes[at + 4..].first_chunk().unwrap()), get16(bytes, at + 2));
                    piece = Some(Piece { id, offset: (field & !7).into(), more: field & 1 != 0, start: at + 8, link });
                    8
                }
                _ => break,
            };
            (link, at) = (at, at + length);
        }
        Self {
            is_ipv6: true,
            ends: [8, 24].map(|at| IpAddr::from(*bytes[at..].first_chunk::<16>().unwrap())),
            addresses: 8..40,
            hop_limit: 7,
            protocol: bytes[link],
            transport: at.min(bytes.len()),
            length: 40 + usize::from(get16(bytes, 4)),
            piece,
        }
    }

    pub fn has_transport_header(&self) -> bool {
        self.piece.as_ref().is_none_or(|piece| piece.offset == 0)
    }

    /// Where the datagram starts that an ICMP error quotes.
    pub fn quote(&self, bytes: &[u8]) -> Option<usize> {
        match (self.protocol, bytes.get(self.transport).filter(|_| self.has_transport_header())?) {
            (ICMP, 3..=5 | 11 | 12) | (ICMPV6, ..128) => Some(self.transport + 8),
            (ICMPV6, 137) => Some(self.transport + 48),
            _ => None,
        }
        .filter(|&at| at < bytes.len())
    }
}
