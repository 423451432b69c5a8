use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::build::{self, parse};
use super::transport::{ACK, SYN};
use super::*;

fn udp4() -> Vec<u8> {
    build::udp("10.0.0.2:4000", "10.0.0.1:53", 12)
}

fn tcp6() -> Vec<u8> {
    build::tcp("[2001:db8:1:2:3:4:5:6]:4000", "[fd00::1]:80", SYN, 1, 0, 12)
}

fn parse_as(link: Link, bytes: &[u8]) -> Packet {
    Packet::of(&Frame { link, ..build::frame(bytes, 0) }, Keying::default())
}

fn patched(mut bytes: Vec<u8>, at: usize, patch: &[u8]) -> Vec<u8> {
    bytes[at..at + patch.len()].copy_from_slice(patch);
    bytes
}

/// Everything that a stage may read.
fn facts(packet: &Packet) -> impl PartialEq + std::fmt::Debug + use<> {
    let Packet { key, flipped, part, fault, tcp_flags, network, transport, end, payload_len, .. } = *packet;
    (key, flipped, part, fault, tcp_flags, network, transport, end, payload_len)
}

/// Every framing, for a datagram with this EtherType, PPP protocol and BSD family.
fn framings(ether_type: [u8; 2], ppp: u8, family: u8) -> Vec<(Link, Vec<u8>)> {
    let (macs, kind) = (&[2; 12][..], &ether_type[..]);
    let pppoe = [0x11, 0, 0, 1, 0, 0, 0, ppp];
    vec![
        (Link::Ethernet, [macs, kind].concat()),
        (Link::Ethernet, [macs, &[0x81, 0, 0xe0, 0], kind].concat()),
        (Link::Ethernet, [macs, &[0x88, 0x47, 0, 1, 0, 64, 0, 2, 1, 64]].concat()),
        (Link::Ethernet, [macs, &[0x88, 0x47, 0, 1, 1, 64, 0, 0, 0, 0], macs, kind].concat()),
        (Link::Ethernet, [macs, &[0x88, 0x47], &[0, 1, 0, 64].repeat(254), &[0, 2, 1, 64]].concat()),
        (Link::Ethernet, [macs, &[0x88, 0x64], &pppoe].concat()),
        (Link::Ethernet, [macs, &[0x88, 0x64, 0x11, 9], &pppoe[2..]].concat()),
        (Link::Ethernet, [macs, &[0, 60, 0xaa, 0xaa, 3, 0, 0, 0], kind].concat()),
        (Link::Ethernet, [macs, &[0x89, 0x26, 0, 0, 0, 0], kind].concat()),
        (Link::Ethernet, [macs, &[0x88, 0xe7, 0, 0, 0, 1], macs, kind].concat()),
        (Link::Ethernet, [macs, &[0x65, 0x58], macs, kind].concat()),
        (Link::Raw, vec![]),
        (Link::Raw, vec![0xff, 3, 0, ppp]),
        (Link::Raw, vec![0, 0xff, 3, 0, ppp]),
        (Link::Raw, vec![0, 0, 0, 0, 0, 0, 0xff, 3, 0, ppp]),
        (Link::Raw, vec![0; 10]),
        (Link::Loopback, [&[0, 0, 0x81, 0, 0, 0], kind].concat()),
        (Link::Loopback, [&[0, 0x81, 0, 0, 0, 0], kind].concat()),
        (Link::Ppp, [&[0x8f, 3], kind].concat()),
        (Link::from_type(204), vec![1, 0xff, 3, 0, ppp]),
        (Link::from_type(204), vec![0, 0, ppp]),
        (Link::LinuxCooked, [&[0; 15], &[3][..], macs, kind].concat()),
        (Link::LinuxCooked, [&[0; 15], &[7, 0xff, 3, 0, ppp][..]].concat()),
        (Link::LinuxCooked2, [&[0, 3], &[0; 18][..], macs, kind].concat()),
        (Link::Loopback, vec![family, 0, 0, 0]),
        (Link::Loopback, vec![0, 0, 0, family]),
        (Link::Loopback, [&[0x0f, 0], kind].concat()),
        (Link::Ppp, vec![0xff, 3, 0, ppp]),
        (Link::Ppp, vec![0, ppp]),
        (Link::Ppp, vec![ppp]),
        (Link::Ppp, [&[0x0f, 0], kind].concat()),
        (Link::Pppoe, pppoe.to_vec()),
        (Link::CiscoHdlc, [&[0x8f, 0], kind].concat()),
        (Link::LinuxCooked, [&[0; 14], kind].concat()),
        (Link::LinuxCooked2, [kind, &[0; 18]].concat()),
        (Link::Nflog, vec![family, 0, 0, 0, 5, 0, 10, 0, 0, 0, 0, 0, 99, 0, 9, 0]),
        (Link::Nflog, vec![family, 0, 0, 0, 0, 99, 0, 9]),
    ]
}

