//! Frames as they were on the wire, from what the kernel hands over.
//!
//! Linux takes a VLAN tag out, leaves checksums to the NIC, and carries a run of segments as one
//! long frame (GRO, TSO). Undoing all that here lets an interface keep its settings, and gives the
//! engine the packets and sizes that a NIC would. Most long frames need not be cut, though: see
//! [`Merged`](super::merged::Merged).

use flowcache_packet::checksum::Sum;
use flowcache_packet::protocol::{GRE, SCTP, TCP, UDP};
use flowcache_packet::transport::{CWR, FIN, PSH};
use flowcache_packet::{Frame, Keying, Packet, Part};

const MAC_ADDRESSES: usize = 12;
pub(super) const TCP_CHECKSUM: usize = 16;
pub(super) const UDP_CHECKSUM: usize = 6;
const GRE_HAS_CHECKSUM: u8 = 0x80;

/// The length of the `virtio_net_hdr` that the kernel puts before each frame.
pub const VNET_HEADER: usize = 10;

/// The values of its first two bytes.
pub(super) mod vnet {
    pub const NEEDS_CHECKSUM: u8 = 1;
    pub const GSO_TCPV4: u8 = 1;
    pub const GSO_TCPV6: u8 = 4;
    pub const GSO_UDP_L4: u8 = 5;
    pub const GSO_ECN: u8 = 0x80;
}

/// How a frame from the kernel differs from what was on the wire. Each 0 means no difference.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Offloads {
    /// The type and the control field of the tag that was taken out.
    vlan: [u16; 2],
    /// Where an unfinished checksum's bytes start, and how far from there its field is.
    pub(super) checksum_start: u16,
    checksum_offset: u16,
    /// The payload of each segment, if the frame stands for several.
    pub(super) segment_len: u16,
    /// Whether those are UDP, and not TCP.
    pub(super) is_udp: bool,
}

impl Offloads {
    pub fn read(header: &[u8; VNET_HEADER], vlan: [u16; 2]) -> Self {
        let (is_unfinished, gso_type) = (header[0] & vnet::NEEDS_CHECKSUM != 0, header[1]);
        let field = |at: usize, is_set| if is_set { u16::from_ne_bytes([header[at], header[at + 1]]) } else { 0 };
        let (checksum_start, checksum_offset) = (field(6, is_unfinished), field(8, is_unfinished));
        Self {
            vlan,
            checksum_start,
            checksum_offset,
            segment_len: field(4, gso_type != 0),
            is_udp: gso_type == vnet::GSO_UDP_L4,
        }
    }

    pub(super) fn of_segments(segment_len: u16, is_udp: bool) -> Self {
        Self { segment_len, is_udp, ..Self::default() }
    }

    /// The length of the tag that was taken out.
    pub fn tag_len(self) -> usize {
        if self.vlan[0] == 0 { 0 } else { 4 }
    }

    /// Puts the tag back in a frame that lies [`tag_len`](Self::tag_len) bytes into `bytes`, and returns what is left to do.
    pub fn put_tag(self, bytes: &mut [u8]) -> Self {
        if self.tag_len() == 0 {
            return self;
        }
        bytes.copy_within(4..4 + MAC_ADDRESSES, 0);
        bytes[MAC_ADDRESSES..][..4].copy_from_slice(self.vlan.map(u16::to_be_bytes).as_flattened());
        let checksum_start = if self.checksum_start == 0 { 0 } else { self.checksum_start.saturating_add(4) };
        Self { vlan: [0; 2], checksum_start, ..self }
    }
}

/// Puts frame number `index` of what the kernel gave in `out`, and says whether it is the last.
pub fn restore(offloads: Offloads, bytes: &[u8], index: usize, out: &mut Vec<u8>) -> bool {
    out.clear();
    let is_last = match GsoFrame::of(offloads, bytes) {
        Some(gso) => gso.segment(index, out),
        None => {
            out.extend_from_slice(bytes);
            finish_checksum(offloads, out);
            true
        }
    };
    if offloads.vlan[0] != 0 && out.len() >= MAC_ADDRESSES {
        out.extend(offloads.vlan.map(u16::to_be_bytes).as_flattened());
        out[MAC_ADDRESSES..].rotate_right(4);
    }
    is_last
}

fn parse(bytes: &[u8]) -> Packet {
    let frame = Frame::new(bytes, 0);
    Packet::of(&frame, Keying::default())
}

