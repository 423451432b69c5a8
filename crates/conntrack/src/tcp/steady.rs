//! The commonest segment: data or an acknowledgement, in window, on an established connection.

use flowcache_packet::Nanos;

use super::window::Numbers;
use super::{Kind, LIBERAL, SELECTIVE_ACKS, Segment, State, Tcp};
use crate::Timeouts;

impl Tcp {
    /// The state as a number, which costs no check.
    #[inline(always)]
    pub fn state_number(&self) -> u8 {
        self.state
    }

    /// Whether a packet with these flags leaves an established connection as it is.
    #[inline(always)]
    pub fn is_steady(&self, flags: u8) -> bool {
        self.state == State::Established as u8 && Kind::is_ack(flags)
    }

    /// What [`Self::track`] does for a steady segment of an assured connection, giving its timeout.
    /// `None`, with nothing changed, if there is more to it.
    #[inline(always)]
    pub fn track_steady(&mut self, segment: &Segment, is_reply: bool, timeouts: &Timeouts) -> Option<Nanos> {
        let from = usize::from(is_reply);
        let highest_ack = if self.flags[from ^ 1] & SELECTIVE_ACKS != 0 { segment.highest_ack() } else { segment.ack };
        let numbers = Numbers { seq: segment.seq, end: segment.end, ack: segment.ack, highest_ack };
        if self.is_well_inside(numbers, from) {
            self.learn(segment, numbers, from);
        } else if self.flags[from] & LIBERAL != 0 {
            self.take_liberally(*segment, from);
        } else {
            return None;
        }
        self.last.kind = Kind::Ack as u8;
        Some(self.timeout(Kind::Ack, timeouts))
    }

    /// Without its handshake a connection's scale is unknown, so many segments seem not to fit.
    #[cold]
    #[inline(never)]
    fn take_liberally(&mut self, segment: Segment, from: usize) {
        self.fit(&segment, from);
        self.last.from = from as u8;
    }
}
