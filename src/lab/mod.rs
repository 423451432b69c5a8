//! Simulation, analysis and planning, on the same caches that the dataplane runs.

pub mod classify;
