//! Keeps a run's snapshot: loads it at the start, and saves it at intervals, on request and at the end.

mod loading;
mod place;
mod saving;

use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result};
use flowcache_base::locks::lock;
use flowcache_base::units::Span;
use flowcache_classify::Classes;
use flowcache_export::summary::Summary;
use flowcache_export::totals::Totals;
use flowcache_io::file_lock;
use flowcache_snapshot::{Report, Run};
use log::{error, info};
use serde::Deserialize;

use super::floor::{Floor, Service};
use place::{Found, Place};
use saving::Last;

/// The `[snapshot]` table of the configuration.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SnapshotSettings {
    pub file: Option<PathBuf>,
    pub every: Option<Span>,
    /// Traffic takes another way while flowcache is down, so even its last snapshot is stale.
    pub bypassed: bool,
    /// Load the file, and never save it.
    #[serde(skip)]
    pub is_read_only: bool,
}

pub struct Keeper {
    settings: SnapshotSettings,
    /// All but the time.
    run: Run,
    is_live: bool,
    classes: Classes,
    found: Option<Found>,
    last: Mutex<Last>,
    place: Option<Place>,
    book: Mutex<Book>,
}

#[derive(Default)]
struct Book {
    report: Report,
    workers_restored: u16,
    /// The file that was there at the start could not be loaded.
    is_refused: bool,
}

impl Keeper {
    /// Checks the file. A bad one stops a replay. A live run goes on without it, since a firewall
    /// that will not start is a cut cable.
    pub fn open(settings: SnapshotSettings, run: Run, is_live: bool, classes: Classes) -> Result<Arc<Self>> {
        let (mut place, mut found, mut book) = (None, None, Book::default());
        if let Some(path) = &settings.file {
            let claimed = (!settings.is_read_only).then(|| Place::claim(path, file_lock::hold)).transpose();
            place = claimed.with_context(|| format!("cannot keep a snapshot in {}", path.display()))?;
            match loading::find(path, is_live) {
                Err(error) if is_live => {
                    error!("{error}\nstarting with no flows");
                    (book.is_refused, book.report.error) = (true, Some(error.to_string()));
                }
                loaded => found = loaded?,
            }
        }
        let (last, book) = (Mutex::new(Last::NotBegun), Mutex::new(book));
        Ok(Arc::new(Self { settings, run, is_live, classes, found, last, place, book }))
    }

    /// `None` if the run has no snapshot of its own.
    pub fn report(&self) -> Option<Report> {
        self.settings.file.as_ref().map(|_| lock(&self.book).report.clone())
    }
}

impl Service for Arc<Keeper> {
    fn name(&self) -> &'static str {
        "snapshot"
    }

    /// Says what goes wrong once, and not at every interval.
    fn serve(&mut self, floor: &Floor) -> Result<()> {
        let Some(every) = self.settings.every.filter(|_| self.place.is_some()) else { return Ok(()) };
        let mut was_failing = lock(&self.book).is_refused;
        while floor.pause(Duration::from_nanos(every.0)) {
            let saved = floor.save_snapshot(None);
            match &saved {
                _ if floor.is_stopping() => break,
                Ok(path) if was_failing => info!("snapshots are being saved to {} again", path.display()),
                Err(error) if !was_failing => error!("{error:#}"),
                _ => {}
            }
            was_failing = saved.is_err();
        }
        Ok(())
    }

    fn finish(self: Box<Self>, _: &Summary, _: &[Totals]) -> Result<()> {
        self.commit_last()
    }
}
