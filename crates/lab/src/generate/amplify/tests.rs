use std::collections::HashSet;

use flowcache_packet::build::{fragment, frame, icmp, parse, tagged, tcp, udp};
use flowcache_packet::checksum::{Sum, ip_header_is_sound, transport_is_sound};
use flowcache_packet::icmp::quoted_key;
use flowcache_packet::protocol::{ICMP, TCP, UDP};
use flowcache_packet::transport::ACK;
use flowcache_packet::{SECOND, be32};

use super::*;

/// Frames a second apart.
struct Listed<'a>(std::iter::Enumerate<std::slice::Iter<'a, Vec<u8>>>);

impl Source for Listed<'_> {
    fn next_frame(&mut self) -> Result<Option<Frame<'_>>> {
        Ok(self.0.next().map(|(index, bytes)| frame(bytes, index as u64 * SECOND)))
    }
}

fn amplified(frames: &[Vec<u8>], copies: usize, snap: usize) -> Vec<Vec<u8>> {
    let mut overlay = Overlay::new(&mut Listed(frames.iter().enumerate()), copies, snap, Rng::with_seed(1)).unwrap();
    std::iter::from_fn(|| overlay.next_frame().unwrap().map(|frame| frame.bytes.to_vec())).collect()
}

/// With its checksums filled in.
fn sealed(mut bytes: Vec<u8>) -> Vec<u8> {
    let packet = parse(&bytes);
    let (network, transport, protocol) = (packet.network as usize, packet.transport as usize, packet.key.protocol());
    if !packet.key.is_ipv6() {
        let checksum = Sum::default().with(&bytes[network..transport]).field();
        bytes[network + 10..][..2].copy_from_slice(&checksum);
    }
    let pseudo_header = Sum::pseudo_header(&packet.key, protocol, bytes.len() - transport);
    let (start, field) = match protocol {
        TCP => (pseudo_header, 16),
        UDP => (pseudo_header, 6),
        ICMP => (Sum::default(), 2),
        _ => (pseudo_header, 2),
    };
    let checksum = start.with(&bytes[transport..]).field();
    bytes[transport + field..][..2].copy_from_slice(&checksum);
    bytes
}

fn is_sound(bytes: &[u8]) -> bool {
    let packet = parse(bytes);
    ip_header_is_sound(&packet, bytes) && transport_is_sound(&packet, bytes)
}

/// For each family: a request, its answer, and a router's error about the request.
fn exchanges() -> Vec<Vec<u8>> {
    let families = [
        ("10.0.0.1:9", "10.0.0.2:53", "10.9.9.9", "10.0.0.1", 3),
        ("[fd00::1]:9", "[fd00::2]:53", "fd09::9", "fd00::1", 1),
    ];
    let exchange = |(client, server, router, host, unreachable)| {
        let request = sealed(udp(client, server, 5));
        let error = icmp(router, host, unreachable, 0, &request[14..]);
        [request, sealed(udp(server, client, 6)), sealed(error)]
    };
    families.into_iter().flat_map(exchange).collect()
}

#[test]
fn every_copy_has_its_own_flows_and_its_errors_quote_them() {
    let frames = amplified(&exchanges(), 300, usize::MAX);
    assert_eq!(frames.len(), 6 * 300);
    assert!(frames.iter().all(|bytes| is_sound(bytes)));
    let hasher = flowcache_packet::KeyHasher::new(1);
    let (datagrams, errors): (Vec<_>, Vec<_>) = frames.iter().partition(|bytes| parse(bytes).key.protocol() == UDP);
    let flows: HashSet<_> = datagrams.iter().map(|bytes| hasher.hash(&parse(bytes).key)).collect();
    let quoted = errors.iter().map(|bytes| hasher.hash(&quoted_key(&parse(bytes), bytes).unwrap().0));
    assert_eq!(flows.len(), 2 * 300);
    assert_eq!(quoted.collect::<HashSet<_>>(), flows);
    for error in errors {
        let quote = &error[parse(error).transport as usize + 8..];
        assert!(datagrams.iter().any(|datagram| &datagram[14..] == quote));
    }
}

#[test]
fn a_frame_that_is_cut_short_is_rewritten_as_the_whole_one_is() {
    let (frames, snap) = (exchanges(), 58);
    let mut cut = amplified(&frames[..2], 5, snap).into_iter().zip(amplified(&frames[..2], 5, usize::MAX));
    assert!(cut.all(|(cut, whole)| whole.starts_with(&cut)));
    let whole = [sealed(tcp("10.0.0.1:9", "10.0.0.2:80", ACK, 1, 1, 100)), tagged(&frames[2], 7), frames[5].clone()];
    for snap in 0..200 {
        assert_eq!(amplified(&whole, 3, snap).len(), 9);
    }
    let mut cut = amplified(&whole[..1], 5, snap).into_iter().zip(amplified(&whole[..1], 5, usize::MAX));
    assert!(cut.all(|(cut, whole)| cut == whole[..snap]));
}

#[test]
fn the_data_of_a_later_fragment_and_an_absent_checksum_stay() {
    let bare = udp("10.0.0.1:9", "10.0.0.2:53", 100);
    let mut later = fragment(&bare, 1, 48..108);
    later[34..].fill(7);
    for original in [bare, later] {
        let copies = amplified(std::slice::from_ref(&original), 4, usize::MAX);
        assert!(copies.iter().all(|copy| copy[34..] == original[34..]));
        assert_eq!(copies.iter().map(|copy| &copy[26..34]).collect::<HashSet<_>>().len(), 4);
    }
}

#[test]
fn a_connection_goes_on_where_its_copy_goes_round() {
    let with_sack = |acknowledged: u32| {
        let mut bytes = tcp("10.0.0.2:80", "10.0.0.1:9", ACK, 7, acknowledged, 12);
        bytes[46] = 0x80;
        // After one byte of padding, the edges straddle the checksum's words.
        let edges = [acknowledged - 10, acknowledged].map(u32::to_be_bytes);
        bytes[54..65].copy_from_slice(&[&[1, 5, 10], edges.as_flattened()].concat());
        bytes
    };
    let pair = |turn: u32| [tcp("10.0.0.1:9", "10.0.0.2:80", ACK, 1000 * turn, 7, 1000), with_sack(1000 * (turn + 1))];
    let frames = amplified(&(0..50).flat_map(pair).map(sealed).collect::<Vec<_>>(), 4, usize::MAX);
    let mut next = std::collections::HashMap::new();
    for bytes in frames {
        assert!(is_sound(&bytes));
        let (packet, header) = (parse(&bytes), bytes[34..].first_chunk::<32>().unwrap());
        let is_data = packet.payload_len > 0;
        let number = be32(header, if is_data { 4 } else { 8 });
        let expected = next.insert(packet.key.head, number + packet.payload_len);
        assert!(expected.is_none_or(|expected| expected == number), "{expected:?}, then {number}");
        assert!(is_data || [be32(header, 23), be32(header, 27)] == [number - 10, number]);
    }
    assert_eq!(next.len(), 4);
}

#[test]
fn an_empty_trace_gives_nothing() {
    assert!(amplified(&[], 8, usize::MAX).is_empty());
}
