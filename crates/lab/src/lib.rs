//! Simulation, analysis and planning, on the same caches that the dataplane runs.

pub mod cache;
pub mod classify;
pub mod features;
pub mod generate;
pub mod plan;
pub mod plot;
pub mod popularity;
