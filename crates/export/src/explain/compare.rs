//! Which flows two rulesets treat differently.

use std::collections::HashMap;

use flowcache_engine::Trace;
use flowcache_packet::{DropCause, Key};
use serde::Serialize;

use super::packets::{Reason, describe};
use crate::catalog::Catalog;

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
