//! TCP tracking that gives the answers Linux gives.
//!
//! We sit between the two ends and cannot know which segments arrive, so some segments are
//! neither proof nor fraud. Those pass without changing the state, and are remembered in `last`:
//! if the other side answers one, the ends are in step and we take their numbers.

use bytemuck::Zeroable;
use flowcache_packet::{Nanos, SECOND};

use super::connection::{ACKED, CHALLENGE_DUE, CLOSED_FIRST, LIBERAL, Last, SELECTIVE_ACKS, SIMULTANEOUS, Side, Tcp};
use super::segment::{Offer, Segment, after};
use super::state::{Kind, State, Step};
use super::timeout::WAITING;
use super::window::Fit;
use crate::status::Status;
use crate::timeouts::Timeouts;

/// What a segment does to its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Valid: the connection now lasts this long.
    Refresh {
        timeout: Nanos,
        assures: bool,
    },
    /// Valid, but the connection's expiry stays.
    Pass,
    Invalid,
    /// Invalid, and both sides seem to be closing: the connection now lasts only this long.
    InvalidClose {
        timeout: Nanos,
    },
    /// A valid reset of an unanswered connection, which ends it at once.
    Refused,
    /// A SYN that starts a new connection on the same ports.
    Reopen,
}

impl Tcp {
    /// Starts from zeros with a connection's first segment, which then goes to [`Self::track`].
    #[inline(always)]
    pub(crate) fn open(&mut self, segment: &Segment) {
        if segment.kind == Kind::Syn {
            return self.synchronise(segment, 0);
        }
        self.pick_up(segment, 0);
        self.flags = [SELECTIVE_ACKS | LIBERAL; 2];
    }

    pub(crate) fn abort(&mut self) {
        self.state = State::Close as u8;
    }

    /// `status` is the flow's, and `remaining` is how long it has left.
    #[inline(always)]
    pub(crate) fn track(&mut self, segment: &Segment, status: Status, remaining: Nanos, timeouts: &Timeouts) -> Effect {
        let (old, from) = (self.state(), segment.direction as usize);
        let (new, needs_fit) = match (segment.kind, old) {
            (Kind::Ack, State::Established) => (old, true),
            _ => match self.next_state(segment, status) {
                Ok(next) => next,
                Err(effect) => return effect,
            },
        };
        if needs_fit {
            match self.fit(segment, from) {
                Fit::Inside => {}
                Fit::Stale => return Effect::Pass,
                Fit::Outside => return self.note_misfit(segment, status, remaining, timeouts),
            }
        }
        (self.last.kind, self.last.from, self.state) = (segment.kind as u8, from as u8, new as u8);
        if new == State::FinWait && old != new {
            self.flags[from] |= CLOSED_FIRST;
        }
        let is_reset_ignored = segment.kind == Kind::Rst && new == State::Established;
        let timeout = new.timeout_with(self.symptoms() | if is_reset_ignored { WAITING } else { 0 }, timeouts);
        match (status.has(Status::REPLIED), segment.kind) {
            (true, _) => {
                let assures = new == State::Established && matches!(old, State::SynReceived | State::Established);
                Effect::Refresh { timeout, assures }
            }
            (false, Kind::Rst) => Effect::Refused,
            // Or a client that keeps trying would hold its entry for ever.
            (false, Kind::Syn) if old == State::SynSent => Effect::Pass,
            (false, _) if new == State::Established => {
                Effect::Refresh { timeout: timeout.min(timeouts.unacknowledged()), assures: false }
            }
            (false, _) => Effect::Refresh { timeout, assures: false },
        }
    }

    fn last_was(&self, kind: Kind) -> bool {
        self.last.kind == kind as u8
    }

    /// The state that a segment leads to, and whether it must also fit the window.
    #[inline(always)]
    fn next_state(&mut self, segment: &Segment, status: Status) -> Result<(State, bool), Effect> {
        let (old, from) = (self.state(), segment.direction as u8);
        let new = match old.step(segment.kind, segment.direction.is_reply()) {
            Step::Invalid => return Err(Effect::Invalid),
            Step::Ignore => self.resynchronise_or_remember(segment, from)?,
            Step::To(State::SynSent) if old.is_closing() => {
                let was_aborted = self.last.from == from && self.last_was(Kind::Rst);
                if (self.flags[0] | self.flags[1]) & CLOSED_FIRST != 0 || was_aborted {
                    return Err(Effect::Reopen);
                }
                self.resynchronise_or_remember(segment, from)?
            }
            Step::To(State::Close) if segment.kind == Kind::Rst => return self.check_reset(segment, status),
            Step::To(State::TimeWait)
                if old == State::LastAck
                    && self.last.from != from
                    && self.last_was(Kind::Syn)
                    && self.last_flags & CHALLENGE_DUE != 0 =>
            {
                self.last_flags &= !CHALLENGE_DUE;
                return Err(Effect::Pass);
            }
            Step::To(State::SynReceived) if segment.kind == Kind::Ack && self.last_flags & SIMULTANEOUS != 0 => {
                State::Established
            }
            Step::To(state) => state,
        };
        if new == State::SimultaneousOpen {
            self.last_flags |= SIMULTANEOUS;
        }
        Ok((new, true))
    }

