//! Carries out one client's requests.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use crossbeam::channel::{self, Receiver, Sender};
use flowcache_export::explain::Filter;
use flowcache_export::summary::{Summary, Text, Totals};
use flowcache_packet::Nanos;
use flowcache_rules::{Change, NamedSet, Ruleset, Written};
use serde::Serialize;
use serde_json::Map;

use super::flows;
use super::reply::{ChangedSet, Killed, Listing, Reloaded, Reply, Saved, SetRow};
use super::request::{DEFAULT_FLOWS, Elements, Request, VERSION};
use super::sampler::Sampler;
use crate::models::ModelManager;
use crate::monitoring::Stats;
use crate::rules::{Reload, RulesetManager, SetChanged};
use crate::snapshot::SnapshotWriter;

const LONGEST_TRIAL: Duration = Duration::from_secs(24 * 3600);
/// A listing of more flows or elements than this is a long one.
const SHORT_LISTING: usize = 1000;
const MAX_LONG_LISTINGS: usize = 2;
const WAIT_FOR_LISTING: Duration = Duration::from_secs(5);

/// What a client can read and change.
#[derive(Clone, Copy)]
pub struct Targets<'a> {
    pub stats: Stats<'a>,
    pub models: Option<&'a ModelManager>,
    pub snapshots: &'a SnapshotWriter,
}

pub struct Handler<'a> {
    targets: Targets<'a>,
    listings: &'a LongListings,
    sampler: Option<Sampler>,
}

#[derive(Serialize)]
struct StatsReply {
    #[serde(flatten)]
    summary: Summary,
    open_flows: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    rules_file: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rollback_in_seconds: Option<f64>,
}

/// A reply, which is turned into text only as it is written. It ends with its line end.
pub type Answer<'a> = Box<dyn FnOnce(&mut dyn Write) -> io::Result<()> + 'a>;

fn success<'a>(result: impl Serialize + 'a) -> Result<Answer<'a>> {
    Ok(Box::new(move |out| {
        serde_json::to_writer(&mut *out, &Reply { version: VERSION, result: Some(result), error: None })?;
        out.write_all(b"\n")
    }))
}

pub fn refuse(mut out: impl Write, error: impl Display) -> io::Result<()> {
    let reply = Reply { version: VERSION, result: None::<()>, error: Some(format!("{error:#}")) };
    out.write_all((serde_json::to_string(&reply)? + "\n").as_bytes())
}

/// Bounds the memory of listings. The queue has an item for each long one that is being made or sent.
pub struct LongListings(Sender<()>, Receiver<()>);

/// A place in that queue.
struct Permit<'a>(&'a LongListings);

impl LongListings {
    pub fn new() -> Self {
        let (sender, receiver) = channel::bounded(MAX_LONG_LISTINGS);
        Self(sender, receiver)
    }

    /// Makes a listing of up to `len` items, when its turn has come.
    fn admit<'a>(&'a self, len: usize, list: impl FnOnce() -> Result<Answer<'a>>) -> Result<Answer<'a>> {
        if len <= SHORT_LISTING {
            return list();
        }
        let permit = self.0.send_timeout((), WAIT_FOR_LISTING).map(|()| Permit(self)).map_err(|_| {
            anyhow!("flowcache is busy with {MAX_LONG_LISTINGS} listings of over {SHORT_LISTING} items; try again")
        })?;
        let answer = list()?;
        Ok(Box::new(move |out| answer(out).map(|()| drop(permit))))
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        let _ = self.0.1.try_recv();
    }
}

impl<'a> Handler<'a> {
    pub fn new(targets: Targets<'a>, listings: &'a LongListings) -> Self {
        Self { targets, listings, sampler: None }
    }

