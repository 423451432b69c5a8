//! What has become of the records that were meant for one export.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use flowcache_base::locks::lock;
use serde::Serialize;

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
        let stats = self.state().stats.clone();
        ExportStats { lost: stats.lost + self.overflow.load(Ordering::Relaxed), ..stats }
    }

    /// Grows whenever it delivers or spools anything.
    pub fn progress(&self) -> u64 {
        self.state().progress
    }

    /// These found no room. It takes no lock.
    pub fn count_overflow(&self, count: u64) {
        self.overflow.fetch_add(count, Ordering::Relaxed);
    }

    pub fn count_queued(&self, count: u64) {
        self.state().stats.waiting += count;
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
        let mut state = self.state();
        if !state.is_final {
            state.stats.error = error;
        }
    }

    /// At the end, whatever still waits is lost.
    pub fn finalize(&self) {
        let mut state = self.state();
        state.stats.lost += std::mem::take(&mut state.stats.waiting);
        state.is_final = true;
    }

    /// Moves records from one count to another.
    fn advance(&self, change: impl FnOnce(&mut ExportStats)) {
        let mut state = self.state();
        if !state.is_final {
            change(&mut state.stats);
            state.progress += 1;
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }
}
