//! The protocols over TCP.

use super::app_proto::AppProto::{self, *};
use super::either::{contains, is_dns, is_kerberos, is_ldap, is_nfs, is_openvpn_reset, is_stun, is_syslog, like_http};
use super::ports::{Ports, like};

pub fn by_start(payload: &[u8]) -> Option<AppProto> {
    Some(match *payload {
        // Any record, since a capture may begin in mid-stream; or a client's hello in the framing of SSL 2.
        [22, 3, 0..=4, _, _, 1 | 2, ..] | [20..=23, 3, 1..=3, 0..=0x41, _, _, ..] => Tls,
        [0x80..=0x83, _, 1, 3, 0..=3, ..] => Tls,
        [b'S', b'S', b'H', b'-', b'1' | b'2', b'.', ..] => Ssh,
        [0, _, _, _, 0xfd..=0xff, b'S', b'M', b'B', ..] => Smb,
        [5, 0, 11 | 12, _, 0x10, 0, 0, 0, ..] => Dcerpc,
        [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f | 0x30] | [0, 0, _, _, 0, 3, 0, 0, b'a'..=b'z' | b'_', ..] => Pgsql,
        [_, 0, 0, 0, 10, b'3'..=b'9', b'.', b'0'..=b'9', ..] | [_, 0, 0, 0, 10, b'1', b'0'..=b'9', b'.', ..] => Mysql,
        [0x12, 1, 0, _, 0, 0, 0 | 1, 0, 0, 0, _, 0, 6, ..] => Tds,
        [_, _, _, 0, _, _, _, _, 0, 0, 0, 0, 0xd4 | 0xdd, 7, 0, 0, ..] => Mongodb,
        [b'*', b'1'..=b'9', b'\r', b'\n', b'$', b'1'..=b'9', ..] => Redis,
        [0xff, 0xfb..=0xfe, ..=0x27, 0xff, 0xfa..=0xfe, ..] => Telnet,
        [0x10, _, ref rest @ ..] if is_mqtt_name(rest) || rest.get(1..).is_some_and(is_mqtt_name) => Mqtt,
        [3, 0, 0..=1, _, _, 0xe0, 0, 0, _, _, 0, ref rest @ ..] if is_rdp_request(rest) => Rdp,
        [0x80, _, _, _, ref call @ ..] if is_nfs(call) => Nfs,
        [b'2', b'2', b'0', b' ' | b'-', ref greeting @ ..] if contains(greeting, b"SMTP") => Smtp,
        [b'2', b'2', b'0', b' ' | b'-', ref greeting @ ..] if contains(greeting, b"FTP") => Ftp,
        [b'+', b'O', b'K', b' ', ref greeting @ ..] if contains(greeting, b"POP") => Pop3,
        [b'<', ..] if contains(payload, b"<stream:stream") => Xmpp,
        [b':' | b'N', ..] if contains(payload, b"NOTICE AUTH :") || contains(payload, b" NOTICE * :") => Irc,
        [b'A', b'M', b'Q', b'P', 0..=3, 0 | 1, ..] => Amqp,
        [0, _, 0, 1, 0x1a, 0x2b, 0x3c, 0x4d, ..] => Pptp,
        [b'0', _, _, _, b'g', b'i', b't', b'-', b'u' | b'r', ..] => Git,
        // A list of ways to authenticate.
        [5, count @ 1..=4, 0..=2, ..] if payload.len() == 2 + usize::from(count) => Socks,
        [b'@'..=b'Z' | b'*' | 0x13, ..] if let Some(known) = by_first_word(payload) => known,
        _ if is_stun(payload) || payload.get(2..).is_some_and(is_stun) => Stun,
        _ => return None,
    })
}

fn by_first_word(payload: &[u8]) -> Option<AppProto> {
    Some(match payload {
        _ if starts_with_any(payload, &[b"NICK ", b"CAP LS"]) => Irc,
        _ if payload.starts_with(b"@RSYNCD: ") => Rsync,
        _ if payload.starts_with(b"HTTP/1.") || is_http_request(payload) => Http,
        _ if payload.starts_with(b"PRI * HTTP/2.0\r\n") => Http2,
        _ if payload.starts_with(b"\x13BitTorrent protocol") => Bittorrent,
        _ if payload.starts_with(b"RFB 00") => Rfb,
        _ if starts_with_any(payload, &[b"EHLO ", b"HELO ", b"MAIL FROM:"]) => Smtp,
        _ if payload.starts_with(b"* OK ") => Imap,
        _ => return like_http(payload),
    })
}

#[inline(always)]
fn starts_with_any(payload: &[u8], starts: &[&[u8]]) -> bool {
    starts.iter().any(|start| payload.starts_with(start))
}

