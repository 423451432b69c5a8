//! Takes snapshots: by errands while packets flow, and directly once they have stopped.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use flowcache_base::locks::lock;
use flowcache_io::Port;
use flowcache_io::durable::Draft;
use flowcache_io::file_lock::FileLocks;
use flowcache_packet::Nanos;
use flowcache_snapshot::{Run, Saving, Writer};
use log::warn;

use super::place::{Found, Place, resolve};
use super::{Keeper, loading};
use crate::runtime::errand::Errand;
use crate::runtime::floor::Floor;
use crate::runtime::worker::Worker;

/// How far the run's last snapshot has got. Whoever holds it is the only one who writes.
pub(super) enum Last {
    NotBegun,
    Writing {
        sheet: Sheet,
        workers_done: u16,
    },
    /// A replay's waits here until the replay has succeeded.
    Written(Draft),
    Committed,
    Failed(anyhow::Error),
}

/// A snapshot that is being written.
pub(super) struct Sheet {
    writer: Writer<File>,
    draft: Draft,
    time: Nanos,
    flows: u64,
}

impl Sheet {
    fn begin(place: &Place, is_sealed: bool) -> Result<Self> {
        let draft = place.draft()?;
        Ok(Self { writer: Writer::new(draft.file().try_clone()?, is_sealed)?, draft, time: 0, flows: 0 })
    }

    fn add(&mut self, worker: usize, saving: &mut Saving, now: Nanos) -> Result<()> {
        (self.time, self.flows) = (self.time.max(now), self.flows + std::mem::take(&mut saving.flows));
        Ok(self.writer.write(worker as u16, &mut saving.section)?)
    }

    /// Also says how many flows it holds.
    fn finish(self, keeper: &Keeper) -> Result<(Draft, u64)> {
        self.writer.finish(&keeper.classes.names(), Run { time: self.time, ..keeper.run })?;
        Ok((self.draft, self.flows))
    }
}

/// Fills one section.
struct Filling {
    saving: Saving,
    now: Nanos,
}

impl Errand for Filling {
    fn step(&mut self, worker: &mut Worker, _: &dyn Port) -> bool {
        self.now = worker.now;
        worker.export();
        self.saving.step(&mut worker.engine, worker.now)
    }
}

fn cannot_save(path: &Path) -> String {
    format!("cannot save the snapshot {}", path.display())
}

impl Floor {
    /// Saves to `path`, or else to the run's own file, while packets flow. Returns where it went.
    pub fn save_snapshot(&self, path: Option<&Path>) -> Result<PathBuf> {
        let keeper = &self.keeper;
        let path = path.or(keeper.settings.file.as_deref()).context("name a file, as this run has no --snapshot")?;
        let last = lock(&keeper.last);
        ensure!(matches!(*last, Last::NotBegun), "flowcache is shutting down");
        let target = resolve(path).with_context(|| cannot_save(path))?;
        let Some(own) = keeper.place.as_ref().filter(|own| own.target == target) else {
            self.save_elsewhere(&target).with_context(|| cannot_save(path))?;
            return Ok(target);
        };
        let saved = keeper.check_own(own).and_then(|()| self.save_to(own).with_context(|| cannot_save(path)));
        if !self.is_stopping() {
            keeper.note(saved.as_ref().copied());
        }
        saved.map(|_| target)
    }

    fn save_elsewhere(&self, target: &Path) -> Result<u64> {
        if let Err(cause) = Found::open(target, false) {
            bail!("a snapshot replaces only another, and the file there was refused: {cause:#}");
        }
        let mut locks = FileLocks::new();
        self.save_to(&Place::claim(target, |path| locks.take(path))?)
    }

    fn save_to(&self, place: &Place) -> Result<u64> {
        let mut sheet = Sheet::begin(place, false)?;
        for worker in 0..self.workers() {
            let mut filling = Filling { saving: Saving::new(), now: 0 };
            while !filling.saving.is_done() {
                filling = self.send(worker, filling)?;
                sheet.add(worker, &mut filling.saving, filling.now)?;
            }
        }
        let (draft, flows) = sheet.finish(&self.keeper)?;
        draft.commit()?;
        Ok(flows)
    }
}

impl Keeper {
    /// A file that was refused is not replaced. Saving resumes once it has been moved away.
    fn check_own(&self, own: &Place) -> Result<()> {
        if lock(&self.book).is_refused {
            loading::find(&own.target, false)?;
            lock(&self.book).is_refused = false;
        }
        Ok(())
    }

    fn note(&self, flows_saved: Result<u64, &anyhow::Error>) {
        let report = &mut lock(&self.book).report;
        report.error = flows_saved.err().map(|error| format!("{error:#}"));
        match flows_saved {
            Ok(flows) => (report.saves, report.flows_saved) = (report.saves + 1, flows),
            Err(_) => report.saves_failed += 1,
        }
    }

    /// Adds a worker that has stopped polling to the run's last snapshot, before its flows are ended.
    pub(in crate::runtime) fn save_last(&self, worker: &mut Worker, index: usize) {
        let Some(place) = &self.place else { return };
        if let Some(model) = &mut worker.model {
            model.settle(&mut worker.engine);
        }
        worker.export();
        let mut saving = Saving::new();
        while !saving.is_done() {
            while !saving.step(&mut worker.engine, worker.now) {}
            let mut last = lock(&self.last);
            let earlier = std::mem::replace(&mut *last, Last::Committed);
            *last = self.advance(earlier, place, index, &mut saving, worker.now).unwrap_or_else(|error| {
                self.note(Err(&error));
                Last::Failed(error)
            });
            if matches!(*last, Last::Failed(_)) {
                return;
            }
        }
    }

    fn advance(&self, last: Last, place: &Place, worker: usize, saving: &mut Saving, now: Nanos) -> Result<Last> {
        let about = || cannot_save(&place.target);
        let (mut sheet, workers_done) = match last {
            Last::NotBegun => (self.check_own(place).and_then(|()| Sheet::begin(place, true).with_context(about))?, 0),
            Last::Writing { sheet, workers_done } => (sheet, workers_done),
            over => return Ok(over),
        };
        sheet.add(worker, saving, now).with_context(about)?;
        let workers_done = workers_done + u16::from(saving.is_done());
        if workers_done < self.run.workers {
            return Ok(Last::Writing { sheet, workers_done });
        }
        if !self.is_live && self.found.as_ref().is_some_and(|found| sheet.time <= found.outline.run.time) {
            warn!("no packet was later than the snapshot, so its flows did not lead up to this capture");
        }
        let (draft, flows) = sheet.finish(self).with_context(about)?;
        // A live run does not wait for its exports, which may be slow enough to get it killed.
        let last = match self.is_live {
            true => draft.commit().map(|()| Last::Committed).with_context(about)?,
            false => Last::Written(draft),
        };
        self.note(Ok(flows));
        Ok(last)
    }

    /// Puts a replay's last snapshot in its place, or says why the run has none.
    pub(super) fn commit_last(&self) -> Result<()> {
        match (std::mem::replace(&mut *lock(&self.last), Last::Committed), &self.place) {
            (Last::Written(draft), Some(place)) => draft.commit().with_context(|| cannot_save(&place.target)),
            (Last::Failed(error), _) => Err(error),
            _ => Ok(()),
        }
    }
}
