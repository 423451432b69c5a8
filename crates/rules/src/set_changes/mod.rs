//! Changes to the named sets of a compiled ruleset.
//!
//! A change makes a new ruleset, which shares with the old one all but the set itself and the
//! indexes of the chains that look in it. Rate limits are shared too, so they run on.

mod commands;
mod kept;
mod listing;
mod restore;
mod stateful;
#[cfg(test)]
mod tests;

pub use commands::{Change, SetChange, Written};
pub use kept::{Kept, KeptElement};
