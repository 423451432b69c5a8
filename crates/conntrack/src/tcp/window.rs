//! Whether a segment fits what the two ends have sent and acknowledged so far.

use std::hint::select_unpredictable;

use super::connection::{ACKED, LIBERAL, Last, SCALING, SELECTIVE_ACKS, Side, Tcp, UNACKNOWLEDGED};
use super::segment::{Segment, after, highest_selective_ack};
use super::state::{Kind, State};

/// An acknowledgement may lag this far, or a window if that is more, before it is stale.
const ACK_LAG: u32 = 66_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fit {
    Inside,
    /// Old or a little early: valid, but no evidence of anything.
    Stale,
    Outside,
}

#[inline(always)]
fn later(one: u32, other: u32) -> u32 {
    if after(one, other) { one } else { other }
}

/// Negative if `value` is at least `bound`, so that one test serves for several such bounds.
#[inline(always)]
fn sign_of_at_least(value: u32, bound: u32) -> i32 {
    bound.wrapping_sub(1).wrapping_sub(value) as i32
}

/// A segment's numbers, with the gaps that resets and SYNs leave filled in.
#[derive(Clone, Copy)]
pub(super) struct Numbers {
    pub seq: u32,
    pub end: u32,
    pub ack: u32,
    pub highest_ack: u32,
}

impl Numbers {
    #[inline(always)]
    pub fn starts_in_window(self, sender: &Side) -> bool {
        sign_of_at_least(sender.max_end, self.seq) < 0
    }

    #[inline(always)]
    fn acks_what_was_sent(self, peer: &Side) -> i32 {
        sign_of_at_least(peer.end, self.highest_ack)
    }

    /// Whether it acknowledges only what was sent, and neither that nor its data is old.
    #[inline(always)]
    pub fn is_plausible(self, sender: &Side, peer: &Side) -> bool {
        let data_is_recent = sign_of_at_least(self.end, sender.end.wrapping_sub(peer.max_window));
        let ack_is_recent = sign_of_at_least(self.highest_ack, peer.end.wrapping_sub(sender.max_window.max(ACK_LAG)));
        self.acks_what_was_sent(peer) & ack_is_recent & (data_is_recent | -i32::from(peer.max_window == 0)) < 0
    }
}

impl Tcp {
    /// Checks a segment from side `from`, and learns from it if it fits.
    #[inline(always)]
    pub(super) fn fit(&mut self, segment: &Segment, from: usize) -> Fit {
        let (to, highest_ack) = (from ^ 1, self.highest_ack(segment));
        if (self.sides[from].max_window == 0 || segment.is_syn()) && self.meet(segment, from, highest_ack) {
            return Fit::Inside;
        }
        let mut numbers = Numbers { seq: segment.seq, end: segment.end, ack: segment.ack, highest_ack };
        let is_reset = segment.kind == Kind::Rst;
        // Some stacks set ACK on a reset and leave the number at zero.
        if !segment.has_ack || (is_reset && segment.ack == 0) {
            (numbers.ack, numbers.highest_ack) = (self.sides[to].end, self.sides[to].end);
        }
        if is_reset && segment.seq == 0 && self.state() == State::SynSent {
            (numbers.seq, numbers.end) = (self.sides[from].end, self.sides[from].end);
        }
        match self.check_bounds(numbers, from) {
            Fit::Inside => self.learn(segment, numbers, from),
            _ if self.flags[from] & LIBERAL != 0 => {}
            misfit => return misfit,
        }
        Fit::Inside
    }

    /// Takes a side's numbers from its first segment, or from a new SYN. True if that settles it.
    fn meet(&mut self, segment: &Segment, from: usize, highest_ack: u32) -> bool {
        let is_first = self.sides[from].max_window == 0;
        if !segment.is_syn() {
            self.pick_up(segment, from);
            let peer = &mut self.sides[from ^ 1];
            if peer.max_window == 0 {
                (peer.end, peer.max_end) = (highest_ack, highest_ack);
            } else if highest_ack == peer.end.wrapping_add(1) {
                // The answer to a keep-alive, which is sent one byte early.
                peer.end = highest_ack;
            }
            return false;
        }
        let is_opening = matches!(self.state(), State::SynSent | State::SynReceived);
        // The server's real answer overrides whatever a stray segment taught us of it.
        let is_answer = segment.has_ack && self.state() == State::SynSent && segment.ack == self.sides[0].end;
        if !(is_first || is_answer || is_opening && after(segment.end, self.sides[from].end)) {
            return false;
        }
        self.synchronise(segment, from);
        if from == 1 && self.flags[0] & self.flags[1] & SCALING == 0 {
            self.scale = [0; 2];
        }
        !segment.has_ack && (is_first || from == 1)
    }

