//! The exports: where flow records go, and in what form. Each runs on a thread of its own.

pub mod clickhouse;
pub(crate) mod community_id;
pub mod csv;
pub mod file;
pub mod ipfix;
pub mod lines;
pub mod log;
mod meter;
mod names;
mod row;
#[cfg(test)]
pub(crate) mod tests;
pub(crate) mod times;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

pub use meter::{Figures, Meter};
pub use names::Names;

use flowcache_engine::Record;

pub trait Export<Item = Record>: Send {
    /// Where it counts what it has delivered.
    fn meter(&self) -> &Arc<Meter>;

    /// Encodes the items, and holds them.
    fn take(&mut self, items: &[Item]);

    /// Sends what it holds, if that is due. After a failure it still holds whatever is not known to
    /// have gone, and it keeps failing until the fault has passed.
    fn deliver(&mut self, turn: Turn) -> Result<()>;

    /// Whether it can take more although it is failing.
    fn has_room(&self) -> bool {
        false
    }

    /// How long a replay should wait for its present fault to pass.
    fn patience(&self) -> Duration {
        Duration::ZERO
    }

    /// The whole run has succeeded.
    fn commit(self: Box<Self>) -> Result<()> {
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    /// More items are waiting.
    Busy,
    Idle,
    /// No more will come.
    Last,
}
