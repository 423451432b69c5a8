//! How long a TCP connection lasts in each state.

use flowcache_base::units::Span;
use flowcache_packet::{Nanos, SECOND};

use super::connection::{self, Tcp};
use super::state::State;
use crate::timeouts::Timeouts;

/// Longer than the 120 s that TCP waits at most between retransmissions.
const RETRANSMISSION: u64 = 150;
/// Longer than the two hours between TCP's keep-alives.
const KEEP_ALIVE: u64 = 3 * 3600;
const UNACKNOWLEDGED: u64 = 300;

const MAX_REPEATS: u8 = 3;

// The symptoms of a connection that may be dead, for which Linux shortens its timeout.
pub(super) const WAITING: usize = 1;
const REPEATING: usize = 1 << 1;
const SHUT_WINDOW: usize = 1 << 2;

impl Tcp {
    pub(crate) const SYMPTOMS: usize = 8;

    #[inline(always)]
    pub(crate) fn symptoms(&self) -> usize {
        (usize::from((self.flags[0] | self.flags[1]) & connection::UNACKNOWLEDGED != 0) * WAITING)
            | (usize::from(self.repeats >= MAX_REPEATS) * REPEATING)
            | (usize::from(self.last.window == 0) * SHUT_WINDOW)
    }
}

impl State {
    /// A firewall's timeout for a connection with these [symptoms](Tcp::symptoms).
    #[inline(always)]
    pub(crate) fn timeout_with(self, symptoms: usize, timeouts: &Timeouts) -> Nanos {
        let (full, stuck, waiting) =
            (self.strict_timeout(timeouts), timeouts.tcp_max_retrans.0, timeouts.unacknowledged());
        let is_waiting = (symptoms & WAITING != 0) & (full > waiting);
        let is_stuck = ((symptoms & REPEATING != 0) | (!is_waiting & (symptoms & SHUT_WINDOW != 0))) & (full > stuck);
        let unless_stuck = if is_waiting { waiting } else { full };
        if is_stuck { stuck } else { unless_stuck }
    }

    #[inline(always)]
    pub(crate) fn strict_timeout(self, timeouts: &Timeouts) -> Nanos {
        let (given, default, _) = self.timeouts(timeouts);
        or_seconds(given, default)
    }

    /// `is_steady` says that the connection is established, and that this is not its first segment.
    #[inline(always)]
    pub(crate) fn lenient_timeout(self, timeouts: &Timeouts, is_replied: bool, is_steady: bool) -> Nanos {
        let (given, _, default) = self.timeouts(timeouts);
        // A tap may see only one direction, but a lone segment is more likely a scan.
        let cap = or_seconds(timeouts.tcp_unacknowledged, if is_steady { KEEP_ALIVE } else { UNACKNOWLEDGED });
        or_seconds(given, default).min(if is_replied { Nanos::MAX } else { cap })
    }

    /// Its setting, and its strict and lenient defaults in seconds.
    #[inline(always)]
    fn timeouts(self, timeouts: &Timeouts) -> (Option<Span>, u64, u64) {
        match self {
            Self::Established => (Some(timeouts.tcp_established), 0, 0),
            Self::None | Self::SynSent => (timeouts.tcp_syn_sent, 120, RETRANSMISSION),
            Self::SimultaneousOpen => (timeouts.tcp_syn_sent2, 120, RETRANSMISSION),
            Self::SynReceived => (timeouts.tcp_syn_recv, 60, RETRANSMISSION),
            Self::FinWait => (timeouts.tcp_fin_wait, 120, KEEP_ALIVE),
            Self::CloseWait => (timeouts.tcp_close_wait, 60, KEEP_ALIVE),
            Self::LastAck => (timeouts.tcp_last_ack, 30, UNACKNOWLEDGED),
            Self::TimeWait => (timeouts.tcp_time_wait, 120, RETRANSMISSION),
            Self::Close => (timeouts.tcp_close, 10, RETRANSMISSION),
        }
    }
}

impl Timeouts {
    /// The strict cap while something is unanswered.
    #[inline(always)]
    pub(crate) fn unacknowledged(&self) -> Nanos {
        or_seconds(self.tcp_unacknowledged, UNACKNOWLEDGED)
    }
}

#[inline(always)]
fn or_seconds(given: Option<Span>, default: u64) -> Nanos {
    given.map_or(default * SECOND, |span| span.0)
}
