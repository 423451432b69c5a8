//! A run's snapshot: restored at the start, and saved at intervals, on request and at the end.

mod dump;
mod file;
mod restore;
mod writer;

pub use writer::{SnapshotSettings, SnapshotWriter};
