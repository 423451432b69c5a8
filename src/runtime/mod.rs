//! Threads, clocks, queues and signals: everything around the engines.
//!
//! A run has a pinned worker for each port handed to [`run`], a model thread, an export thread, and
//! the calling thread, which supervises.

mod clock;
mod cores;
mod crew;
mod inference;
mod os;
mod outlet;
mod outputs;
mod pace;
mod rulebook;
pub mod signals;
mod threads;
mod worker;

use std::thread;

use anyhow::{Context, Result};

pub use outputs::Outputs;
pub use pace::Pace;
pub use rulebook::{Rulebook, load_rules, rule_files};

use crate::classify::{self, Classifier};
use crate::engine::{self, Counts};
use crate::export::summary::{Firewall, Totals};
use crate::packet::{Nanos, SECOND};
use crate::port::{Losses, Port};
use crew::{Crew, Kit};
use threads::{join, spawn};
use worker::Report;

#[derive(Clone, Copy, Debug)]
pub enum Mode {
    Live { spins: bool, duration: Option<Nanos> },
    Replay(Option<Pace>),
}

impl Mode {
    pub fn is_live(self) -> bool {
        matches!(self, Self::Live { .. })
    }
}

pub struct Plan {
    pub mode: Mode,
    pub engine: engine::Settings,
    pub classifier: classify::Settings,
    pub model: Option<Classifier>,
    /// Without rules, the run is a monitor.
    pub rulebook: Option<Rulebook>,
    /// A core for each worker, or none to have them chosen.
    pub cores: Vec<usize>,
    pub outputs: Outputs,
    /// How many frames of a replay pass before the timing starts.
    pub warm_up: u64,
}

pub struct Finished {
    pub totals: Totals,
    pub firewall: Option<Firewall>,
    pub model: Option<Classifier>,
    /// Not yet committed.
    pub outputs: Outputs,
    /// What went wrong without stopping the packets.
    pub failure: Option<anyhow::Error>,
}

/// Runs until the ports end or `go_on` says no. That is asked many times a second, once the
/// workers are polling, with the packets so far. A replay must also stop its own reader.
pub fn run<P: Port>(ports: Vec<P>, plan: Plan, mut go_on: impl FnMut(u64) -> bool) -> Result<(Vec<P>, Finished)> {
    let workers = ports.len();
    let crew = Crew::new(&plan, workers)?;
    let Plan { mode, model, mut rulebook, mut outputs, .. } = plan;
    let (outlets, inlet) = outlet::connect(workers, mode.is_live(), &outputs);
    let (ended, model) = thread::scope(|scope| {
        let crew = &crew;
        let (mut classifiers, model) = model.map(|model| crew.start_model(scope, model)).unzip();
        spawn(scope, "export", || {
            crew.placement.pin_helper();
            inlet.drain_into(&mut outputs);
        });
        let start = |(index, (port, outlet))| {
            let rules = rulebook.as_mut().map(|rulebook| rulebook.enrol(workers));
            let kit = Kit { index, outlet, rules, classifier: classifiers.as_mut().and_then(Vec::pop) };
            spawn(scope, &format!("worker-{index}"), move || crew.work(port, kit))
        };
        let threads: Vec<_> = ports.into_iter().zip(outlets).enumerate().map(start).collect();
        crew.supervise(&threads, |packets| {
            rulebook.iter_mut().for_each(Rulebook::tend);
            go_on(packets)
        });
        let ended: Vec<_> = threads.into_iter().map(join).collect();
        let model = model.map(|model| {
            model.thread().unpark();
            join(model).context("the model failed, so flows were labelled unknown")
        });
        (ended, model)
    });
    crew.finish()?;
    let (ports, reports): (Vec<_>, Vec<_>) = ended.into_iter().flatten().unzip();
    let mut totals = add_up(&reports, &ports)?;
    totals.counts.records_lost += outputs.records_lost();
    let firewall = rulebook.map(|mut rulebook| {
        reports.iter().flat_map(|report| &report.rules).for_each(|rules| rulebook.retire(rules));
        rulebook.into_report()
    });
    let (model, failure) = model.transpose().map_or_else(|error| (None, Some(error)), |model| (model, None));
    Ok((ports, Finished { totals, firewall, model, outputs, failure }))
}

fn add_up(reports: &[Report], ports: &[impl Port]) -> Result<Totals> {
    let started = reports.iter().map(|report| report.span.0).min().unwrap_or(0);
    let stopped = reports.iter().map(|report| report.span.1).max().unwrap_or(0);
    let mut totals = Totals {
        counts: Counts::default(),
        losses: Losses::default(),
        latency: crew::latency_histogram()?,
        seconds: (stopped - started) as f64 / SECOND as f64,
        flows_at_end: reports.iter().map(|report| report.flows_at_end).sum(),
    };
    for (report, port) in reports.iter().zip(ports) {
        totals.counts += &report.counts;
        totals.latency.add(&report.latency)?;
        totals.losses.transmit_full += port.losses().transmit_full + report.unsent;
        totals.losses.handover_full += port.losses().handover_full;
    }
    Ok(totals)
}