fn framed_samples() -> Vec<(Link, Vec<u8>, Packet)> {
    let families = [(udp4(), framings([8, 0], 0x21, 2)), (tcp6(), framings([0x86, 0xdd], 0x57, 30))];
    let wrap = |(plain, framings): (Vec<u8>, Vec<(Link, Vec<u8>)>)| {
        framings.into_iter().map(move |(link, header)| (link, [&header, &plain[14..]].concat(), parse(&plain)))
    };
    families.into_iter().flat_map(wrap).collect()
}

#[test]
fn every_framing_leads_to_the_same_flow() {
    for (link, bytes, plain) in framed_samples() {
        let packet = parse_as(link, &bytes);
        assert_eq!((packet.key, packet.fault, packet.payload_len), (plain.key, None, 12), "{link:?} {bytes:02x?}");
    }
}

#[test]
fn a_key_holds_both_endpoints_and_is_the_same_both_ways() {
    for (one, other) in [
        ("10.0.0.2:4000", "10.0.0.1:53"),
        ("10.0.0.1:1", "10.0.0.1:2"),
        ("[1:2:3:4:5:6:7:8]:9", "[8:7:6:5:4:3:2:1]:10"),
    ] {
        let (there, back) = (parse(&build::udp(one, other, 0)), parse(&build::udp(other, one, 0)));
        assert_eq!((there.key, there.flipped), (back.key, !back.flipped));
        let text = |end: Endpoint| std::net::SocketAddr::new(end.address, end.port).to_string();
        assert_eq!([text(there.source()), text(there.destination())], [one, other]);
    }
}

#[test]
fn keys_that_must_differ_do() {
    let stack = |ids: &[u16]| ids.iter().fold(udp4(), |frame, &id| build::tagged(&frame, id));
    let quoting = |quoted: Vec<u8>| build::icmp("10.9.9.9", "10.0.0.2", 11, 0, &quoted[14..]);
    let frames = [
        udp4(),
        build::udp("[::10.0.0.2]:4000", "[::10.0.0.1]:53", 0),
        build::udp("[::ffff:10.0.0.2]:4000", "[::ffff:10.0.0.1]:53", 0),
        build::tcp("10.0.0.2:4000", "10.0.0.1:53", ACK, 0, 0, 0),
        stack(&[1]),
        stack(&[1, 2]),
        stack(&[2, 1]),
        stack(&[1, 2, 3]),
        stack(&[1, 2, 3, 4]),
        stack(&[5, 2, 3, 4]),
        build::icmp("10.0.0.1", "10.0.0.2", 8, 0x0800, &[]),
        build::icmp("10.0.0.2", "10.0.0.1", 8, 0x0800, &[]),
        quoting(udp4()),
        quoting(build::udp("10.0.0.2:4000", "10.0.0.7:53", 0)),
    ];
    let keys: std::collections::HashSet<_> = frames.iter().map(|frame| parse(frame).key).collect();
    assert_eq!(keys.len(), frames.len());
    assert_eq!(
        Packet::of(&build::frame(&stack(&[1, 2]), 0), Keying { vlan: false, ..Keying::default() }).key,
        parse(&udp4()).key
    );
}

