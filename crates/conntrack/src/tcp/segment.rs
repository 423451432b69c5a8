//! The fields of a TCP header that tracking reads.

use flowcache_packet::transport::{ACK, TcpNumbers, options};
use flowcache_packet::{Direction, Packet, be32};

use super::connection::{SCALING, SELECTIVE_ACKS};
use super::state::Kind;

pub const MAX_SCALE: u8 = 14;

#[derive(Clone, Copy)]
pub struct Segment<'a> {
    pub(super) kind: Kind,
    pub(super) direction: Direction,
    pub(super) has_ack: bool,
    pub(super) seq: u32,
    /// The sequence number after it. SYN and FIN take one each.
    pub(super) end: u32,
    pub(super) ack: u32,
    pub(super) window: u16,
    /// `None` if the snap length cut them.
    options: Option<&'a [u8]>,
}

/// What a SYN offers.
#[derive(Clone, Copy, Default)]
pub(super) struct Offer {
    pub scale: Option<u8>,
    pub selective_acks: bool,
}

/// Sequence numbers wrap, so "after" means less than half the space ahead.
#[inline(always)]
pub(super) fn after(one: u32, other: u32) -> bool {
    (other.wrapping_sub(one) as i32) < 0
}

impl Offer {
    pub fn flags(self) -> u8 {
        (if self.scale.is_some() { SCALING } else { 0 }) | if self.selective_acks { SELECTIVE_ACKS } else { 0 }
    }
}

impl<'a> Segment<'a> {
    /// `None` if its flags are impossible or its header is not there.
    #[inline(always)]
    pub fn read(direction: Direction, packet: &Packet, frame: &'a [u8]) -> Option<Self> {
        let (kind, numbers) = (Kind::of(packet.tcp_flags)?, TcpNumbers::of(packet, frame)?);
        let control = u32::from(matches!(kind, Kind::Syn | Kind::SynAck | Kind::Fin));
        let ack = Self::ack(direction, numbers, packet, frame);
        Some(Self { kind, has_ack: packet.tcp_flags & ACK != 0, end: ack.end.wrapping_add(control), ..ack })
    }

    /// For a packet whose flags make it a plain acknowledgement.
    #[inline(always)]
    pub fn ack(direction: Direction, numbers: TcpNumbers, packet: &Packet, frame: &'a [u8]) -> Self {
        let (TcpNumbers { seq, ack, window, header_len }, start) = (numbers, packet.transport as usize);
        let options =
            if header_len == 20 { Some(&[][..]) } else { frame.get(start + 20..start + usize::from(header_len)) };
        Self {
            kind: Kind::Ack,
            direction,
            has_ack: true,
            seq,
            end: seq.wrapping_add(packet.payload_len),
            ack,
            window,
            options,
        }
    }

    /// With `pickup`, an acknowledgement opens a connection whose handshake we did not see.
    #[inline(always)]
    pub fn may_open(&self, pickup: bool) -> bool {
        self.kind == Kind::Syn || (self.kind == Kind::Ack && pickup)
    }

    #[inline(always)]
    pub(super) fn is_syn(&self) -> bool {
        matches!(self.kind, Kind::Syn | Kind::SynAck)
    }

    pub(super) fn has_options(&self) -> bool {
        self.options.is_none_or(|options| !options.is_empty())
    }

    /// `None` if the options were not captured.
    pub(super) fn offer(&self) -> Option<Offer> {
        let mut offer = Offer::default();
        for option in options(self.options?) {
            match option {
                (3, &[scale]) => offer.scale = Some(scale.min(MAX_SCALE)),
                (4, []) => offer.selective_acks = true,
                _ => {}
            }
        }
        Some(offer)
    }

    /// Nearly every segment has no options, or only a timestamp.
    #[inline(always)]
    pub(super) fn uncommon_options(&self) -> Option<&'a [u8]> {
        self.options.filter(|options| !matches!(options, [] | [1, 1, 8, 10, _, _, _, _, _, _, _, _]))
    }
}

#[cold]
pub(super) fn highest_selective_ack(bytes: &[u8], ack: u32) -> u32 {
    let blocks = options(bytes).find(|&(kind, body)| kind == 5 && !body.is_empty() && body.len() % 8 == 0);
    let edges = blocks.into_iter().flat_map(|(_, body)| body.as_chunks::<8>().0).map(|block| be32(block, 4));
    edges.fold(ack, |highest, edge| if after(edge, highest) { edge } else { highest })
}
