//! One worker's view of a ruleset: it gives verdicts, caches them and keeps the counts.

mod chains;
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
