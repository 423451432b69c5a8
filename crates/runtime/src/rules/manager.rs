//! Changes to the rules while packets flow: reloads, rollbacks and set elements.
//!
//! Each is compiled on the thread that asks for it, one at a time.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, anyhow};
use flowcache_base::locks::lock;
use flowcache_classify::Classes;
use flowcache_export::catalog::Catalog;
use flowcache_packet::Nanos;
use flowcache_rules::{Change, Context, NamedSet, Ruleset, SetChange};
use log::{error, info, warn};

use super::active::{ActiveRules, CompiledRules};
use super::files::{Disk, Listing, check_filters, load_rules};
use super::set_journal::SetJournal;
use crate::clock::Clock;
use crate::worker::Workers;

const ROUND: Duration = Duration::from_millis(20);
const DISK: Disk = Disk { takes_pipes: false };
const NOWHERE_TO_SAVE: &str = "this change is not saved, so a restart will lose it: flowcache keeps changes to sets \
                               beside its snapshot, and was started without --snapshot FILE";

const USE_NFT: &str = "a gateway runs Linux's ruleset and follows each change, so use nft: `nft -f FILE` loads rules, and \
                       `nft add element`, `nft delete element` and `nft flush set` change a set";

pub struct RulesetManager {
    /// Has a lock of its own, so that compiling holds up nobody who only reads figures.
    reloader: Mutex<Reloader>,
    pub active: Mutex<ActiveRules>,
    pub catalog: Catalog,
    classes: Classes,
    /// A gateway's rules are Linux's, and only its follower changes them.
    follows_linux: bool,
}

/// Makes a ruleset that differs from another by one change to the named set.
pub type ApplyChange<'a> = &'a dyn Fn(&Ruleset, &str, Change) -> Result<Ruleset>;

/// Whoever holds it may change the rules.
struct Reloader {
    context: Context,
    /// The rules that come back unless those in force are confirmed.
    fallback: Option<CompiledRules>,
    /// Whether those rules still have what packets had added to their sets, which the rules in force have not.
    is_reset_on_trial: bool,
    journal: SetJournal,
}

/// What a change to a set led to.
pub struct SetChanged {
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

impl RulesetManager {
    pub fn open(path: &Path, mut context: Context, catalog: Catalog, classes: Classes) -> Result<Self> {
        let ruleset = load_rules(path, &context)?;
        if !context.replay {
            check_filters(&ruleset, path)?;
            context.now = Clock::new().now();
            ruleset.start_timeouts(context.now);
        }
        Ok(Self::new(path, ruleset, context, catalog, classes))
    }

    /// For a gateway. It has no rules until it is given Linux's.
    pub fn following_linux(context: Context, catalog: Catalog, classes: Classes) -> Result<Self> {
        let empty = Listing(Vec::new()).compile(&context)?;
        Ok(Self { follows_linux: true, ..Self::new(Path::new(Listing::NAME), empty, context, catalog, classes) })
    }

    fn new(path: &Path, ruleset: Ruleset, context: Context, catalog: Catalog, classes: Classes) -> Self {
        let active = ActiveRules::new(CompiledRules::new(path.into(), ruleset, &catalog)).into();
        let reloader =
            Reloader { context, fallback: None, is_reset_on_trial: false, journal: SetJournal::default() }.into();
        Self { reloader, active, catalog, classes, follows_linux: false }
    }

    /// Compiles what nft has listed, for interfaces of these names. Sets can be changed meanwhile.
    pub(crate) fn compile_listing(&self, listed: Vec<u8>, interfaces: &[String]) -> Result<Ruleset> {
        let (ports, labels, now) = (interfaces.to_vec(), self.classes.names(), Clock::new().now());
        let context = Context { ports, labels, now, ..lock(&self.reloader).context.clone() };
        Listing(listed).compile(&context).inspect_err(|_| lock(&self.active).reloads_failed += 1)
    }

    /// Puts those rules in force, once `finish` has brought their sets up to the time that it is given.
    pub(crate) fn replace(
        &self,
        workers: &Workers,
        mut ruleset: Ruleset,
        interfaces: &[String],
        finish: impl FnOnce(Ruleset, ApplyChange, Nanos) -> Ruleset,
    ) -> Result<Arc<Ruleset>> {
        self.lock_rules(workers, |reloader, current| {
            reloader.context.ports = interfaces.to_vec();
            reloader.hand_over(&mut ruleset, &current.ruleset, false);
            let ruleset = finish(ruleset, &reloader.change_in_memory(), reloader.context.now);
            let (compiled, mut active) = (CompiledRules::new(current.path, ruleset, &self.catalog), lock(&self.active));
            active.install(workers, compiled);
            // The first rules come before any worker.
            active.reloads += u64::from(workers.len() > 0);
            Ok(active.compiled.ruleset.clone())
        })
    }

