//! How well a TCP connection works: its handshake's round trips, its retransmissions and its zero windows.
//!
//! A segment that brings nothing past its sender's highest number is a retransmission, unless it fills a gap within one
//! round trip. No sender can have learnt of the gap so soon, so that segment was only overtaken.

use bytemuck::Zeroable;
use flowcache_packet::transport::{ACK, FIN, RST, SYN, TcpNumbers};
use flowcache_packet::{Frame, Packet};

/// Stands for the round trip of a connection whose handshake was not seen, in microseconds.
const ASSUMED_ROUND_TRIP: u32 = 3000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Health {
    /// In microseconds: from the SYN-ACK to its ACK, and from the SYN to the SYN-ACK.
    pub client_rtt: Option<u32>,
    pub server_rtt: Option<u32>,
    /// These two are of both directions.
    pub retransmissions: u32,
    pub zero_windows: u16,
}

#[derive(Clone, Copy)]
pub struct Segment {
    /// Which of the key's endpoints sent it.
    side: usize,
    flags: u8,
    seq: u32,
    ack: u32,
    len: u32,
    window: u16,
    nanos: u64,
}

impl Segment {
    #[inline(always)]
    pub fn new(
        TcpNumbers { seq, ack, window, .. }: TcpNumbers,
        packet: &Packet,
        frame: &Frame,
        is_from_second: bool,
    ) -> Self {
        let (flags, len) = (packet.tcp_flags, packet.payload_len);
        Self { side: is_from_second.into(), flags, seq, ack, len, window, nanos: frame.timestamp() }
    }

    /// The sequence number of its payload.
    #[inline(always)]
    pub fn first_byte(self) -> u32 {
        self.seq.wrapping_add((self.flags & SYN != 0).into())
    }

    /// It wraps after 71 minutes, and serves only for differences.
    fn micros(self) -> u32 {
        (self.nanos / 1000) as u32
    }
}

// The bits of `Sequence::flags`. The lowest two say whether each side's `next` is known.
const HAS_GAP: u8 = 1 << 2;
const GAP_IS_SECOND: u8 = 1 << 3;
const OPENER_IS_SECOND: u8 = 1 << 4;
/// The handshake's latest step, or 0.
const STEP: u8 = 3 << 5;
const SENT_SYN: u8 = 1 << 5;
const SENT_SYN_ACK: u8 = 2 << 5;
const COMPLETE: u8 = 3 << 5;
/// The next segment may end the handshake, or an earlier one is still to be taken.
const NEEDS_LOOK: u8 = 1 << 7;

/// Packed, so that it shares 32 bytes with the progress of the excerpts.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, packed)]
pub struct Sequence {
    /// One past the highest number that each of the key's endpoints has sent.
    next: [u32; 2],
    /// Each holds the time of the segment that is to be answered, until it is.
    server_rtt: u32,
    client_rtt: u32,
    /// Where the recent gaps of one side begin, and when the latest opened.
    gap_start: u32,
    gap_time: u32,
    retransmissions: u32,
    zero_windows: u16,
    flags: u8,
}

#[inline(always)]
fn is_before(one: u32, other: u32) -> bool {
    (one.wrapping_sub(other) as i32) < 0
}

impl Sequence {
    /// Takes a plain acknowledgement that follows its sender's last, if it `may`. After any other, it takes none until
    /// [`Self::take`] has had that one.
    #[inline(always)]
    pub fn take_in_order(&mut self, is_from_second: bool, numbers: TcpNumbers, len: u32, may: bool) -> bool {
        let (side, is_known) = (usize::from(is_from_second), 1 + u8::from(is_from_second));
        let is_in_order = (self.flags & (is_known | NEEDS_LOOK) == is_known) & (numbers.seq == self.next[side]);
        if is_in_order & (numbers.window != 0) & may {
            self.next[side] = numbers.seq.wrapping_add(len);
            return true;
        }
        self.flags |= NEEDS_LOOK;
        false
    }

    /// Takes any segment, and says whether it comes after a gap.
    #[inline(always)]
    pub fn take(&mut self, segment: Segment) -> bool {
        let Segment { side, flags, seq, len, .. } = segment;
        if flags & RST != 0 {
            return false;
        }
        if flags & SYN != 0 || self.flags & STEP == SENT_SYN_ACK {
            self.time_handshake(segment);
        }
        self.flags = self.flags & !NEEDS_LOOK | if self.flags & STEP == SENT_SYN_ACK { NEEDS_LOOK } else { 0 };
        let is_control = flags & (SYN | FIN) != 0;
        self.zero_windows = self.zero_windows.saturating_add((segment.window == 0 && !is_control).into());
        let (next, end) = (self.next[side], seq.wrapping_add(len).wrapping_add(is_control.into()));
        let is_known = self.flags >> side & 1 != 0;
        if !is_known || is_before(next, end) {
            self.next[side] = end;
            self.flags |= 1 << side;
        }
        let follows_gap = is_known && is_before(next, seq);
        // A keep-alive repeats one byte, and so may the first data after a window probe.
        let is_probe = !is_control && seq == next.wrapping_sub(1);
        if follows_gap {
            self.gap_start = if self.has_recent_gap(segment) { self.gap_start } else { next };
            self.gap_time = segment.micros();
            self.flags = self.flags & !GAP_IS_SECOND | HAS_GAP | if side == 1 { GAP_IS_SECOND } else { 0 };
        } else if is_known && is_before(seq, next) && end != seq && !is_probe {
            let was_overtaken = self.has_recent_gap(segment) && !is_before(seq, self.gap_start) && end != next;
            self.retransmissions = self.retransmissions.saturating_add((!was_overtaken).into());
        }
        follows_gap
    }

