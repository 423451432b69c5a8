//! The parts of a packet that have no fixed place, found as Linux finds them.

use std::ops::Range;

use flowcache_packet::protocol::{
    AUTHENTICATION, DESTINATION_OPTIONS, FRAGMENT, GRE, HOP_BY_HOP, IP_IN_IP, ROUTING, TCP, UDP,
};

const FIXED_HEADER: usize = 20;
const END_OF_OPTIONS: u8 = 0;
pub const NO_OPERATION: u8 = 1;
pub const MAX_SEGMENT_SIZE: u8 = 2;

/// The numbers are kinds of option or header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    TcpOption(u8),
    IpOption(u8),
    Extension(u8),
    /// What follows the transport header.
    Payload,
}

/// A segment's header with its options, if that is whole.
pub fn tcp_header(segment: &[u8]) -> Option<&[u8]> {
    segment.get(..usize::from(segment.get(12)? >> 4) * 4).filter(|header| header.len() >= FIXED_HEADER)
}

/// The first option of a kind, which may claim to reach past the header. Linux reads on after the end of the list.
pub fn tcp_option(header: &[u8], kind: u8) -> Option<Range<usize>> {
    let mut at = FIXED_HEADER;
    loop {
        let &[found, len] = header.get(at..)?.first_chunk()?;
        let end = at + if found <= NO_OPERATION { 1 } else { len.max(1).into() };
        if found == kind {
            return Some(at..end);
        }
        at = end;
    }
}

pub fn ip_option(datagram: &[u8], kind: u8) -> Option<&[u8]> {
    let mut options = datagram.get(FIXED_HEADER..usize::from(datagram.first()? & 0xf) * 4)?;
    loop {
        let (option, rest) = match *options {
            [] | [END_OF_OPTIONS, ..] => return None,
            [NO_OPERATION, ..] => options.split_at(1),
            [_, len @ 2..=255, ..] => options.split_at_checked(len.into())?,
            _ => return None,
        };
        if option[0] == kind {
            return Some(option);
        }
        options = rest;
    }
}

/// The rest of an IPv6 datagram, from its first header of a kind.
pub fn extension(datagram: &[u8], kind: u8) -> Option<&[u8]> {
    let (mut next, mut rest) = (*datagram.get(6)?, datagram.get(40..)?);
    while next != kind {
        let len = match (next, rest) {
            (HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS, &[_, len, ..]) => 8 + 8 * usize::from(len),
            (AUTHENTICATION, &[_, len, ..]) => 8 + 4 * usize::from(len),
            (FRAGMENT, &[_, _, 0, 0..8, ..]) => 8,
            _ => return None,
        };
        (next, rest) = (rest[0], rest.get(len..)?);
    }
    Some(rest)
}

pub fn payload(protocol: u8, segment: &[u8]) -> Option<&[u8]> {
    let header_len = match (protocol, segment) {
        (TCP, _) => usize::from(segment.get(..FIXED_HEADER)?[12] >> 4) * 4,
        (UDP, _) => 8,
        (IP_IN_IP, _) => 0,
        // Version 0 without routing, whose checksum, key and sequence number each take a word.
        (GRE, &[flags, version, ..]) if flags & 0x40 == 0 && version & 7 == 0 => {
            4 + 4 * (flags & 0xb0).count_ones() as usize
        }
        _ => return None,
    };
    segment.get(header_len..)
}
