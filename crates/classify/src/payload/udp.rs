//! The protocols over UDP.

use super::app_proto::AppProto::{self, *};
use super::either::{
    ber_contents, contains, is_dns, is_kerberos, is_ldap, is_nfs, is_openvpn_reset, is_stun, is_syslog, like_http,
};

pub fn by_port(port: u16, payload: &[u8]) -> Option<AppProto> {
    Some(match (port, payload) {
        (53, _) if is_dns(payload) => Dns,
        (67, [1 | 2, 1 | 6 | 32, 0..=16, 0..=16, ..]) => Dhcp,
        (69, [0, 1 | 2, b' '..=b'~', ..]) => Tftp,
        (88, _) if is_kerberos(payload) => Krb5,
        // Versions 1 to 4, in any mode.
        (123, [first, _, _, _, _, _, _, _, ..]) if matches!(first >> 3 & 7, 1..=4) && first & 7 != 0 => Ntp,
        (137, [_, _, _, _, 0, 0 | 1, 0, 0 | 1, 0, _, 0, _, 0x20, ..]) | (138, [0x10..=0x16, ..=0x1f, _, _, _, ..]) => {
            Netbios
        }
        (161 | 162, _) if matches!(ber_contents(0x30, payload), Some([2, 1, 0 | 1 | 3, ..])) => Snmp,
        (319 | 320, [_, 0x02 | 0x12, 0, _, ..]) => Ptp,
        (389, _) if is_ldap(payload) => Ldap,
        (500, message) | (4500, [0, 0, 0, 0, message @ ..]) if is_ike(message) => Ike,
        (514, _) if is_syslog(payload) => Syslog,
        (520 | 521, [1 | 2, 1 | 2, 0, 0, ..]) => Rip,
        (547, [1..=13, _, _, _, ..]) => Dhcpv6,
        (646, [0, 1, _, _, _, _, _, _, 0, 0, ..]) => Ldp,
        (1194, _) if is_openvpn_reset(payload) || matches!(payload, [0x20..=0x37 | 0x48..=0x4f, _, _, _, ..]) => {
            Openvpn
        }
        (1701, [flags, 2 | 3, _, _, _, _, ..]) if flags & 0x34 == 0 => L2tp,
        (1645 | 1646 | 1812 | 1813, [1..=5 | 11, _, 0..=16, _, ..]) => Radius,
        (1900, _) if payload.starts_with(b"HTTP/1.") => Ssdp,
        (1985, [0, 0..=3, ..] | [1, 40, 2, ..]) => Hsrp,
        (2055 | 4739 | 9995 | 9996, [0, 5 | 9 | 10, _, _, ..]) => Netflow,
        (2123 | 2152, [0x30..=0x37 | 0x40 | 0x48, _, _, _, _, _, _, _, ..]) => Gtp,
        // Data that TURN relays, which may be padded.
        (3478, [0x40..=0x4f, _, high, low, data @ ..])
            if data.len().wrapping_sub(u16::from_be_bytes([*high, *low]).into()) < 4 =>
        {
            Stun
        }
        (3544, [0, 0 | 1, _, _, ..] | [0x60..=0x6f, _, _, _, ..]) => Teredo,
        (3702, [b'<', ..]) if contains(payload, b"Envelope") => Wsd,
        (3784 | 4784, [0x20..=0x3f, _, 1..=0xff, 24..=0xff, ..]) => Bfd,
        // ESP, whose index is never 0, or the byte that keeps NAT's mapping alive.
        (4500, [0xff]) => Ipsec,
        (4500, [a, b, c, d, 0, ..]) if a | b | c | d != 0 && payload.len() >= 24 => Ipsec,
        (4789, [8, 0, 0, 0, _, _, _, 0, ..]) => Vxlan,
        (5060, b"\r\n" | b"\r\n\r\n") => Sip,
        (5351, [0, 0] | [0 | 2, 1 | 2, 0, 0, ..]) | (5350, [0, 0x80, ..]) => Natpmp,
        (5353, [_, _, flags, _, 0, _, 0, _, 0, _, 0, _, ..]) if flags & 0x78 == 0 => Mdns,
        (5355, _) if is_dns(payload) => Llmnr,
        (5683, [first @ 0x40..=0x7f, ..=7 | 0x41..=0xa5, _, _, ..]) if first & 15 <= 8 => Coap,
        (6081, [..0x40, _, 0x65, 0x58, _, _, _, 0, ..]) => Geneve,
        (6343, [0, 0, 0, 5, 0, 0, 0, 1 | 2, ..]) => Sflow,
        // AFS's calls: the type of packet follows five numbers.
        (7000..=7009, _) if payload.len() >= 28 && matches!(payload[20], 1..=13) && payload[23] <= 5 => Rx,
        // These two find their peers on a LAN.
        (17500, [b'{', b'"', ..]) => Dropbox,
        (57621, _) if payload.starts_with(b"SpotUdp") => Spotify,
        (51820, [1..=4, 0, 0, 0, ..]) if payload.len() >= 32 => Wireguard,
        _ => return None,
    })
}

