//! The services through which people watch a run: latency files, the recording and the metrics.

mod early_samples;
mod files;
mod http;
mod latency_files;
mod metrics;
mod recorder;
mod service;

pub use files::partial;
pub use latency_files::{HistogramFolder, HistogramLog};
pub use metrics::MetricsServer;
pub use recorder::Recorder;
pub use service::{Service, Stats};
