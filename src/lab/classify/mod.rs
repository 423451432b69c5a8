//! Labelled flows, and experiments with them: training, scoring, and comparing class caches.

pub mod dataset;
pub mod output;
pub mod score;
pub mod table;
pub mod training;
