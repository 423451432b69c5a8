//! The protocols over UDP.

use super::AppProto::{self, *};
use super::{ber_contents, is_dns, is_kerberos, is_ldap, is_nfs, is_stun, is_syslog, like_http};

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
        (389, _) if is_ldap(payload) => Ldap,
        (500, message) | (4500, [0, 0, 0, 0, message @ ..]) if is_ike(message) => Ike,
        (514, _) if is_syslog(payload) => Syslog,
        (547, [1..=13, _, _, _, ..]) => Dhcpv6,
        (1645 | 1646 | 1812 | 1813, [1..=5 | 11, _, 0..=16, _, ..]) => Radius,
        (1900, _) if payload.starts_with(b"HTTP/1.") => Ssdp,
        (2123 | 2152, [0x30..=0x37 | 0x40 | 0x48, _, _, _, _, _, _, _, ..]) => Gtp,
        // The first STUN had no magic number.
        (3478, [0 | 1, 1..=3, 0, _, ..]) if payload.len() == 20 + usize::from(payload[3]) => Stun,
        (4789, [8, 0, 0, 0, _, _, _, 0, ..]) => Vxlan,
        (5353, [_, _, flags, _, 0, _, 0, _, 0, _, 0, _, ..]) if flags & 0x78 == 0 => Mdns,
        (5355, _) if is_dns(payload) => Llmnr,
        (6081, [..0x40, _, 0x65, 0x58, _, _, _, 0, ..]) => Geneve,
        (51820, [1..=4, 0, 0, 0, ..]) if payload.len() >= 32 => Wireguard,
        _ => return None,
    })
}

pub fn by_start(payload: &[u8]) -> Option<AppProto> {
    Some(match *payload {
        _ if is_quic(payload) => Quic,
        _ if is_stun(payload) => Stun,
        [20..=23, 0xfe, 0xfd | 0xff, 0, 0..=3, 0, 0, ..] => Dtls,
        // Its handshake's messages have fixed lengths.
        [kind, 0, 0, 0, ..] if matches!((kind, payload.len()), (1, 148) | (2, 92)) => Wireguard,
        [b'd', b'1', b':', b'a' | b'r', b'd', b'2', b':', ..] | [b'd', b'2', b':', b'i', b'p', b'6' | b'1', ..] => {
            BittorrentDht
        }
        // A request to a tracker, and the SYN of the transport that BitTorrent runs over UDP.
        [0, 0, 0x04, 0x17, 0x27, 0x10, 0x19, 0x80, ..] => Bittorrent,
        [0x41, 0, _, _, _, _, _, _, 0, 0, 0, 0, _, _, _, _, _, _, 0, 0] => Bittorrent,
        _ if is_nfs(payload) => Nfs,
        [b'A'..=b'Z', ..] => return like_http(payload),
        _ => return None,
    })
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
        [0xc0..=0xff, a, b, c, d, 0..=20, ..] => {
            matches!(u32::from_be_bytes([a, b, c, d]), 1 | 0x6b33_43cf | 0xff00_0001..=0xff00_0022 | 0xface_b000..=0xface_b0ff)
        }
        [0x09 | 0x0d, _, _, _, _, _, _, _, _, b'Q', b'0', b'0'..=b'9', b'0'..=b'9', ..] => true,
        _ => false,
    }
}
