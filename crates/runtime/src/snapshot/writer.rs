//! Takes snapshots: while packets flow, and a sealed one once they have stopped.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use flowcache_base::locks::lock;
use flowcache_base::units::Span;
use flowcache_classify::Classes;
use flowcache_engine::Engine;
use flowcache_io::Port;
use flowcache_io::durable::Draft;
use flowcache_io::file_lock::{self, FileLocks};
use flowcache_packet::Nanos;
use flowcache_snapshot::{Report, Run, Writer};
use log::{error, info, warn};
use serde::Deserialize;

use super::dump::{write_rules, write_worker};
use super::file::{Source, Target, resolve};
use super::restore::{Restore, find};
use crate::clock::Clock;
use crate::mode::Policy;
use crate::worker::Workers;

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

pub struct SnapshotWriter {
    settings: SnapshotSettings,
    /// All but the time.
    run: Run,
    policy: Policy,
    classes: Classes,
    restore: Option<Restore>,
    target: Option<Target>,
    /// Whoever holds it is the only one who writes.
    state: Mutex<State>,
    report: Mutex<Report>,
}

#[derive(Default)]
struct State {
    /// The file that was there at the start could not be loaded.
    is_refused: bool,
    /// The last snapshot, if it waits for the run to succeed, or why there is none.
    last: Option<Result<Draft>>,
}

impl SnapshotWriter {
    /// Checks the file. A bad one stops a replay. A live run goes on without it, since a firewall
    /// that will not start is a cut cable.
    pub fn open(settings: SnapshotSettings, run: Run, policy: Policy, classes: Classes) -> Result<Arc<Self>> {
        let (mut target, mut restore, mut state, mut report) = (None, None, State::default(), Report::default());
        if let Some(path) = &settings.file {
            let claimed = (!settings.is_read_only).then(|| Target::claim(path, file_lock::hold)).transpose();
            target = claimed.with_context(|| format!("cannot keep a snapshot in {}", path.display()))?;
            let (unseals, is_bypassed, progress) = (!policy.is_all_or_nothing, settings.bypassed, Mutex::default());
            match find(path, unseals) {
                Err(error) if !policy.is_all_or_nothing => {
                    error!("{error}\nstarting with no flows");
                    (state.is_refused, report.error) = (true, Some(error.to_string()));
                }
                found => {
                    restore =
                        found?.map(|source| Restore { source, path: path.clone(), run, is_bypassed, unseals, progress })
                }
            }
        }
        let (state, report) = (state.into(), report.into());
        Ok(Arc::new(Self { settings, run, policy, classes, restore, target, state, report }))
    }

    /// Gives a new engine its share of the file, if there was one, and returns the engine's time.
    pub fn restore(&self, engine: &mut Engine, worker: usize, clock: Clock, port: &dyn Port) -> Result<Nanos> {
        let Some(restore) = &self.restore else { return Ok(0) };
        // A capture's time is not known until its first packet, which finds out what has expired.
        let now = if self.policy.uses_wall_clock { clock.now() } else { restore.source.contents.run.time };
        restore.fill(engine, worker, &self.classes.names(), now, port).map(|()| now)
    }

    /// `None` if the run has no snapshot of its own.
    pub fn report(&self) -> Option<Report> {
        let restored = self.restore.as_ref().map(|restore| lock(&restore.progress).0).unwrap_or_default();
        self.settings.file.as_ref().map(|_| Report { restored, ..lock(&self.report).clone() })
    }

    /// Saves at intervals, and once more when the packets stop. Only then may the workers end their flows, so the last
    /// snapshot never waits for the exports, which may be slow enough to get the process killed.
    pub fn serve(&self, workers: &Workers) {
        if let Some(target) = &self.target {
            self.save_at_intervals(workers);
            let state = &mut *lock(&self.state);
            let saved = check_own(state, target)
                .and_then(|()| self.save_last(workers, target).with_context(|| cannot_save(&target.path)));
            self.note(saved.as_ref().map(|(_, flows)| *flows));
            state.last = saved.map(|(draft, _)| draft).transpose();
        }
        workers.handles.iter().for_each(|handle| handle.final_mailbox.close());
    }

    /// Says what goes wrong once, and not at every interval.
    fn save_at_intervals(&self, workers: &Workers) {
        let every = self.settings.every.map_or(Duration::MAX, |every| Duration::from_nanos(every.0));
        let mut was_failing = lock(&self.state).is_refused;
        while !workers.stopping.wait(every) {
            let saved = self.save(workers, None);
            match &saved {
                _ if workers.stopping.is_set() => break,
                Ok(path) if was_failing => info!("snapshots are being saved to {} again", path.display()),
                Err(error) if !was_failing => error!("{error:#}"),
                _ => {}
            }
            was_failing = saved.is_err();
        }
    }

