//! Why packets got their verdicts.

use std::io::{self, Write};
use std::net::SocketAddr;

use flowcache_base::text::printable;
use flowcache_engine::Trace;
use flowcache_packet::{DropCause, Key, Outcome};
use serde::Serialize;

use super::filter::Filter;
use crate::catalog::{Catalog, RuleName};
use crate::records::{Icmp, protocol_name};

/// Writes two lines for each packet that its filter chooses, and a third if a gateway forwards it.
pub struct Explainer {
    pub filter: Filter,
    pub catalog: Catalog,
    pub ports: Vec<String>,
    pub output: Box<dyn Write + Send>,
}

impl Explainer {
    pub fn write(&mut self, trace: &Trace) -> io::Result<()> {
        if !self.filter.matches(trace) {
            return Ok(());
        }
        let is_set = |(bit, flag): (usize, char)| (trace.tcp_flags >> bit & 1 == 1).then_some(flag);
        let flags: String = "FSRP.UEW".chars().enumerate().filter_map(is_set).collect();
        let flags = if flags.is_empty() { flags } else { format!(" [{flags}]") };
        let port = self.ports.get(usize::from(trace.in_port));
        let port = port.map_or(String::new(), |name| format!(", in {}", printable(name)));
        let Trace { number, flow, wire_len, .. } = *trace;
        writeln!(self.output, "frame {number}: {}{flags}, {wire_len} bytes{port}", describe(flow))?;
        let state = trace.explanation.state.map_or(String::new(), |state| format!("{state} -> "));
        writeln!(self.output, "  {state}{}", Reason::of(trace, &self.catalog))?;
        let Some((interface, _)) = trace.routed else { return Ok(()) };
        let port = self.ports.get(usize::from(interface)).map_or("the other port".into(), |name| printable(name));
        let translated = translation(trace).map_or(String::new(), |flow| format!(" as {}", describe(Some(flow))));
        writeln!(self.output, "  out {port}{translated}")
    }
}

/// The packet's flow as it leaves, if NAT has changed that.
pub fn translation(trace: &Trace) -> Option<(Key, bool)> {
    trace.routed.map(|(_, flow)| flow).filter(|&flow| Some(flow) != trace.flow)
}

/// Protocol, sender and receiver.
pub fn describe(flow: Option<(Key, bool)>) -> String {
    let Some((key, flipped)) = flow else { return "not IP".into() };
    let end = |second| match key.endpoint(second) {
        end if key.has_transport_ports() => SocketAddr::new(end.address, end.port).to_string(),
        end => end.address.to_string(),
    };
    let protocol = protocol_name(key.protocol()).map_or_else(|| format!("protocol {}", key.protocol()), String::from);
    let mut text = format!("{protocol} {} > {}", end(flipped), end(!flipped));
    text.extend(Icmp::of(&key, flipped).map(|icmp| format!(" type {} code {}", icmp.first, icmp.code)));
    let text = key.vlans().fold(text, |text, id| format!("{text} vlan {id}"));
    key.tunnel().into_iter().fold(text, |text, tunnel| format!("{text} in {tunnel}"))
}

/// The verdict on what a gateway does not forward itself.
const LINUX: &str = "linux";

/// A verdict, and the rule or check behind it.
#[derive(Debug, Serialize)]
pub struct Reason {
    verdict: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    cause: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rule: Option<RuleName>,
    /// Whether it came as far as connection tracking.
    #[serde(skip)]
    is_tracked: bool,
}

impl Reason {
    pub fn of(trace: &Trace, catalog: &Catalog) -> Self {
        let (verdict, cause) = match trace.outcome.drop_cause() {
            None if matches!(trace.outcome, Outcome::Linux { .. }) => (LINUX, None),
            None => ("accept", None),
            Some(DropCause::Rule) => ("drop", None),
            Some(DropCause::Reject) => ("reject", None),
            Some(cause) => ("drop", Some(cause.name())),
        };
        Self {
            verdict,
            cause,
            rule: trace.explanation.rule.and_then(|rule| catalog.name(rule)).as_deref().cloned(),
            is_tracked: trace.explanation.state.is_some(),
        }
    }
}

impl std::fmt::Display for Reason {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match (&self.rule, self.cause) {
            (Some(rule), _) => write!(out, "{} by {}: {}", self.verdict, rule.place(), printable(&rule.text)),
            (None, None) if self.verdict == LINUX => write!(out, "left to Linux"),
            (None, Some(cause)) if self.is_tracked => write!(out, "{}: {}", self.verdict, cause.replace('_', " ")),
            (None, Some(cause)) => write!(out, "{} before the rules: {}", self.verdict, cause.replace('_', " ")),
            (None, None) => write!(out, "{}: no chain applies", self.verdict),
        }
    }
}
