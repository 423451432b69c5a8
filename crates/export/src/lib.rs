//! What leaves the process as files and text: flow records, figures, reports and messages.

pub mod catalog;
pub mod chart;
pub mod eve;
pub mod explain;
pub mod filter;
pub mod hgrm;
pub mod hlog;
pub mod messages;
pub mod metrics;
pub mod output;
pub mod recording;
pub mod records;
pub mod relay;
pub mod report;
pub mod sink;
pub mod spot;
pub mod stall;
pub mod summary;
pub mod terminal;
pub mod totals;

/// The time of day. A clock that is set before 1970 reads zero.
pub fn since_epoch() -> std::time::Duration {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default()
}
