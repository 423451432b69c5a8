//! Latency histograms in files: HdrHistogram's two formats, and the rows that a recording keeps.

pub mod hgrm;
pub mod hlog;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::summary::Latency;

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
        let mut rows: Vec<_> = hgrm::rows(histogram).map(|(value, _, count)| (value, count)).collect();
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

/// What a histogram has gained since it was `earlier`.
pub fn gain(histogram: &Histogram<u64>, earlier: &Histogram<u64>) -> Histogram<u64> {
    let mut gain = histogram.clone();
    if gain.subtract(earlier).is_err() {
        gain.reset();
    }
    gain
}
