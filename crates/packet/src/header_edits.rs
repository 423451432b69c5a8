//! What rules change in a packet's headers. A frame is not touched until it is forwarded, so they edit a copy.

use crate::protocol::{ICMP, ICMPV6, IGMP, TCP, UDP, UDP_LITE};
use crate::rewrite::{Change, correct, replace};
use crate::{Frame, Packet, Part};

/// TCP's, with all its options.
const LONGEST_HEADER: usize = 60;
const IPV4_FLAGS: usize = 6;
const IPV4_CHECKSUM: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layer {
    Link,
    Network,
    Transport,
}

/// A packet's link header, its fixed IP header and the start of its transport header, with their checksums corrected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rewrite {
    /// By [`Layer`].
    headers: [Header; 3],
    protocol: u8,
    is_ipv6: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Header {
    /// In the frame.
    start: u32,
    len: u8,
    /// A bit for each byte.
    changed: u64,
    bytes: [u8; LONGEST_HEADER],
}

impl Default for Header {
    fn default() -> Self {
        Self { start: 0, len: 0, changed: 0, bytes: [0; LONGEST_HEADER] }
    }
}

impl Header {
    fn of(frame: &[u8], start: u32, end: u32) -> Self {
        let held = frame.get(start as usize..frame.len().min(end as usize)).unwrap_or_default();
        let mut header = Self { start, len: held.len().min(LONGEST_HEADER) as u8, ..Self::default() };
        header.bytes.iter_mut().zip(held).for_each(|(copy, byte)| *copy = *byte);
        header
    }

    fn held(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.len.into()]
    }

    fn replace(&mut self, at: usize, new: &[u8]) -> Change {
        self.changed |= ((1 << new.len()) - 1) << at;
        replace(self.held(), at, new).at(at)
    }

    fn correct(&mut self, at: usize, change: Change) {
        if at + 2 <= self.len.into() {
            self.changed |= 3 << at;
            correct(self.held(), at, change);
        }
    }

    /// Each with its place in the header.
    fn changes(&self) -> impl Iterator<Item = (usize, u8)> {
        flowcache_base::cpu::bits(self.changed).map(|at| (at, self.bytes[at]))
    }
}

impl Rewrite {
    /// With nothing changed yet.
    pub fn of(packet: &Packet, frame: &Frame) -> Self {
        let (Packet { network, transport, end, .. }, is_ipv6) = (*packet, packet.key.is_ipv6());
        let link = if packet.key.tunnel().is_some() { network - u32::from(packet.inner_link_len) } else { 0 };
        let places = match packet.part {
            Part::None => [(0, frame.wire_len), (0, 0), (0, 0)],
            _ => [(link, network), (network, network + if is_ipv6 { 40 } else { 20 }), (transport, end)],
        };
        let headers = places.map(|(start, end)| Header::of(frame.bytes, start, end));
        Self { headers, protocol: packet.key.protocol(), is_ipv6 }
    }

    #[inline]
    pub fn header(&self, layer: Layer) -> &[u8] {
        let header = &self.headers[layer as usize];
        &header.bytes[..header.len.into()]
    }

    /// Overwrites some bytes, and corrects each checksum that covers them and is not among them. `None` if the header is too
    /// short.
    pub fn write(&mut self, layer: Layer, at: usize, new: &[u8]) -> Option<()> {
        let end = at + new.len();
        self.header(layer).get(at..end)?;
        let change = self.headers[layer as usize].replace(at, new);
        let leaves_alone = |checksum: usize| end <= checksum || at >= checksum + 2;
        if layer == Layer::Network && !self.is_ipv6 && leaves_alone(IPV4_CHECKSUM) {
            self.headers[layer as usize].correct(IPV4_CHECKSUM, change);
        }
        let (checksum, has_pseudo_header) = match self.protocol {
            TCP => (16, true),
            UDP | UDP_LITE => (6, true),
            ICMPV6 => (2, true),
            ICMP | IGMP => (2, false),
            _ => return Some(()),
        };
        let is_covered = match layer {
            Layer::Link => false,
            Layer::Network => has_pseudo_header && at >= if self.is_ipv6 { 8 } else { 12 },
            Layer::Transport => leaves_alone(checksum),
        };
        // UDP writes a missing checksum as zero, and a sum of zero as all ones.
        let (is_udp, segment) = (checksum == 6, &mut self.headers[Layer::Transport as usize]);
        let is_zero = |segment: &mut Header| is_udp && segment.held().get(6..8) == Some(&[0, 0]);
        if is_covered && !is_zero(segment) {
            segment.correct(checksum, change);
            if is_zero(segment) {
                segment.replace(checksum, &[0xff; 2]);
            }
        }
        Some(())
    }

    pub fn apply(&self, frame: &mut [u8]) {
        self.apply_to_part(frame, 0);
    }

    /// For a copy of the frame's bytes from `start` on.
    pub fn apply_to_part(&self, bytes: &mut [u8], start: usize) {
        for header in &self.headers {
            for (at, byte) in header.changes() {
                bytes.get_mut((header.start as usize + at).wrapping_sub(start)).into_iter().for_each(|old| *old = byte);
            }
        }
    }

    /// For one of the fragments that the packet was reassembled from, the first of which is `first`. Each keeps its own flags.
    pub fn apply_to_fragment(&self, frame: &mut [u8], piece: &Packet, first: &Packet) {
        let [link, network, transport] = &self.headers;
        for (at, byte) in link.changes().filter(|&(at, _)| at < piece.network as usize) {
            frame[at] = byte;
        }
        let Some(header) = frame.get_mut(piece.network as usize..) else { return };
        for (at, byte) in network.changes() {
            if self.is_ipv6 {
                replace(header, at, &[byte]);
            } else if !matches!(at & !1, IPV4_FLAGS | IPV4_CHECKSUM) {
                let change = replace(header, at, &[byte]).at(at);
                correct(header, IPV4_CHECKSUM, change);
            }
        }
        let (start, end) = (piece.fragment.start as usize, frame.len().min(piece.end as usize));
        let Some(data) = frame.get_mut(start..end) else { return };
        let before = first.transport.saturating_sub(first.fragment.start) as usize;
        for (at, byte) in transport.changes() {
            data.get_mut((before + at).wrapping_sub(piece.fragment.offset.into()))
                .into_iter()
                .for_each(|old| *old = byte);
        }
    }
}
