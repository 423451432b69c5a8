//! What flowcache tells the outside about its traffic. Nothing here is encoded or written on a poll loop.
//!
//! Two things come in. Flow records go to the exports in [`records`], which name rules through the [`catalog`]. Each
//! worker's counters and latency histograms become the [`summary`], which [`metrics`] serves to Prometheus and
//! [`recording`] follows over time. [`report`] draws a recording with [`chart`], [`histograms`] has HdrHistogram's file
//! formats, and [`explain`] puts traced packets into words.
//!
//! An export holds only what it has encoded and not yet delivered. When it can hold no more it stops taking records,
//! and its queue fills: a replay then waits, and a live run counts the overflow as lost. Every record is counted as
//! exactly one of written, waiting, spooled and lost. What lasts for a whole run is bounded by losing detail: metrics
//! sum their excess series into one, a recording joins its intervals, and the top talkers forget the lighter half. Only
//! the comparison of two rulesets grows with the number of flows.

pub mod applications;
pub mod catalog;
pub mod chart;
pub mod explain;
pub mod histograms;
pub mod inspections;
pub mod metrics;
pub mod rankings;
pub mod recording;
pub mod records;
pub mod report;
pub mod summary;
