//! What has become of the records that were meant for one export.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use flowcache_base::locks::lock;
use serde::Serialize;

/// An export's part of the summary. Each record is under exactly one of the four counts.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Figures {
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

pub struct Meter {
    pub kind: &'static str,
    pub target: String,
    /// Apart from the rest, because poll loops add to it.
    turned_away: AtomicU64,
    state: Mutex<State>,
}

struct State {
    figures: Figures,
    progress: u64,
    /// A thread that was left behind changes nothing any more.
    is_final: bool,
}

impl Meter {
    pub fn new(kind: &'static str, target: String) -> Arc<Self> {
        let figures = Figures { kind, target: target.clone(), ..Figures::default() };
        let state = Mutex::new(State { figures, progress: 0, is_final: false });
        Arc::new(Self { kind, target, turned_away: 0.into(), state })
    }

    pub fn figures(&self) -> Figures {
        let figures = self.state().figures.clone();
        Figures { lost: figures.lost + self.turned_away.load(Ordering::Relaxed), ..figures }
    }

    /// Grows whenever it delivers or spools anything.
    pub fn progress(&self) -> u64 {
        self.state().progress
    }

    /// These found no room. It takes no lock.
    pub fn turn_away(&self, count: u64) {
        self.turned_away.fetch_add(count, Ordering::Relaxed);
    }

    pub fn take_in(&self, count: u64) {
        self.state().figures.waiting += count;
    }

    pub fn wrote(&self, count: u64) {
        if count > 0 {
            self.advance(|figures| {
                (figures.waiting, figures.written) = (figures.waiting - count, figures.written + count)
            });
        }
    }

    pub fn spooled(&self, count: u64) {
        self.advance(|figures| (figures.waiting, figures.spooled) = (figures.waiting - count, figures.spooled + count));
    }

    pub fn unspooled(&self, count: u64, is_written: bool) {
        self.advance(|figures| {
            figures.spooled -= count;
            *(if is_written { &mut figures.written } else { &mut figures.lost }) += count;
        });
    }

    pub fn set_error(&self, error: Option<String>) {
        let mut state = self.state();
        if !state.is_final {
            state.figures.error = error;
        }
    }

    /// At the end, whatever still waits is lost.
    pub fn write_off(&self) {
        let mut state = self.state();
        state.figures.lost += std::mem::take(&mut state.figures.waiting);
        state.is_final = true;
    }

    /// Moves records from one count to another.
    fn advance(&self, change: impl FnOnce(&mut Figures)) {
        let mut state = self.state();
        if !state.is_final {
            change(&mut state.figures);
            state.progress += 1;
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }
}
