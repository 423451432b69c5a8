//! Flow records as Suricata's EVE JSON, one to a line. `docs/flow-records.md` lists the fields.

mod line;
#[cfg(test)]
mod tests;

use std::io::{self, Write};

use super::catalog::Catalog;
use super::community_id;
use crate::classify::{Label, Source};
use crate::flow::tcp::State;
use crate::flow::{Action, Judgement, Reason, Record};
use crate::packet::protocol::{GRE, ICMP, ICMPV6, SCTP, TCP, UDP};
use crate::packet::{SECOND, icmp};
use line::Line;

/// From the lowest bit up.
const TCP_FLAGS: [&str; 8] = ["fin", "syn", "rst", "psh", "ack", "urg", "ecn", "cwr"];

/// Makes one write for each record, so `W` should be buffered.
pub struct Writer<W: Write> {
    output: W,
    /// As JSON strings.
    class_names: Vec<String>,
    rules: RuleNames,
    is_dry_run: bool,
    line: Line,
}

/// Each rule as a JSON object, made when it is first needed.
#[derive(Default)]
struct RuleNames {
    catalog: Catalog,
    objects: ahash::HashMap<u32, String>,
}

impl<W: Write> Writer<W> {
    pub fn new(output: W, class_names: Vec<String>) -> Self {
        let class_names = class_names.into_iter().map(|name| serde_json::Value::from(name).to_string()).collect();
        Self { output, class_names, rules: RuleNames::default(), is_dry_run: false, line: Line::default() }
    }

    /// Lets records name the rules that judged them.
    pub fn with_rules(self, catalog: Catalog, is_dry_run: bool) -> Self {
        Self { rules: RuleNames { catalog, ..self.rules }, is_dry_run, ..self }
    }

    pub fn write(&mut self, record: &Record) -> io::Result<()> {
        let line = &mut self.line;
        line.start();
        line.time("timestamp", record.reported);
        line.number("flow_id", record.id);
        line.text("event_type", "flow");
        endpoints(line, record);
        if let Some(app_proto) = record.app_proto {
            line.text("app_proto", app_proto.name());
        }
        line.object("flow", |line| flow(line, record, self.is_dry_run));
        line.text("community_id", community_id::of(&record.key));
        if record.key.protocol() == TCP {
            line.object("tcp", |line| tcp(line, record));
        }
        if let Some(label) = record.app {
            line.object("app", |line| app(line, label, &self.class_names));
        }
        if record.judgement.action != Action::None {
            line.object("firewall", |line| firewall(line, record.judgement, &mut self.rules, self.is_dry_run));
        }
        self.output.write_all(line.finish())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }

    pub fn into_inner(self) -> W {
        self.output
    }
}

fn endpoints(line: &mut Line, record: &Record) {
    let key = &record.key;
    let (client, server) = (key.endpoint(record.client_is_second), key.endpoint(!record.client_is_second));
    let has_ports = key.has_transport_ports();
    if key.vlans().next().is_some() {
        line.numbers("vlan", key.vlans());
    }
    for (address_key, port_key, end) in [("src_ip", "src_port", client), ("dest_ip", "dest_port", server)] {
        line.address(address_key, end.address);
        if has_ports {
            line.number(port_key, end.port);
        }
    }
    line.json("ip_v", if key.is_ipv6() { "6" } else { "4" });
    match protocol_name(key.protocol()) {
        Some(name) => line.text("proto", name),
        None => line.text("proto", [100, 10, 1].map(|unit| b'0' + key.protocol() / unit % 10)),
    }
    if key.has_ports() && icmp::is_icmp(key.protocol(), key.is_ipv6()) {
        icmp_types(line, record);
    }
}

/// The key holds the query's type, even for a flow that began with the answer.
fn icmp_types(line: &mut Line, record: &Record) {
    let [query, code] = record.key.port(true).to_be_bytes();
    let answer = icmp::counterpart(query, record.key.is_ipv6()).unwrap_or(query);
    let (first, response) = if record.client_is_second { (answer, query) } else { (query, answer) };
    line.number("icmp_type", first);
    line.number("icmp_code", code);
    if record.answered {
        line.number("response_icmp_type", response);
        line.number("response_icmp_code", code);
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
    line.text("reason", reason_name(record.reason));
    if record.reason == Reason::Active {
        line.json("continues", "true");
    }
    line.json("alerted", "false");
    match record.judgement.action {
        Action::None => {}
        Action::Drop | Action::Reject if !is_dry_run => line.text("action", "drop"),
        _ => line.text("action", "accept"),
    }
}

fn firewall(line: &mut Line, judgement: Judgement, rules: &mut RuleNames, is_dry_run: bool) {
    let action = match judgement.action {
        Action::Drop => "drop",
        Action::Reject => "reject",
        Action::None | Action::Accept => "accept",
    };
    line.text("action", action);
    line.number("pkts_dropped", judgement.dropped);
    if is_dry_run {
        line.json("dry_run", "true");
    }
    if let Some(number) = judgement.rule {
        let object = || serde_json::json!(rules.catalog.name(number).as_deref()).to_string();
        line.json("rule", rules.objects.entry(number).or_insert_with(object));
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
}

fn app(line: &mut Line, label: Label, class_names: &[String]) {
    line.json("label", class_names.get(usize::from(label.class)).map_or("\"unknown\"", String::as_str));
    let source = match label.source {
        Source::Model => "model",
        Source::Cache => "cache",
    };
    line.text("source", source);
}

fn flow_state(record: &Record) -> &'static str {
    match record.tcp_state {
        State::LastAck | State::TimeWait | State::Close => "closed",
        State::SynSent | State::SynReceived | State::SimultaneousOpen => "new",
        _ if record.answered => "established",
        _ => "new",
    }
}

fn reason_name(reason: Reason) -> &'static str {
    match reason {
        Reason::Timeout | Reason::Active => "timeout",
        Reason::Forced => "forced",
        Reason::Shutdown => "shutdown",
        Reason::TcpReuse => "tcp_reuse",
    }
}

fn tcp_state_name(state: State) -> &'static str {
    match state {
        State::None => "none",
        State::SynSent | State::SimultaneousOpen => "syn_sent",
        State::SynReceived => "syn_recv",
        State::Established => "established",
        State::FinWait => "fin_wait1",
        State::CloseWait => "close_wait",
        State::LastAck => "last_ack",
        // Linux enters TIME_WAIT on the last ACK, which is where Suricata says closed.
        State::TimeWait | State::Close => "closed",
    }
}

/// IANA's keywords for the protocols that networks commonly carry.
pub fn protocol_name(protocol: u8) -> Option<&'static str> {
    Some(match protocol {
        TCP => "TCP",
        UDP => "UDP",
        ICMP => "ICMP",
        ICMPV6 => "IPv6-ICMP",
        SCTP => "SCTP",
        GRE => "GRE",
        2 => "IGMP",
        4 => "IPv4",
        33 => "DCCP",
        41 => "IPv6",
        46 => "RSVP",
        50 => "ESP",
        51 => "AH",
        88 => "EIGRP",
        89 => "OSPFIGP",
        103 => "PIM",
        112 => "VRRP",
        115 => "L2TP",
        136 => "UDPLite",
        _ => return None,
    })
}