/// The field already holds the sum of the pseudo-header. SCTP's is a CRC, and stays empty.
fn finish_checksum(offloads: Offloads, frame: &mut [u8]) {
    let (start, field) = (usize::from(offloads.checksum_start), usize::from(offloads.checksum_offset));
    if start != 0 && start + field + 2 <= frame.len() && parse(frame).key.protocol() != SCTP {
        let pseudo_header = Sum::default().with(&frame[start + field..][..2]);
        seal(&mut frame[start..], field, pseudo_header);
    }
}

/// Sets the checksum at `field` to that of `bytes` after `start`.
fn seal(bytes: &mut [u8], field: usize, start: Sum) {
    put(bytes, field, 0);
    let sum = start.with(bytes).field();
    // In UDP, zero means that there is none.
    bytes[field..][..2].copy_from_slice(if sum == [0; 2] && field == UDP_CHECKSUM { &[0xff; 2] } else { &sum });
}

fn get(bytes: &[u8], at: usize) -> usize {
    u16::from_be_bytes([bytes[at], bytes[at + 1]]).into()
}

fn put(bytes: &mut [u8], at: usize, value: usize) {
    bytes[at..][..2].copy_from_slice(&(value as u16).to_be_bytes());
}

/// TCP segments or UDP datagrams under one set of headers.
struct GsoFrame<'a> {
    bytes: &'a [u8],
    offloads: Offloads,
    outer: Packet,
    /// In a tunnel, where the inner IP header starts.
    inner: Option<usize>,
    transport: usize,
    payload: usize,
}

impl<'a> GsoFrame<'a> {
    /// `None` for a single frame, or one whose headers cannot be followed.
    fn of(offloads: Offloads, bytes: &'a [u8]) -> Option<Self> {
        let outer = (offloads.segment_len != 0).then(|| parse(bytes))?;
        let after_ip = (outer.part == Part::Whole && outer.fault.is_none()).then_some(outer.transport as usize)?;
        let transport = after_ip.max(offloads.checksum_start.into());
        let header = bytes.get(transport..)?;
        let (protocol, least) = if offloads.is_udp { (UDP, 8) } else { (TCP, 20) };
        let header_len = if offloads.is_udp { least } else { usize::from(header.get(12)? >> 4) * 4 };
        let inner = match transport == after_ip {
            true => (outer.key.protocol() == protocol).then_some(None)?,
            false => Some(inner_ip(bytes, after_ip, transport)?),
        };
        let is_sound = (least..header.len()).contains(&header_len);
        is_sound.then_some(Self { bytes, offloads, outer, inner, transport, payload: transport + header_len })
    }

    fn segment(&self, index: usize, out: &mut Vec<u8>) -> bool {
        let skipped = index * usize::from(self.offloads.segment_len);
        let rest = &self.bytes[self.payload + skipped..];
        let len = rest.len().min(self.offloads.segment_len.into());
        out.extend_from_slice(&self.bytes[..self.payload]);
        out.extend_from_slice(&rest[..len]);

        let segment = &mut out[self.transport..];
        let field = if self.offloads.is_udp { UDP_CHECKSUM } else { TCP_CHECKSUM };
        if self.offloads.is_udp {
            put(segment, 4, segment.len());
        } else {
            let sequence = ((get(segment, 4) << 16 | get(segment, 6)) as u32).wrapping_add(skipped as u32);
            segment[4..8].copy_from_slice(&sequence.to_be_bytes());
            segment[13] &= if len == rest.len() { u8::MAX } else { !(FIN | PSH) };
            segment[13] &= if index == 0 { u8::MAX } else { !CWR };
        }
        seal(segment, field, self.pseudo_header(field, segment.len()));
        if let Some(inner) = self.inner {
            fit_ip_header(&mut out[inner..], index);
            self.fit_tunnel_header(&mut out[self.outer.transport as usize..]);
        }
        fit_ip_header(&mut out[self.outer.network as usize..], index);
        len == rest.len()
    }

    fn pseudo_header(&self, field: usize, len: usize) -> Sum {
        if self.offloads.checksum_start == 0 {
            return Sum::pseudo_header(&self.outer.key, self.outer.key.protocol(), len);
        }
        // The kernel left the sum for the whole frame there, so only the length changes.
        let whole = &self.bytes[self.transport..];
        let lengths = [!(whole.len() as u32), len as u32].map(u32::to_be_bytes);
        Sum::default().with(&whole[field..][..2]).with(lengths.as_flattened())
    }

