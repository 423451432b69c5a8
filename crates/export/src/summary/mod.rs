//! A run's summary: what the workers count, the fields that `--json` prints, and the text for people.

mod fields;
mod text;
mod totals;

pub use fields::{CounterHits, Firewall, Latency, LeftToLinux, RuleHits, Summariser, Summary};
pub use text::{Text, derived_notice};
pub use totals::{Latencies, Totals};
