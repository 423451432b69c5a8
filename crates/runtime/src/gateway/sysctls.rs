//! Linux's settings of connection tracking, as they are at the start.

use flowcache_base::units::Span;
use flowcache_conntrack::{Timeouts, Tracker};
use flowcache_packet::SECOND;

/// `None` if Linux has no such setting, as before its module is loaded.
pub fn read(name: &str) -> Option<u32> {
    std::fs::read_to_string(format!("/proc/sys/net/netfilter/nf_conntrack_{name}")).ok()?.trim().parse().ok()
}

/// Gives Linux's value to each setting that still has its default.
pub fn adopt(Tracker { timeouts: ours, pickup, liberal, checksums }: &mut Tracker) {
    *pickup &= read("tcp_loose") != Some(0);
    *liberal |= read("tcp_be_liberal").is_some_and(|value| value != 0);
    *checksums &= read("checksum") != Some(0);
    let (usual, seconds) = (Timeouts::default(), |name| Some(Span(u64::from(read(name)?) * SECOND)));
    for (span, name) in [
        (&mut ours.tcp_syn_sent, "tcp_timeout_syn_sent"),
        (&mut ours.tcp_syn_recv, "tcp_timeout_syn_recv"),
        (&mut ours.tcp_fin_wait, "tcp_timeout_fin_wait"),
        (&mut ours.tcp_close_wait, "tcp_timeout_close_wait"),
        (&mut ours.tcp_last_ack, "tcp_timeout_last_ack"),
        (&mut ours.tcp_time_wait, "tcp_timeout_time_wait"),
        (&mut ours.tcp_close, "tcp_timeout_close"),
        (&mut ours.tcp_unacknowledged, "tcp_timeout_unacknowledged"),
    ] {
        *span = span.or_else(|| seconds(name));
    }
    for (span, usual, name) in [
        (&mut ours.tcp_established, usual.tcp_established, "tcp_timeout_established"),
        (&mut ours.tcp_max_retrans, usual.tcp_max_retrans, "tcp_timeout_max_retrans"),
        (&mut ours.udp, usual.udp, "udp_timeout"),
        (&mut ours.udp_stream, usual.udp_stream, "udp_timeout_stream"),
        (&mut ours.icmp, usual.icmp, "icmp_timeout"),
        (&mut ours.gre, usual.gre, "gre_timeout"),
        (&mut ours.gre_stream, usual.gre_stream, "gre_timeout_stream"),
        (&mut ours.sctp_established, usual.sctp_established, "sctp_timeout_established"),
        (&mut ours.other, usual.other, "generic_timeout"),
    ] {
        *span = seconds(name).filter(|_| span.0 == usual.0).unwrap_or(*span);
    }
}