    fn fit_tunnel_header(&self, tunnel: &mut [u8]) {
        match self.outer.key.protocol() {
            UDP => {
                put(tunnel, 4, tunnel.len());
                if get(tunnel, UDP_CHECKSUM) != 0 {
                    seal(tunnel, UDP_CHECKSUM, Sum::pseudo_header(&self.outer.key, UDP, tunnel.len()));
                }
            }
            GRE if tunnel[0] & GRE_HAS_CHECKSUM != 0 => seal(tunnel, 4, Sum::default()),
            _ => {}
        }
    }
}

/// The kernel says only where the inner transport header is. The IP header that ends there is
/// known by its version and by a length that reaches the end of the frame.
fn inner_ip(bytes: &[u8], after_ip: usize, transport: usize) -> Option<usize> {
    let starts = (20..=60).step_by(4).filter_map(|len| transport.checked_sub(len)).filter(|&at| at >= after_ip);
    starts.into_iter().find(|&at| match (bytes[at] >> 4, transport - at) {
        (4, len) => usize::from(bytes[at] & 0x0f) * 4 == len && get(bytes, at + 2) == bytes.len() - at,
        (6, 40) => get(bytes, at + 4) == bytes.len() - transport,
        _ => false,
    })
}

/// Gives segment number `index` its length, identifier and header checksum.
fn fit_ip_header(packet: &mut [u8], index: usize) {
    if packet[0] >> 4 == 6 {
        return put(packet, 4, packet.len() - 40);
    }
    put(packet, 2, packet.len());
    put(packet, 4, get(packet, 4) + index);
    let header_len = usize::from(packet[0] & 0x0f) * 4;
    seal(&mut packet[..header_len], 10, Sum::default());
}

#[cfg(test)]
mod tests {
    use flowcache_packet::{build, checksum};

    use super::*;

    fn restored(offloads: Offloads, bytes: &[u8]) -> Vec<Vec<u8>> {
        let (mut frames, mut frame) = (Vec::new(), Vec::new());
        while !restore(offloads, bytes, frames.len(), &mut frame) {
            frames.push(frame.clone());
        }
        frames.push(frame);
        frames
    }

    #[test]
    fn a_gso_frame_becomes_sound_segments_with_the_flags_in_their_places() {
        for (from, to) in [("10.0.0.1:1", "10.0.0.2:2"), ("[2001:db8::1]:1", "[2001:db8::2]:2")] {
            let offloads = Offloads { segment_len: 1001, vlan: [0x88a8, 7], ..Offloads::default() };
            let frames = restored(offloads, &build::tcp(from, to, 0x99, u32::MAX - 1000, 5, 2500));
            let describe = |frame: &Vec<u8>| {
                let packet = parse(frame);
                assert_eq!((packet.fault, &frame[12..16]), (None, &[0x88, 0xa8, 0, 7][..]));
                assert!(checksum::ip_header_is_sound(&packet, frame) && checksum::transport_is_sound(&packet, frame));
                (packet.payload_len, packet.tcp_flags, get(packet.transport_bytes(frame), 6))
            };
            let expected = [(1001, 0x90, 0xffff - 1000), (1001, 0x10, 0), (498, 0x19, 1001)];
            assert_eq!(frames.iter().map(describe).collect::<Vec<_>>(), expected);
        }
    }

    #[test]
    fn no_description_of_any_frame_panics_or_loses_bytes() {
        let mut random = fastrand::Rng::with_seed(1);
        let plain = build::tcp("10.0.0.1:1", "10.0.0.2:2", 0x10, 0, 0, 200);
        let tunnel = |protocol, header: &[u8]| {
            build::ip([10, 1, 0, 1].into(), [10, 1, 0, 2].into(), protocol, &[header, &plain[14..]].concat())
        };
        let seeds = [
            plain.clone(),
            build::udp("[::1]:1", "[::2]:2", 200),
            tunnel(4, &[]),
            tunnel(GRE, &[0x80, 0, 8, 0, 0, 0, 0, 0]),
        ];
        for _ in 0..20_000 {
            let mut bytes = random.choice(&seeds).unwrap().clone();
            (0..random.usize(..3)).for_each(|_| bytes[random.usize(..80)] = random.u8(..));
            bytes.truncate(random.usize(..1000));
            let offloads = Offloads {
                checksum_start: [0, 34, 54, 62, random.u16(..300)][random.usize(..5)],
                checksum_offset: random.u16(..20),
                segment_len: random.u16(..3) * 77,
                is_udp: random.bool(),
                ..Offloads::default()
            };
            assert!(restored(offloads, &bytes).concat().len() >= bytes.len());
        }
    }
}