    pub(super) fn synchronise(&mut self, syn: &Segment, from: usize) {
        let side = &mut self.sides[from];
        (side.end, side.max_end, side.max_window) = (syn.end, syn.end, syn.window.max(1).into());
        match syn.offer() {
            Some(_) if !syn.has_options() => {}
            Some(offer) => {
                self.flags[from] = self.flags[from] & LIBERAL | offer.flags();
                self.scale[from] = offer.scale.unwrap_or(0);
            }
            // With the scale unknown, windows would look too small.
            None => self.flags = self.flags.map(|flags| flags | LIBERAL),
        }
    }

    pub(super) fn pick_up(&mut self, segment: &Segment, from: usize) {
        let window = (u32::from(segment.window) << self.scale[from]).max(1);
        let side = &mut self.sides[from];
        (side.end, side.max_end, side.max_window) = (segment.end, segment.end.wrapping_add(window), window);
    }

    /// The highest sequence number that a segment acknowledges, selectively or not.
    #[inline(always)]
    pub(super) fn highest_ack(&self, segment: &Segment) -> u32 {
        let options = segment.uncommon_options().filter(|_| self.flags[!segment.direction] & SELECTIVE_ACKS != 0);
        options.map_or(segment.ack, |options| highest_selective_ack(options, segment.ack))
    }

    #[inline(always)]
    fn check_bounds(&mut self, numbers: Numbers, from: usize) -> Fit {
        let (sender, peer) = (&self.sides[from], &self.sides[from ^ 1]);
        let is_plausible = numbers.is_plausible(sender, peer);
        if !numbers.starts_in_window(sender) {
            // Some stacks send past the window, and their peers take it.
            let overshoot = numbers.end.wrapping_sub(sender.max_end).wrapping_add(1);
            if !(is_plausible && peer.max_window != 0 && overshoot <= peer.max_window) {
                return Fit::Outside;
            }
            self.sides[from].end = numbers.end;
            self.flags[from] |= UNACKNOWLEDGED;
            return Fit::Stale;
        }
        match numbers.acks_what_was_sent(peer) {
            _ if is_plausible => Fit::Inside,
            ..0 => Fit::Stale,
            0.. => Fit::Outside,
        }
    }

    #[inline(always)]
    pub(super) fn learn(&mut self, segment: &Segment, numbers: Numbers, from: usize) {
        let Numbers { seq, end, ack, highest_ack } = numbers;
        let to = from ^ 1;
        let window = u32::from(segment.window) << if segment.is_syn() { 0 } else { self.scale[from] };

        let sender = &mut self.sides[from];
        sender.max_window = sender.max_window.max(window.wrapping_add(highest_ack.wrapping_sub(ack)));
        let mut flags = self.flags[from] | if after(end, sender.end) { UNACKNOWLEDGED } else { 0 };
        sender.end = later(end, sender.end);
        if segment.has_ack {
            sender.max_ack =
                select_unpredictable((flags & ACKED == 0) | after(ack, sender.max_ack), ack, sender.max_ack);
            flags |= ACKED;
        }
        self.flags[from] = flags;
        let past_window = end.wrapping_sub(sender.max_end);

        let peer = &mut self.sides[to];
        if past_window as i32 > 0 && peer.max_window != 0 {
            std::hint::cold_path();
            peer.max_window = peer.max_window.wrapping_add(past_window);
        }
        // A zero window still lets a one-byte probe through.
        let edge = highest_ack.wrapping_add(window);
        peer.max_end = if sign_of_at_least(edge, peer.max_end) < 0 {
            edge.wrapping_add((window == 0).into())
        } else {
            peer.max_end
        };
        self.flags[to] &= if ack == peer.end { !UNACKNOWLEDGED } else { !0 };

        if segment.kind == Kind::Ack {
            let this = Last { seq, ack, end, window: segment.window, from: from as u8, kind: Kind::Ack as u8 };
            let [numbers, rest] = std::mem::replace(&mut self.last, this).words();
            // The shift leaves the kind out.
            let is_repeat = (numbers ^ this.words()[0]) | (rest ^ this.words()[1]) << 8 == 0;
            self.repeats = select_unpredictable(is_repeat, self.repeats.wrapping_add(1), 0);
        }
    }
}
