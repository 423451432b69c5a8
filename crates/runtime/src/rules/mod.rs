//! The rules in force, and their changes while packets flow.

mod active;
mod catalog_gc;
mod files;
mod iptables;
mod manager;
mod set_journal;

pub use catalog_gc::collect_garbage;
pub(crate) use files::Listing;
pub use files::{load_rules, rule_files};
pub(crate) use manager::ApplyChange;
pub use manager::{Reload, RulesetManager, SetChanged};
pub use set_journal::SetJournal;
