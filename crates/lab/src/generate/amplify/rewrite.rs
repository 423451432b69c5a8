//! Gives a captured frame other addresses.

use std::net::IpAddr;

use flowcache_packet::protocol::{ICMPV6, TCP, UDP};
use flowcache_packet::rewrite::{Change, correct, replace};
use flowcache_packet::{Frame, Keying, Link, Packet, Part, icmp};

const DCCP: u8 = 33;
const UDP_LITE: u8 = 136;

/// The packet that an ICMP message quotes, and where it starts in the frame.
fn quote(packet: &Packet, frame: &[u8]) -> Option<(Packet, usize)> {
    let is_ipv6 = packet.key.is_ipv6();
    if !has_transport(packet) || !icmp::is_icmp(packet.key.protocol(), is_ipv6) {
        return None;
    }
    let message = packet.transport_bytes(frame);
    let start = match *message.first()? {
        icmp_type if icmp::is_error(icmp_type, is_ipv6) => 8,
        icmp::REDIRECT_V6 if is_ipv6 && message.get(40) == Some(&4) => 48,
        _ => return None,
    };
    // A quote is cut short by design, so its length field is taken on trust.
    let bytes = message.get(start..)?;
    let quoted = Frame { wire_len: 1 << 17, link: Link::Raw, ..Frame::new(bytes, 0) };
    Some((Packet::of(&quoted, Keying::default()), packet.transport as usize + start))
}

pub fn has_transport(packet: &Packet) -> bool {
    matches!(packet.part, Part::Whole | Part::FirstFragment)
}

/// Those that [`readdress`] changes.
pub fn addresses(packet: &Packet, frame: &[u8]) -> impl Iterator<Item = IpAddr> {
    let packets = [Some(*packet), quote(packet, frame).map(|(quoted, _)| quoted)];
    let packets = packets.into_iter().flatten().filter(|packet| packet.part != Part::None);
    packets.flat_map(|packet| [packet.source().address, packet.destination().address])
}

/// Replaces the addresses of a packet and of any packet that it quotes.
pub fn readdress(packet: &Packet, frame: &mut [u8], image: &impl Fn(IpAddr) -> IpAddr) {
    let in_quote = quote(packet, frame).map_or(Change::default(), |(quoted, start)| {
        let end = frame.len().min(packet.end as usize);
        readdress_header(&quoted, &mut frame[start..end], image, Change::default())
    });
    readdress_header(packet, frame, image, in_quote);
}

/// Returns the change to all of the packet's bytes, given that to its payload.
fn readdress_header(packet: &Packet, frame: &mut [u8], image: &impl Fn(IpAddr) -> IpAddr, payload: Change) -> Change {
    if packet.part == Part::None {
        return Change::default();
    }
    let network = packet.network as usize;
    let mut put = |place: usize, address| match image(address) {
        IpAddr::V4(address) => replace(frame, network + 12 + 4 * place, &address.octets()),
        IpAddr::V6(address) => replace(frame, network + 8 + 16 * place, &address.octets()),
    };
    let addresses = put(0, packet.source().address) + put(1, packet.destination().address);
    let header = if packet.key.is_ipv6() { Change::default() } else { correct(frame, network + 10, addresses) };
    addresses + header + payload + correct_transport(packet, frame, addresses, payload)
}

fn correct_transport(packet: &Packet, frame: &mut [u8], addresses: Change, payload: Change) -> Change {
    let end = frame.len().min(packet.end as usize);
    let Some(segment) = frame.get_mut(packet.transport as usize..end).filter(|_| has_transport(packet)) else {
        return Change::default();
    };
    match packet.key.protocol() {
        TCP => correct(segment, 16, addresses),
        // In UDP, zero means that there is no checksum.
        UDP | UDP_LITE if segment.get(6..8) == Some(&[0, 0]) => Change::default(),
        UDP | UDP_LITE => match correct(segment, 6, addresses) {
            change if segment.get(6..8) == Some(&[0, 0]) => change + replace(segment, 6, &[0xff; 2]),
            change => change,
        },
        DCCP => correct(segment, 6, addresses),
        ICMPV6 => correct(segment, 2, addresses + payload),
        // ICMP has no pseudo-header, and only its quote is a payload that changes.
        _ => correct(segment, 2, payload),
    }
}
