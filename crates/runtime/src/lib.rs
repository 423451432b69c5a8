//! Threads, clocks, queues and signals: everything around the engines.
//!
//! [`run`] starts a pinned worker for each port, and the calling thread supervises. Packets go through
//! `worker/poll_loop.rs`. Other threads reach a worker only by commands, and its flow events leave through a ring to the
//! export thread. `mode.rs` has all that differs between a live run and a replay.

mod clock;
pub mod control;
mod cores;
mod export;
pub mod gateway;
mod inference;
mod mlock;
mod mode;
mod model_threads;
mod models;
pub mod monitoring;
pub mod notify;
mod os;
pub mod privileges;
mod programs;
mod rules;
pub mod signals;
mod snapshot;
mod supervisor;
mod threads;
mod worker;

pub use clock::Pace;
pub use export::{ExportQueue, Outputs};
pub use mlock::lock_code;
pub use mode::Policy;
pub use models::read_model;
pub use rules::{RulesetManager, SetJournal, load_rules, rule_files};
pub use snapshot::{SnapshotSettings, SnapshotWriter};
pub use supervisor::{Finished, Plan, run};