pub fn by_start(payload: &[u8]) -> Option<AppProto> {
    Some(match *payload {
        _ if is_quic(payload) => Quic,
        _ if is_stun(payload) => Stun,
        [20..=23, 0xfe, 0xfd | 0xff, 0, 0..=3, 0, 0, ..] => Dtls,
        // The first STUN had no magic number.
        [0 | 1, 1, 0, len, ..] if len.is_multiple_of(4) && payload.len() == 20 + usize::from(len) => Stun,
        // Its handshake's messages have fixed lengths, and its data is padded.
        [kind @ 1..=3, 0, 0, 0, ..] if payload.len() == [148, 92, 64][usize::from(kind - 1)] => Wireguard,
        [4, 0, 0, 0, _, _, _, _, _, _, _, _, 0, 0, 0, 0, ..]
            if payload.len() >= 32 && payload.len().is_multiple_of(16) =>
        {
            Wireguard
        }
        // A client's reset, alone or signed with SHA-1 or SHA-256.
        [0x38, .., 0, 0, 0, 0, 0] if matches!(payload.len(), 14 | 42 | 54) => Openvpn,
        [b'd', b'1', b':', b'a' | b'r', b'd', b'1'..=b'9', b':', ..]
        | [b'd', b'1', b':', b'e', b'l', b'i', b'2', ..]
        | [b'd', b'2', b':', b'i', b'p', b'6' | b'1', ..] => BittorrentDht,
        // A request to a tracker, and the SYN of the transport that BitTorrent runs over UDP.
        [0, 0, 0x04, 0x17, 0x27, 0x10, 0x19, 0x80, ..] => Bittorrent,
        [0x41, 0, _, _, _, _, _, _, 0, 0, 0, 0, _, _, _, _, _, _, 0, 0] => Bittorrent,
        [0x41, 2, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, _, 0, 8, _, _, _, _, _, _, _, _] => Bittorrent,
        // A server answers from a port of its own, with the first block or with its options.
        [0, 3, 0, 1, ..] | [0, 6, b'b', b'l', b'k', ..] | [0, 6, b't', b's', b'i', ..] => Tftp,
        // A report has as many blocks as its first byte says.
        [first @ 0x80..=0x9f, kind @ (200 | 201), 0, words, _, _, _, _, ..]
            if words == (first & 31) * 6 + if kind == 200 { 6 } else { 1 } =>
        {
            Rtcp
        }
        _ if is_rtp(payload) => Rtp,
        _ if payload.starts_with(b"HTTP/1.1 200 OK\r\n") => Ssdp,
        _ if is_nfs(payload) => Nfs,
        [b'A'..=b'Z', ..] => return like_http(payload),
        _ => return None,
    })
}

/// Its header says little, so it needs whole frames of a telephone's codec, or the mark of an extension (RFC 8285).
fn is_rtp(payload: &[u8]) -> bool {
    let &[first, kind, _, _, _, _, _, _, _, _, _, _, ref rest @ ..] = payload else { return false };
    match (first, kind & 0x7f) {
        (0x80, 0 | 8 | 9) => matches!(rest.len(), 80 | 160 | 240 | 320),
        (0x80, 18) => rest.len() == 20,
        (0x90 | 0xb0, ..64 | 96..) => matches!(rest, [0xbe, 0xde, 0, ..] | [0x10, 0, 0, ..]),
        _ => false,
    }
}

/// Two indexes, the first payload's type, and version 1 or 2.
fn is_ike(message: &[u8]) -> bool {
    matches!(message.get(17..19), Some([0x10, 1..=6 | 32 | 33] | [0x20, 34..=44]))
}

/// A long header of a known version: 1, 2, an IETF draft, Meta's, or Google's (whose oldest have a header of
/// their own).
fn is_quic(payload: &[u8]) -> bool {
    match *payload {
        [0xc0..=0xff, b'Q' | b'T', b'0', b'0'..=b'9', b'0'..=b'9', ..] => true,
        [0x80..=0xff, a, b, c, d, 0..=20, ..] => {
            matches!(u32::from_be_bytes([a, b, c, d]), 1 | 0x6b33_43cf | 0xff00_0001..=0xff00_0022 | 0xface_b000..=0xface_b0ff)
        }
        [0x09 | 0x0d, _, _, _, _, _, _, _, _, b'Q', b'0', b'0'..=b'9', b'0'..=b'9', ..] => true,
        _ => false,
    }
}
