//! The commonest segment: data or an acknowledgement, in window, on an established connection.

use flowcache_packet::Nanos;

use super::connection::{LIBERAL, SELECTIVE_ACKS, Tcp};
use super::segment::Segment;
use super::state::{Kind, State};
use super::window::Numbers;
use crate::timeouts::Timeouts;

impl Tcp {
    /// Whether a packet with these flags leaves an established connection as it is.
    #[inline(always)]
    pub(crate) fn is_steady(&self, flags: u8) -> bool {
        self.state == State::Established as u8 && Kind::is_ack(flags)
    }

    /// What [`Self::track`] does for a steady segment of an assured connection, giving its timeout.
    /// `None`, with nothing changed, if there is more to it.
    #[inline(always)]
    pub(crate) fn track_steady(&mut self, segment: &Segment, timeouts: &Timeouts) -> Option<Nanos> {
        let from = segment.direction as usize;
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