#[test]
fn an_icmp_answer_joins_its_query_and_an_error_finds_what_it_quotes() {
    let (query, answer) =
        (build::icmp("fd00::2", "fd00::1", 128, 7, &[]), build::icmp("fd00::1", "fd00::2", 129, 7, &[]));
    assert_eq!((parse(&query).key, false, true), (parse(&answer).key, parse(&query).flipped, parse(&answer).flipped));
    for (quoted, error) in [(udp4(), ("10.9.9.9", "10.0.0.2", 3)), (query, ("fd00::9", "fd00::2", 2))] {
        let error = build::icmp(error.0, error.1, error.2, 0, &quoted[14..]);
        assert_eq!(icmp::quoted_key(&parse(&error), &error), Some((parse(&quoted).key, parse(&quoted).flipped)));
        let steering = |bytes| {
            Steerer::new(Keying::default(), 1)
                .addresses(&build::frame(bytes, 0))
                .map(|pair| pair.addresses[0] ^ pair.addresses[1])
        };
        assert_eq!(steering(&error), steering(&quoted));
    }
}

#[test]
fn ipv6_extension_headers_are_skipped() {
    let (plain, address) = (tcp6(), |end: Endpoint| end.address);
    let chain = [
        &[43, 0, 0, 0, 0, 0, 0, 0][..],
        &[44, 1],
        &[0; 14],
        &[60, 0, 0, 0, 0, 0, 0, 1],
        &[6, 0, 0, 0, 0, 0, 0, 0],
        &plain[54..],
    ];
    let packet =
        parse(&build::ip(address(parse(&plain).source()), address(parse(&plain).destination()), 0, &chain.concat()));
    assert_eq!((packet.key, packet.part, packet.fault, packet.payload_len), (parse(&plain).key, Part::Whole, None, 12));
}

#[test]
fn each_fault_has_its_name_and_keeps_the_ports_if_they_are_there() {
    let deep = (0..40).fold(udp4(), |frame, _| build::tagged(&frame, 1));
    let cases = [
        (udp4()[..10].to_vec(), Fault::LinkHeader, false),
        (deep, Fault::TooDeep, false),
        ([&[2; 12][..], &[0x88, 0x47], &[0, 1, 0, 64].repeat(255), &[0, 2, 1, 64]].concat(), Fault::TooDeep, false),
        (patched(udp4(), 14, &[0x44]), Fault::IpHeader, false),
        (patched(udp4(), 14, &[0x55]), Fault::IpHeader, false),
        (patched(udp4(), 16, &[0, 19]), Fault::IpLength, true),
        (patched(udp4(), 16, &[5, 0]), Fault::IpLength, true),
        (patched(tcp6(), 18, &[5, 0]), Fault::IpLength, true),
        (patched(patched(tcp6(), 20, &[60]), 55, &[200]), Fault::ExtensionHeader, false),
        (patched(udp4(), 16, &[0, 26]), Fault::TransportHeader, true),
        (patched(tcp6(), 66, &[0x40]), Fault::TransportHeader, true),
        (patched(tcp6(), 66, &[0xf0]), Fault::TransportHeader, true),
        (patched(udp4(), 38, &[0, 7]), Fault::UdpLength, true),
        (patched(udp4(), 38, &[0, 21]), Fault::UdpLength, true),
    ];
    for (bytes, fault, has_ports) in cases {
        assert_eq!((parse(&bytes).fault, parse(&bytes).key.has_ports()), (Some(fault), has_ports), "{bytes:02x?}");
    }
}

#[test]
fn lengths_come_from_the_wire_when_captured_or_offloaded_short() {
    let whole = build::tcp("10.0.0.2:4000", "10.0.0.1:80", ACK, 0, 0, 1000);
    let snapped =
        |bytes: &[u8], snap| Packet::of(&Frame { bytes: &bytes[..snap], ..build::frame(bytes, 0) }, Keying::default());
    for packet in
        [snapped(&whole, 54), snapped(&patched(whole.clone(), 16, &[0, 0]), 54), parse(&[&whole[..], &[0; 9]].concat())]
    {
        assert_eq!((packet.fault, packet.payload_len), (None, 1000));
    }
    assert_eq!((snapped(&whole, 38).fault, snapped(&whole, 38).key), (Some(Fault::Snapped), parse(&whole).key));
}

