//! A connection to and from its stored form.

use flowcache_conntrack::sctp::{self, Sctp};
use flowcache_conntrack::tcp::connection::{
    ACKED, CHALLENGE_DUE, CLOSED_FIRST, LIBERAL, Last, SCALING, SELECTIVE_ACKS, SIMULTANEOUS, Side, UNACKNOWLEDGED,
};
use flowcache_conntrack::tcp::{MAX_SCALE, Tcp};
use flowcache_conntrack::{Connection, Protocol};
use strum::VariantArray;

use crate::entries::{self, SctpState, SegmentKind, TcpOffer, TcpSegment, TcpSide, TcpState};

// The stored states and kinds of segment have the same numbers as the tracker's.
const _: () = assert!(SctpState::VARIANTS.len() == sctp::State::VARIANTS.len());

pub fn save(&Connection { opener_is_second, is_replied, is_assured, protocol }: &Connection) -> entries::Connection {
    let protocol = match protocol {
        Protocol::Stateless => entries::Protocol::Stateless,
        Protocol::Udp { becomes_stream } => entries::Protocol::Udp { becomes_stream },
        Protocol::Tcp(tcp) => entries::Protocol::Tcp(save_tcp(&tcp)),
        Protocol::Sctp(sctp) => entries::Protocol::Sctp(save_sctp(&sctp)),
    };
    entries::Connection { opener_is_second, is_replied, is_assured, protocol }
}

pub fn restore(
    &entries::Connection { opener_is_second, is_replied, is_assured, protocol }: &entries::Connection,
) -> Connection {
    let protocol = match protocol {
        entries::Protocol::Stateless => Protocol::Stateless,
        entries::Protocol::Udp { becomes_stream } => Protocol::Udp { becomes_stream },
        entries::Protocol::Tcp(tcp) => Protocol::Tcp(restore_tcp(&tcp)),
        entries::Protocol::Sctp(sctp) => Protocol::Sctp(restore_sctp(&sctp)),
    };
    Connection { opener_is_second, is_replied, is_assured, protocol }
}

fn save_sctp(sctp: &Sctp) -> entries::Sctp {
    let sides = |bits: u8| [bits & 1 != 0, bits & 2 != 0];
    entries::Sctp {
        state: SctpState::VARIANTS[sctp.state() as usize],
        tags: sctp.tags,
        has_sent_init: sides(sctp.inits),
        is_stranger: sides(sctp.stranger),
        is_blind: sctp.is_blind != 0,
    }
}

fn restore_sctp(saved: &entries::Sctp) -> Sctp {
    let bits = |[opener, other]: [bool; 2]| u8::from(opener) | u8::from(other) << 1;
    Sctp {
        tags: saved.tags,
        state: saved.state as u8,
        inits: bits(saved.has_sent_init),
        stranger: bits(saved.is_stranger),
        is_blind: saved.is_blind.into(),
    }
}

fn save_tcp(tcp: &Tcp) -> entries::Tcp {
    let Last { seq, ack, end, window, from, .. } = tcp.last;
    let kind = *SegmentKind::VARIANTS.get(usize::from(tcp.last.kind)).unwrap_or(&SegmentKind::None);
    entries::Tcp {
        state: *TcpState::VARIANTS.get(tcp.state() as usize).unwrap_or(&TcpState::None),
        sides: [0, 1].map(|side| save_side(tcp, side)),
        last: TcpSegment { kind, is_reply: from != 0, seq, ack, end, window },
        repeats: tcp.repeats,
        stray_offer: save_offer(tcp.last_flags, tcp.last_scale),
        is_challenge_due: tcp.last_flags & CHALLENGE_DUE != 0,
        is_simultaneous_open: tcp.last_flags & SIMULTANEOUS != 0,
    }
}

fn save_side(tcp: &Tcp, side: usize) -> TcpSide {
    let (Side { end, max_end, max_window, max_ack }, flags) = (tcp.sides[side], tcp.flags[side]);
    TcpSide {
        end,
        max_end,
        max_window,
        max_ack: (flags & ACKED != 0).then_some(max_ack),
        offer: save_offer(flags, tcp.scale[side]),
        has_closed_first: flags & CLOSED_FIRST != 0,
        is_unacknowledged: flags & UNACKNOWLEDGED != 0,
    }
}

fn restore_tcp(saved: &entries::Tcp) -> Tcp {
    let TcpSegment { kind, is_reply, seq, ack, end, window } = saved.last;
    Tcp {
        sides: saved.sides.map(|TcpSide { end, max_end, max_window, max_ack, .. }| Side {
            end,
            max_end,
            max_window,
            max_ack: max_ack.unwrap_or(0),
        }),
        last: Last { seq, ack, end, window, from: is_reply.into(), kind: kind as u8 },
        flags: saved.sides.map(side_flags),
        scale: saved.sides.map(|side| side.offer.scale.min(MAX_SCALE)),
        last_flags: offer_flags(saved.stray_offer)
            | flag(saved.is_challenge_due, CHALLENGE_DUE)
            | flag(saved.is_simultaneous_open, SIMULTANEOUS),
        last_scale: saved.stray_offer.scale.min(MAX_SCALE),
        repeats: saved.repeats,
        state: saved.state as u8,
    }
}

fn flag(is_set: bool, bit: u8) -> u8 {
    if is_set { bit } else { 0 }
}

fn save_offer(flags: u8, scale: u8) -> TcpOffer {
    TcpOffer {
        has_scaling: flags & SCALING != 0,
        scale,
        has_selective_acks: flags & SELECTIVE_ACKS != 0,
        is_unknown: flags & LIBERAL != 0,
    }
}

fn offer_flags(offer: TcpOffer) -> u8 {
    flag(offer.has_scaling, SCALING) | flag(offer.has_selective_acks, SELECTIVE_ACKS) | flag(offer.is_unknown, LIBERAL)
}

fn side_flags(side: TcpSide) -> u8 {
    offer_flags(side.offer)
        | flag(side.max_ack.is_some(), ACKED)
        | flag(side.has_closed_first, CLOSED_FIRST)
        | flag(side.is_unacknowledged, UNACKNOWLEDGED)
}
