//! Checks a parsed ruleset as a whole, and builds what the evaluator runs.

mod checks;
mod fragments;
mod graph;
mod hooks;
mod layout;
mod objects;
mod placement;
mod ruleset;
mod sets;
mod states;
mod usage;

pub use fragments::tests_fragment_header;
pub use ruleset::{MAX_WARNINGS, link};
