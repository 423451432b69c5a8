//! Cuts an IP datagram into fragments.

use crate::checksum::Sum;
use crate::protocol::{DESTINATION_OPTIONS, FRAGMENT, HOP_BY_HOP, ROUTING};

const DONT_FRAGMENT: u8 = 0x40;

/// A whole datagram, split where its fragments' data begins.
pub struct Fragmenter<'a> {
    link_len: usize,
    /// With the link header.
    headers: &'a [u8],
    data: &'a [u8],
    /// In IPv6, where the headers name the one that follows them.
    next_header: Option<usize>,
}

impl<'a> Fragmenter<'a> {
    /// `frame` ends with its datagram. `None` if it is too short for its headers.
    pub fn new(frame: &'a [u8], network: usize, is_ipv6: bool) -> Option<Self> {
        let (end, next_header) = match is_ipv6 {
            true => unfragmentable(frame, network).map(|(end, field)| (end, Some(field)))?,
            false => (network + 4 * usize::from(frame.get(network)? & 0x0f), None),
        };
        let (headers, data) = frame.split_at_checked(end).filter(|_| end >= network + 20)?;
        Some(Self { link_len: network, headers, data, next_header })
    }

    pub fn data_len(&self) -> usize {
        self.data.len()
    }

    /// What each fragment has before its data, the link header aside.
    pub fn overhead(&self) -> usize {
        self.headers.len() - self.link_len + if self.next_header.is_some() { 8 } else { 0 }
    }

    /// Appends the fragment with this part of the data. IPv4 keeps the identifier that it has.
    pub fn write(&self, part: std::ops::Range<usize>, id: u32, out: &mut Vec<u8>) {
        let (start, has_more) = (out.len(), part.end < self.data.len());
        let (offset, length) = (part.start as u16, (self.overhead() + part.len()) as u16);
        out.extend_from_slice(self.headers);
        let network = start + self.link_len;
        if let Some(field) = self.next_header {
            let following = std::mem::replace(&mut out[start + field], FRAGMENT);
            out[network + 4..network + 6].copy_from_slice(&(length - 40).to_be_bytes());
            out.extend([[following, 0], (offset | u16::from(has_more)).to_be_bytes()].as_flattened());
            out.extend(id.to_be_bytes());
        } else {
            let header = &mut out[network..];
            let flags = u16::from(header[6] & DONT_FRAGMENT) << 8 | u16::from(has_more) << 13;
            header[2..4].copy_from_slice(&length.to_be_bytes());
            header[6..8].copy_from_slice(&(flags | (offset / 8)).to_be_bytes());
            header[10..12].fill(0);
            let checksum = Sum::default().with(header).field();
            header[10..12].copy_from_slice(&checksum);
        }
        out.extend_from_slice(self.data.get(part).unwrap_or_default());
    }
}

/// Whether an IPv4 header forbids fragmenting.
pub fn forbids_fragmenting(datagram: &[u8]) -> bool {
    datagram.get(6).is_some_and(|flags| flags & DONT_FRAGMENT != 0)
}

/// Where the IPv6 headers that routers read end, and where the last of them names the next.
fn unfragmentable(frame: &[u8], network: usize) -> Option<(usize, usize)> {
    let (mut field, mut end, mut has_routing) = (network + 6, network + 40, false);
    loop {
        match *frame.get(field)? {
            ROUTING => has_routing = true,
            HOP_BY_HOP => {}
            DESTINATION_OPTIONS if !has_routing => {}
            _ => return Some((end, field)),
        }
        (field, end) = (end, end + 8 + 8 * usize::from(*frame.get(end + 1)?));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::build;

    #[test]
    fn fragments_are_those_that_a_sender_would_make() {
        for (from, to, is_ipv6) in [("10.0.0.1:1", "10.0.0.2:2", false), ("[fd00::1]:1", "[fd00::2]:2", true)] {
            let whole = build::summed(build::udp(from, to, 93));
            let fragmenter = Fragmenter::new(&whole, 14, is_ipv6).unwrap();
            assert_eq!(fragmenter.data_len(), 101);
            for part in [0..48, 48..96, 96..101] {
                let mut out = Vec::new();
                fragmenter.write(part.clone(), 7, &mut out);
                assert_eq!(out, build::summed(build::fragment(&whole, if is_ipv6 { 7 } else { 0 }, part)));
            }
        }
    }
}
