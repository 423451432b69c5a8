//! Which flows two rulesets treat differently.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use flowcache_engine::Trace;
use flowcache_packet::tuple::DESTINATION;
use flowcache_packet::{DropCause, Key, Outcome, Tuple};
use serde::Serialize;

use super::packets::{Reason, describe, translation};
use crate::catalog::Catalog;

/// The verdicts of a replay, flow by flow. Its memory grows with the number of flows.
#[derive(Default)]
pub struct Verdicts(HashMap<Option<Key>, FlowVerdicts>);

struct FlowVerdicts {
    first: Trace,
    /// The earliest frame among those accepted and among those dropped.
    earliest: [Option<Trace>; 2],
    counts: [u64; 2],
    /// Stands for which frames were dropped, rejected or left to Linux, and how the others were translated.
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
    /// Its first accepted packet as that leaves, if NAT changes it.
    #[serde(skip_serializing_if = "Option::is_none")]
    translated: Option<String>,
}

impl std::fmt::Display for FlowOutcome {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match (self.accepted, self.dropped) {
            (0, _) | (_, 0) => self.reason.fmt(out),
            (accepted, dropped) => write!(out, "for {dropped} of {} packets, {}", accepted + dropped, self.reason),
        }?;
        self.translated.iter().try_for_each(|flow| write!(out, ", leaving as {flow}"))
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
        let treatment = match (trace.outcome, translation(trace).zip(trace.flow)) {
            (Outcome::Drop(cause), _) => (1 + u8::from(cause == DropCause::Reject), Tuple::default()),
            (Outcome::Linux { .. }, _) => (3, Tuple::default()),
            (_, None) => return,
            // Which free port NAT picks for a source is no difference between rulesets.
            (_, Some(((key, flipped), _))) => {
                let tuple = key.tuple(flipped);
                (4, Tuple { ports: [0, if key.has_transport_ports() { tuple.ports[DESTINATION] } else { 0 }], ..tuple })
            }
        };
        flow.digest ^= BuildHasherDefault::<DefaultHasher>::new().hash_one((trace.number, treatment));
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
        let translated = self.earliest[0].as_ref().and_then(translation).map(|flow| describe(Some(flow)));
        FlowOutcome {
            accepted: self.counts[0],
            dropped: self.counts[1],
            reason: Reason::of(&trace, catalog),
            translated,
        }
    }
}
