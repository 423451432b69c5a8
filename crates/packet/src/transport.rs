//! TCP, UDP, SCTP and GRE headers.

use super::key::{IpHeader, Ports};
use super::protocol::{TCP, UDP};
use super::view::View;
use super::{Fault, Packet, Part, be16};

pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;
pub const PSH: u8 = 0x08;
pub const ACK: u8 = 0x10;
pub const URG: u8 = 0x20;
pub const ECE: u8 = 0x40;
pub const CWR: u8 = 0x80;

pub(super) fn ports(view: View, at: u32) -> Ports {
    match view.header::<4>(at as usize, Fault::TransportHeader) {
        Ok(header) => Ports::Pair(be16(header, 0), be16(header, 2)),
        Err(_) => Ports::None,
    }
}

pub(super) fn read_lengths(packet: &mut Packet, view: View, protocol: u8) -> Result<(), Fault> {
    let (at, length) = (packet.transport as usize, packet.end - packet.transport);
    let shortest = match protocol {
        TCP => 20,
        UDP => 8,
        _ => 12,
    };
    if length < shortest {
        return Err(Fault::TransportHeader);
    }
    let mut header_len = shortest;
    if protocol == TCP {
        let header = view.header::<16>(at, Fault::TransportHeader)?;
        packet.tcp_flags = header[13];
        header_len = u32::from(header[12] >> 4) * 4;
        // A first fragment may end among the options.
        if header_len < 20 || (header_len > length && packet.part == Part::Whole) {
            return Err(Fault::TransportHeader);
        }
    }
    packet.payload_len = length.saturating_sub(header_len);
    if protocol == UDP {
        let stated = u32::from(be16(view.header::<6>(at, Fault::TransportHeader)?, 4));
        let is_jumbogram = stated == 0 && length > 0xffff;
        match packet.part {
            _ if stated < 8 && !is_jumbogram => return Err(Fault::UdpLength),
            Part::FirstFragment => packet.payload_len = stated.saturating_sub(8),
            _ if stated > length => return Err(Fault::UdpLength),
            _ => {}
        }
    }
    Ok(())
}

/// Each TCP option's kind and body, up to the first that is malformed.
#[inline]
pub fn options(mut bytes: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (kind, body, length) = match *bytes {
            [1, ..] => (1, &bytes[..0], 1),
            [kind @ 2..=255, length, ..] => (kind, bytes.get(2..length.into())?, length.into()),
            _ => return None,
        };
        bytes = &bytes[length..];
        Some((kind, body))
    })
}

/// What sets a PPTP call's packets apart from other GRE, for which it is 0. Each direction has its
/// own call number, and only the control connection could pair them. `None` for a bad header.
pub(super) fn pptp_call(ip: IpHeader, gre: &[u8]) -> Option<u32> {
    match *gre {
        [_, version, ..] if version & 7 != 1 => Some(0),
        [_, _, 0x88, 0x0b, _, _, 0, 0, ..] => Some(0),
        [_, _, 0x88, 0x0b, _, _, high, low, ..] => {
            Some(u32::from_be_bytes([0, (ip.source > ip.destination).into(), high, low]))
        }
        _ => (gre.len() < 8).then_some(0),
    }
}

/// The fields of a TCP header that differ between the segments of one direction, flags aside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TcpNumbers {
    pub seq: u32,
    pub ack: u32,
    pub window: u16,
    pub header_len: u8,
}

impl TcpNumbers {
    /// `None` if the snap length has cut them.
    #[inline(always)]
    pub fn of(packet: &Packet, frame: &[u8]) -> Option<Self> {
        Self::words(frame.get(packet.transport as usize..)?).map(Self::of_words)
    }

    #[inline(always)]
    pub(crate) fn words(header: &[u8]) -> Option<[u64; 2]> {
        let [first, second, ..] = header.as_chunks().0 else { return None };
        Some([u64::from_be_bytes(*first), u64::from_be_bytes(*second)])
    }

    #[inline(always)]
    pub(crate) fn of_words([first, second]: [u64; 2]) -> Self {
        Self {
            seq: first as u32,
            ack: (second >> 32) as u32,
            window: second as u16,
            header_len: (second >> 26) as u8 & 0x3c,
        }
    }
}
