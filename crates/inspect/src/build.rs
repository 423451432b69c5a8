//! Hellos, QUIC's packets and questions, for tests and benchmarks.
#![allow(clippy::unwrap_used, reason = "a test that gives an unknown version should fail")]

use ring::aead::Aad;

use crate::quic::Keys;

pub const QUIC_VERSIONS: [u32; 2] = [1, 0x6b33_43cf];

fn sized(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u16).to_be_bytes(), body].concat()
}

fn list(numbers: &[u16]) -> Vec<u8> {
    sized(&numbers.iter().flat_map(|number| number.to_be_bytes()).collect::<Vec<_>>())
}

/// The example in JA4's specification, with this name and a key of `key_len` bytes before it.
pub fn client_hello(name: &[u8], key_len: usize) -> Vec<u8> {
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
            51 => sized(&[&[0x11, 0xec], &sized(&vec![7; key_len])[..]].concat()),
            10 => list(&[0x11ec, 29]),
            11 | 45 => vec![1, 0],
            27 => vec![2, 0, 2],
            5 => vec![1, 0, 0, 0, 0],
            0x4469 => sized(b"\x02h2"),
            0xff01 => vec![0],
            _ => Vec::new(),
        };
        [&kind.to_be_bytes()[..], &sized(&body)].concat()
    };
    let extensions = [0xbaba, 27, 51, 0, 16, 0x4469, 23, 45, 13, 5, 35, 18, 43, 0xff01, 11, 10, 21].map(extension);
    let body = [&[3, 3], &[9; 32][..], &[0], &list(&ciphers), &[1, 0], &sized(&extensions.concat())].concat();
    [&[1, 0], &sized(&body)[..]].concat()
}

/// One that chooses TLS 1.3, or else 1.2.
pub fn server_hello(is_1_3: bool) -> Vec<u8> {
    let extensions = sized(if is_1_3 { &[0, 43, 0, 2, 3, 4] } else { &[] });
    let body = [&[3, 3], &[9; 32][..], &[0, 0x13, 1, 0], &extensions].concat();
    [&[2, 0], &sized(&body)[..]].concat()
}

/// TLS records of up to `size` bytes each.
pub fn records(messages: &[u8], size: usize) -> Vec<u8> {
    messages.chunks(size).flat_map(|part| [&[22, 3, 1], &sized(part)[..]].concat()).collect()
}

/// A client's Initial packet with these frames.
pub fn initial(version: u32, keys_id: &[u8], id: &[u8], number: u8, frames: &[u8]) -> Vec<u8> {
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

/// A CRYPTO frame, after a PING and some padding.
pub fn crypto(offset: usize, bytes: &[u8]) -> Vec<u8> {
    let [offset, len] = [offset, bytes.len()].map(|number| (0x4000 | number as u16).to_be_bytes());
    [&[1, 0, 6][..], &offset, &len, bytes].concat()
}

/// A query for an address.
pub fn question(name: &str) -> Vec<u8> {
    let labels = name.split('.').flat_map(|label| [&[label.len() as u8], label.as_bytes()].concat());
    b"id\x01\0\0\x01\0\0\0\0\0\0".iter().copied().chain(labels).chain([0, 0, 1, 0, 1]).collect()
}
