//! One worker's view of a ruleset: it gives verdicts, caches them and keeps the counts.
//!
//! Start at `decide`, which tries the `verdict_cache` and the `wildcards` before it takes a `walk`.

mod decide;
mod edits;
mod generation;
mod hooks;
mod ids;
mod log;
mod numbers;
mod residual;
mod stages;
mod stateful;
mod statements;
mod verdict_cache;
mod volatile;
mod walk;
mod wildcards;

pub use decide::Evaluator;
pub use generation::Generation;
pub use ids::VerdictKey;
pub use log::LogEvent;
pub use verdict_cache::CachedAccepts;
