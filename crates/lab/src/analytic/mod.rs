//! The papers' formulas for hit rates and errors, which need no simulation.

pub mod lru;
pub mod refresh;
