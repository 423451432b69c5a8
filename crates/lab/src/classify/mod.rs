//! Labelled flows, and experiments with them: training, scoring, and comparing class caches.

pub mod capture;
pub mod compare;
pub mod dataplane;
pub mod dataset;
pub mod score;
pub mod simulate;
pub mod table;
pub mod training;
pub mod workload;
