//! Latency histograms in files: HdrHistogram's two formats, and the rows that a recording keeps.

mod distribution;
pub mod hgrm;
pub mod hlog;

pub use distribution::{Distribution, gain};
