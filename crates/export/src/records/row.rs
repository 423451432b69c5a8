//! A flow record as a row of a table. CSV and ClickHouse have the same columns, but for the times.

use std::io::Write;
use std::net::IpAddr;

use flowcache_engine::Record;
use flowcache_packet::Verdict;
use flowcache_packet::protocol::TCP;

use super::{Names, community_id, fields};
use crate::catalog::RuleName;
use crate::inspections::InspectedRecord;

/// How a format writes cells.
pub trait Dialect {
    const SEPARATOR: u8;
    /// Stands for a number that a flow does not have.
    const NO_NUMBER: &'static str;

    /// Text that a user or a model chose.
    fn quote(text: &str) -> String;
}

/// Adds cells to a line. Each is followed by the separator, which the line's end replaces.
pub struct Row<'a, D> {
    text: &'a mut Vec<u8>,
    dialect: std::marker::PhantomData<D>,
}

impl<'a, D: Dialect> Row<'a, D> {
    pub fn new(text: &'a mut Vec<u8>) -> Self {
        Self { text, dialect: std::marker::PhantomData }
    }

    /// Written as it is, so it must need no quoting.
    #[inline]
    pub fn plain(&mut self, cell: impl AsRef<[u8]>) {
        self.text.extend_from_slice(cell.as_ref());
        self.text.push(D::SEPARATOR);
    }

    #[inline]
    pub fn number(&mut self, number: impl itoa::Integer) {
        self.plain(itoa::Buffer::new().format(number));
    }

    /// Adds the cells that `columns.rs` names, and ends the line.
    pub fn finish(mut self, record: &InspectedRecord, names: &mut Names) {
        self.number(record.id);
        self.endpoints(record);
        record.packets.into_iter().chain(record.bytes).for_each(|count| self.number(count));
        self.states(record);
        self.plain(record.app_proto.map_or("", |app_proto| app_proto.name()));
        self.plain(record.app.map_or("", |label| names.label(label.class, D::quote)));
        self.plain(record.app.map_or("", |label| label.source.into()));
        self.verdict(record, names);
        self.plain(community_id::of(&record.key));
        self.translation(record);
        self.inspection(record);
        self.text.pop();
        self.text.push(b'\n');
    }

    fn endpoints(&mut self, record: &Record) {
        let key = &record.key;
        let mut vlans = key.vlans();
        self.optional(vlans.next());
        self.optional(vlans.next());
        self.plain(key.tunnel().map_or("", |tunnel| tunnel.kind.name()));
        self.optional(key.tunnel().and_then(|tunnel| tunnel.id));
        self.plain(if key.is_ipv6() { "6" } else { "4" });
        match fields::protocol_name(key.protocol()) {
            Some(name) => self.plain(name),
            None => self.plain(fields::protocol_digits(key.protocol())),
        }
        for end in fields::ends(record) {
            self.address(end.address);
            self.optional(key.has_transport_ports().then_some(end.port));
        }
        let icmp = fields::Icmp::of(key, record.client_is_second);
        self.optional(icmp.map(|icmp| icmp.first));
        self.optional(icmp.map(|icmp| icmp.code));
    }

    fn translation(&mut self, record: &Record) {
        for end in [0, 1].map(|end| record.translated.map(|ends| ends[end])) {
            match end {
                Some(end) => self.address(end.address),
                None => self.plain(""),
            }
            self.optional(end.filter(|_| record.key.has_transport_ports()).map(|end| end.port));
        }
    }

    fn inspection(&mut self, record: &InspectedRecord) {
        let (findings, health) = (record.findings.as_deref(), record.health);
        self.text_cell(record.server_name());
        self.plain(findings.and_then(|findings| findings.tls_version).unwrap_or(""));
        self.text_cell(findings.and_then(|findings| findings.alpn.as_deref()));
        self.plain(findings.and_then(|findings| findings.ja4.as_deref()).unwrap_or(""));
        self.optional(health.and_then(|health| health.client_rtt));
        self.optional(health.and_then(|health| health.server_rtt));
        self.optional(health.map(|health| health.retransmissions));
        self.optional(health.map(|health| health.zero_windows));
    }

    /// For a stranger's text. Most is a plain host name, which needs no quoting.
    fn text_cell(&mut self, text: Option<&str>) {
        let text = text.unwrap_or("");
        let is_plain =
            !text.starts_with('-') && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte));
        if is_plain { self.plain(text) } else { self.plain(D::quote(text)) }
    }

    fn states(&mut self, record: &Record) {
        let is_tcp = record.key.protocol() == TCP;
        self.plain(fields::flow_state(record));
        self.plain(<&str>::from(record.reason));
        record.tcp_flags.into_iter().for_each(|flags| self.optional(is_tcp.then_some(flags)));
        self.plain(if is_tcp { fields::tcp_state_name(record.tcp_state) } else { "" });
    }

    fn verdict(&mut self, record: &Record, names: &mut Names) {
        self.plain(record.verdict.map_or("", Verdict::name));
        self.optional(record.verdict.map(|_| u8::from(names.is_dry_run)));
        self.optional(record.verdict.map(|_| record.dropped));
        let cells = |rule: Option<&RuleName>| {
            let place = rule.map_or(String::new(), |rule| D::quote(&format!("{}:{}", rule.file, rule.line)));
            let comment = rule.and_then(|rule| rule.comment.as_deref()).map_or(String::new(), D::quote);
            format!("{place}{}{comment}", char::from(D::SEPARATOR))
        };
        match record.rule {
            Some(number) => self.plain(names.rule(number, cells)),
            None => self.plain([D::SEPARATOR]),
        }
    }

    #[inline]
    fn optional(&mut self, number: Option<impl itoa::Integer>) {
        match number {
            Some(number) => self.number(number),
            None => self.plain(D::NO_NUMBER),
        }
    }

    /// IPv6 is written short, as people type it.
    fn address(&mut self, address: IpAddr) {
        match address {
            IpAddr::V4(address) => {
                for octet in address.octets() {
                    self.text.extend_from_slice(itoa::Buffer::new().format(octet).as_bytes());
                    self.text.push(b'.');
                }
                self.text.pop();
            }
            // Writing to memory cannot fail.
            IpAddr::V6(address) => drop(write!(self.text, "{address}")),
        }
        self.text.push(D::SEPARATOR);
    }
}
