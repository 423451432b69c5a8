//! The snapshot file, which carries flows and what was learnt from one run to the next.
//!
//! A snapshot is a list of checksummed sections, each of at most a megabyte, so it is written and read in the memory of
//! one. The types in `entries.rs` are the stored format, and never change with the engine's. [`Writer::write_flow`] turns
//! an engine's flow events into them, and [`restore`] fills a new engine, whose settings may differ. If its table is too
//! small, established flows are kept first.

mod connection;
mod entries;
mod flow;
mod framing;
mod reader;
mod report;
mod restore;
mod save;
#[cfg(test)]
mod tests;
mod writer;

pub use entries::{Entry, Run};
pub use framing::{SEAL_AT, UNSEALED};
pub use reader::{Contents, read};
pub use report::{Report, Restored};
pub use restore::{Destination, restore};
pub use save::Saving;
pub use writer::{Section, Writer};
