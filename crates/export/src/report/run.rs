//! A run that the page shows.

use serde_json::Value;

use super::html::text;
use crate::recording::Recording;

/// The kind of file that it came from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Recording,
    Summary,
    Histogram,
    HistogramLog,
}

pub struct Run {
    /// The file that it came from.
    pub name: String,
    pub kind: Kind,
    pub recording: Recording,
}

impl Run {
    /// A field of the summary, by a path such as `/cache/hits`.
    pub(super) fn field(&self, path: &str) -> &Value {
        self.recording.summary.pointer(path).unwrap_or(&Value::Null)
    }

    pub(super) fn number(&self, path: &str) -> Option<f64> {
        self.field(path).as_f64()
    }

    pub(super) fn is_dry_run(&self) -> bool {
        self.field("/firewall/would_drop").is_object()
    }
}

/// A run's letter and colour, by its place on the command line.
pub(super) const BADGES: [(&str, &str); 2] = [("A", "a"), ("B", "b")];

/// What tells a run from the other. A single run needs nothing.
pub(super) fn badge(runs: &[Run], index: usize) -> String {
    let (letter, colour) = BADGES[index];
    if runs.len() > 1 { text("b", &format!("badge {colour}"), letter) } else { String::new() }
}

pub(super) fn ratio(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| part / whole)
}
