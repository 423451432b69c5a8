//! What a consumer of flow records implements.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use flowcache_engine::Record;

use super::counters::ExportCounters;

/// A destination outside the process. It has a thread of its own, and may wait.
pub trait Export<Item = Record>: Send {
    /// Where it counts what it has delivered.
    fn counters(&self) -> &Arc<ExportCounters>;

    /// Encodes the items, and holds them.
    fn take(&mut self, items: &[Item]);

    /// Sends what it holds, if that is due. After a failure it still holds whatever is not known to
    /// have gone, and it keeps failing until the fault has passed.
    fn deliver(&mut self, queue: QueueState) -> Result<()>;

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

/// The state of the queue that feeds an export.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum QueueState {
    /// More items are waiting.
    Busy,
    Idle,
    /// No more will come.
    Last,
}
