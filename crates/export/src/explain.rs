//! Why packets got their verdicts, and which flows two rulesets treat differently.

use std::collections::HashMap;
use std::io::{self, Write};
use std::net::SocketAddr;

use flowcache_engine::Trace;
use flowcache_packet::{CtState, DropCause, Key, icmp};
use serde::Serialize;

use super::catalog::{Catalog, RuleName};
use super::eve::protocol_name;
use super::filter::Filter;
use super::terminal::printable;

/// Writes two lines for each packet that its filter chooses.
pub struct Explainer {
    pub filter: Filter,
    pub catalog: Catalog,
    pub sides: Vec<String>,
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
        let port = self.sides.get(usize::from(trace.in_port));
        let port = port.map_or(String::new(), |name| format!(", in {}", printable(name)));
        let Trace { number, flow, wire_len, .. } = *trace;
        writeln!(self.output, "frame {number}: {}{flags}, {wire_len} bytes{port}", describe(flow))?;
        let state = trace.explanation.state.map_or(String::new(), |state| format!("{} -> ", state_name(state)));
        writeln!(self.output, "  {state}{}", Reason::of(trace, &self.catalog))
    }
}

fn state_name(state: CtState) -> &'static str {
    match state {
        CtState::Invalid => "invalid",
        CtState::Established => "established",
        CtState::Related => "related",
        CtState::New => "new",
        CtState::Untracked => "untracked",
    }
}

/// Protocol, sender and receiver.
fn describe(flow: Option<(Key, bool)>) -> String {
    let Some((key, flipped)) = flow else { return "not IP".into() };
    let end = |second| match key.endpoint(second) {
        end if key.has_transport_ports() => SocketAddr::new(end.address, end.port).to_string(),
        end => end.address.to_string(),
    };
    let protocol = protocol_name(key.protocol()).map_or_else(|| format!("protocol {}", key.protocol()), String::from);
    let mut text = format!("{protocol} {} > {}", end(flipped), end(!flipped));
    if key.has_ports() && icmp::is_icmp(key.protocol(), key.is_ipv6()) {
        let [query, code] = key.port(true).to_be_bytes();
        let icmp_type = icmp::counterpart(query, key.is_ipv6()).filter(|_| flipped).unwrap_or(query);
        text += &format!(" type {icmp_type} code {code}");
    }
    let text = key.vlans().fold(text, |text, id| format!("{text} vlan {id}"));
    key.tunnel().into_iter().fold(text, |text, tunnel| format!("{text} in {tunnel}"))
}

/// A verdict, and the rule or check behind it.
#[derive(Debug, Serialize)]
pub struct Reason {
    verdict: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    cause: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rule: Option<RuleName>,
}

impl Reason {
    fn of(trace: &Trace, catalog: &Catalog) -> Self {
        let (verdict, cause) = match trace.outcome.drop_cause() {
            None => ("accept", None),
            Some(DropCause::Rule) => ("drop", None),
            Some(DropCause::Reject) => ("reject", None),
            Some(cause) => ("drop", Some(cause.name())),
        };
        Self { verdict, cause, rule: trace.explanation.rule.and_then(|rule| catalog.name(rule)).as_deref().cloned() }
    }
}

impl std::fmt::Display for Reason {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match (&self.rule, self.cause) {
            (Some(rule), _) => write!(out, "{} by {}: {}", self.verdict, rule.place(), printable(&rule.text)),
            (None, Some(cause)) => write!(out, "{} before the rules: {}", self.verdict, cause.replace('_', " ")),
            (None, None) => write!(out, "{}: no chain applies", self.verdict),
        }
    }
}

/// The verdicts of a replay, flow by flow. Its memory grows with the number of flows.
#[derive(Default)]
pub struct Verdicts(HashMap<Option<Key>, FlowVerdicts>);

struct FlowVerdicts {
    first: Trace,
    /// The earliest frame among those accepted and among those dropped.
    earliest: [Option<Trace>; 2],
    counts: [u64; 2],
    /// Stands for which frames were dropped, and which of those rejected.
    digest: u64,
}

/// A flow whose packets two rulesets treat differently.
#[derive(Debug, Serialize)]
pub struct Change {
    pub flow: String,
    pub first_frame: u64,
    pub old: FlowOutcome,
    pub new: FlowOutcome,
}

#[derive(Debug, Serialize)]
pub struct FlowOutcome {
    accepted: u64,
    dropped: u64,
    /// For its first dropped packet, or else its first.
    #[serde(flatten)]
    reason: Reason,
}

impl std::fmt::Display for FlowOutcome {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match (self.accepted, self.dropped) {
            (0, _) | (_, 0) => self.reason.fmt(out),
            (accepted, dropped) => write!(out, "for {dropped} of {} packets, {}", accepted + dropped, self.reason),
        }
    }
}

impl Verdicts {
    pub fn add(&mut self, trace: &Trace) {
        let new = || FlowVerdicts { first: *trace, earliest: [None; 2], counts: [0; 2], digest: 0 };
        let flow = self.0.entry(trace.flow.map(|(key, _)| key)).or_insert_with(new);
        let dropped = usize::from(trace.outcome.drop_cause().is_some());
        flow.counts[dropped] += 1;
        if flow.earliest[dropped].is_none_or(|earliest| trace.number < earliest.number) {
            flow.earliest[dropped] = Some(*trace);
        }
        if let Some(cause) = trace.outcome.drop_cause() {
            flow.digest ^= fastrand::Rng::with_seed(trace.number << 1 | u64::from(cause == DropCause::Reject)).u64(..);
        }
    }

    /// In the order of the flows' first frames.
    pub fn changes(old: &Self, new: &Self, catalog: &Catalog) -> Vec<Change> {
        let pairs = new.0.iter().filter_map(|(key, after)| Some((old.0.get(key)?, after)));
        let change = |(before, after): (&FlowVerdicts, &FlowVerdicts)| Change {
            flow: describe(after.first.flow),
            first_frame: after.first.number,
            old: before.outcome(catalog),
            new: after.outcome(catalog),
        };
        let mut changes: Vec<_> = pairs.filter(|(before, after)| before.digest != after.digest).map(change).collect();
        changes.sort_by_key(|change| change.first_frame);
        changes
    }
}

impl FlowVerdicts {
    fn outcome(&self, catalog: &Catalog) -> FlowOutcome {
        let trace = self.earliest[1].or(self.earliest[0]).unwrap_or(self.first);
        FlowOutcome { accepted: self.counts[0], dropped: self.counts[1], reason: Reason::of(&trace, catalog) }
    }
}
