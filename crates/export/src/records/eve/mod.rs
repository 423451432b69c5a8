//! Flow records as Suricata's EVE JSON, one to a line. `docs/reference/exports.md` lists the fields.

mod line;
#[cfg(test)]
mod tests;

use flowcache_base::text::printable_json;
use flowcache_classify::Label;
use flowcache_conntrack::Reason;
use flowcache_engine::Record;
use flowcache_packet::protocol::TCP;
use flowcache_packet::{Endpoint, SECOND, Tunnel, Verdict};

use super::fields::{self, Icmp, flow_state, protocol_digits, protocol_name, tcp_state_name};
use super::lines::Format;
use super::times::Times;
use super::{Names, community_id};
use crate::inspections::{Findings, InspectedRecord};
use line::Line;

/// From the lowest bit up.
const TCP_FLAGS: [&str; 8] = ["fin", "syn", "rst", "psh", "ack", "urg", "ecn", "cwr"];

pub struct Eve {
    names: Names,
    times: Times,
}

impl Eve {
    pub fn new(names: Names) -> Self {
        Self { names, times: Times::default() }
    }
}

impl Format for Eve {
    type Item = InspectedRecord;

    const KIND: &'static str = "eve";

    fn encode(&mut self, record: &InspectedRecord, text: &mut Vec<u8>) {
        let line = &mut Line::start(text, &mut self.times);
        line.time("timestamp", record.reported);
        line.number("flow_id", record.id);
        line.text("event_type", "flow");
        endpoints(line, record);
        if let Some(Tunnel { kind, id }) = record.key.tunnel() {
            line.object("tunnel", |line| {
                line.text("type", kind.name());
                id.into_iter().for_each(|id| line.number("id", id));
            });
        }
        if let Some(app_proto) = record.app_proto {
            line.text("app_proto", app_proto.name());
        }
        record.findings.iter().for_each(|findings| names(line, findings));
        line.object("flow", |line| flow(line, record, self.names.is_dry_run));
        line.text("community_id", community_id::of(&record.key));
        if record.key.protocol() == TCP {
            line.object("tcp", |line| tcp(line, record));
        }
        if let Some(label) = record.app {
            line.object("app", |line| app(line, label, &mut self.names));
        }
        if let Some(verdict) = record.verdict {
            line.object("firewall", |line| firewall(line, verdict, record, &mut self.names));
        }
        if let Some(translated) = record.translated {
            line.object("nat", |line| ends(line, translated, record.key.has_transport_ports()));
        }
        line.finish();
    }

    fn is_torn(line: &[u8]) -> bool {
        let starts_like_ours = line.iter().zip(br#"{"timestamp":""#).all(|(byte, ours)| byte == ours);
        starts_like_ours && serde_json::from_slice::<serde::de::IgnoredAny>(line).is_err()
    }
}

fn endpoints(line: &mut Line, record: &Record) {
    let key = &record.key;
    if key.vlans().next().is_some() {
        line.numbers("vlan", key.vlans());
    }
    ends(line, fields::ends(record), key.has_transport_ports());
    line.json("ip_v", if key.is_ipv6() { "6" } else { "4" });
    match protocol_name(key.protocol()) {
        Some(name) => line.text("proto", name),
        None => line.text("proto", protocol_digits(key.protocol())),
    }
    let Some(Icmp { first, response, code }) = Icmp::of(key, record.client_is_second) else { return };
    line.number("icmp_type", first);
    line.number("icmp_code", code);
    if record.answered {
        line.number("response_icmp_type", response);
        line.number("response_icmp_code", code);
    }
}

#[inline]
fn ends(line: &mut Line, [client, server]: [Endpoint; 2], has_ports: bool) {
    for (address_key, port_key, end) in [("src_ip", "src_port", client), ("dest_ip", "dest_port", server)] {
        line.address(address_key, end.address);
        if has_ports {
            line.number(port_key, end.port);
        }
    }
}

fn names(line: &mut Line, Findings { server_name, tls_version, alpn, ja4 }: &Findings) {
    line.escaped("server_name", server_name.as_deref());
    if tls_version.is_some() || alpn.is_some() || ja4.is_some() {
        line.object("tls", |line| {
            line.escaped("version", *tls_version);
            line.escaped("alpn", alpn.as_deref());
            line.escaped("ja4", ja4.as_deref());
        });
    }
}

fn flow(line: &mut Line, record: &Record, is_dry_run: bool) {
    line.number("pkts_toserver", record.packets[0]);
    line.number("pkts_toclient", record.packets[1]);
    line.number("bytes_toserver", record.bytes[0]);
    line.number("bytes_toclient", record.bytes[1]);
    line.time("start", record.start);
    line.time("end", record.end);
    line.number("age", (record.end / SECOND).saturating_sub(record.start / SECOND));
    line.text("state", flow_state(record));
    line.text("reason", if record.reason == Reason::Active { "timeout" } else { record.reason.into() });
    if record.reason == Reason::Active {
        line.json("continues", "true");
    }
    line.json("alerted", "false");
    match record.verdict {
        None => {}
        Some(Verdict::Drop | Verdict::Reject) if !is_dry_run => line.text("action", "drop"),
        _ => line.text("action", "accept"),
    }
}

fn firewall(line: &mut Line, verdict: Verdict, record: &Record, names: &mut Names) {
    line.text("action", verdict.name());
    line.number("pkts_dropped", record.dropped);
    if names.is_dry_run {
        line.json("dry_run", "true");
    }
    if let Some(number) = record.rule {
        line.json("rule", names.rule(number, |rule| printable_json(&serde_json::json!(rule)).unwrap_or_default()));
    }
}

fn tcp(line: &mut Line, record: &Record) {
    let [to_server, to_client] = record.tcp_flags;
    let flags = to_server | to_client;
    line.hex("tcp_flags", flags);
    line.hex("tcp_flags_ts", to_server);
    line.hex("tcp_flags_tc", to_client);
    for (bit, name) in TCP_FLAGS.into_iter().enumerate() {
        if flags >> bit & 1 != 0 {
            line.json(name, "true");
        }
    }
    line.text("state", tcp_state_name(record.tcp_state));
    if let Some(health) = record.health {
        health.client_rtt.into_iter().for_each(|time| line.number("client_rtt_us", time));
        health.server_rtt.into_iter().for_each(|time| line.number("server_rtt_us", time));
        line.number("retransmissions", health.retransmissions);
        line.number("zero_windows", health.zero_windows);
    }
}

fn app(line: &mut Line, label: Label, names: &mut Names) {
    line.json("label", names.label(label.class, |name| printable_json(&name).unwrap_or_default()));
    line.text("source", <&str>::from(label.source));
}
