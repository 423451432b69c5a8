use super::build::{QUIC_VERSIONS, client_hello, crypto, initial, records, server_hello};
use super::*;
use crate::quic::Keys;

/// The example in JA4's specification.
const JA4: &str = "13d1516h2_8daaf6152771_e5627efa2ab1";

fn found(add: impl FnOnce(&mut Inspection)) -> Findings {
    let mut inspection = Inspection::default();
    add(&mut inspection);
    inspection.findings().map(|findings| (**findings).clone()).unwrap_or_default()
}

fn expected(transport: char) -> Findings {
    Findings {
        server_name: Some("img.example.org".into()),
        tls_version: (transport == 'q').then_some("TLS 1.3"),
        alpn: Some("h2,http/1.1".into()),
        ja4: Some(format!("{transport}{JA4}").into()),
    }
}

#[test]
fn a_hello_is_read_wherever_its_records_and_segments_are_cut() {
    for record_size in [1000, 100, 3] {
        let (stream, start) = (records(&client_hello(b"Img.Example.org.", 32), record_size), u32::MAX - 100);
        for cut in 1..stream.len() {
            let (first, second) = ((start, &stream[..cut]), (start.wrapping_add(cut as u32), &stream[cut..]));
            for order in [[first, first, second], [second, second, first]] {
                let add = |it: &mut Inspection| {
                    order.into_iter().for_each(|(seq, bytes)| it.add_segment(seq, bytes, seq == start));
                    assert_eq!(it.held(), 0);
                };
                assert_eq!(found(add), expected('t'), "cut at {cut}");
            }
        }
    }
}

#[test]
fn a_hello_that_is_cut_short_gives_no_wrong_name_and_no_fingerprint() {
    let stream = records(&client_hello(b"img.example.org", 32), 1000);
    let name_end = stream.windows(4).position(|bytes| bytes == b".org").unwrap() + 4;
    for cut in 0..stream.len() {
        let findings = found(|it| it.add_segment(0, &stream[..cut], true));
        assert_eq!((findings.server_name, findings.ja4), (expected('t').server_name.filter(|_| cut >= name_end), None));
    }
}

#[test]
fn quics_keys_are_those_of_the_rfcs() {
    let id = b"\x83\x94\xc8\xf0\x3e\x51\x57\x08";
    let iv = |version| *Keys::new(version, id).unwrap().nonce(&[]).as_ref();
    assert_eq!(&iv(1), b"\xfa\x04\x4b\x2f\x42\xa3\xfd\x3b\x46\xfb\x25\x5c");
    assert_eq!(&iv(0x6b33_43cf), b"\x91\xf7\x3e\x23\x51\xd8\xfa\x91\x66\x0e\x90\x9f");
}

#[test]
fn a_hello_in_quic_is_read_however_it_is_split_and_shuffled() {
    let (hello, mut random) = (client_hello(b"img.example.org", 32), fastrand::Rng::with_seed(1));
    for round in 0..200 {
        let (version, size) = (QUIC_VERSIONS[round % 2], random.usize(10..200));
        let mut frames: Vec<_> =
            hello.chunks(size).enumerate().map(|(index, part)| crypto(index * size, part)).collect();
        random.shuffle(&mut frames);
        // Later packets acknowledge the server's, and bear its ID.
        let packet = |(number, frames): (usize, &[Vec<u8>])| match number {
            0 => initial(version, b"original", b"original", 0, &frames.concat()),
            _ => initial(
                version,
                b"original",
                b"other",
                number as u8,
                &[&[2, 5, 0, 1, 0, 1, 0], &frames.concat()[..]].concat(),
            ),
        };
        let packets: Vec<_> = frames.chunks(3).enumerate().map(packet).collect();
        let coalesced = packets.chunks(1 + round % 3).map(<[_]>::concat);
        assert_eq!(found(|it| coalesced.for_each(|datagram| it.add_quic(&datagram))), expected('q'), "round {round}");
    }
}

#[test]
fn the_version_is_the_servers_choice() {
    let version = |is_1_3, cut: usize| {
        let stream = records(&server_hello(is_1_3), 1000);
        found(|it| it.add_server_hello(&stream[..stream.len() - cut])).tls_version
    };
    assert_eq!([version(false, 0), version(true, 0), version(true, 1)], [Some("TLS 1.2"), Some("TLS 1.3"), None]);
}

#[test]
fn requests_and_questions_name_their_hosts_in_plain_text() {
    for (request, name) in [
        (&b"GET / HTTP/1.1\r\nAccept: */*\r\nhOsT: Example.org:8080\r\nCookie: unfini"[..], Some("example.org")),
        (b"GET / HTTP/1.1\r\nHost: [2001:db8::1]:80\r\n\r\n", Some("2001:db8::1")),
        (b"GET / HTTP/1.1\r\nHost: example.o", None),
        (b"POST / HTTP/1.0\r\n\r\nHost: body\r\n", None),
    ] {
        let by_bytes =
            |it: &mut Inspection| (0..).zip(request).for_each(|(at, &byte)| it.add_segment(at, &[byte], at == 0));
        assert_eq!(found(by_bytes).server_name.as_deref(), name);
    }
    let question = |name: &[u8]| found(|it| it.add_dns(&[b"id\x01\0\0\x01\0\0\0\0\0\0", name].concat())).server_name;
    assert_eq!(question(b"\x03WWW\x04a\x1b\\\xff\0\0\x01\0\x01").as_deref(), Some(r"www.a\x1b\x5c\xff"));
    assert_eq!([question(b"\x03www\x07exam"), question(b"\xc0\x0c\0\x01\0\x01")], [None, None]);
}

#[test]
fn damaged_input_gives_only_short_printable_text_and_holds_little() {
    let (hello, mut random) = (client_hello(&[b'a'; 300], 32), fastrand::Rng::with_seed(2));
    let seeds = [records(&hello, 200), crypto(0, &hello), b"GET / HTTP/1.1\r\nHost: example.org\r\n\r\n".into()];
    let mut named = 0;
    for _ in 0..2000 {
        let mut inspection = Inspection::default();
        for _ in 0..4 {
            let mut bytes = seeds[random.usize(..seeds.len())].clone();
            for _ in 0..random.usize(..6) {
                let place = random.usize(..bytes.len());
                bytes[place] = random.u8(..);
            }
            bytes.truncate(random.usize(..2 * bytes.len()));
            inspection.add_segment(random.u32(..300), &bytes, random.bool());
            inspection.add_quic(&initial(1, b"id", b"id", 0, &bytes));
            inspection.add_quic(&[b"\xc0\0\0\0\x01", &bytes[..]].concat());
            inspection.add_dns(&bytes);
            assert!(inspection.held() < 17 << 10);
        }
        let findings = inspection.findings().cloned().unwrap_or_default();
        named += usize::from(findings.server_name.is_some());
        for text in [&findings.server_name, &findings.alpn, &findings.ja4].into_iter().flatten() {
            assert!(text.len() < 255 && text.bytes().all(|byte| byte.is_ascii_graphic()), "{text}");
        }
    }
    assert!(named > 500, "{named}");
}
