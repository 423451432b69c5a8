//! Checks a parsed ruleset as a whole, and builds what the evaluator runs.

mod fragments;
mod graph;
mod hooks;
mod layout;
mod placement;
mod stateful;

pub use fragments::tests_fragment_header;
pub use layout::{MAX_WARNINGS, link};