    /// Saves to `path`, or else to the run's own file, while packets flow. Returns where it went.
    pub fn save(&self, workers: &Workers, path: Option<&Path>) -> Result<PathBuf> {
        let path = path.or(self.settings.file.as_deref()).context("name a file, as this run has no --snapshot")?;
        // The last snapshot holds the lock from when the first worker stops until all have.
        let is_running = || !workers.stopping.is_set();
        let state = is_running().then(|| lock(&self.state)).filter(|_| is_running());
        let state = &mut *state.context("flowcache is shutting down")?;
        let resolved = resolve(path).with_context(|| cannot_save(path))?;
        let Some(own) = self.target.as_ref().filter(|own| own.path == resolved) else {
            self.save_elsewhere(workers, &resolved).with_context(|| cannot_save(path))?;
            return Ok(resolved);
        };
        let saved = check_own(state, own).and_then(|()| self.save_to(workers, own).with_context(|| cannot_save(path)));
        if !workers.stopping.is_set() {
            self.note(saved.as_ref().copied());
        }
        saved.map(|_| resolved)
    }

    fn save_elsewhere(&self, workers: &Workers, path: &Path) -> Result<u64> {
        if let Err(cause) = Source::open(path, false) {
            bail!("a snapshot replaces only another, and the file there was refused: {cause:#}");
        }
        let mut locks = FileLocks::new();
        self.save_to(workers, &Target::claim(path, |path| locks.take(path))?)
    }

    fn save_to(&self, workers: &Workers, target: &Target) -> Result<u64> {
        let (draft, flows, _) = self.write(workers, target, false)?;
        draft.commit()?;
        Ok(flows)
    }

    /// Returns the draft if it must wait for the run to succeed.
    fn save_last(&self, workers: &Workers, target: &Target) -> Result<(Option<Draft>, u64)> {
        // It gets the labels that the model still owes.
        for handle in &workers.handles {
            handle.final_mailbox.send((), |(), datapath| {
                datapath.model.iter_mut().for_each(|model| model.await_all(&mut datapath.engine));
                true
            })?;
        }
        let (draft, flows, time) = self.write(workers, target, true)?;
        if !self.policy.uses_wall_clock
            && self.restore.as_ref().is_some_and(|from| time <= from.source.contents.run.time)
        {
            warn!("no packet was later than the snapshot, so its flows did not lead up to this capture");
        }
        Ok((if self.policy.is_all_or_nothing { Some(draft) } else { draft.commit().map(|()| None)? }, flows))
    }

    /// Also says how many flows the draft holds, and its time.
    fn write(&self, workers: &Workers, target: &Target, is_last: bool) -> Result<(Draft, u64, Nanos)> {
        let draft = target.draft()?;
        let (mut writer, mut flows, mut time) = (Writer::new(draft.file().try_clone()?, is_last)?, 0, 0);
        for (worker, handle) in (0..).zip(&workers.handles) {
            let mailbox = if is_last { &handle.final_mailbox } else { &handle.mailbox };
            let (count, now) = write_worker(&mut writer, worker, mailbox)?;
            (flows, time) = (flows + count, time.max(now));
            if usize::from(worker) + 1 == workers.len() {
                write_rules(&mut writer, mailbox, &self.classes.names(), time)?;
            }
        }
        writer.finish(&self.classes.names(), Run { time, ..self.run })?;
        Ok((draft, flows, time))
    }

    fn note(&self, flows_saved: Result<u64, &anyhow::Error>) {
        let report = &mut lock(&self.report);
        report.error = flows_saved.err().map(|error| format!("{error:#}"));
        match flows_saved {
            Ok(flows) => (report.saves, report.flows_saved) = (report.saves + 1, flows),
            Err(_) => report.saves_failed += 1,
        }
    }

    /// Puts a replay's last snapshot in its place, or says why the run has none.
    pub fn commit(&self) -> Result<()> {
        let last = lock(&self.state).last.take().transpose()?.zip(self.target.as_ref());
        last.map_or(Ok(()), |(draft, target)| draft.commit().with_context(|| cannot_save(&target.path)))
    }
}

/// A file that was refused is not replaced. Saving resumes once it has been moved away.
fn check_own(state: &mut State, own: &Target) -> Result<()> {
    if state.is_refused {
        find(&own.path, false)?;
        state.is_refused = false;
    }
    Ok(())
}

fn cannot_save(path: &Path) -> String {
    format!("cannot save the snapshot {}", path.display())
}
