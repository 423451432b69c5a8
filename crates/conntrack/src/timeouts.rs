//! How long flows last. The defaults are Linux's, but a monitor waits longer for TCP's late segments.

use flowcache_base::units::Span;
use flowcache_packet::{Nanos, SECOND};
use serde::Deserialize;

/// The `[timeouts]` table of the configuration. An optional key has one default in a firewall and one in a monitor.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Timeouts {
    /// A flow that lasts this long is reported, and goes on.
    pub active: Span,
    pub tcp_syn_sent: Option<Span>,
    /// After both sides have sent a SYN.
    pub tcp_syn_sent2: Option<Span>,
    pub tcp_syn_recv: Option<Span>,
    pub tcp_established: Span,
    pub tcp_fin_wait: Option<Span>,
    pub tcp_close_wait: Option<Span>,
    pub tcp_last_ack: Option<Span>,
    pub tcp_time_wait: Option<Span>,
    pub tcp_close: Option<Span>,
    /// The cap after three retransmissions, or while the window is zero.
    pub tcp_max_retrans: Span,
    /// The cap while data or a picked-up connection is unanswered.
    pub tcp_unacknowledged: Option<Span>,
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
            tcp_syn_sent: None,
            tcp_syn_sent2: None,
            tcp_syn_recv: None,
            tcp_established: seconds(432_000),
            tcp_fin_wait: None,
            tcp_close_wait: None,
            tcp_last_ack: None,
            tcp_time_wait: None,
            tcp_close: None,
            tcp_max_retrans: seconds(300),
            tcp_unacknowledged: None,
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
    pub fn of_fragments(&self, is_ipv6: bool) -> Nanos {
        if is_ipv6 { self.ipv6_fragments.0 } else { self.ipv4_fragments.0 }
    }
}
