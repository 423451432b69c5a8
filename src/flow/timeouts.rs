//! How long flows last. The defaults are Linux's.

use serde::Deserialize;

use super::tcp::State;
use crate::packet::{Nanos, SECOND};
use crate::units::Span;

/// The `[timeouts]` table of the configuration.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Timeouts {
    /// A flow that lasts this long is reported, and goes on.
    pub active: Span,
    pub tcp_syn_sent: Span,
    /// After both sides have sent a SYN.
    pub tcp_syn_sent2: Span,
    pub tcp_syn_recv: Span,
    pub tcp_established: Span,
    pub tcp_fin_wait: Span,
    pub tcp_close_wait: Span,
    pub tcp_last_ack: Span,
    pub tcp_time_wait: Span,
    pub tcp_close: Span,
    /// The cap after three retransmissions, or while the window is zero.
    pub tcp_max_retrans: Span,
    /// The cap while data or a picked-up connection is unanswered.
    pub tcp_unacknowledged: Span,
    pub udp: Span,
    pub udp_stream: Span,
    pub icmp: Span,
    pub gre: Span,
    pub gre_stream: Span,
    pub sctp_closed: Span,
    pub sctp_cookie_wait: Span,
    pub sctp_cookie_echoed: Span,
    pub sctp_established: Span,
    pub sctp_shutdown_sent: Span,
    pub sctp_shutdown_recd: Span,
    pub sctp_shutdown_ack_sent: Span,
    pub sctp_heartbeat_sent: Span,
    pub other: Span,
    /// For flows that only count dropped, invalid or untracked packets.
    pub untracked: Span,
    pub ipv4_fragments: Span,
    pub ipv6_fragments: Span,
}

impl Default for Timeouts {
    fn default() -> Self {
        let seconds = |count: u64| Span(count * SECOND);
        Self {
            active: seconds(1800),
            tcp_syn_sent: seconds(120),
            tcp_syn_sent2: seconds(120),
            tcp_syn_recv: seconds(60),
            tcp_established: seconds(432_000),
            tcp_fin_wait: seconds(120),
            tcp_close_wait: seconds(60),
            tcp_last_ack: seconds(30),
            tcp_time_wait: seconds(120),
            tcp_close: seconds(10),
            tcp_max_retrans: seconds(300),
            tcp_unacknowledged: seconds(300),
            udp: seconds(30),
            udp_stream: seconds(120),
            icmp: seconds(30),
            gre: seconds(30),
            gre_stream: seconds(180),
            sctp_closed: seconds(10),
            sctp_cookie_wait: seconds(3),
            sctp_cookie_echoed: seconds(3),
            sctp_established: seconds(210),
            sctp_shutdown_sent: seconds(3),
            sctp_shutdown_recd: seconds(3),
            sctp_shutdown_ack_sent: seconds(3),
            sctp_heartbeat_sent: seconds(30),
            other: seconds(600),
            untracked: seconds(30),
            ipv4_fragments: seconds(30),
            ipv6_fragments: seconds(60),
        }
    }
}

impl Timeouts {
    #[inline(always)]
    pub(super) fn of_tcp(&self, state: State) -> Nanos {
        let span = match state {
            State::Established => self.tcp_established,
            State::None | State::SynSent => self.tcp_syn_sent,
            State::SimultaneousOpen => self.tcp_syn_sent2,
            State::SynReceived => self.tcp_syn_recv,
            State::FinWait => self.tcp_fin_wait,
            State::CloseWait => self.tcp_close_wait,
            State::LastAck => self.tcp_last_ack,
            State::TimeWait => self.tcp_time_wait,
            State::Close => self.tcp_close,
        };
        span.0
    }

    pub fn of_fragments(&self, is_ipv6: bool) -> Nanos {
        if is_ipv6 { self.ipv6_fragments.0 } else { self.ipv4_fragments.0 }
    }
}
