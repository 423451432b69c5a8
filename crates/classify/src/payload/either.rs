//! The messages that run over either TCP or UDP.

use super::app_proto::AppProto;

/// A header with a known opcode and one question, which starts with a label. A reply may have no question.
pub fn is_dns(message: &[u8]) -> bool {
    let &[_, _, flags, _, 0, questions, 0, _, 0, _, 0, _, ref name @ ..] = message else { return false };
    let (is_reply, opcode) = (flags & 0x80 != 0, flags >> 3 & 15);
    matches!(opcode, 0..=2 | 4 | 5) && matches!((questions, name, is_reply), (1, [0..=63, ..], _) | (0, _, true))
}

/// RTSP and SIP borrow HTTP's shape, and name themselves in their status lines and in their targets' schemes.
pub fn like_http(payload: &[u8]) -> Option<AppProto> {
    let word = payload.iter().take(16).take_while(|byte| byte.is_ascii_uppercase() || b"-_".contains(byte)).count();
    let starts = |starts: &[&[u8]]| starts.iter().any(|start| payload[word..].starts_with(start));
    match &payload[..word] {
        b"SIP" if starts(&[b"/2.0 "]) => Some(AppProto::Sip),
        b"RTSP" if starts(&[b"/1.0 ", b"/2.0 "]) => Some(AppProto::Rtsp),
        b"BT-SEARCH" if starts(&[b" * HTTP/1."]) => Some(AppProto::Bittorrent),
        b"GNUTELLA" if starts(&[b" CONNECT/", b"/0."]) => Some(AppProto::Gnutella),
        b"M-SEARCH" | b"NOTIFY" if starts(&[b" * HTTP/1."]) => Some(AppProto::Ssdp),
        [_, _, _, ..] if starts(&[b" sip:", b" sips:", b" tel:"]) => Some(AppProto::Sip),
        [_, _, _, ..] if starts(&[b" rtsp://", b" * RTSP/"]) => Some(AppProto::Rtsp),
        _ => None,
    }
}

/// The first message of either side, whose key's number is 0.
pub fn is_openvpn_reset(message: &[u8]) -> bool {
    matches!(message, [0x38 | 0x40 | 0x50, ..]) && message.len() >= 14
}

/// Within the first line or so.
pub fn contains(text: &[u8], word: &[u8]) -> bool {
    text.windows(word.len()).take(300).any(|window| window == word)
}

pub fn is_stun(message: &[u8]) -> bool {
    matches!(message, [0..=3, _, _, _, 0x21, 0x12, 0xa4, 0x42, ..])
}

/// The contents of a value in ASN.1's basic encoding, as far as they were captured.
pub fn ber_contents(tag: u8, value: &[u8]) -> Option<&[u8]> {
    match value.strip_prefix(&[tag])? {
        [..=0x7f, contents @ ..] => Some(contents),
        [long @ 0x81..=0x84, rest @ ..] => rest.get(usize::from(long - 0x80)..),
        _ => None,
    }
}

/// A message with a short number, and an operation.
pub fn is_ldap(message: &[u8]) -> bool {
    let Some([2, len @ 1..=4, rest @ ..]) = ber_contents(0x30, message) else { return false };
    matches!(rest.get(usize::from(*len)), Some(0x42 | 0x60..=0x79))
}

/// A request for a ticket, its answer, or an error.
pub fn is_kerberos(message: &[u8]) -> bool {
    let Some(&tag @ (0x6a..=0x6d | 0x7e)) = message.first() else { return false };
    let fields = ber_contents(tag, message).and_then(|contents| ber_contents(0x30, contents));
    matches!(fields, Some([0xa0 | 0xa1, 3, 2, 1, 5, ..]))
}

/// A call of version 2 to NFS's program.
pub fn is_nfs(message: &[u8]) -> bool {
    matches!(message, [_, _, _, _, 0, 0, 0, 0, 0, 0, 0, 2, 0, 1, 0x86, 0xa3, ..])
}

/// A priority in angle brackets.
pub fn is_syslog(message: &[u8]) -> bool {
    matches!(message, [b'<', b'0'..=b'9', b'>', ..] | [b'<', b'1'..=b'9', _, b'>', ..] | [b'<', b'1', _, _, b'>', ..])
}
