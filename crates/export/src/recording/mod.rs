//! A recorded run: one JSON value of bounded size, which `flowcache report` draws.

pub mod talkers;
pub mod timeline;

use std::collections::BTreeMap;

use flowcache_engine::Lookup;
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use super::hgrm;
use super::summary::Latency;
use super::totals::{Latencies, Totals};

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
    pub talkers: talkers::Top,
}

/// A histogram in nanoseconds, with rows that grow finer towards its tail.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Distribution {
    #[serde(flatten)]
    pub percentiles: Latency,
    /// A value, and the count up to it.
    pub rows: Vec<(u64, u64)>,
}

impl Distribution {
    pub fn of(histogram: &Histogram<u64>) -> Self {
        let mut count = 0u64;
        let mut rows: Vec<_> = (histogram.iter_quantiles(hgrm::TICKS_PER_HALF))
            .map(|row| {
                count = count.saturating_add(row.count_since_last_iteration());
                (row.value_iterated_to(), count)
            })
            .collect();
        rows.dedup();
        Self { percentiles: Latency::of(histogram), rows }
    }

    /// A percentile between two rows takes the higher one's value.
    pub fn from_rows(rows: Vec<(u64, u64)>) -> Self {
        let count = rows.last().map_or(0, |row| row.1);
        let value_at =
            |quantile| rows.iter().find(|row| row.1 as f64 >= quantile * count as f64).map_or(0, |row| row.0);
        Self { percentiles: Latency::by(count, value_at), rows }
    }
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
    let parts =
        Lookup::ALL.map(Lookup::name).into_iter().zip(latencies.paths).chain([(TIME_TO_LABEL, latencies.label)]);
    std::iter::once((all, packets)).chain(parts.map(move |(name, histogram)| (format!("{prefix}{name}"), histogram)))
}

/// What a histogram has gained since it was `earlier`.
pub fn gain(histogram: &Histogram<u64>, earlier: &Histogram<u64>) -> Histogram<u64> {
    let mut gain = histogram.clone();
    if gain.subtract(earlier).is_err() {
        gain.reset();
    }
    gain
}
