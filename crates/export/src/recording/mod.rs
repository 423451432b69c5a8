//! A recorded run: one JSON value of bounded size, which `flowcache report` draws.

pub mod timeline;

use std::collections::BTreeMap;

use flowcache_engine::LOOKUPS;
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::histograms::Distribution;
use crate::rankings::talkers::Top;
use crate::summary::{Latencies, Totals};

pub const FORMAT: &str = "flowcache-run";
/// Fields may be added within a version.
pub const VERSION: u64 = 1;
/// The name of the histogram of every packet.
pub const ALL: &str = "all";
pub const TIME_TO_LABEL: &str = "time_to_label";

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Recording {
    pub format: String,
    pub version: u64,
    /// In seconds since the epoch.
    pub started: Option<f64>,
    /// The captures or ports.
    pub inputs: Vec<String>,
    pub rules: Option<String>,
    /// What set the packets' pace, which decides what their latency means.
    pub pace: Option<String>,
    /// Written while the run went on.
    pub unfinished: bool,
    /// As `--json` prints it.
    pub summary: serde_json::Value,
    pub intervals: Vec<timeline::Interval>,
    /// By the names of [`histograms`].
    pub histograms: BTreeMap<String, Distribution>,
    pub talkers: Top,
}

/// Every histogram of a run, under the name that its file, its tag and its key have:
/// `all`, `new_flow`, `worker-0`, `worker-0-new_flow` and so on.
pub fn histograms(workers: &[Totals]) -> impl Iterator<Item = (String, Histogram<u64>)> {
    let each = workers.iter().enumerate().flat_map(|(index, worker)| {
        named(worker.latencies.clone(), format!("worker-{index}"), format!("worker-{index}-"))
    });
    named(Totals::sum(workers).latencies, ALL.into(), String::new()).chain(each)
}

fn named(latencies: Latencies, all: String, prefix: String) -> impl Iterator<Item = (String, Histogram<u64>)> {
    let packets = latencies.packets();
    let parts = LOOKUPS.into_iter().zip(latencies.paths).chain([(TIME_TO_LABEL, latencies.label)]);
    std::iter::once((all, packets)).chain(parts.map(move |(name, histogram)| (format!("{prefix}{name}"), histogram)))
}
