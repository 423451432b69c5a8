//! Changes to the rules while packets flow: reloads, rollbacks and set elements.
//!
//! Each is compiled on the thread that asks for it, one at a time. The [`Warden`]'s own thread asks
//! for those that SIGHUP and the clock call for.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, anyhow};
use flowcache_base::locks::lock;
use flowcache_rules::{Change, Context, Ruleset, SetChange};
use log::{error, info, warn};

use super::floor::{Floor, Service};
use super::rule_files::{Disk, check_filters};
use super::rulebook::{Edition, Rulebook};
use super::set_journal::SetJournal;

const ROUND: Duration = Duration::from_millis(20);
const DISK: Disk = Disk { takes_pipes: false };
const NOWHERE_TO_SAVE: &str = "this change is not saved, so a restart will lose it: flowcache keeps changes to sets \
                               beside its snapshot, and was started without --snapshot FILE";

/// Whoever holds it may change the rules.
pub struct Editor {
    context: Context,
    /// The rules that come back unless those in force are confirmed.
    fallback: Option<Fallback>,
    journal: SetJournal,
}

struct Fallback {
    edition: Edition,
    /// The changes to sets that a reload has dropped since.
    dropped: Vec<SetChange>,
}

/// What a change to a set led to.
pub(super) struct SetChanged {
    pub ruleset: Arc<Ruleset>,
    /// Names the set if the rules no longer have it, so that a flush has only dropped the changes kept for it.
    pub forgotten: Option<SetChange>,
    /// Why a restart would lose the change.
    pub unsaved: Option<String>,
}

#[derive(Default)]
pub struct Reload {
    /// By default, that of the rules in force.
    pub file: Option<PathBuf>,
    /// How long the new rules last unless they are confirmed.
    pub trial: Option<Duration>,
    /// Whether sets lose the changes that were made to them.
    pub reset_sets: bool,
}

impl Floor {
    fn book(&self) -> Result<&Mutex<Rulebook>> {
        self.rulebook.as_ref().context("this flowcache has no rules: it was started as a monitor, without --rules")
    }

    pub(super) fn ruleset(&self) -> Result<Arc<Ruleset>> {
        Ok(lock(self.book()?).edition.ruleset.clone())
    }

    /// Runs `change` while no other can, with the rules in force.
    fn edit<T>(&self, change: impl FnOnce(&mut Editor, &Mutex<Rulebook>, Edition) -> Result<T>) -> Result<T> {
        let book = self.book()?;
        let editor = lock(book).editor.clone();
        let mut editor = lock(&editor);
        anyhow::ensure!(self.pause(Duration::ZERO), "flowcache is shutting down");
        editor.context.labels = self.summariser.classes.names();
        let current = lock(book).edition.clone();
        change(&mut editor, book, current)
    }

    /// Returns the warnings. A bad file changes nothing.
    pub(super) fn reload_rules(&self, reload: Reload) -> Result<Vec<String>> {
        self.edit(|editor, book, current| {
            let path = reload.file.unwrap_or_else(|| current.path.clone());
            let mut ruleset = editor.compile(&path).map_err(|error| {
                lock(book).reloads_failed += 1;
                let error = anyhow!("{error:#}\nthe old rules stay in force");
                error!("{error}");
                error
            })?;
            let mut warnings: Vec<_> = ruleset.warnings().iter().map(ToString::to_string).collect();
            let is_on_trial = reload.trial.is_some() || editor.fallback.is_some();
            let kept = if reload.reset_sets { &[] } else { editor.journal.changes() };
            let applied = ruleset.apply_changes(kept, !is_on_trial, &editor.context, &DISK);
            warnings.extend(applied.warnings);
            warnings
                .extend(applied.compacted.iter().filter_map(|sum| exclusion_warning(sum, &current.ruleset, &ruleset)));
            let edition = Edition::new(path.clone(), ruleset, &self.catalog());
            let mut book = lock(book);
            book.install(self, edition)?;
            book.reloads += 1;
            if let Some(trial) = reload.trial {
                editor.fallback.get_or_insert(Fallback { edition: current, dropped: Vec::new() });
                book.rollback_at = Some(Instant::now() + trial);
            }
            drop(book);
            if let Some(fallback) = editor.fallback.as_mut().filter(|_| reload.reset_sets) {
                fallback.dropped.extend_from_slice(editor.journal.changes());
            }
            editor.journal.replace(applied.compacted);
            warnings.extend(editor.save());
            warnings.iter().for_each(|warning| warn!("{warning}"));
            let trial = if editor.fallback.is_some() { ", to be rolled back unless confirmed" } else { "" };
            info!("reloaded {}{trial}", path.display());
            Ok(warnings)
        })
    }

    pub(super) fn confirm_rules(&self) -> Result<()> {
        self.edit(|editor, book, current| {
            editor.fallback.take().context("no reload is waiting to be confirmed; if one was, it has rolled back")?;
            lock(book).rollback_at = None;
            editor.compact(&current.ruleset);
            editor.save().inspect(|warning| warn!("{warning}"));
            info!("confirmed {}", current.path.display());
            Ok(())
        })
    }

    fn is_rollback_due(&self) -> bool {
        self.book().is_ok_and(|book| lock(book).rollback_at.is_some_and(|due| due <= Instant::now()))
    }