    /// Puts the rules that `change` makes in force at once, unless the run has ended.
    pub(crate) fn change_sets(&self, workers: &Workers, change: impl FnOnce(Ruleset, ApplyChange) -> Ruleset) {
        let _ = self.lock_rules(workers, |reloader, current| {
            let ruleset = Arc::new(change(Ruleset::clone(&current.ruleset), &reloader.change_in_memory()));
            lock(&self.active).install(workers, CompiledRules { ruleset, ..current });
            Ok(())
        });
    }

    /// Takes up the changes to sets that are kept in `path`, before any worker has rules.
    pub fn restore_sets(&self, path: &Path, is_read_only: bool) -> Result<()> {
        if self.follows_linux {
            return Ok(());
        }
        let reloader = &mut *lock(&self.reloader);
        reloader.journal = SetJournal::open(path, is_read_only)?;
        if reloader.journal.changes().is_empty() {
            return Ok(());
        }
        let mut ruleset = Ruleset::clone(&self.ruleset());
        let applied = ruleset.apply_changes(reloader.journal.changes(), true, &reloader.context, &DISK);
        for set in ruleset.sets().iter().filter(|set| set.is_changed()) {
            let sum = applied.compacted.iter().find(|sum| sum.set == set.name && sum.kind == set.kind());
            let (added, deleted) = sum.map_or((0, 0), |sum| (sum.added.len(), sum.excluded.len()));
            info!("restored set '{}' from {}: {added} added, {deleted} deleted", set.name, path.display());
        }
        let first = lock(&self.active).compiled.clone();
        *lock(&self.active) = ActiveRules::new(CompiledRules { ruleset: Arc::new(ruleset), ..first });
        reloader.journal.replace(applied.compacted);
        applied.warnings.into_iter().chain(reloader.save()).for_each(|warning| warn!("{warning}"));
        Ok(())
    }

    pub fn ruleset(&self) -> Arc<Ruleset> {
        lock(&self.active).compiled.ruleset.clone()
    }

    /// The file of the rules in force, and the seconds until they are rolled back.
    pub fn status(&self) -> (String, Option<f64>) {
        let active = lock(&self.active);
        let left = active.rollback_at.map(|due| due.saturating_duration_since(Instant::now()).as_secs_f64());
        (active.compiled.path.display().to_string(), left)
    }

    /// Rolls back and reloads when the clock and SIGHUP call for it, until the run ends.
    pub fn serve(&self, workers: &Workers, reload_asked: &AtomicBool) {
        // A bad file has been announced, and the only other error is the end of the run.
        while workers.sleep(ROUND) {
            if self.is_rollback_due() {
                let _ = self.roll_back_if_due(workers);
            }
            match reload_asked.swap(false, Ordering::Relaxed) {
                true if self.follows_linux => info!("SIGHUP reloads no rules: {USE_NFT}"),
                true => _ = self.reload(workers, Reload::default()),
                false => {}
            }
        }
        // The disk may have room again.
        lock(&self.reloader).save().inspect(|warning| warn!("{warning}"));
    }

    /// For the operator's changes.
    fn edit<T>(&self, workers: &Workers, change: impl FnOnce(&mut Reloader, CompiledRules) -> Result<T>) -> Result<T> {
        anyhow::ensure!(!self.follows_linux, USE_NFT);
        self.lock_rules(workers, change)
    }

    /// Runs `change` while no other can, with the rules in force.
    fn lock_rules<T>(
        &self,
        workers: &Workers,
        change: impl FnOnce(&mut Reloader, CompiledRules) -> Result<T>,
    ) -> Result<T> {
        let mut reloader = lock(&self.reloader);
        anyhow::ensure!(!workers.ended.is_set(), "flowcache is shutting down");
        // A gateway's first rules come before any worker.
        let now = if workers.len() == 0 { Clock::new().now() } else { workers.now() };
        (reloader.context.labels, reloader.context.now) = (self.classes.names(), now);
        let current = lock(&self.active).compiled.clone();
        change(&mut reloader, current)
    }

    /// Returns the warnings. A bad file changes nothing.
    pub fn reload(&self, workers: &Workers, reload: Reload) -> Result<Vec<String>> {
        self.edit(workers, |reloader, current| {
            let path = reload.file.unwrap_or_else(|| current.path.clone());
            let mut ruleset = reloader.compile(&path).map_err(|error| {
                lock(&self.active).reloads_failed += 1;
                let error = anyhow!("{error:#}\nthe old rules stay in force");
                error!("{error}");
                error
            })?;
            let mut warnings: Vec<_> = ruleset.warnings().iter().map(ToString::to_string).collect();
            reloader.hand_over(&mut ruleset, &current.ruleset, reload.reset_sets);
            let is_on_trial = reload.trial.is_some() || reloader.fallback.is_some();
            let kept = if reload.reset_sets { &[] } else { reloader.journal.changes() };
            let applied = ruleset.apply_changes(kept, !is_on_trial, &reloader.context, &DISK);
            warnings.extend(applied.warnings);
            warnings
                .extend(applied.compacted.iter().filter_map(|sum| exclusion_warning(sum, &current.ruleset, &ruleset)));
            let compiled = CompiledRules::new(path.clone(), ruleset, &self.catalog);
            let mut active = lock(&self.active);
            active.install(workers, compiled);
            active.reloads += 1;
            if let Some(trial) = reload.trial {
                reloader.fallback.get_or_insert(current);
                active.rollback_at = Some(Instant::now() + trial);
            }
            drop(active);
            if is_on_trial && reload.reset_sets {
                reloader.journal.suspend_all();
                reloader.is_reset_on_trial = true;
            }
            reloader.journal.replace(applied.compacted);
            warnings.extend(reloader.save());
            warnings.iter().for_each(|warning| warn!("{warning}"));
            let trial = if reloader.fallback.is_some() { ", to be rolled back unless confirmed" } else { "" };
            info!("reloaded {}{trial}", path.display());
            Ok(warnings)
        })
    }

