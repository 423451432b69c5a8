//! The fields of a TCP header that tracking reads.

use flowcache_packet::transport::{ACK, options};
use flowcache_packet::{Direction, Packet, be16, be32};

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
        Self::read_as(Kind::of(packet.tcp_flags)?, packet.tcp_flags & ACK != 0, direction, packet, frame)
    }

    /// For a packet whose flags make it a plain ACK.
    #[inline(always)]
    pub fn read_ack(direction: Direction, packet: &Packet, frame: &'a [u8]) -> Option<Self> {
        Self::read_as(Kind::Ack, true, direction, packet, frame)
    }

    #[inline(always)]
    fn read_as(kind: Kind, has_ack: bool, direction: Direction, packet: &Packet, frame: &'a [u8]) -> Option<Self> {
        let bytes = frame.get(packet.transport as usize..)?;
        let header = bytes.first_chunk::<16>()?;
        let (seq, header_len) = (be32(header, 4), usize::from(header[12] >> 4) * 4);
        let control = u32::from(matches!(kind, Kind::Syn | Kind::SynAck | Kind::Fin));
        Some(Self {
            kind,
            direction,
            has_ack,
            seq,
            end: seq.wrapping_add(packet.payload_len).wrapping_add(control),
            ack: be32(header, 8),
            window: be16(header, 14),
            options: if header_len == 20 { Some(&[]) } else { bytes.get(20..header_len) },
        })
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

    /// The highest sequence number that it acknowledges, selectively or not.
    #[inline(always)]
    pub(super) fn highest_ack(&self) -> u32 {
        match self.options {
            // Nearly every segment has no options, or only a timestamp.
            None | Some([] | [1, 1, 8, 10, _, _, _, _, _, _, _, _]) => self.ack,
            Some(bytes) => highest_selective_ack(bytes, self.ack),
        }
    }
}

fn highest_selective_ack(bytes: &[u8], ack: u32) -> u32 {
    let blocks = options(bytes).find(|&(kind, body)| kind == 5 && !body.is_empty() && body.len() % 8 == 0);
    let edges = blocks.into_iter().flat_map(|(_, body)| body.as_chunks::<8>().0).map(|block| be32(block, 4));
    edges.fold(ack, |highest, edge| if after(edge, highest) { edge } else { highest })
}