    fn has_recent_gap(&self, segment: Segment) -> bool {
        let is_complete = self.flags & STEP == COMPLETE;
        let round_trip = if is_complete { self.server_rtt.saturating_add(self.client_rtt) } else { ASSUMED_ROUND_TRIP };
        let is_same_side = (self.flags & GAP_IS_SECOND != 0) == (segment.side == 1);
        self.flags & HAS_GAP != 0 && is_same_side && segment.micros().wrapping_sub(self.gap_time) < round_trip
    }

    /// A SYN or SYN-ACK that is repeated is timed from its last copy, which is the likeliest to have been answered.
    fn time_handshake(&mut self, segment: Segment) {
        let (now, is_opener) = (segment.micros(), (self.flags & OPENER_IS_SECOND != 0) == (segment.side == 1));
        // A capture's times may step back.
        let since = |then: u32| (now.wrapping_sub(then) as i32).max(0) as u32;
        let is_answer = segment.flags & ACK != 0 && !is_before(segment.ack, self.next[segment.side ^ 1]);
        let step = match (self.flags & STEP, segment.flags & (SYN | ACK)) {
            (0 | SENT_SYN, SYN) => {
                self.server_rtt = now;
                self.flags = self.flags & !OPENER_IS_SECOND | if segment.side == 1 { OPENER_IS_SECOND } else { 0 };
                SENT_SYN
            }
            // A server may acknowledge the SYN without the data that came with it.
            (step @ (SENT_SYN | SENT_SYN_ACK), flags) if flags == SYN | ACK && !is_opener => {
                self.server_rtt = if step == SENT_SYN { since(self.server_rtt) } else { self.server_rtt };
                self.client_rtt = now;
                SENT_SYN_ACK
            }
            (SENT_SYN_ACK, ACK) if is_opener && is_answer => {
                self.client_rtt = since(self.client_rtt);
                COMPLETE
            }
            // The server goes on, so the capture has missed the ACK.
            (SENT_SYN_ACK, ACK) if !is_opener => {
                self.client_rtt = u32::MAX;
                COMPLETE
            }
            (step, _) => step,
        };
        self.flags = self.flags & !STEP | step;
    }

    #[inline(always)]
    pub fn has_handshake(&self) -> bool {
        self.flags & STEP != 0
    }

    #[inline]
    pub fn health(&self) -> Health {
        let step = self.flags & STEP;
        Health {
            client_rtt: Some(self.client_rtt).filter(|&time| step == COMPLETE && time != u32::MAX),
            server_rtt: (step >= SENT_SYN_ACK).then_some(self.server_rtt),
            retransmissions: self.retransmissions,
            zero_windows: self.zero_windows,
        }
    }

    pub fn clear_counts(&mut self) {
        (self.retransmissions, self.zero_windows) = (0, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each is the millisecond, the side, the flags, the sequence number and the length.
    fn health(segments: &[(u64, usize, u8, u32, u32)]) -> Health {
        let mut sequence = Sequence::zeroed();
        for &(millis, side, flags, seq, len) in segments {
            // The numbers wrap on the way.
            let (seq, window) = (seq.wrapping_sub(150), if len == 99 { 0 } else { 1000 });
            sequence.take(Segment {
                side,
                flags,
                seq,
                ack: 1u32.wrapping_sub(150),
                len,
                window,
                nanos: millis * 1_000_000,
            });
        }
        sequence.health()
    }

    const HANDSHAKE: [(u64, usize, u8, u32, u32); 3] =
        [(0, 1, SYN, 0, 0), (30, 0, SYN | ACK, 0, 0), (32, 1, ACK, 1, 0)];

    #[test]
    fn each_side_of_a_handshake_is_timed() {
        let times = |segments: &[_]| [health(segments).server_rtt, health(segments).client_rtt];
        assert_eq!(times(&HANDSHAKE), [Some(30_000), Some(2000)]);
        assert_eq!(times(&HANDSHAKE[..2]), [Some(30_000), None]);
        assert_eq!(times(&HANDSHAKE[1..]), [None, None]);
        let late = [(0, 1, SYN, 0, 0), (1000, 1, SYN, 0, 0), (1030, 0, SYN | ACK, 0, 0), (1040, 0, ACK, 1, 10)];
        assert_eq!((times(&late), health(&late).retransmissions), ([Some(30_000), None], 1));
    }

    #[test]
    fn a_retransmission_is_told_from_reordering_and_keep_alives() {
        let after_data = |segments: &[_]| health(&[&HANDSHAKE[..], &[(40, 1, ACK, 1, 100)], segments].concat());
        for (segments, retransmissions) in [
            (&[(41, 1, ACK, 1, 100)][..], 1),
            (&[(41, 1, ACK, 201, 100), (42, 1, ACK, 101, 100)], 0),
            (&[(41, 1, ACK, 201, 100), (80, 1, ACK, 101, 100)], 1),
            (&[(41, 1, ACK, 201, 100), (42, 1, ACK, 1, 100)], 1),
            (&[(900, 1, ACK, 100, 1), (901, 1, ACK, 100, 0), (902, 1, ACK, 1, 0)], 0),
            (&[(41, 1, FIN | ACK, 101, 0), (300, 1, FIN | ACK, 101, 0)], 1),
        ] {
            assert_eq!(after_data(segments).retransmissions, retransmissions, "{segments:?}");
        }
        assert_eq!(after_data(&[(41, 0, ACK, 1, 99), (42, 0, RST, 100, 99)]).zero_windows, 1);
    }
}