    /// Handles a segment that the state does not expect.
    #[inline(never)]
    fn resynchronise_or_remember(&mut self, segment: &Segment, from: u8) -> Result<State, Effect> {
        let last = self.last;
        if segment.kind == Kind::SynAck && self.last_was(Kind::Syn) && last.from != from && segment.ack == last.end {
            let (client, server) = (usize::from(from ^ 1), usize::from(from));
            let side = &mut self.sides[client];
            (side.end, side.max_end, side.max_window) = (last.end, last.end, last.window.max(1).into());
            self.last_flags &= !CHALLENGE_DUE;
            (self.flags[client], self.scale[client]) = (self.last_flags, self.last_scale);
            (self.sides[server], self.scale[server]) = (Side::zeroed(), 0);
            self.flags[server] &= LIBERAL;
            return Ok(State::SynReceived);
        }
        let Segment { seq, end, window, kind, .. } = *segment;
        self.last = Last { seq, end, window, from, kind: kind as u8, ack: last.ack };
        if kind == Kind::Syn && from == 0 {
            let offer = segment.offer();
            let challenge = if self.state() == State::LastAck { CHALLENGE_DUE } else { 0 };
            self.last_flags = offer.map_or(LIBERAL, Offer::flags) | challenge;
            self.last_scale = offer.and_then(|offer| offer.scale).unwrap_or(0);
        }
        if kind == Kind::Ack && self.state() == State::SynSent {
            self.last.ack = segment.ack;
        }
        Err(Effect::Pass)
    }

    /// A reset closes a live connection only with the exact sequence number (RFC 5961).
    fn check_reset(&self, reset: &Segment, status: Status) -> Result<(State, bool), Effect> {
        let (old, from) = (self.state(), reset.direction as u8);
        if old.is_closing() {
            return Ok((State::Close, false));
        }
        let (peer, mut new) = (usize::from(from ^ 1), State::Close);
        // After a SYN that we let through, the peer's acknowledgements may be of an older connection.
        if self.flags[peer] & ACKED != 0 && !self.last_was(Kind::Syn) {
            let (is_live, acked) = (old == State::Established && status.has(Status::ASSURED), self.sides[peer].max_ack);
            if after(acked, reset.seq) && (is_live || reset.seq != 0) {
                return Err(Effect::Invalid);
            }
            let follows_own_data = self.last_was(Kind::Ack) && self.last.from == from && reset.seq == self.last.end;
            if !is_live || reset.seq == acked || follows_own_data {
                return Ok((State::Close, true));
            }
            new = old;
        }
        let answers_syn = status.has(Status::REPLIED) && self.last_was(Kind::Syn) && self.last.from != from;
        let was_let_through = answers_syn || (!status.has(Status::ASSURED) && self.last_was(Kind::Ack));
        let answers_challenge =
            old == State::SynSent && self.last_was(Kind::Ack) && self.last.from == 1 && reset.seq == self.last.ack;
        Ok((new, !(was_let_through && reset.ack == self.last.end || answers_challenge)))
    }

    /// If both sides close out of window, we are out of step and should not wait five days.
    #[cold]
    fn note_misfit(&mut self, segment: &Segment, status: Status, remaining: Nanos, timeouts: &Timeouts) -> Effect {
        let (kind, from, timeout) = (segment.kind, segment.direction as u8, timeouts.unacknowledged());
        if !status.has(Status::ASSURED) || !matches!(kind, Kind::Fin | Kind::Rst) {
            return Effect::Invalid;
        }
        if self.last.from == from || !(self.last_was(Kind::Fin) || self.last_was(Kind::Rst)) {
            (self.last.kind, self.last.from) = (kind as u8, from);
        } else if remaining > timeout.max(120 * SECOND) {
            return Effect::InvalidClose { timeout };
        }
        Effect::Invalid
    }
}
