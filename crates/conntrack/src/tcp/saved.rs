//! A TCP connection to and from a snapshot.

use flowcache_snapshot::{SegmentKind, TcpOffer, TcpSegment, TcpSide, TcpState};

use super::segment::MAX_SCALE;
use super::{
    ACKED, CHALLENGE_DUE, CLOSED_FIRST, Kind, LIBERAL, Last, SCALING, SELECTIVE_ACKS, SIMULTANEOUS, Side, State, Tcp,
    UNACKNOWLEDGED,
};

const STATES: [(State, TcpState); 10] = [
    (State::None, TcpState::None),
    (State::SynSent, TcpState::SynSent),
    (State::SynReceived, TcpState::SynReceived),
    (State::Established, TcpState::Established),
    (State::FinWait, TcpState::FinWait),
    (State::CloseWait, TcpState::CloseWait),
    (State::LastAck, TcpState::LastAck),
    (State::TimeWait, TcpState::TimeWait),
    (State::Close, TcpState::Close),
    (State::SimultaneousOpen, TcpState::SimultaneousOpen),
];

const KINDS: [(Kind, SegmentKind); 5] = [
    (Kind::Syn, SegmentKind::Syn),
    (Kind::SynAck, SegmentKind::SynAck),
    (Kind::Fin, SegmentKind::Fin),
    (Kind::Ack, SegmentKind::Ack),
    (Kind::Rst, SegmentKind::Rst),
];

impl Tcp {
    pub fn save(&self) -> flowcache_snapshot::Tcp {
        let Last { seq, ack, end, window, from, .. } = self.last;
        let kind = KINDS.iter().find(|pair| self.last_was(pair.0)).map_or(SegmentKind::None, |pair| pair.1);
        flowcache_snapshot::Tcp {
            state: STATES.iter().find(|pair| pair.0 == self.state()).map_or(TcpState::None, |pair| pair.1),
            sides: [0, 1].map(|side| self.save_side(side)),
            last: TcpSegment { kind, is_reply: from != 0, seq, ack, end, window },
            repeats: self.repeats,
            stray_offer: save_offer(self.last_flags, self.last_scale),
            is_challenge_due: self.last_flags & CHALLENGE_DUE != 0,
            is_simultaneous_open: self.last_flags & SIMULTANEOUS != 0,
        }
    }

    fn save_side(&self, side: usize) -> TcpSide {
        let (Side { end, max_end, max_window, max_ack }, flags) = (self.sides[side], self.flags[side]);
        TcpSide {
            end,
            max_end,
            max_window,
            max_ack: (flags & ACKED != 0).then_some(max_ack),
            offer: save_offer(flags, self.scale[side]),
            has_closed_first: flags & CLOSED_FIRST != 0,
            is_unacknowledged: flags & UNACKNOWLEDGED != 0,
        }
    }

    pub fn restore(saved: &flowcache_snapshot::Tcp) -> Self {
        let TcpSegment { kind, is_reply, seq, ack, end, window } = saved.last;
        let kind = KINDS.iter().find(|pair| pair.1 == kind).map_or(0, |pair| pair.0 as u8);
        Self {
            sides: saved.sides.map(|TcpSide { end, max_end, max_window, max_ack, .. }| Side {
                end,
                max_end,
                max_window,
                max_ack: max_ack.unwrap_or(0),
            }),
            last: Last { seq, ack, end, window, from: is_reply.into(), kind },
            flags: saved.sides.map(side_flags),
            scale: saved.sides.map(|side| side.offer.scale.min(MAX_SCALE)),
            last_flags: offer_flags(saved.stray_offer)
                | flag(saved.is_challenge_due, CHALLENGE_DUE)
                | flag(saved.is_simultaneous_open, SIMULTANEOUS),
            last_scale: saved.stray_offer.scale.min(MAX_SCALE),
            repeats: saved.repeats,
            state: STATES.iter().find(|pair| pair.1 == saved.state).map_or(0, |pair| pair.0 as u8),
        }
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