    fn roll_back_if_due(&self) -> Result<()> {
        self.edit(|editor, book, _| {
            let due = editor.fallback.take_if(|_| self.is_rollback_due());
            let Some(Fallback { edition: mut old, dropped: mut changes }) = due else { return Ok(()) };
            changes.extend_from_slice(editor.journal.changes());
            let applied = Arc::make_mut(&mut old.ruleset).apply_changes(&changes, true, &editor.context, &DISK);
            let notice = format!("no confirmation came, so rolled back to the earlier rules of {}", old.path.display());
            let mut book = lock(book);
            book.rollback_at = None;
            book.install(self, old)?;
            drop(book);
            editor.journal.replace(applied.compacted);
            applied.warnings.into_iter().chain(editor.save()).for_each(|warning| warn!("{warning}"));
            info!("{notice}");
            Ok(())
        })
    }

    /// Returns once every flow is judged by the changed rules, and the change is on the disk if it can be.
    pub(super) fn change_set(&self, name: &str, change: Change) -> Result<SetChanged> {
        self.edit(|editor, book, current| {
            let forgotten = matches!(change, Change::Flush)
                .then(|| current.ruleset.reset_of_absent(name, editor.journal.changes()))
                .flatten();
            let (ruleset, record) = match forgotten.clone() {
                Some(record) => (current.ruleset, record),
                None => {
                    let (ruleset, record) = current.ruleset.with_change(name, change, &editor.context, &DISK)?;
                    let ruleset = Arc::new(ruleset);
                    lock(book).install(self, Edition { ruleset: ruleset.clone(), ..current })?;
                    (ruleset, record)
                }
            };
            editor.journal.append(record);
            if editor.journal.needs_compaction() {
                editor.compact(&ruleset);
            }
            let unsaved = match editor.journal.has_file() {
                true => editor.save().inspect(|warning| warn!("{warning}")),
                false => Some(NOWHERE_TO_SAVE.into()),
            };
            Ok(SetChanged { ruleset, forgotten, unsaved })
        })
    }
}

/// Whoever has edited a set in its file may well expect all that it now lists to be in force.
fn exclusion_warning(sum: &SetChange, before: &Ruleset, after: &Ruleset) -> Option<String> {
    let (first, set) = (sum.excluded.first()?, after.set(&sum.set).ok().filter(|set| set.is_changed())?);
    (!before.set(&sum.set).is_ok_and(|old| old.is_written_as(set))).then(|| {
        format!(
            "set '{}' stays without the elements that `ctl set` deleted, such as `{first}`; `ctl set add` brings them back",
            sum.set
        )
    })
}

impl Rulebook {
    /// Takes up the changes to sets that are kept in `path`, before any worker has rules.
    pub fn restore_sets(&mut self, path: &Path, is_read_only: bool) -> Result<()> {
        let editor = self.editor.clone();
        let editor = &mut *lock(&editor);
        editor.journal = SetJournal::open(path, is_read_only)?;
        if editor.journal.changes().is_empty() {
            return Ok(());
        }
        let mut ruleset = self.ruleset().clone();
        let applied = ruleset.apply_changes(editor.journal.changes(), true, &editor.context, &DISK);
        for set in ruleset.sets().iter().filter(|set| set.is_changed()) {
            let sum = applied.compacted.iter().find(|sum| sum.set == set.name && sum.kind == set.kind());
            let (added, deleted) = sum.map_or((0, 0), |sum| (sum.added.len(), sum.excluded.len()));
            info!("restored set '{}' from {}: {added} added, {deleted} deleted", set.name, path.display());
        }
        self.start_with(ruleset);
        editor.journal.replace(applied.compacted);
        applied.warnings.into_iter().chain(editor.save()).for_each(|warning| warn!("{warning}"));
        Ok(())
    }
}

impl Editor {
    pub fn new(context: Context) -> Self {
        Self { context, fallback: None, journal: SetJournal::default() }
    }

    fn compact(&mut self, ruleset: &Ruleset) {
        let prunes = self.fallback.is_none();
        let applied = ruleset.clone().apply_changes(self.journal.changes(), prunes, &self.context, &DISK);
        self.journal.replace(applied.compacted);
    }

    /// Returns a warning if it fails.
    fn save(&mut self) -> Option<String> {
        let error = self.journal.save().err()?;
        Some(format!("the latest changes to sets are in force, but a restart would lose them: {error:#}"))
    }

    fn compile(&self, path: &Path) -> Result<Ruleset> {
        let ruleset = flowcache_rules::compile(path, &self.context, &DISK)?;
        check_filters(&ruleset, path).map(|()| ruleset)
    }
}

pub struct Warden {
    reload_asked: Arc<AtomicBool>,
}

impl Warden {
    pub fn new() -> Result<Self> {
        Ok(Self { reload_asked: super::signals::reload_flag()? })
    }
}

impl Service for Warden {
    fn name(&self) -> &'static str {
        "rules"
    }

    /// A bad file has been announced, and the only other error is the end of the run.
    fn serve(&mut self, floor: &Floor) -> Result<()> {
        while floor.pause(ROUND) {
            if floor.is_rollback_due() {
                let _ = floor.roll_back_if_due();
            }
            if self.reload_asked.swap(false, Ordering::Relaxed) {
                let _ = floor.reload_rules(Reload::default());
            }
        }
        // The disk may have room again.
        let editor = lock(floor.book()?).editor.clone();
        lock(&editor).save().inspect(|warning| warn!("{warning}"));
        Ok(())
    }
}
