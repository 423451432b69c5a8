//! The flow cache: a small map from a flow's hash to its slot in the flow table.
//!
//! A flow's state has one copy, in the table. A hit spares the walk through the table's index, and the engine checks
//! the key at the slot, so a stale or colliding entry costs time and never a result. Each worker owns one cache.
//!
//! The cache is an array of sets, each one 64-byte line of eight tags and eight slots. A policy keeps its own state in
//! arrays beside it, and nothing is allocated after [`Cache::new`]. On a miss in a full set, the policy evicts an entry
//! or lets the flow bypass the cache.
//!
//! A hit is a tag match at the packet's turn in [`Cache::update`]. Hits therefore do not depend on how packets fall
//! into bursts, and the lab reproduces them exactly.

mod access;
mod cache;
pub mod policy;
mod sets;
mod settings;
#[cfg(test)]
mod tests;

pub use access::{Access, Counts, Detail, Mode};
pub use cache::Cache;
pub use sets::{Directory, Sets, Shape, WAYS};
pub use settings::Settings;
