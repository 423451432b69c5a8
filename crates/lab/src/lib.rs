//! Simulation, analysis, planning and traffic generation, on the same caches that the dataplane runs.
//!
//! `cache`, `features` and `popularity` run flow-cache policies over a trace, among them the offline ones that only this
//! crate has. `classify` reads labelled flows, trains models and simulates class caches. `analytic` has the papers'
//! formulas, from which `plan` recommends settings. `generate` writes traffic.
//!
//! Nothing here runs on a poll loop, so it allocates freely, and the same seed gives the same result. A capture is
//! streamed where it can be. A CSV file, and a trace that is amplified, are held in memory up to a limit, and a larger
//! one is refused.

pub mod analytic;
pub mod cache;
pub mod classify;
pub mod features;
pub mod generate;
pub mod plan;
pub mod plot;
pub mod popularity;
