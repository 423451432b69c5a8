//! Fragments in any order: repeated, overlapping, misshapen or missing.

use std::ops::Range;

use super::Talk;
use crate::exceptions;
use crate::ip::{self, FRAGMENT, Layout};

pub fn split(talk: &mut Talk, datagram: Vec<u8>) -> Vec<Vec<u8>> {
    let layout = Layout::of(&datagram).unwrap();
    // Hop-by-hop options stay in front of the fragment header.
    let kept = match (layout.is_ipv6, datagram[6]) {
        (false, _) => layout.transport,
        (true, 0) => 48,
        (true, _) => 40,
    };
    let (headers, data) = datagram.split_at(kept);
    let mut cuts: Vec<_> = (0..talk.random.usize(1..5)).map(|_| talk.random.usize(..=data.len()) & !7).collect();
    cuts.extend([0, data.len()]);
    cuts.sort();
    cuts.dedup();
    let mut pieces: Vec<_> = cuts.windows(2).map(|cut| (cut[0]..cut[1], cut[1] < data.len())).collect();
    if pieces.len() > 1 {
        while talk.one_in(3) && !pieces.is_empty() {
            spoil(talk, &mut pieces, data.len());
        }
    }
    match talk.random.u8(..3) {
        0 => talk.random.shuffle(&mut pieces),
        1 => pieces.reverse(),
        _ => {}
    }
    exceptions::remove_repeats_that_end(&mut pieces);
    let (id, data) = (talk.random.u32(..), [data, &[0; 32]].concat());
    let mut packets: Vec<_> =
        pieces.into_iter().map(|(range, more)| fragment(headers, id, range.start, more, &data[range])).collect();
    // ECN in one piece but not in the others.
    if let Some(packet) = packets.first_mut().filter(|_| talk.one_in(30)) {
        packet[1] |= if layout.is_ipv6 { 0x20 } else { 0x02 };
        ip::seal(packet);
    }
    packets
}

fn spoil(talk: &mut Talk, pieces: &mut Vec<(Range<usize>, bool)>, length: usize) {
    let at = talk.random.usize(..pieces.len());
    let (range, more) = pieces[at].clone();
    let start = talk.random.usize(..length + 8) & !7;
    let extra = match talk.random.u8(..8) {
        0 => return pieces.drain(at..=at).for_each(drop),
        1 => return pieces[at].0.end = (range.end + talk.random.usize(1..8)).min(length + 24),
        2 => (start..start + talk.pick(&[0, 5, 8, 16]), true),
        3 => (range.start..(range.end + 8).min(length + 24), more),
        4 if range.start != 0 => (range, !more),
        _ => (range, more),
    };
    pieces.insert(talk.random.usize(..=pieces.len()), extra);
}

fn fragment(headers: &[u8], id: u32, offset: usize, more: bool, data: &[u8]) -> Vec<u8> {
    let mut packet = headers.to_vec();
    if packet[0] >> 4 == 6 {
        let next = std::mem::replace(&mut packet[if headers.len() == 40 { 6 } else { 40 }], FRAGMENT);
        packet.extend([[next, 0], (offset as u16 | u16::from(more)).to_be_bytes()].concat());
        packet.extend(id.to_be_bytes());
    } else {
        ip::put16(&mut packet, 6, (offset / 8) as u16 | u16::from(more) << 13);
    }
    packet.extend(data);
    ip::seal(&mut packet);
    packet
}
