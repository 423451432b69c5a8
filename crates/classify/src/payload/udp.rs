//! The protocols over UDP.

use super::app_proto::AppProto::{self, *};
use super::either::{
    ber_contents, contains, is_dns, is_kerberos, is_ldap, is_nfs, is_openvpn_reset, is_stun, is_syslog, like_http,
};
use super::ports::{Ports, like};

pub static BY_PORT: Ports = Ports::new(&[
    (&[53], Dns, is_dns),
    (&[67], Dhcp, like!([1 | 2, 1 | 6 | 32, 0..=16, 0..=16, ..])),
    (&[69], Tftp, like!([0, 1 | 2, b' '..=b'~', ..])),
    (&[88], Krb5, is_kerberos),
    // Versions 1 to 4, in any mode.
    (&[123], Ntp, like!([first, _, _, _, _, _, _, _, ..] if matches!(first >> 3 & 7, 1..=4) && first & 7 != 0)),
    (&[137], Netbios, like!([_, _, _, _, 0, 0 | 1, 0, 0 | 1, 0, _, 0, _, 0x20, ..])),
    (&[138], Netbios, like!([0x10..=0x16, ..=0x1f, _, _, _, ..])),
    (&[161, 162], Snmp, |payload| matches!(ber_contents(0x30, payload), Some([2, 1, 0 | 1 | 3, ..]))),
    (&[319, 320], Ptp, like!([_, 0x02 | 0x12, 0, _, ..])),
    (&[389], Ldap, is_ldap),
    (&[500], Ike, is_ike),
    (&[514], Syslog, is_syslog),
    (&[520, 521], Rip, like!([1 | 2, 1 | 2, 0, 0, ..])),
    (&[547], Dhcpv6, like!([1..=13, _, _, _, ..])),
    (&[646], Ldp, like!([0, 1, _, _, _, _, _, _, 0, 0, ..])),
    (&[1194], Openvpn, is_openvpn_reset),
    (&[1194], Openvpn, like!([0x20..=0x37 | 0x48..=0x4f, _, _, _, ..])),
    (&[1701], L2tp, like!([flags, 2 | 3, _, _, _, _, ..] if flags & 0x34 == 0)),
    (&[1645, 1646, 1812, 1813], Radius, like!([1..=5 | 11, _, 0..=16, _, ..])),
    (&[1900], Ssdp, |payload| payload.starts_with(b"HTTP/1.")),
    (&[1985], Hsrp, like!([0, 0..=3, ..] | [1, 40, 2, ..])),
    (&[2055, 4739, 9995, 9996], Netflow, like!([0, 5 | 9 | 10, _, _, ..])),
    (&[2123, 2152], Gtp, like!([0x30..=0x37 | 0x40 | 0x48, _, _, _, _, _, _, _, ..])),
    (&[3478], Stun, is_relayed_by_turn),
    (&[3544], Teredo, like!([0, 0 | 1, _, _, ..] | [0x60..=0x6f, _, _, _, ..])),
    (&[3702], Wsd, |payload| payload.starts_with(b"<") && contains(payload, b"Envelope")),
    (&[3784, 4784], Bfd, like!([0x20..=0x3f, _, 1..=0xff, 24..=0xff, ..])),
    (&[4500], Ike, like!([0, 0, 0, 0, message @ ..] if is_ike(message))),
    // ESP, whose index is never 0, or the byte that keeps NAT's mapping alive.
    (&[4500], Ipsec, like!([a, b, c, d, 0, rest @ ..] if a | b | c | d != 0 && rest.len() >= 19)),
    (&[4500], Ipsec, like!([0xff])),
    (&[4789], Vxlan, like!([8, 0, 0, 0, _, _, _, 0, ..])),
    (&[5060], Sip, like!(b"\r\n" | b"\r\n\r\n")),
    (&[5350], Natpmp, like!([0, 0x80, ..])),
    (&[5351], Natpmp, like!([0, 0] | [0 | 2, 1 | 2, 0, 0, ..])),
    (&[5353], Mdns, like!([_, _, flags, _, 0, _, 0, _, 0, _, 0, _, ..] if flags & 0x78 == 0)),
    (&[5355], Llmnr, is_dns),
    (&[5683], Coap, like!([first @ 0x40..=0x7f, ..=7 | 0x41..=0xa5, _, _, ..] if first & 15 <= 8)),
    (&[6081], Geneve, like!([..0x40, _, 0x65, 0x58, _, _, _, 0, ..])),
    (&[6343], Sflow, like!([0, 0, 0, 5, 0, 0, 0, 1 | 2, ..])),
    (&[7000, 7001, 7002, 7003, 7004, 7005, 7006, 7007, 7008, 7009], Rx, is_rx),
    // These two find their peers on a LAN.
    (&[17500], Dropbox, like!([b'{', b'"', ..])),
    (&[57621], Spotify, |payload| payload.starts_with(b"SpotUdp")),
    (&[51820], Wireguard, like!([1..=4, 0, 0, 0, rest @ ..] if rest.len() >= 28)),
]);

pub fn by_start(payload: &[u8]) -> Option<AppProto> {
    Some(match *payload {
        [0x80..=0xff | 0x09 | 0x0d, ..] if is_quic(payload) => Quic,
        [0..=3, ..] if is_stun(payload) => Stun,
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
        [0x80 | 0x90 | 0xb0, ..] if is_rtp(payload) => Rtp,
        [b'H', ..] if payload.starts_with(b"HTTP/1.1 200 OK\r\n") => Ssdp,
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

/// Its data may be padded.
fn is_relayed_by_turn(payload: &[u8]) -> bool {
    let &[0x40..=0x4f, _, high, low, ref data @ ..] = payload else { return false };
    data.len().wrapping_sub(u16::from_be_bytes([high, low]).into()) < 4
}

/// AFS's calls: the type of packet follows five numbers.
fn is_rx(payload: &[u8]) -> bool {
    matches!(payload.get(20..28), Some([1..=13, _, _, ..=5, ..]))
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
