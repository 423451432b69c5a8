//! One worker's view of a ruleset: it gives verdicts, caches them and keeps the counts.
//!
//! Start at `chains`, which tries the `verdict_cache` and the `wildcards` before it takes a `walk`. After a reload,
//! `diff` tells which flows may be affected, and `successors` spares the others their walk.

mod chains;
mod diff;
mod generation;
mod ids;
mod log;
mod route;
mod successors;
mod verdict_cache;
mod walk;
mod wildcards;

pub use chains::Evaluator;
pub use generation::Generation;
pub use ids::VerdictKey;
pub use log::LogEvent;
pub use successors::StaleVerdict;
pub use verdict_cache::CachedAccepts;
