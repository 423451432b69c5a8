//! The flow table and connection tracking.
//!
//! A *flow* is an entry that counts the packets of one key. It holds a *connection* once a packet has opened one, as
//! Linux would. The flow of a dropped or invalid packet has none, and only counts. The [`Tracker`] moves a connection
//! from state to state, and tells what each packet is to it.
//!
//! One worker owns a [`Table`], so nothing here is locked, and only a gateway's [`Owners`] are shared. The table is mapped at the start: an array of
//! [`Flow`]s of three cache lines each, and a hash index of 16 bytes for each. An entry never moves, so others hold its
//! slot number. The table also keeps a few fields of each flow for the rules and the classifier, without reading them.
//!
//! When the table is full, [`EarlyDrop`] chooses an unassured flow to end. If there is none, the new flow gets no entry.

mod aging;
mod binding;
mod client;
mod early_drop;
mod flow;
pub mod fragments;
mod index;
mod mappings;
mod owners;
mod record_times;
pub mod sctp;
mod slot_set;
mod status;
mod steady;
mod table;
pub mod tcp;
mod timeouts;
mod timers;
mod tracker;
mod tuples;

pub use binding::{Binding, Hop, Ownership};
pub use client::{is_from_server, seems_from_server};
pub use early_drop::EarlyDrop;
pub use flow::{Connection, Flow, LabelState, Protocol, Reason};
pub use index::{SCRATCH, Slot};
pub use owners::{Owner, Owners};
pub use status::Status;
pub use steady::{SteadyTracker, steady_ct};
pub use table::{FlowRef, Table};
pub use timeouts::Timeouts;
pub use timers::{BLOCK, Entries, Entry};
pub use tracker::{Strictness, Tracker, related};
pub use tuples::Opener;
