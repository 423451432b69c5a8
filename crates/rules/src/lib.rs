//! nftables text in, verdicts out.
//!
//! # From text to verdict
//!
//! 1. `parse` reads the text in one pass, and carries out its commands. Each rule becomes a list of steps (`rule`):
//!    tests of a packet's fields, then statements. What we cannot run is an error only where a packet could meet it.
//! 2. `link` checks the ruleset as a whole, builds its sets (`set`), and orders the base chains by hook and priority.
//!    Each chain gets a classifier (`index`), which finds the next rule that a packet may match. [`compile()`] runs
//!    both stages, and gives a [`Ruleset`], which all workers share.
//! 3. Each worker runs that with an [`Evaluator`] of its own. A packet's walk through the chains gives a [`Decision`].
//!    If the walk read only what the flow's packets share, the flow keeps the id of a cached verdict, and its next
//!    packet needs no walk.
//! 4. A reload or a change to a named set (`set_changes`) makes a new ruleset and a new [`Generation`], to which the
//!    old ids are stale. Revalidation gives each flow a new one.
//!
//! A gateway takes each packet through the chains one [`Stage`] at a time, and translates and routes it in between.
//!
//! # Memory
//!
//! Compiling is charged to a `budget`, and a ruleset that would exceed it is refused. An evaluator allocates everything
//! when it is built. When its verdict cache is full, flows without an entry walk the chains for every packet, and
//! counts stay exact. When its log queue is full, events are counted and left out.

mod budget;
mod compile;
mod context;
mod diagnostic;
mod evaluator;
mod index;
mod link;
mod parse;
mod rule;
mod ruleset;
mod set;
mod set_changes;
mod shared;
#[cfg(test)]
mod tests;
mod wire;

pub use budget::DEFAULT_MEMORY;
pub use compile::{compile, compile_text};
pub use context::{Context, Files, Mode};
pub use diagnostic::{Diagnostic, MAX_ERRORS, MAX_TEXT};
pub use evaluator::{CachedAccepts, Evaluator, Generation, LogEvent, VerdictKey};
pub use rule::{Account, Connection, ConnectionCounts, Nat, NatKind, PacketInfo, Reject, ct_status};
pub use ruleset::{CounterInfo, Decision, Hits, RuleId, RuleInfo, Ruleset, Stage};
pub use set::NamedSet;
pub use set_changes::{Change, Kept, KeptElement, SetChange, Written};
pub use wire::essential_frames;