#[test]
fn on_a_wire_an_ip_length_of_zero_is_wrong() {
    let on_wire = Keying { offloaded_lengths: false, ..Keying::default() };
    let fault = |bytes: Vec<u8>| Packet::of(&build::frame(&bytes, 0), on_wire).fault;
    assert_eq!([patched(udp4(), 16, &[0, 0]), patched(tcp6(), 18, &[0, 0])].map(fault), [Some(Fault::IpLength); 2]);
    assert_eq!([udp4(), patched(tcp6(), 18, &[0, 0, protocol::NO_NEXT_HEADER])].map(fault), [None; 2]);
}

fn samples() -> Vec<(Link, Vec<u8>)> {
    let tcp4 = build::tcp("10.0.0.1:80", "10.0.0.2:4000", ACK, 0, 0, 30);
    let more = [
        build::tagged(&tcp4, 9),
        build::icmp("fd00::9", "fd00::2", 1, 0, &tcp6()[14..]),
        build::fragment(&tcp6(), 1, 0..24),
        tcp6(),
        tcp4,
    ];
    let framed = framed_samples().into_iter().map(|(link, bytes, _)| (link, bytes));
    framed.chain(more.map(|bytes| (Link::Ethernet, bytes))).collect()
}

/// A byte to put at some place: often one that means something in a header.
fn damage() -> impl Strategy<Value = (Index, u8)> {
    (any::<Index>(), prop_oneof![5 => prop::sample::select(&[0, 1, 6, 44, 0xff]), 1 => any::<u8>()])
}

#[test]
fn the_reader_of_plain_ipv6_takes_a_plain_frame() {
    assert!(plain_ipv6::read(&mut Packet::default(), &build::frame(&tcp6(), 0), Keying::default()));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn damaged_frames_never_panic_and_every_reader_agrees(
        (link, mut bytes) in prop::sample::select(samples()),
        damage in vec(damage(), 0..4),
        (captured, wire_len) in any::<(Index, Index)>(),
    ) {
        let length = bytes.len();
        damage.into_iter().for_each(|(place, byte)| bytes[place.index(length)] = byte);
        let captured = length.min(captured.index(2 * length));
        let frame = Frame { link, wire_len: wire_len.index(3 * length) as u32, ..build::frame(&bytes[..captured], 0) };
        let (packet, mut general) = (Packet::of(&frame, Keying::default()), Packet::default());
        general.read_any(&frame, Keying::default());
        prop_assert_eq!(facts(&packet), facts(&general));
        prop_assert!(packet.transport <= packet.end && packet.payload(frame.bytes).len() <= captured);
        let _ = (
            Steerer::new(Keying::default(), 1).addresses(&frame),
            icmp::quoted_key(&packet, frame.bytes),
            checksum::transport_is_sound(&packet, frame.bytes),
        );
    }
}

#[test]
fn checksums_match_the_example_of_rfc_1071_and_notice_any_flipped_bit() {
    assert_eq!(checksum::Sum::default().with(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7]).field(), [0x22, 0x0d]);
    let mut bytes = build::tcp("10.0.0.2:4000", "10.0.0.1:80", ACK, 7, 9, 5);
    let packet = parse(&bytes);
    let ip = checksum::Sum::default().with(&bytes[14..34]).field();
    let tcp = checksum::Sum::pseudo_header(&packet.key, protocol::TCP, 25).with(&bytes[34..]).field();
    bytes = patched(patched(bytes, 24, &ip), 50, &tcp);
    let is_sound =
        |bytes: &[u8]| checksum::ip_header_is_sound(&packet, bytes) && checksum::transport_is_sound(&packet, bytes);
    let is_sound = |bytes: &[u8]| {
        assert_eq!(
            checksum::ip_header_is_sound(&packet, bytes) && checksum::simple_is_sound(&packet, bytes),
            is_sound(bytes)
        );
        is_sound(bytes)
    };
    assert!(is_sound(&bytes));
    for bit in 14 * 8..bytes.len() * 8 {
        assert!(!is_sound(&patched(bytes.clone(), bit / 8, &[bytes[bit / 8] ^ 1 << (bit % 8)])), "bit {bit}");
    }
}
