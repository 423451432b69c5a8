//! TCP tracking that gives the answers Linux gives.
//!
//! We sit between the two ends and cannot know which segments arrive, so some segments are
//! neither proof nor fraud. Those pass without changing the state, and are remembered in `last`:
//! if the other side answers one, the ends are in step and we take their numbers.
//!
//! Side 0 opened the connection and side 1 replies.

mod follow;
mod saved;
mod segment;
mod state;
mod steady;
mod window;

use bytemuck::{Pod, Zeroable};
use flowcache_packet::{Nanos, SECOND};

use super::Timeouts;
pub use follow::Header;
use segment::Offer;
pub use segment::Segment;
pub use state::State;
use state::{Kind, Step};
use window::{Fit, after};

const SCALING: u8 = 1;
const SELECTIVE_ACKS: u8 = 1 << 1;
/// This side sent the first FIN.
const CLOSED_FIRST: u8 = 1 << 2;
/// Its windows are unknown, so they are not checked.
const LIBERAL: u8 = 1 << 3;
const UNACKNOWLEDGED: u8 = 1 << 4;
/// Its `max_ack` is set.
const ACKED: u8 = 1 << 5;
/// Only in `last`: a SYN came in LAST_ACK, so the next ACK may be a challenge (RFC 5961).
const CHALLENGE_DUE: u8 = 1 << 6;
/// Only in `last`.
const SIMULTANEOUS: u8 = 1 << 7;

const MAX_REPEATS: u8 = 3;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Side {
    /// One past the highest sequence number that it sent.
    end: u32,
    /// The furthest that its peer has let it send.
    max_end: u32,
    /// The largest window that it offered; 0 until it has sent something.
    max_window: u32,
    max_ack: u32,
}

/// The last segment of note.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Last {
    seq: u32,
    ack: u32,
    end: u32,
    window: u16,
    from: u8,
    kind: u8,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Tcp {
    sides: [Side; 2],
    last: Last,
    flags: [u8; 2],
    scale: [u8; 2],
    /// What the last ignored SYN offered.
    last_flags: u8,
    last_scale: u8,
    repeats: u8,
    state: u8,
}

/// What tracking needs to know about the connection besides its TCP state.
#[derive(Clone, Copy)]
pub struct Standing {
    pub is_reply: bool,
    pub replied: bool,
    pub assured: bool,
    /// How long it has left.
    pub remaining: Nanos,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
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

impl Offer {
    fn flags(self) -> u8 {
        (if self.scale.is_some() { SCALING } else { 0 }) | if self.selective_acks { SELECTIVE_ACKS } else { 0 }
    }
}

impl Tcp {
    #[inline(always)]
    pub fn state(&self) -> State {
        State::from_number(self.state)
    }

    /// Starts from zeros with a connection's first segment, which then goes to [`Self::track`].
    /// False if it cannot open one.
    pub fn open(&mut self, segment: &Segment, pickup: bool) -> bool {
        match segment.kind {
            Kind::Syn => self.synchronise(segment, 0),
            Kind::Ack if pickup => {
                self.pick_up(segment, 0);
                self.flags = [SELECTIVE_ACKS | LIBERAL; 2];
            }
            _ => return false,
        }
        true
    }

    pub fn abort(&mut self) {
        self.state = State::Close as u8;
    }

    #[inline(always)]
    pub fn track(&mut self, segment: &Segment, standing: Standing, timeouts: &Timeouts) -> Outcome {
        let (old, from) = (self.state(), usize::from(standing.is_reply));
        let (new, needs_fit) = match (segment.kind, old) {
            (Kind::Ack, State::Established) => (old, true),
            _ => match self.next_state(segment, standing) {
                Ok(next) => next,
                Err(outcome) => return outcome,
            },
        };
        if needs_fit {
            match self.fit(segment, from) {
                Fit::Inside => {}
                Fit::Stale => return Outcome::Pass,
                Fit::Outside => return self.note_misfit(segment.kind, standing, timeouts),
            }
        }
        (self.last.kind, self.last.from, self.state) = (segment.kind as u8, from as u8, new as u8);
        if new == State::FinWait && old != new {
            self.flags[from] |= CLOSED_FIRST;
        }
        let timeout = self.timeout(segment.kind, timeouts);
        match (standing.replied, segment.kind) {
            (true, _) => {
                let assures = new == State::Established && matches!(old, State::SynReceived | State::Established);
                Outcome::Refresh { timeout, assures }
            }
            (false, Kind::Rst) => Outcome::Refused,
            // Or a client that keeps trying would hold its entry for ever.
            (false, Kind::Syn) if old == State::SynSent => Outcome::Pass,
            (false, _) if new == State::Established => {
                Outcome::Refresh { timeout: timeout.min(timeouts.unacknowledged()), assures: false }
            }
            (false, _) => Outcome::Refresh { timeout, assures: false },
        }
    }

