//! What both firewalls are given, and what each gives back.

use std::collections::BTreeMap;
use std::time::Duration;

/// Each of flowcache's timeouts, and the same one's name under `net.`.
pub const TIMEOUTS: &[(&str, &[&str])] = &[
    ("tcp_syn_sent", &["netfilter.nf_conntrack_tcp_timeout_syn_sent"]),
    ("tcp_syn_recv", &["netfilter.nf_conntrack_tcp_timeout_syn_recv"]),
    ("tcp_established", &["netfilter.nf_conntrack_tcp_timeout_established"]),
    ("tcp_fin_wait", &["netfilter.nf_conntrack_tcp_timeout_fin_wait"]),
    ("tcp_close_wait", &["netfilter.nf_conntrack_tcp_timeout_close_wait"]),
    ("tcp_last_ack", &["netfilter.nf_conntrack_tcp_timeout_last_ack"]),
    ("tcp_time_wait", &["netfilter.nf_conntrack_tcp_timeout_time_wait"]),
    ("tcp_close", &["netfilter.nf_conntrack_tcp_timeout_close"]),
    ("tcp_max_retrans", &["netfilter.nf_conntrack_tcp_timeout_max_retrans"]),
    ("tcp_unacknowledged", &["netfilter.nf_conntrack_tcp_timeout_unacknowledged"]),
    ("udp", &["netfilter.nf_conntrack_udp_timeout"]),
    ("udp_stream", &["netfilter.nf_conntrack_udp_timeout_stream"]),
    ("icmp", &["netfilter.nf_conntrack_icmp_timeout", "netfilter.nf_conntrack_icmpv6_timeout"]),
    ("gre", &["netfilter.nf_conntrack_gre_timeout"]),
    ("gre_stream", &["netfilter.nf_conntrack_gre_timeout_stream"]),
    ("sctp_closed", &["netfilter.nf_conntrack_sctp_timeout_closed"]),
    ("sctp_cookie_wait", &["netfilter.nf_conntrack_sctp_timeout_cookie_wait"]),
    ("sctp_cookie_echoed", &["netfilter.nf_conntrack_sctp_timeout_cookie_echoed"]),
    ("sctp_established", &["netfilter.nf_conntrack_sctp_timeout_established"]),
    ("sctp_shutdown_sent", &["netfilter.nf_conntrack_sctp_timeout_shutdown_sent"]),
    ("sctp_shutdown_recd", &["netfilter.nf_conntrack_sctp_timeout_shutdown_recd"]),
    ("sctp_shutdown_ack_sent", &["netfilter.nf_conntrack_sctp_timeout_shutdown_ack_sent"]),
    ("sctp_heartbeat_sent", &["netfilter.nf_conntrack_sctp_timeout_heartbeat_sent"]),
    ("other", &["netfilter.nf_conntrack_generic_timeout"]),
    ("ipv4_fragments", &["ipv4.ipfrag_time"]),
    ("ipv6_fragments", &["netfilter.nf_conntrack_frag6_timeout"]),
];

pub const SHORT: Duration = Duration::from_secs(2);
pub const LONG: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub struct Trial<'a> {
    pub rules: &'a str,
    pub datagrams: &'a [Vec<u8>],
    pub checksums: bool,
    pub pickup: bool,
    /// The timeouts that are [`SHORT`]. No other runs out.
    pub short: Vec<&'static str>,
    /// If set, every short timeout runs out after each round of this many datagrams.
    pub round: Option<usize>,
    /// The time of the first datagram in a replay.
    pub start: Duration,
    /// Whether the rules change headers, and reject nothing.
    pub edits: bool,
    /// The least time between two datagrams in Linux.
    pub pause: Duration,
}

impl<'a> Trial<'a> {
    /// With Linux's default settings.
    pub fn new(rules: &'a str, datagrams: &'a [Vec<u8>]) -> Self {
        Self {
            rules,
            datagrams,
            checksums: true,
            pickup: true,
            short: Vec::new(),
            round: None,
            start: Duration::from_secs(1_000_000),
            edits: false,
            pause: Duration::ZERO,
        }
    }

    pub fn seconds(&self, timeout: &str) -> u64 {
        if self.short.contains(&timeout) { SHORT } else { LONG }.as_secs()
    }
}

#[derive(Default)]
pub struct Outcome {
    /// What was forwarded, in order, each with the index of the input that it is, or that set it free.
    pub forwarded: Vec<(usize, Vec<u8>)>,
    /// The answers of `reject`, by the index of the input.
    pub replies: BTreeMap<usize, Vec<u8>>,
    /// The packets of each `counter` statement, in the order of the text.
    pub counters: Vec<u64>,
}
