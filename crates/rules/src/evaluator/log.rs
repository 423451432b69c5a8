//! What `log` statements leave for another thread to print.

use std::collections::VecDeque;
use std::net::SocketAddr;

use flowcache_base::memory::touched;
use flowcache_packet::protocol::{ICMP, ICMPV6, SCTP, TCP, UDP};
use flowcache_packet::{Key, Nanos, Part, SECOND};

use crate::rule::{Limit, PacketInfo, Rate};
use crate::ruleset::{RuleId, Ruleset};

const CAPACITY: usize = 1024;
/// For the whole firewall. A second's worth may come at once.
const EVENTS_PER_SECOND: u64 = 1000;

#[derive(Clone, Copy, Debug)]
pub struct LogEvent {
    pub rule: RuleId,
    pub time: Nanos,
    /// `None` for a frame that is not IP.
    key: Option<Key>,
    flipped: bool,
    in_port: u8,
    wire_len: u32,
    tcp_flags: u8,
    /// For ICMP, the type and code.
    transport_start: Option<[u8; 2]>,
    prefix: u32,
}

pub struct LogQueue {
    pub events: VecDeque<LogEvent>,
    limit: Limit,
    pub suppressed: u64,
}

impl LogQueue {
    pub fn new(workers: usize) -> Self {
        let amount = EVENTS_PER_SECOND.div_ceil(workers.max(1) as u64);
        let limit = Limit::new(Rate { amount, period: SECOND, burst: amount, counts_bytes: false, is_over: false });
        Self { events: touched(CAPACITY).into(), limit, suppressed: 0 }
    }

    pub fn push(&mut self, info: &PacketInfo, rule: RuleId, prefix: u32) {
        let PacketInfo { frame, packet, .. } = *info;
        if self.events.len() == CAPACITY || !self.limit.matches(frame.time, 0) {
            self.suppressed += 1;
            return;
        }
        self.events.push_back(LogEvent {
            rule,
            time: frame.timestamp(),
            key: (packet.part != Part::None).then_some(packet.key),
            flipped: packet.flipped,
            in_port: frame.in_port,
            wire_len: frame.wire_len,
            tcp_flags: packet.tcp_flags,
            transport_start: packet.transport_bytes(frame.bytes).first_chunk().copied(),
            prefix,
        });
    }
}

impl Ruleset {
    /// One line, with no time, for an event from an evaluator of this ruleset.
    pub fn format_log(&self, event: &LogEvent) -> String {
        let mut words = Vec::new();
        words.extend(self.log_prefixes.get(event.prefix as usize).map(|prefix| prefix.trim_end().to_owned()));
        words.extend(self.ports.get(usize::from(event.in_port)).map(|port| format!("in={port}")));
        words.push(event.key.map_or("not IP".into(), |key| event.describe(&key)));
        words.push(format!("length={}", event.wire_len));
        words.extend(self.rules.get(event.rule.0 as usize).map(|rule| format!("rule={}:{}", rule.file, rule.line)));
        words.retain(|word| !word.is_empty());
        words.join(" ")
    }
}

impl LogEvent {
    fn describe(&self, key: &Key) -> String {
        let (from, to) = (key.endpoint(self.flipped), key.endpoint(!self.flipped));
        let hosts = format!("{} > {}", from.address, to.address);
        let sockets =
            format!("{} > {}", SocketAddr::new(from.address, from.port), SocketAddr::new(to.address, to.port));
        match (key.protocol(), self.transport_start.filter(|_| key.has_ports())) {
            (TCP, Some(_)) => {
                let flags = "FSRPAUEC".chars().enumerate().filter(|(bit, _)| self.tcp_flags >> bit & 1 == 1);
                format!("tcp {sockets} flags={}", flags.map(|(_, letter)| letter).collect::<String>())
            }
            (UDP, Some(_)) => format!("udp {sockets}"),
            (SCTP, Some(_)) => format!("sctp {sockets}"),
            (ICMP, Some([icmp_type, code])) => format!("icmp {hosts} type={icmp_type} code={code}"),
            (ICMPV6, Some([icmp_type, code])) => format!("icmpv6 {hosts} type={icmp_type} code={code}"),
            (protocol, _) => format!("protocol={protocol} {hosts}"),
        }
    }
}
