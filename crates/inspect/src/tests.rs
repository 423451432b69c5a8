use ring::aead::Aad;

use super::*;
use crate::quic::Keys;

/// The example in JA4's specification.
const JA4: &str = "13d1516h2_8daaf6152771_e5627efa2ab1";

fn sized(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u16).to_be_bytes(), body].concat()
}

fn list(numbers: &[u16]) -> Vec<u8> {
    sized(&numbers.iter().flat_map(|number| number.to_be_bytes()).collect::<Vec<_>>())
}

fn client_hello(name: &[u8]) -> Vec<u8> {
    let ciphers = [
        0x2a2a, 0x1301, 0x1302, 0x1303, 0xc02b, 0xc02f, 0xc02c, 0xc030, 0xcca9, 0xcca8, 0xc013, 0xc014, 0x9c, 0x9d,
        0x2f, 0x35,
    ];
    let extension = |kind: u16| {
        let body = match kind {
            0 => sized(&[&[0], &sized(name)[..]].concat()),
            13 => list(&[0x0403, 0x0804, 0x0401, 0x0503, 0x0805, 0x0501, 0x0806, 0x0601]),
            16 => sized(b"\x02h2\x08http/1.1"),
            43 => vec![6, 0x7a, 0x7a, 3, 4, 3, 3],
            _ => vec![7; 9],
        };
        [&kind.to_be_bytes()[..], &sized(&body)].concat()
    };
    let extensions = [0xbaba, 27, 51, 0, 16, 0x4469, 23, 45, 13, 5, 35, 18, 43, 0xff01, 11, 10, 21].map(extension);
    let body = [&[3, 3], &[9; 32][..], &[0], &list(&ciphers), &[1, 0], &sized(&extensions.concat())].concat();
    [&[1, 0], &sized(&body)[..]].concat()
}

fn records(messages: &[u8], size: usize) -> Vec<u8> {
    messages.chunks(size).flat_map(|part| [&[22, 3, 1], &sized(part)[..]].concat()).collect()
}

/// A client's Initial packet with these frames.
fn initial(version: u32, keys_id: &[u8], id: &[u8], number: u8, frames: &[u8]) -> Vec<u8> {
    let (keys, mut sealed) = (Keys::new(version, keys_id).unwrap(), [frames, &[0; 4]].concat());
    let (first, len) = (if version == 1 { 0xc0 } else { 0xd0 }, 0x4000 | (1 + sealed.len() as u16 + 16));
    let mut header =
        [&[first][..], &version.to_be_bytes(), &[id.len() as u8], id, &[0, 0], &len.to_be_bytes(), &[number]].concat();
    keys.packet.seal_in_place_append_tag(keys.nonce(&[number]), Aad::from(&header), &mut sealed).unwrap();
    let mask = keys.header.new_mask(&sealed[3..19]).unwrap();
    header[0] ^= mask[0] & 15;
    *header.last_mut().unwrap() ^= mask[1];
    [header, sealed].concat()
}

fn crypto(offset: usize, bytes: &[u8]) -> Vec<u8> {
    let [offset, len] = [offset, bytes.len()].map(|number| (0x4000 | number as u16).to_be_bytes());
    [&[1, 0, 6][..], &offset, &len, bytes].concat()
}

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
        let (stream, start) = (records(&client_hello(b"Img.Example.org."), record_size), u32::MAX - 100);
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
    let stream = records(&client_hello(b"img.example.org"), 1000);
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
    let (hello, mut random) = (client_hello(b"img.example.org"), fastrand::Rng::with_seed(1));
    for round in 0..200 {
        let (version, size) = ([1, 0x6b33_43cf][round % 2], random.usize(10..200));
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
    let version = |extensions: &[u8], cut: usize| {
        let body = [&[3, 3], &[9; 32][..], &[0, 0x13, 1, 0], &sized(extensions)].concat();
        let stream = records(&[&[2, 0], &sized(&body)[..]].concat(), 1000);
        found(|it| it.add_server_hello(&stream[..stream.len() - cut])).tls_version
    };
    let supported = [0, 43, 0, 2, 3, 4];
    assert_eq!(
        [version(&[], 0), version(&supported, 0), version(&supported, 1)],
        [Some("TLS 1.2"), Some("TLS 1.3"), None]
    );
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
    let (hello, mut random) = (client_hello(&[b'a'; 300]), fastrand::Rng::with_seed(2));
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
