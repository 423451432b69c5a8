//! Protocols that are plain from a flow's first payload, and so need no guess.

use flowcache_packet::protocol::{TCP, UDP};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::IntoStaticStr)]
#[repr(u8)]
#[strum(serialize_all = "snake_case")]
pub enum AppProto {
    Tls = 1,
    Quic,
    Http,
    Ssh,
    Dns,
}

impl AppProto {
    pub const COUNT: usize = 5;

    /// The inverse of `as u8`.
    pub fn from_number(number: u8) -> Option<Self> {
        [Self::Tls, Self::Quic, Self::Http, Self::Ssh, Self::Dns].into_iter().find(|known| *known as u8 == number)
    }

    /// As in Suricata's `app_proto`.
    pub fn name(self) -> &'static str {
        self.into()
    }
}

/// Reads the captured start of a flow's first payload, from either end. Only DNS depends on a port, as its
/// header alone could be anything.
pub fn recognise(protocol: u8, ports: [u16; 2], first_payload: &[u8]) -> Option<AppProto> {
    let on_dns_port = ports.contains(&53);
    match (protocol, first_payload) {
        (TCP, payload) if is_tls_hello(payload) => Some(AppProto::Tls),
        (TCP, [b'S', b'S', b'H', b'-', b'1' | b'2', b'.', ..]) => Some(AppProto::Ssh),
        (TCP, payload) if payload.starts_with(b"HTTP/1.") || is_http_request(payload) => Some(AppProto::Http),
        (TCP, [_, _, message @ ..]) | (UDP, message) if on_dns_port && is_dns(message) => Some(AppProto::Dns),
        (UDP, payload) if is_quic(payload) => Some(AppProto::Quic),
        _ => None,
    }
}

/// A handshake record with a client's or server's hello, or a client's hello in the framing of SSL 2.
fn is_tls_hello(payload: &[u8]) -> bool {
    matches!(payload, [22, 3, 0..=4, _, _, 1 | 2, ..] | [0x80..=0x83, _, 1, 3, 0..=3, ..])
}

/// SIP and RTSP share methods with HTTP, but their targets have schemes of their own.
pub fn is_http_request(payload: &[u8]) -> bool {
    const METHODS: [&[u8]; 12] = [
        b"GET ",
        b"POST ",
        b"HEAD ",
        b"PUT ",
        b"DELETE ",
        b"OPTIONS ",
        b"PATCH ",
        b"TRACE ",
        b"PROPFIND ",
        b"MKCOL ",
        b"COPY ",
        b"MOVE ",
    ];
    let is_target = |target: &[u8]| [&b"/"[..], b"http", b"* HTTP/"].iter().any(|start| target.starts_with(start));
    if let Some(rest) = payload.strip_prefix(b"CONNECT ") {
        return rest.windows(8).take(300).any(|window| window == b" HTTP/1.");
    }
    METHODS.iter().find_map(|&method| payload.strip_prefix(method)).is_some_and(is_target)
}

/// A header with a known opcode and one question, which starts with a label. A reply may have no question.
fn is_dns(message: &[u8]) -> bool {
    let &[_, _, flags, _, 0, questions, 0, _, 0, _, 0, _, ref name @ ..] = message else { return false };
    let (is_reply, opcode) = (flags & 0x80 != 0, flags >> 3 & 15);
    matches!(opcode, 0..=2 | 4 | 5) && matches!((questions, name, is_reply), (1, [0..=63, ..], _) | (0, _, true))
}

/// A long header of a known version: 1, 2, an IETF draft, Meta's, or Google's (whose oldest have a header of
/// their own).
fn is_quic(payload: &[u8]) -> bool {
    match *payload {
        [0xc0..=0xff, b'Q' | b'T', b'0', b'0'..=b'9', b'0'..=b'9', ..] => true,
        [0xc0..=0xff, a, b, c, d, 0..=20, ..] => {
            matches!(u32::from_be_bytes([a, b, c, d]), 1 | 0x6b33_43cf | 0xff00_0001..=0xff00_0022 | 0xface_b000..=0xface_b0ff)
        }
        [0x09 | 0x0d, _, _, _, _, _, _, _, _, b'Q', b'0', b'0'..=b'9', b'0'..=b'9', ..] => true,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const QUERY: &[u8] = b"\x12\x34\x01\x00\x00\x01\x00\x00\x00\x00\x00\x00\x01a\x00\x00\x01\x00\x01";

    #[test]
    fn protocols_are_told_from_their_lookalikes() {
        let over_tcp = [b"\x00\x13", QUERY].concat();
        let cases: [(u8, u16, &[u8], Option<&str>); 18] = [
            (TCP, 8443, b"\x16\x03\x01\x02\x00\x01", Some("tls")),
            (TCP, 53, b"\x16\x03\x03\x00\x7a\x02", Some("tls")),
            (UDP, 443, b"\x16\x03\x01\x02\x00\x01", None),
            (TCP, 443, b"\x17\x03\x03\x00\x20\x01", None),
            (TCP, 2222, b"SSH-2.0-OpenSSH_9.2\r\n", Some("ssh")),
            (TCP, 81, b"GET /index.html HTTP/1.1\r\n", Some("http")),
            (TCP, 80, b"HTTP/1.0 200 OK\r\n", Some("http")),
            (TCP, 3128, b"CONNECT example.org:443 HTTP/1.1\r\n", Some("http")),
            (TCP, 4222, b"CONNECT {\"verbose\":false}\r\n", None),
            (TCP, 5060, b"OPTIONS sip:a@example.org SIP/2.0\r\n", None),
            (TCP, 554, b"OPTIONS * RTSP/1.0\r\n", None),
            (UDP, 53, QUERY, Some("dns")),
            (TCP, 53, &over_tcp, Some("dns")),
            (UDP, 137, QUERY, None),
            (UDP, 53, b"not a name server at all", None),
            (UDP, 4433, b"\xc3\x00\x00\x00\x01\x08", Some("quic")),
            (UDP, 443, b"\xc3Q046\x50", Some("quic")),
            (UDP, 443, b"\xc3\x12\x34\x56\x78\x08", None),
        ];
        for (protocol, port, payload, name) in cases {
            for ports in [[port, 50_000], [50_000, port]] {
                assert_eq!(recognise(protocol, ports, payload).map(AppProto::name), name, "{}", payload.escape_ascii());
            }
        }
    }

    #[test]
    fn noise_is_not_recognised() {
        let (mut rng, mut noise) = (fastrand::Rng::with_seed(1), [0; 40]);
        for _ in 0..100_000 {
            rng.fill(&mut noise);
            assert_eq!([TCP, UDP].map(|protocol| recognise(protocol, [53, 443], &noise[..rng.usize(..40)])), [None; 2]);
        }
    }
}
