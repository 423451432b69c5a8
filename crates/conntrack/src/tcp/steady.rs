//! The commonest segment: data or an acknowledgement, in window, on an established connection.

use super::connection::{LIBERAL, Tcp};
use super::segment::Segment;
use super::state::{Kind, State};
use super::window::Numbers;

impl Tcp {
    /// Whether a packet with these flags leaves an established connection as it is.
    #[inline(always)]
    pub(crate) fn is_steady(&self, flags: u8) -> bool {
        (self.state == State::Established as u8) & Kind::is_ack(flags)
    }

    /// What [`Self::track`] does for a steady segment of an assured connection. False, with nothing changed, if there is
    /// more to it.
    #[inline(always)]
    pub(crate) fn track_steady(&mut self, segment: &Segment) -> bool {
        let from = segment.direction as usize;
        let numbers =
            Numbers { seq: segment.seq, end: segment.end, ack: segment.ack, highest_ack: self.highest_ack(segment) };
        let (sender, peer) = (&self.sides[from], &self.sides[from ^ 1]);
        let (is_known, is_plausible) = (sender.max_window != 0, numbers.is_plausible(sender, peer));
        if is_known & is_plausible & numbers.starts_in_window(sender) {
            self.learn(segment, numbers, from);
            return true;
        }
        // Without its handshake a connection's scale is unknown, so many segments seem not to fit.
        if self.flags[from] & LIBERAL == 0 {
            return false;
        }
        if is_plausible | !is_known {
            self.fit_out_of_line(*segment);
        }
        (self.last.from, self.last.kind) = (from as u8, Kind::Ack as u8);
        true
    }

    #[cold]
    #[inline(never)]
    fn fit_out_of_line(&mut self, segment: Segment) {
        self.fit(&segment, segment.direction as usize);
    }
}
