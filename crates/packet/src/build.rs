//! Frames for tests. Checksums are left at zero, unless [`summed`] fills them in.
#![allow(clippy::unwrap_used, reason = "a test that gives a bad address should fail")]

use std::net::{IpAddr, SocketAddr};

use super::checksum::Sum;
use super::protocol::{ICMP, ICMPV6, TCP, UDP};
use super::transport::{ACK, FIN, SYN};
use super::{Frame, Keying, Nanos, Packet, Part};

pub fn frame(bytes: &[u8], time: Nanos) -> Frame<'_> {
    Frame::new(bytes, time)
}

pub fn parse(bytes: &[u8]) -> Packet {
    Packet::of(&Frame::new(bytes, 0), Keying::default())
}

/// Ethernet and IP of either version around `payload`.
pub fn ip(from: IpAddr, to: IpAddr, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let macs = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1];
    let length = |headers: usize| ((headers + payload.len()) as u16).to_be_bytes();
    match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let rest = [0, 0, 0, 0, 64, protocol, 0, 0];
            [&macs[..], &[8, 0, 0x45, 0], &length(20), &rest, &from.octets(), &to.octets(), payload].concat()
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let start = [0x86, 0xdd, 0x60, 0, 0, 0];
            [&macs[..], &start, &length(0), &[protocol, 64], &from.octets(), &to.octets(), payload].concat()
        }
        _ => panic!("{from} and {to} are of different families"),
    }
}

fn with_ports(from: &str, to: &str, protocol: u8, rest: &[u8]) -> Vec<u8> {
    let (from, to): (SocketAddr, SocketAddr) = (from.parse().unwrap(), to.parse().unwrap());
    ip(from.ip(), to.ip(), protocol, &[&from.port().to_be_bytes()[..], &to.port().to_be_bytes(), rest].concat())
}

/// Endpoints are written `10.0.0.1:80` or `[fd00::1]:80`.
pub fn udp(from: &str, to: &str, payload_len: usize) -> Vec<u8> {
    let length = (8 + payload_len as u16).to_be_bytes();
    with_ports(from, to, UDP, &[&length[..], &vec![0; 2 + payload_len]].concat())
}

/// A segment with a window of 65,535 and no options.
pub fn tcp(from: &str, to: &str, flags: u8, seq: u32, ack: u32, payload_len: usize) -> Vec<u8> {
    let rest = [&seq.to_be_bytes()[..], &ack.to_be_bytes(), &[0x50, flags, 0xff, 0xff], &vec![0; 4 + payload_len]];
    with_ports(from, to, TCP, &rest.concat())
}

/// Puts `payload` in the place of the zeros that a frame ends with, and fills in its checksums.
pub fn carrying(mut frame: Vec<u8>, payload: &[u8]) -> Vec<u8> {
    let start = frame.len() - payload.len();
    frame[start..].copy_from_slice(payload);
    summed(frame)
}

/// A whole TCP connection. Each payload is a segment from the client (0) or the server (1).
pub fn connection(ends: [&str; 2], payloads: &[(usize, &[u8])]) -> Vec<Vec<u8>> {
    let opening: [(_, _, &[u8]); 3] = [(0, SYN, &[]), (1, SYN | ACK, &[]), (0, ACK, &[])];
    let closing: [(_, _, &[u8]); 3] = [(0, FIN | ACK, &[]), (1, FIN | ACK, &[]), (0, ACK, &[])];
    let mut next = [1000, 5000];
    let segment = |(side, flags, payload): (usize, u8, &[u8])| {
        let frame = tcp(ends[side], ends[side ^ 1], flags, next[side], next[side ^ 1], payload.len());
        next[side] += payload.len() as u32 + u32::from(flags != ACK);
        carrying(frame, payload)
    };
    let data = payloads.iter().map(|&(side, payload)| (side, ACK, payload));
    opening.into_iter().chain(data).chain(closing).map(segment).collect()
}

/// The same for datagrams of UDP.
pub fn exchange(ends: [&str; 2], payloads: &[(usize, &[u8])]) -> Vec<Vec<u8>> {
    payloads.iter().map(|&(side, payload)| carrying(udp(ends[side], ends[side ^ 1], payload.len()), payload)).collect()
}

/// ICMP or ICMPv6, by the addresses' family.
pub fn icmp(from: &str, to: &str, icmp_type: u8, id: u16, body: &[u8]) -> Vec<u8> {
    let (from, to): (IpAddr, IpAddr) = (from.parse().unwrap(), to.parse().unwrap());
    let message = [&[icmp_type, 0, 0, 0][..], &id.to_be_bytes(), &[0, 0], body].concat();
    ip(from, to, if from.is_ipv6() { ICMPV6 } else { ICMP }, &message)
}

/// Adds an outer VLAN tag.
pub fn tagged(frame: &[u8], vlan: u16) -> Vec<u8> {
    [&frame[..12], &[0x81, 0], &vlan.to_be_bytes(), &frame[12..]].concat()
}

/// The bytes `range` of an untagged frame's IP payload, as a fragment.
pub fn fragment(whole: &[u8], id: u16, range: std::ops::Range<usize>) -> Vec<u8> {
    let packet = parse(whole);
    let payload = packet.transport_bytes(whole);
    let (from, to, protocol) = (packet.source().address, packet.destination().address, packet.key.protocol());
    let (offset, more) = (range.start as u16, u16::from(range.end < payload.len()));
    if from.is_ipv6() {
        let header = [[protocol, 0], (offset | more).to_be_bytes(), [0, 0], id.to_be_bytes()];
        return ip(from, to, 44, &[header.as_flattened(), &payload[range]].concat());
    }
    let mut piece = ip(from, to, protocol, &payload[range]);
    piece[18..22].copy_from_slice([id.to_be_bytes(), ((offset / 8) | (more << 13)).to_be_bytes()].as_flattened());
    piece
}

/// An untagged frame with its checksums filled in. A fragment gets only IP's.
pub fn summed(mut frame: Vec<u8>) -> Vec<u8> {
    let packet = parse(&frame);
    let (protocol, transport) = (packet.key.protocol(), packet.transport as usize);
    if !packet.key.is_ipv6() {
        let checksum = Sum::default().with(&frame[14..transport]).field();
        frame[24..26].copy_from_slice(&checksum);
    }
    let pseudo_header = Sum::pseudo_header(&packet.key, protocol, frame.len() - transport);
    let (start, field) = match (packet.part, protocol) {
        (Part::Whole, TCP) => (pseudo_header, 16),
        (Part::Whole, UDP) => (pseudo_header, 6),
        (Part::Whole, ICMPV6) => (pseudo_header, 2),
        (Part::Whole, ICMP) => (Sum::default(), 2),
        _ => return frame,
    };
    let checksum = start.with(&frame[transport..]).field();
    frame[transport + field..][..2].copy_from_slice(&checksum);
    frame
}

/// UDP to a tunnel's port.
pub fn in_udp(port: u16, header: &[u8], payload: &[u8]) -> Vec<u8> {
    let outer = udp("192.0.2.1:9", &format!("192.0.2.2:{port}"), header.len() + payload.len());
    [&outer[..42], header, payload].concat()
}

pub fn in_vxlan(frame: &[u8], id: u32) -> Vec<u8> {
    in_udp(4789, [[8, 0, 0, 0], (id << 8).to_be_bytes()].as_flattened(), frame)
}