    pub fn answer(&mut self, request: Result<Request, String>) -> Answer<'a> {
        let answer = request.map_err(Error::msg).and_then(|request| self.execute(request));
        answer.unwrap_or_else(|error| Box::new(move |out| refuse(out, error)))
    }

    fn execute(&mut self, request: Request) -> Result<Answer<'a>> {
        let Targets { stats: stats @ Stats { workers, .. }, models, snapshots } = self.targets;
        match request {
            Request::Stats { text } => self.stats(text),
            Request::Flows { filter, sort, limit } => {
                let filter = flow_filter(filter.as_deref().unwrap_or("all"))?;
                let limit = limit.unwrap_or(DEFAULT_FLOWS);
                self.listings.admit(limit, || success(flows::list(stats, &filter, sort, limit)?))
            }
            Request::Kill { filter } => success(Killed { killed: flows::kill(workers, &flow_filter(&filter)?)? }),
            Request::Reload { file, rollback_after_ms, reset_sets } => {
                self.reload(Reload { file, trial: rollback_after_ms.map(Duration::from_millis), reset_sets })
            }
            Request::Confirm {} => self.rules()?.confirm(workers).and(success(Map::new())),
            Request::Model { file } => {
                let file = regular(file.as_deref())?;
                let models = models.context("this run labels no flows, so it cannot take a model")?;
                models.load(workers, file).and(success(Map::new()))
            }
            Request::Snapshot { file } => {
                success(Saved { file: snapshots.save(workers, regular(file.as_deref())?)?.display().to_string() })
            }
            Request::Sets {} => {
                let (ruleset, now) = (self.rules()?.ruleset(), workers.now());
                success(
                    ruleset
                        .sets()
                        .iter()
                        .filter(|set| !set.is_linuxs)
                        .map(|set| describe(&ruleset, set, now))
                        .collect::<Vec<_>>(),
                )
            }
            Request::ListSet { set } => {
                let (ruleset, now) = (self.rules()?.ruleset(), workers.now());
                self.listings.admit(ruleset.count_elements(ruleset.set(&set)?, now), || {
                    success(Listing { elements: ruleset.list_set(&set, &stats.summariser.classes.names(), now)? })
                })
            }
            Request::AddElements(elements) => self.change_elements(elements, Change::Add),
            Request::DeleteElements(elements) => self.change_elements(elements, Change::Delete),
            Request::FlushSet { set } => self.change_set(&set, Change::Flush),
            Request::Top { sort } => success(self.sampler.get_or_insert_default().sample(stats, sort)?),
        }
    }

    fn rules(&self) -> Result<&'a RulesetManager> {
        self.targets.stats.rules.context("this flowcache has no rules: it was started as a monitor, without --rules")
    }

    fn stats(&self, as_text: bool) -> Result<Answer<'a>> {
        let workers = self.targets.stats.workers.totals();
        let (summary, sum) = (self.targets.stats.summary(&workers), Totals::sum(&workers));
        let (rules_file, rollback_in_seconds) = self.targets.stats.rules_status();
        if !as_text {
            return success(StatsReply { summary, open_flows: sum.open_flows, rules_file, rollback_in_seconds });
        }
        let mut text = format!("{:<12} {:>13}\n", "Open flows", indicatif::HumanCount(sum.open_flows).to_string());
        text += &Text { summary: &summary, latency: &sum.latencies.packets() }.to_string();
        text.extend(rules_file.map(|file| format!("\nRules from {file}\n")));
        text.extend(rollback_in_seconds.map(|left| format!("They roll back in {left:.0} s, unless confirmed.\n")));
        success(text)
    }

    fn reload(&self, reload: Reload) -> Result<Answer<'a>> {
        ensure!(reload.trial.is_none_or(|trial| trial <= LONGEST_TRIAL), "a rollback can wait at most a day");
        let warnings = self.rules()?.reload(self.targets.stats.workers, reload)?;
        let (file, rollback_in_seconds) = self.rules()?.status();
        success(Reloaded { file, warnings, rollback_in_seconds })
    }

    fn change_elements(&self, elements: Elements, change: fn(Written) -> Change) -> Result<Answer<'a>> {
        let source = elements.source.unwrap_or("elements".into());
        self.change_set(&elements.set, change(Written { source, text: elements.elements }))
    }

    fn change_set(&self, name: &str, change: Change) -> Result<Answer<'a>> {
        let SetChanged { ruleset, forgotten, unsaved } =
            self.rules()?.change_set(self.targets.stats.workers, name, change)?;
        let now = self.targets.stats.workers.now();
        let describe = |set| describe(&ruleset, set, now);
        let row = match forgotten {
            None => describe(ruleset.set(name)?),
            Some(change) => {
                let absent = SetRow { set: change.set.clone(), kind: change.kind, elements: 0, changed: false };
                ruleset.set(&change.set).map_or(absent, describe)
            }
        };
        success(ChangedSet { row, saved: unsaved.is_none(), warnings: unsaved.into_iter().collect() })
    }
}

fn describe(ruleset: &Ruleset, set: &NamedSet, now: Nanos) -> SetRow {
    let elements = ruleset.count_elements(set, now) as u64;
    SetRow { set: set.name.clone(), kind: set.kind(), elements, changed: set.is_changed() }
}

fn flow_filter(text: &str) -> Result<Filter> {
    let filter: Filter = text.parse().map_err(Error::msg)?;
    ensure!(!filter.tests().any(|test| matches!(test, Filter::Frame(_))), "`frame` chooses packets, not flows");
    Ok(filter)
}

/// Opening a pipe could wait for ever, and with it the shutdown.
fn regular(path: Option<&Path>) -> Result<Option<&Path>> {
    match path.filter(|path| path.exists() && !path.is_file()) {
        Some(path) => bail!("{} is not a regular file", path.display()),
        None => Ok(path),
    }
}
