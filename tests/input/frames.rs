//! Frames and captures, made without the product's help.

use std::net::IpAddr;

use crate::common::scratch::sample_bytes;

/// An Ethernet frame and its time in microseconds.
pub type Timed = (u64, Vec<u8>);

pub const SECOND: u64 = 1_000_000;
pub const START: u64 = 1_700_000_000 * SECOND;
pub const UDP: u8 = 17;
pub const GRE: u8 = 47;

pub fn pcap(frames: &[Timed]) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 1 << 18, 1].map(u32::to_le_bytes).concat();
    for (time, frame) in frames {
        let length = frame.len() as u64;
        file.extend([time / SECOND, time % SECOND, length, length].map(|word| (word as u32).to_le_bytes()).concat());
        file.extend(frame);
    }
    file
}

pub fn sample() -> Vec<Timed> {
    read(&sample_bytes())
}

/// A pcap's IP frames, with zeros for what its snap length cut off.
pub fn read(file: &[u8]) -> Vec<Timed> {
    let (mut at, mut frames) = (24, Vec::new());
    let word = |at: usize| u64::from(u32::from_le_bytes(*file[at..].first_chunk().unwrap()));
    let ticks = if word(0) == 0xa1b2_3c4d { 1000 } else { 1 };
    while at < file.len() {
        let mut frame = file[at + 16..][..word(at + 8) as usize].to_vec();
        let (time, next) = (word(at) * SECOND + word(at + 4) / ticks, at + 16 + frame.len());
        frame.resize(word(at + 12) as usize, 0);
        frames.extend(matches!(frame[12..14], [8, 0] | [0x86, 0xdd]).then_some((time, frame)));
        at = next;
    }
    frames
}

/// A millisecond apart.
pub fn timed(frames: impl IntoIterator<Item = Vec<u8>>) -> Vec<Timed> {
    (START..).step_by(1000).zip(frames).collect()
}

pub fn checksum(bytes: &[u8]) -> [u8; 2] {
    let words = bytes.chunks(2).map(|word| u64::from(word[0]) << 8 | u64::from(*word.get(1).unwrap_or(&0)));
    (!(((words.sum::<u64>() + 0xfffe) % 0xffff + 1) as u16)).to_be_bytes()
}

fn seal_ipv4(mut frame: Vec<u8>) -> Vec<u8> {
    let length = (frame.len() as u16 - 14).to_be_bytes();
    frame[16..18].copy_from_slice(&length);
    frame[24..26].fill(0);
    let sum = checksum(&frame[14..34]);
    frame[24..26].copy_from_slice(&sum);
    frame
}

pub fn ip([from, to]: [&str; 2], protocol: u8, payload: &[u8]) -> Vec<u8> {
    let macs = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1];
    match (from.parse().unwrap(), to.parse().unwrap()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let start = [8, 0, 0x45, 0, 0, 0, 0, 0, 0, 0, 64, protocol, 0, 0];
            seal_ipv4([&macs[..], &start, &from.octets(), &to.octets(), payload].concat())
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let [high, low] = (payload.len() as u16).to_be_bytes();
            let start = [0x86, 0xdd, 0x60, 0, 0, 0, high, low, protocol, 64];
            [&macs[..], &start, &from.octets(), &to.octets(), payload].concat()
        }
        _ => panic!("{from} and {to} are of different families"),
    }
}

/// Without a checksum.
pub fn udp(ends: [&str; 2], [from, to]: [u16; 2], payload: &[u8]) -> Vec<u8> {
    let header = [from, to, 8 + payload.len() as u16, 0].map(u16::to_be_bytes);
    ip(ends, UDP, &[header.as_flattened(), payload].concat())
}

/// Splits an untagged frame's IP payload into pieces of `size` bytes. One that fits stays whole.
pub fn fragments(frame: &[u8], id: u16, size: usize) -> Vec<Vec<u8>> {
    let is_ipv6 = frame[12] == 0x86;
    let (headers, payload) = frame.split_at(if is_ipv6 { 54 } else { 34 });
    let piece = |(index, data): (usize, &[u8])| {
        let (offset, more) = ((index * size) as u16, u16::from((index + 1) * size < payload.len()));
        let mut headers = headers.to_vec();
        if !is_ipv6 {
            headers[18..22].copy_from_slice([id, more << 13 | (offset / 8)].map(u16::to_be_bytes).as_flattened());
            return seal_ipv4([&headers, data].concat());
        }
        let extension = [u16::from(headers[20]) << 8, offset | more, 0, id].map(u16::to_be_bytes);
        headers[18..20].copy_from_slice(&(8 + data.len() as u16).to_be_bytes());
        headers[20] = 44;
        [&headers, extension.as_flattened(), data].concat()
    };
    if payload.len() <= size { vec![frame.to_vec()] } else { payload.chunks(size).enumerate().map(piece).collect() }
}

