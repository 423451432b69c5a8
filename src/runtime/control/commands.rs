//! Carries out one client's requests.

use std::path::Path;
use std::time::Duration;

use anyhow::{Error, Result, bail, ensure};
use serde::Serialize;
use serde_json::Map;

use super::flows;
use super::reply::{Killed, Listing, Reloaded, Reply, Saved, SetRow};
use super::request::{DEFAULT_FLOWS, Elements, Request, VERSION};
use super::sampler::Sampler;
use crate::export::filter::Filter;
use crate::export::summary::Summary;
use crate::export::terminal::Text;
use crate::export::totals::Totals;
use crate::rules::{Change, NamedSet, Written};
use crate::runtime::editor::Reload;
use crate::runtime::floor::Floor;

const LONGEST_TRIAL: Duration = Duration::from_secs(24 * 3600);

pub struct Commands<'a> {
    floor: &'a Floor,
    sampler: Option<Sampler>,
}

#[derive(Serialize)]
struct Stats {
    #[serde(flatten)]
    summary: Summary,
    open_flows: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    rules_file: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rollback_in_seconds: Option<f64>,
}

fn line_of<T: Serialize>(result: Option<T>, error: Option<String>) -> Result<Vec<u8>> {
    let mut line = serde_json::to_vec(&Reply { version: VERSION, result, error })?;
    line.push(b'\n');
    Ok(line)
}

fn success(result: impl Serialize) -> Result<Vec<u8>> {
    line_of(Some(result), None)
}

pub fn refusal(error: &Error) -> Vec<u8> {
    line_of(None::<()>, Some(format!("{error:#}"))).expect("a string is valid JSON")
}

impl<'a> Commands<'a> {
    pub fn new(floor: &'a Floor) -> Self {
        Self { floor, sampler: None }
    }

    /// The reply, with its line end.
    pub fn answer(&mut self, request: Result<Request, String>) -> Vec<u8> {
        request.map_err(Error::msg).and_then(|request| self.carry_out(request)).unwrap_or_else(|error| refusal(&error))
    }

    fn carry_out(&mut self, request: Request) -> Result<Vec<u8>> {
        let floor = self.floor;
        match request {
            Request::Stats { text } => self.stats(text),
            Request::Flows { filter, sort, limit } => {
                let filter = flow_filter(filter.as_deref().unwrap_or("all"))?;
                success(flows::list(floor, &filter, sort, limit.unwrap_or(DEFAULT_FLOWS))?)
            }
            Request::Kill { filter } => success(Killed { killed: flows::kill(floor, &flow_filter(&filter)?)? }),
            Request::Reload { file, rollback_after_ms, reset_sets } => {
                self.reload(Reload { file, trial: rollback_after_ms.map(Duration::from_millis), reset_sets })
            }
            Request::Confirm {} => floor.confirm_rules().and(success(Map::new())),
            Request::Model { file } => floor.load_model(regular(file.as_deref())?).and(success(Map::new())),
            Request::Snapshot { file } => {
                success(Saved { file: floor.save_snapshot(regular(file.as_deref())?)?.display().to_string() })
            }
            Request::Sets {} => success(floor.ruleset()?.sets().iter().map(describe).collect::<Vec<_>>()),
            Request::ListSet { set } => {
                let ruleset = floor.ruleset()?;
                success(Listing { elements: ruleset.list_set(&set, &floor.summariser.classes.names())? })
            }
            Request::AddElements(elements) => self.change_elements(elements, Change::Add),
            Request::DeleteElements(elements) => self.change_elements(elements, Change::Delete),
            Request::FlushSet { set } => self.change_set(&set, Change::Flush),
            Request::Top { sort } => success(self.sampler.get_or_insert_default().sample(floor, sort)?),
        }
    }

    fn stats(&self, as_text: bool) -> Result<Vec<u8>> {
        let workers = self.floor.totals();
        let (summary, sum) = (self.floor.summary(&workers), Totals::sum(&workers));
        let (rules_file, rollback_in_seconds) = self.floor.rules_status();
        if !as_text {
            return success(Stats { summary, open_flows: sum.open_flows, rules_file, rollback_in_seconds });
        }
        let mut text = format!("{:<12} {:>13}\n", "Open flows", indicatif::HumanCount(sum.open_flows).to_string());
        text += &Text { summary: &summary, latency: &sum.latencies.packets() }.to_string();
        text.extend(rules_file.map(|file| format!("\nRules from {file}\n")));
        text.extend(rollback_in_seconds.map(|left| format!("They roll back in {left:.0} s, unless confirmed.\n")));
        success(text)
    }

    fn reload(&self, reload: Reload) -> Result<Vec<u8>> {
        ensure!(reload.trial.is_none_or(|trial| trial <= LONGEST_TRIAL), "a rollback can wait at most a day");
        let warnings = self.floor.reload_rules(reload)?;
        let (file, rollback_in_seconds) = self.floor.rules_status();
        success(Reloaded { file: file.unwrap_or_default(), warnings, rollback_in_seconds })
    }

    fn change_elements(&self, elements: Elements, change: fn(Written) -> Change) -> Result<Vec<u8>> {
        let source = elements.source.unwrap_or("elements".into());
        self.change_set(&elements.set, change(Written { source, text: elements.elements }))
    }

    fn change_set(&self, name: &str, change: Change) -> Result<Vec<u8>> {
        let ruleset = self.floor.change_set(name, change)?;
        success(describe(ruleset.set(name)?))
    }
}

fn describe(set: &NamedSet) -> SetRow {
    SetRow { set: set.name.clone(), kind: set.kind(), elements: set.len() as u64, changed: set.is_changed() }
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