    fn last_was(&self, kind: Kind) -> bool {
        self.last.kind == kind as u8
    }

    /// The state that a segment leads to, and whether it must also fit the window.
    fn next_state(&mut self, segment: &Segment, standing: Standing) -> Result<(State, bool), Outcome> {
        let (old, from) = (self.state(), u8::from(standing.is_reply));
        let new = match old.step(segment.kind, standing.is_reply) {
            Step::Invalid => return Err(Outcome::Invalid),
            Step::Ignore => self.resynchronise_or_remember(segment, from)?,
            Step::To(State::SynSent) if old.is_closing() => {
                let was_aborted = self.last.from == from && self.last_was(Kind::Rst);
                if (self.flags[0] | self.flags[1]) & CLOSED_FIRST != 0 || was_aborted {
                    return Err(Outcome::Reopen);
                }
                self.resynchronise_or_remember(segment, from)?
            }
            Step::To(State::Close) if segment.kind == Kind::Rst => return self.judge_reset(segment, standing),
            Step::To(State::TimeWait)
                if old == State::LastAck
                    && self.last.from != from
                    && self.last_was(Kind::Syn)
                    && self.last_flags & CHALLENGE_DUE != 0 =>
            {
                self.last_flags &= !CHALLENGE_DUE;
                return Err(Outcome::Pass);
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
    fn resynchronise_or_remember(&mut self, segment: &Segment, from: u8) -> Result<State, Outcome> {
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
        Err(Outcome::Pass)
    }

    /// A reset closes a live connection only with the exact sequence number (RFC 5961).
    fn judge_reset(&self, reset: &Segment, standing: Standing) -> Result<(State, bool), Outcome> {
        let (old, from) = (self.state(), u8::from(standing.is_reply));
        if old.is_closing() {
            return Ok((State::Close, false));
        }
        let (peer, mut new) = (usize::from(from ^ 1), State::Close);
        // After a SYN that we let through, the peer's acknowledgements may be of an older connection.
        if self.flags[peer] & ACKED != 0 && !self.last_was(Kind::Syn) {
            let (is_live, acked) = (old == State::Established && standing.assured, self.sides[peer].max_ack);
            if after(acked, reset.seq) && (is_live || reset.seq != 0) {
                return Err(Outcome::Invalid);
            }
            let follows_own_data = self.last_was(Kind::Ack) && self.last.from == from && reset.seq == self.last.end;
            if !is_live || reset.seq == acked || follows_own_data {
                return Ok((State::Close, true));
            }
            new = old;
        }
        let answers_syn = standing.replied && self.last_was(Kind::Syn) && self.last.from != from;
        let was_let_through = answers_syn || (!standing.assured && self.last_was(Kind::Ack));
        let answers_challenge =
            old == State::SynSent && self.last_was(Kind::Ack) && self.last.from == 1 && reset.seq == self.last.ack;
        Ok((new, !(was_let_through && reset.ack == self.last.end || answers_challenge)))
    }

    /// If both sides close out of window, we are out of step and should not wait five days.
    #[cold]
    fn note_misfit(&mut self, kind: Kind, standing: Standing, timeouts: &Timeouts) -> Outcome {
        let (from, timeout) = (u8::from(standing.is_reply), timeouts.unacknowledged());
        if !standing.assured || !matches!(kind, Kind::Fin | Kind::Rst) {
            return Outcome::Invalid;
        }
        if self.last.from == from || !(self.last_was(Kind::Fin) || self.last_was(Kind::Rst)) {
            (self.last.kind, self.last.from) = (kind as u8, from);
        } else if standing.remaining > timeout.max(120 * SECOND) {
            return Outcome::InvalidClose { timeout };
        }
        Outcome::Invalid
    }

    #[inline(always)]
    fn timeout(&self, kind: Kind, timeouts: &Timeouts) -> Nanos {
        let state = self.state();
        let (full, stuck, waiting) = (timeouts.of_tcp(state), timeouts.tcp_max_retrans.0, timeouts.unacknowledged());
        let is_waiting = (self.flags[0] | self.flags[1]) & UNACKNOWLEDGED != 0;
        let is_waiting = (is_waiting | (kind == Kind::Rst && state == State::Established)) & (full > waiting);
        let is_stuck = ((self.repeats >= MAX_REPEATS) | (!is_waiting & (self.last.window == 0))) & (full > stuck);
        let unless_stuck = if is_waiting { waiting } else { full };
        if is_stuck { stuck } else { unless_stuck }
    }
}
