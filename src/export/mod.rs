//! Flow records and latency histograms, as files and text.

pub mod catalog;
pub mod community_id;
pub mod eve;
pub mod explain;
pub mod filter;
pub mod hgrm;
pub mod hlog;
pub mod metrics;
pub mod output;
pub mod recording;
pub mod records;
pub mod report;
pub mod sink;
pub mod summary;
pub mod terminal;
pub mod totals;