    pub fn confirm(&self, workers: &Workers) -> Result<()> {
        self.edit(workers, |reloader, current| {
            reloader.fallback.take().context("no reload is waiting to be confirmed; if one was, it has rolled back")?;
            lock(&self.active).rollback_at = None;
            reloader.is_reset_on_trial = false;
            let kept = reloader.journal.changes().to_vec();
            reloader.journal.resume_all();
            reloader.journal.replace(kept);
            reloader.compact(&current.ruleset);
            reloader.save().inspect(|warning| warn!("{warning}"));
            info!("confirmed {}", current.path.display());
            Ok(())
        })
    }

    fn is_rollback_due(&self) -> bool {
        lock(&self.active).rollback_at.is_some_and(|due| due <= Instant::now())
    }

    fn roll_back_if_due(&self, workers: &Workers) -> Result<()> {
        self.edit(workers, |reloader, current| {
            let Some(mut old) = reloader.fallback.take_if(|_| self.is_rollback_due()) else { return Ok(()) };
            reloader.journal.resume_all();
            let was_reset = std::mem::take(&mut reloader.is_reset_on_trial);
            reloader.hand_over(Arc::make_mut(&mut old.ruleset), &current.ruleset, was_reset);
            let changes = reloader.journal.changes();
            let applied = Arc::make_mut(&mut old.ruleset).apply_changes(changes, true, &reloader.context, &DISK);
            let notice = format!("no confirmation came, so rolled back to the earlier rules of {}", old.path.display());
            let mut active = lock(&self.active);
            active.rollback_at = None;
            active.install(workers, old);
            drop(active);
            reloader.journal.replace(applied.compacted);
            applied.warnings.into_iter().chain(reloader.save()).for_each(|warning| warn!("{warning}"));
            info!("{notice}");
            Ok(())
        })
    }

    /// Returns once every flow is filtered by the changed rules, and the change is on the disk if it can be.
    pub fn change_set(&self, workers: &Workers, name: &str, change: Change) -> Result<SetChanged> {
        let is_own_copy = self.follows_linux && self.ruleset().set(name).is_ok_and(NamedSet::is_own_copy);
        // `nft` cannot name what Linux does not hold.
        anyhow::ensure!(!self.follows_linux || is_own_copy && !matches!(change, Change::Add(_)), USE_NFT);
        self.lock_rules(workers, |reloader, current| {
            let forgotten = matches!(change, Change::Flush)
                .then(|| current.ruleset.reset_of_absent(name, reloader.journal.changes()))
                .flatten();
            let (ruleset, record) = match forgotten.clone() {
                Some(record) => (current.ruleset, record),
                None => {
                    let (ruleset, record) = current.ruleset.with_change(name, change, &reloader.context, &DISK)?;
                    let ruleset = Arc::new(ruleset);
                    lock(&self.active).install(workers, CompiledRules { ruleset: ruleset.clone(), ..current });
                    (ruleset, record)
                }
            };
            if is_own_copy {
                return Ok(SetChanged { ruleset, forgotten, unsaved: None });
            }
            reloader.journal.append(record);
            if reloader.journal.needs_compaction() {
                reloader.compact(&ruleset);
            }
            let unsaved = match reloader.journal.has_file() {
                true => reloader.save().inspect(|warning| warn!("{warning}")),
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

impl Reloader {
    /// It reads no file, and keeps no record.
    fn change_in_memory(&self) -> impl Fn(&Ruleset, &str, Change) -> Result<Ruleset> {
        |ruleset, set, change| Ok(ruleset.with_change(set, change, &self.context, &Listing(Vec::new()))?.0)
    }

    fn hand_over(&self, next: &mut Ruleset, current: &Ruleset, resets: bool) {
        // A replay that has had no packet has no time yet.
        if self.context.now > 0 {
            next.start_timeouts(self.context.now);
        }
        next.inherit(current, resets, &self.context.labels, self.context.now);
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
        let ruleset = DISK.compile(path, &self.context)?;
        check_filters(&ruleset, path).map(|()| ruleset)
    }
}
