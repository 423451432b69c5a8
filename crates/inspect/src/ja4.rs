//! JA4, FoxIO's fingerprint of a TLS client.

use ring::digest::{SHA256, digest};

use crate::tls::{ALPN, Hello, SERVER_NAME, SIGNATURE_ALGORITHMS, SUPPORTED_VERSIONS, is_grease, numbers};

/// `transport` is `t` for TCP and `q` for QUIC.
pub fn of(hello: &Hello, transport: char) -> Box<str> {
    let real = |bytes| numbers(bytes).filter(|&number| !is_grease(number)).collect::<Vec<_>>();
    let offered = real(hello.list(SUPPORTED_VERSIONS, 1).unwrap_or_default());
    let version = match offered.into_iter().max().unwrap_or(hello.version) {
        0x0304 => "13",
        0x0303 => "12",
        0x0302 => "11",
        0x0301 => "10",
        0x0300 => "s3",
        _ => "00",
    };
    let mut ciphers = real(hello.ciphers);
    let mut extensions: Vec<_> = hello.extensions().map(|(kind, _)| kind).filter(|&kind| !is_grease(kind)).collect();
    let target = if extensions.contains(&SERVER_NAME) { 'd' } else { 'i' };
    let counts = [ciphers.len(), extensions.len()].map(|count| count.min(99));
    extensions.retain(|kind| ![SERVER_NAME, ALPN].contains(kind));
    ciphers.sort_unstable();
    extensions.sort_unstable();
    let signatures = real(hello.list(SIGNATURE_ALGORITHMS, 2).unwrap_or_default());
    let [first, last] = protocol_letters(hello.protocols().next().unwrap_or_default()).map(char::from);
    let (ciphers, extensions) = (hash(&[&ciphers]), hash(&[&extensions, &signatures]));
    format!(
        "{transport}{version}{target}{:02}{:02}{first}{last}_{ciphers:012x}_{extensions:012x}",
        counts[0], counts[1]
    )
    .into()
}

fn protocol_letters(name: &[u8]) -> [u8; 2] {
    match name.first().zip(name.last()) {
        None => *b"00",
        Some((&first, &last)) if first.is_ascii_alphanumeric() && last.is_ascii_alphanumeric() => [first, last],
        Some((&first, &last)) => [hex_digit((first >> 4).into()), hex_digit(last.into())],
    }
}

fn hex_digit(number: u16) -> u8 {
    b"0123456789abcdef"[usize::from(number & 15)]
}

/// The first 48 bits of the digest of the lists in hexadecimal, or 0 if the first is empty.
fn hash(lists: &[&[u16]]) -> u64 {
    let mut text = Vec::with_capacity(256);
    for list in lists.iter().take_while(|list| !list.is_empty()) {
        for number in *list {
            text.extend([12, 8, 4, 0].map(|shift| hex_digit(number >> shift)));
            text.push(b',');
        }
        text.pop();
        text.push(b'_');
    }
    let first_bits =
        |text| digest(&SHA256, text).as_ref()[..6].iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte));
    text.split_last().map_or(0, |(_, text)| first_bits(text))
}
