//! The packets that neither firewall is given, because flowcache is meant to differ: see
//! docs/reference/linux.md, which also lists what `captures`, `compare` and `rules/router.nft` even out.

use std::ops::Range;

use crate::ip::{self, Layout};

/// The release whose tracking flowcache follows. Its odd corners change in most releases.
const REFERENCE: [u32; 2] = [7, 3];

/// How many packets may fare differently: none, unless the kernel is another release.
pub fn allowance(packets: usize) -> usize {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let numbers = release.split(|letter: char| !letter.is_ascii_digit()).take(2).map(str::parse::<u32>);
    if numbers.flatten().eq(REFERENCE) { 0 } else { packets / 100 }
}

pub fn is_comparable(datagram: &[u8]) -> bool {
    !is_mended_by_linux(&Layout::of(datagram).unwrap())
}

/// Linux trims an IPv4 fragment to a multiple of 8 bytes, and learns a length from an empty IPv6
/// fragment. A wire would have to send those on as they came, so it drops them.
fn is_mended_by_linux(layout: &Layout) -> bool {
    let Some(piece) = &layout.piece else { return false };
    let length = layout.length.saturating_sub(piece.start);
    if layout.is_ipv6 { length == 0 } else { piece.more && length > 8 && length % 8 != 0 }
}

/// An inet table's ingress hook drops a later IPv6 fragment that starts among the extension headers, whatever its rules.
pub fn is_lost_at_ingress(datagram: &[u8]) -> bool {
    let layout = Layout::of(datagram).unwrap();
    layout.is_ipv6
        && layout.piece.is_some_and(|piece| piece.offset > 0)
        && matches!(layout.protocol, 0 | 43 | 44 | 51 | 60)
}

/// Linux discards a repeated fragment yet believes it if it says that it is the last. A wire would
/// then send on a datagram without an end. Each piece is a range, and whether more follow.
pub fn remove_repeats_that_end(pieces: &mut Vec<(Range<usize>, bool)>) {
    let mut open_ends = Vec::new();
    pieces.retain(|(range, more)| {
        open_ends.extend(more.then_some(range.end));
        *more || !open_ends.contains(&range.end)
    });
}

/// Linux checks the IPv4 header's checksum whatever its settings, and `--checksums off` does not.
pub fn mend_header_checksum(datagram: &mut [u8]) {
    let layout = Layout::of(datagram).unwrap();
    if !layout.is_ipv6 {
        ip::put16(datagram, 10, 0);
        ip::put16(datagram, 10, !ip::sum(&[&datagram[..layout.transport]]));
    }
}

/// Linux answers a packet of a protocol that it does not know only if the payload happens to hold
/// an Internet checksum. We always do.
pub fn is_reply_comparable(datagram: &[u8]) -> bool {
    let layout = Layout::of(datagram).unwrap();
    let is_unknown = matches!(layout.protocol, 4 | 41 | 59 | 89 | 112 | 253);
    !is_unknown && layout.protocol != if layout.is_ipv6 { ip::ICMP } else { ip::ICMPV6 }
}

/// Linux edits a part of a header that is cut short, where we end the rule.
pub fn is_edit_comparable(datagram: &[u8]) -> bool {
    let layout = Layout::of(datagram).unwrap();
    let (segment, is_first) =
        (&datagram[layout.transport..], layout.piece.as_ref().is_none_or(|piece| piece.offset == 0));
    match layout.protocol {
        _ if !is_first => true,
        ip::TCP => segment.len() >= 20,
        ip::UDP | ip::ICMP | ip::ICMPV6 => segment.len() >= 8,
        protocol => protocol != ip::UDP_LITE,
    }
}

/// A match of iptables drops a packet whose header it finds cut short, where its translation only fails. Nor can that read
/// an MSS option that is shorter than its own length field.
pub fn is_comparable_with_iptables(datagram: &[u8]) -> bool {
    let layout = Layout::of(datagram).unwrap();
    let segment = &datagram[layout.transport..];
    let options = || segment.get(20..usize::from(segment[12] >> 4) * 4);
    let is_sound = |options: &[u8]| !options.windows(2).any(|pair| matches!(pair, [2, 0 | 1]));
    layout.piece.is_none()
        && is_edit_comparable(datagram)
        && (layout.protocol != ip::TCP || options().is_some_and(is_sound))
}
