//! Flows: their entries, the table that holds them, and connection tracking.

mod client;
mod entry;
mod index;
mod record;
mod saved;
mod sctp;
mod status;
mod steady;
mod table;
pub mod tcp;
mod timeouts;
mod tracker;

pub use client::{is_from_server, seems_from_server};
pub use entry::{Flow, LabelState};
pub use record::{Action, Judgement, Reason, Record};
pub use saved::restore_key;
pub use status::Status;
pub use steady::Stance;
pub use table::{BLOCK, SCRATCH, Schedule, Slot, Table};
pub use timeouts::Timeouts;
pub use tracker::{Seen, Tracker};
