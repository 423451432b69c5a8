//! Changes to the rules while packets flow: reloads, rollbacks and set elements.
//!
//! Each is compiled on the thread that asks for it, one at a time. The [`Warden`]'s own thread asks
//! for those that SIGHUP and the clock call for.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, anyhow};

use super::floor::{Floor, Service};
use super::rule_files::{Disk, check_filters};
use super::rulebook::{Edition, Rulebook};
use crate::export::messages::say;
use crate::locks::lock;
use crate::rules::{self, Change, Context, Ruleset};

const ROUND: Duration = Duration::from_millis(20);
const DISK: Disk = Disk { takes_pipes: false };

/// Whoever holds it may change the rules.
pub struct Editor {
    context: Context,
    /// The rules that come back unless those in force are confirmed.
    fallback: Option<Edition>,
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
                say!("error: {error}");
                error
            })?;
            let mut warnings: Vec<_> = ruleset.warnings().iter().map(ToString::to_string).collect();
            if !reload.reset_sets {
                warnings.extend(ruleset.keep_changes_of(&current.ruleset));
            }
            warnings.iter().for_each(|warning| say!("warning: {warning}"));
            let edition = Edition::new(path.clone(), ruleset, &self.catalog());
            let mut book = lock(book);
            book.install(self, edition)?;
            book.reloads += 1;
            if let Some(trial) = reload.trial {
                editor.fallback.get_or_insert(current);
                book.rollback_at = Some(Instant::now() + trial);
            }
            drop(book);
            let trial = if editor.fallback.is_some() { ", to be rolled back unless confirmed" } else { "" };
            say!("reloaded {}{trial}", path.display());
            Ok(warnings)
        })
    }

    pub(super) fn confirm_rules(&self) -> Result<()> {
        self.edit(|editor, book, current| {
            editor.fallback.take().context("no reload is waiting to be confirmed; if one was, it has rolled back")?;
            lock(book).rollback_at = None;
            say!("confirmed {}", current.path.display());
            Ok(())
        })
    }

    fn is_rollback_due(&self) -> bool {
        self.book().is_ok_and(|book| lock(book).rollback_at.is_some_and(|due| due <= Instant::now()))
    }

    fn roll_back_if_due(&self) -> Result<()> {
        self.edit(|editor, book, current| {
            let Some(mut old) = editor.fallback.take_if(|_| self.is_rollback_due()) else { return Ok(()) };
            let warnings = Arc::make_mut(&mut old.ruleset).keep_changes_of(&current.ruleset);
            let notice = format!("no confirmation came, so rolled back to the earlier rules of {}", old.path.display());
            let mut book = lock(book);
            book.rollback_at = None;
            book.install(self, old)?;
            drop(book);
            warnings.iter().for_each(|warning| say!("warning: {warning}"));
            say!("{notice}");
            Ok(())
        })
    }

    /// Returns the changed rules, once every flow is judged by them.
    pub(super) fn change_set(&self, name: &str, change: Change) -> Result<Arc<Ruleset>> {
        self.edit(|editor, book, current| {
            let ruleset = Arc::new(current.ruleset.with_change(name, change, &editor.context, &DISK)?);
            lock(book).install(self, Edition { ruleset: ruleset.clone(), ..current })?;
            Ok(ruleset)
        })
    }
}

impl Editor {
    pub fn new(context: Context) -> Self {
        Self { context, fallback: None }
    }

    fn compile(&self, path: &std::path::Path) -> Result<Ruleset> {
        let ruleset = rules::compile(path, &self.context, &DISK)?;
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
        Ok(())
    }
}