pub static BY_PORT: Ports = Ports::new(&[
    (&[21], Ftp, like!([b'2', b'2', b'0', b' ' | b'-', ..] | [b'U', b'S', b'E', b'R', b' ', ..])),
    (&[23], Telnet, like!([0xff, 0xfa..=0xfe, _, ..])),
    (&[25, 587], Smtp, like!([b'2' | b'4' | b'5', b'0'..=b'5', b'0'..=b'9', b' ' | b'-', ..])),
    (&[53], Dns, like!([_, _, message @ ..] if is_dns(message))),
    (&[88], Krb5, like!([0, _, _, _, message @ ..] if is_kerberos(message))),
    (&[110], Pop3, like!([b'+', b'O', b'K', ..])),
    // NetBIOS's request for a session, which carries SMB.
    (&[139], Smb, like!([0x81, 0, 0, _, 0x20, ..])),
    (&[179], Bgp, |payload| payload.starts_with(&[0xff; 16])),
    (&[389, 3268], Ldap, is_ldap),
    (&[502], Modbus, like!([_, _, 0, 0, 0, 2..=0xff, _, 1..=0xff, ..])),
    (&[514, 601], Syslog, is_syslog),
    (&[646], Ldp, like!([0, 1, _, _, _, _, _, _, 0, 0, ..])),
    (&[1080], Socks, like!([4, 1 | 2, _, _, _, _, _, _, .., 0])),
    (&[1433], Tds, like!([1 | 3 | 4 | 0x10 | 0x12, 0 | 1 | 9, _, _, _, _, _, 0, ..])),
    (&[1521], Oracle, like!([_, _, 0, 0, 1 | 2 | 6 | 11, _, 0, 0, ..])),
    (&[1935], Rtmp, like!([3, _, _, _, _, _, _, _, _, ..])),
    // These databases keep their connections for long, so a capture often begins with a query.
    (&[3306], Mysql, like!([_, _, 0, 0, 3 | 0x16 | 0x17, ..])),
    (&[5432], Pgsql, like!([b'Q' | b'P' | b'B', 0, 0, _, _, ..])),
    (&[6379], Redis, like!([b'*', b'1'..=b'9', ..] | [b'P', b'I', b'N', b'G', ..])),
    (&[3389], Rdp, like!([3, 0, _, _, _, 0xd0 | 0xe0 | 0xf0, ..])),
    (&[3868], Diameter, like!([1, 0, _, _, flags, ..] if flags & 15 == 0)),
    (&[9042], Cassandra, like!([3..=5, ..=0x1f, _, _, 1 | 5 | 7 | 9 | 10, 0, ..])),
    (&[9092], Kafka, like!([0, _, _, _, 0, ..=0x5f, 0, ..=0x1f, ..])),
    (&[11211], Memcached, like!([0x80, ..=0x3f, 0, _, _, 0, ..])),
    (&[11211], Memcached, |payload| starts_with_any(payload, &[b"get ", b"gets ", b"set ", b"stats", b"version"])),
    (&[20000], Dnp3, like!([5, 0x64, 5..=0xff, ..])),
    (&[44818], Enip, like!([4 | 0x63..=0x66 | 0x6f | 0x70, 0, _, _, _, _, _, _, 0, 0, 0, 0, ..])),
    (&[443, 1194], Openvpn, like!([0, len, rest @ ..] if rest.len() == usize::from(*len) && is_openvpn_reset(rest))),
]);

/// SIP and RTSP share methods with HTTP, but their targets have schemes of their own.
pub fn is_http_request(payload: &[u8]) -> bool {
    let Some(space) = payload.iter().take(12).position(|byte| !byte.is_ascii_uppercase()) else { return false };
    match payload.split_at(space) {
        (b"CONNECT", target) => contains(target, b" HTTP/1."),
        (
            b"GET" | b"POST" | b"HEAD" | b"PUT" | b"DELETE" | b"OPTIONS" | b"PATCH" | b"TRACE" | b"PROPFIND" | b"MKCOL"
            | b"COPY" | b"MOVE" | b"PROPPATCH" | b"LOCK" | b"UNLOCK" | b"REPORT" | b"SUBSCRIBE" | b"NOTIFY",
            target,
        ) => [&b" /"[..], b" http", b" * HTTP/"].iter().any(|start| target.starts_with(start)),
        // WebDAV and its kin have many more methods.
        ([_, _, _, ..], target) => target.starts_with(b" /") && contains(target, b" HTTP/1."),
        _ => false,
    }
}

fn is_mqtt_name(name: &[u8]) -> bool {
    name.starts_with(b"\0\x04MQTT") || name.starts_with(b"\0\x06MQIsdp")
}

/// Other protocols open an ISO transport connection too, but with neither RDP's cookie nor its negotiation.
fn is_rdp_request(rest: &[u8]) -> bool {
    rest.starts_with(b"Cookie: ") || matches!(rest, [1, _, 8, 0, ..])
}
