//! Keeps TCP connections sound where a copy goes round from the end of the trace to its beginning.
//!
//! A connection that is open at both ends would jump back in its sequence numbers, and a firewall would call the rest
//! of it invalid. So on the second lap every number moves on by as much as its stream advanced in the whole trace.

use ahash::AHashMap;
use flowcache_packet::protocol::TCP;
use flowcache_packet::rewrite::{Change, correct, replace};
use flowcache_packet::transport::{ACK, FIN, SYN};
use flowcache_packet::{Packet, be32};

use super::rewrite::has_transport;

const END_OF_OPTIONS: u8 = 0;
const PADDING: u8 = 1;
const SACK: u8 = 5;

/// The sequence numbers that one direction of a connection is seen to use.
#[derive(Clone, Copy)]
struct Extent {
    first: u32,
    last: u32,
}

#[derive(Default)]
pub struct Streams(AHashMap<[u64; 6], [Option<Extent>; 2]>);

impl Streams {
    pub fn add(&mut self, packet: &Packet, frame: &[u8]) {
        let Some(header) = tcp_header(packet, frame) else { return };
        let extents = self.0.entry(identity(packet)).or_default();
        let mut extend = |is_second: bool, first: u32, length: u32| {
            let last = first.wrapping_add(length);
            let extent = extents[usize::from(is_second)].get_or_insert(Extent { first, last });
            if last.wrapping_sub(extent.last).cast_signed() > 0 {
                extent.last = last;
            }
        };
        extend(packet.flipped, be32(header, 4), packet.payload_len + u32::from(packet.tcp_flags & (SYN | FIN) != 0));
        if packet.tcp_flags & ACK != 0 {
            extend(!packet.flipped, be32(header, 8), 0);
        }
    }

    /// Renumbers a packet of the second lap.
    pub fn renumber(&self, packet: &Packet, frame: &mut [u8]) {
        let Some(extents) = tcp_header(packet, frame).and_then(|_| self.0.get(&identity(packet))) else { return };
        let [sent, received] = [packet.flipped, !packet.flipped]
            .map(|is_second| extents[usize::from(is_second)].map_or(0, |seen| seen.last.wrapping_sub(seen.first)));
        let end = frame.len().min(packet.end as usize);
        let segment = &mut frame[packet.transport as usize..end];
        let mut change = advance(segment, 4, sent);
        if packet.tcp_flags & ACK != 0 {
            let edges = sack_blocks(segment).step_by(4);
            change = edges.chain([8]).fold(change, |change, at| change + advance(segment, at, received));
        }
        correct(segment, 16, change);
    }
}

fn tcp_header<'a>(packet: &Packet, frame: &'a [u8]) -> Option<&'a [u8; 16]> {
    (has_transport(packet) && packet.key.protocol() == TCP).then(|| packet.transport_bytes(frame).first_chunk())?
}

fn identity(packet: &Packet) -> [u64; 6] {
    let ([one, two], key) = (packet.key.head, &packet.key);
    let [three, four, five, six] = if key.is_wide() { key.tail } else { [0; 4] };
    [one, two, three, four, five, six]
}

fn advance(segment: &mut [u8], at: usize, amount: u32) -> Change {
    let Some(&number) = segment.get(at..).and_then(<[u8]>::first_chunk) else { return Change::default() };
    let [a, b, c, d] = u32::from_be_bytes(number).wrapping_add(amount).to_be_bytes();
    // An option may start in the middle of a word.
    let odd = at % 2;
    replace(segment, at - odd, &[segment[at - 1], a, b, c, d][1 - odd..])
}

fn sack_blocks(segment: &[u8]) -> std::ops::Range<usize> {
    let header = &segment[..segment.len().min(usize::from(segment[12] >> 4) * 4)];
    let mut at = 20;
    loop {
        match header.get(at..) {
            Some([PADDING, ..]) => at += 1,
            Some(&[SACK, length, ..]) => return at + 2..header.len().min(at + usize::from(length)),
            Some(&[kind, length @ 2..=u8::MAX, ..]) if kind != END_OF_OPTIONS => at += usize::from(length),
            _ => return 0..0,
        }
    }
}