/// Each way to wrap a frame, with the kind and whether it has an identifier.
pub const TUNNELS: [(&str, &str, bool); 14] = [
    ("vxlan", "vxlan", true),
    ("geneve", "geneve", true),
    ("geneve with options, holding IP", "geneve", true),
    ("gre", "gre", false),
    ("gre with every field", "gre", true),
    ("gre holding Ethernet", "gre", true),
    ("erspan I", "erspan", false),
    ("erspan II", "erspan", true),
    ("erspan III", "erspan", true),
    ("erspan III with a subheader", "erspan", true),
    ("gtp", "gtp", false),
    ("gtp with a sequence number", "gtp", false),
    ("gtp with extensions", "gtp", false),
    ("ipip", "ipip", false),
];

pub fn wrap(tunnel: &str, ends: [&str; 2], id: u8, frame: &[u8]) -> Vec<u8> {
    let (ether_type, datagram) = (&frame[12..14], &frame[14..]);
    let in_udp = |port, parts: &[&[u8]]| udp(ends, [50_000 + frame.len() as u16, port], &parts.concat());
    let in_gre = |parts: &[&[u8]]| ip(ends, GRE, &parts.concat());
    let in_gtp = |flags, rest: &[u8]| {
        let length = ((rest.len() + datagram.len()) as u16).to_be_bytes();
        in_udp(2152, &[&[flags, 0xff], &length, &[0, 0, id, frame[11]], rest, datagram])
    };
    let erspan_iii = [0x10, 0, 0x22, 0xeb, 0, 0, 0, 9, 0x20, 0, 0, id, 0, 0, 0, 0, 0, 0, 0];
    match tunnel {
        "vxlan" => in_udp(4789, &[&[8, 0, 0, 0, 0, 0, id, 0], frame]),
        "geneve" => in_udp(6081, &[&[0, 0, 0x65, 0x58, 0, 0, id, 0], frame]),
        "geneve with options, holding IP" => {
            in_udp(6081, &[&[2, 0], ether_type, &[0, 0, id, 0, 0xff, 0, 1, 1, 7, 7, 7, 7], datagram])
        }
        "gre" => in_gre(&[&[0, 0], ether_type, datagram]),
        "gre with every field" => {
            let (start, rest) =
                ([&[0xb0, 0], ether_type].concat(), [&[0, 0, 0, 0, 0, id, 0, 0, 0, 9], datagram].concat());
            in_gre(&[&start, &checksum(&[&start[..], &rest].concat()), &rest])
        }
        "gre holding Ethernet" => in_gre(&[&[0x20, 0, 0x65, 0x58, 0, 0, 0, id], frame]),
        "erspan I" => in_gre(&[&[0, 0, 0x88, 0xbe], frame]),
        "erspan II" => in_gre(&[&[0x10, 0, 0x88, 0xbe, 0, 0, 0, 9, 0x10, 0, 0x18, id, 0, 0, 0, 0], frame]),
        "erspan III" => in_gre(&[&erspan_iii, &[0], frame]),
        "erspan III with a subheader" => in_gre(&[&erspan_iii, &[1, 4, 0, 0, 0, 0, 0, 0, 0], frame]),
        "gtp" => in_gtp(0x30, &[]),
        // Without its flag, the type of the next extension means nothing.
        "gtp with a sequence number" => in_gtp(0x32, &[0, 9, 0, 0x85]),
        "gtp with extensions" => in_gtp(0x34, &[0, 0, 0, 0xc0, 1, 0, 9, 0x85, 1, 0, 9, 0]),
        "ipip" => ip(ends, if ether_type == [8, 0] { 4 } else { 41 }, datagram),
        _ => panic!("there is no tunnel named {tunnel}"),
    }
}
