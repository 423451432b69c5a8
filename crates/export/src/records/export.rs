//! What a consumer of flow records implements, and the counters of what has become of them.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use flowcache_base::locks::lock;
use serde::Serialize;

use crate::inspections::InspectedRecord;

/// A destination outside the process. It has a thread of its own, and may wait.
pub trait Export<Item = InspectedRecord>: Send {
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

/// An export's part of the summary. Each record is under exactly one of the four counts.
#[derive(Clone, Debug, Default, Serialize)]
pub struct ExportStats {
    /// `eve`, `csv`, `ipfix`, `clickhouse` or `log`.
    pub kind: &'static str,
    /// A path or URL.
    pub target: String,
    pub written: u64,
    pub lost: u64,
    /// In memory. None are at the end.
    pub waiting: u64,
    /// On disk, to be sent later.
    pub spooled: u64,
    /// Why it is failing, while it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

pub struct ExportCounters {
    pub kind: &'static str,
    pub target: String,
    /// Apart from the rest, because poll loops add to it.
    overflow: AtomicU64,
    state: Mutex<State>,
}

struct State {
    stats: ExportStats,
    progress: u64,
    /// A thread that was left behind changes nothing any more.
    is_final: bool,
}

impl ExportCounters {
    pub fn new(kind: &'static str, target: String) -> Arc<Self> {
        let stats = ExportStats { kind, target: target.clone(), ..ExportStats::default() };
        let state = Mutex::new(State { stats, progress: 0, is_final: false });
        Arc::new(Self { kind, target, overflow: 0.into(), state })
    }

    pub fn stats(&self) -> ExportStats {
        let stats = lock(&self.state).stats.clone();
        ExportStats { lost: stats.lost + self.overflow.load(Ordering::Relaxed), ..stats }
    }

    /// Grows whenever it delivers or spools anything.
    pub fn progress(&self) -> u64 {
        lock(&self.state).progress
    }

    /// These found no room. It takes no lock.
    pub fn count_overflow(&self, count: u64) {
        self.overflow.fetch_add(count, Ordering::Relaxed);
    }

    pub fn count_queued(&self, count: u64) {
        lock(&self.state).stats.waiting += count;
    }

    pub fn wrote(&self, count: u64) {
        if count > 0 {
            self.advance(|stats| (stats.waiting, stats.written) = (stats.waiting - count, stats.written + count));
        }
    }

    pub fn spooled(&self, count: u64) {
        self.advance(|stats| (stats.waiting, stats.spooled) = (stats.waiting - count, stats.spooled + count));
    }

    pub fn unspooled(&self, count: u64, is_written: bool) {
        self.advance(|stats| {
            stats.spooled -= count;
            *(if is_written { &mut stats.written } else { &mut stats.lost }) += count;
        });
    }

    pub fn set_error(&self, error: Option<String>) {
        let mut state = lock(&self.state);
        if !state.is_final {
            state.stats.error = error;
        }
    }

    /// At the end, whatever still waits is lost.
    pub fn finalize(&self) {
        let mut state = lock(&self.state);
        state.stats.lost += std::mem::take(&mut state.stats.waiting);
        state.is_final = true;
    }

    /// Moves records from one count to another.
    fn advance(&self, change: impl FnOnce(&mut ExportStats)) {
        let mut state = lock(&self.state);
        if !state.is_final {
            change(&mut state.stats);
            state.progress += 1;
        }
    }
}
