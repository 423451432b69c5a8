//! Opens what serves a run beside its workers: the control socket, the snapshot and the monitoring.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use flowcache_classify::Classes;
use flowcache_export::recording::Recording;
use flowcache_snapshot::Run;
use indicatif::HumanCount;
use log::{info, warn};

use crate::config::{Config, Control, Listen};
use crate::runtime::control::Socket;
use crate::runtime::watch::{HistogramFolder, HistogramLog, MetricsServer, Recorder};
use crate::runtime::{Keeper, Mode, Pace, Plan, Service, SetJournal};

/// A recording names no more of its captures.
const INPUTS_NAMED: usize = 100;

pub fn open_control(control: &Control, mode: Mode) -> Result<Option<Box<dyn Service>>> {
    let socket = match &control.socket {
        _ if control.enabled == Some(false) => None,
        Some(path) => Some(Socket::bind(path)?),
        None if mode.is_live() => Socket::bind_by_default()
            .inspect_err(|error| warn!("`ctl` and `top` need --control PATH here: {error:#}"))
            .ok(),
        None => None,
    };
    Ok(socket.map(|socket| Box::new(socket) as _))
}

pub fn open_snapshot(config: &Config, mode: Mode, classes: &Classes) -> Result<Arc<Keeper>> {
    let run = Run {
        time: 0,
        workers: config.workers() as u16,
        is_firewall: config.firewall.rules.is_some(),
        trusts_queues: mode.is_live() && config.live.trust_queues,
    };
    Keeper::open(config.snapshot.clone(), run, mode.is_live(), classes.clone())
}

/// Gives the snapshot writer its thread and its part of the summary. Restores the changes to sets, now that the
/// writer has locked other runs out.
pub fn attach_snapshot(config: &Config, plan: &mut Plan) -> Result<()> {
    if let Some((rulebook, snapshot)) = plan.rulebook.as_mut().zip(config.snapshot.file.as_ref()) {
        rulebook.restore_sets(&SetJournal::path_beside(snapshot), config.snapshot.is_read_only)?;
    }
    let writer = plan.keeper.clone();
    plan.services.push(Box::new(writer.clone()));
    plan.summariser.add(move |summary| summary.snapshot = writer.report());
    Ok(())
}

/// Every file that the monitoring will write.
pub fn monitoring_files(config: &Config, is_live: bool) -> Vec<PathBuf> {
    let settings = &config.monitoring;
    let named = [&settings.record, &settings.histograms, &settings.histogram_log].into_iter().flatten().cloned();
    let record = settings.record.as_ref().and_then(|path| Recorder::side_file(path, is_live));
    let log = settings.histogram_log.as_ref().and_then(|path| HistogramLog::side_file(path, is_live));
    let histograms = settings.histograms.iter().flat_map(|folder| HistogramFolder::files(folder, config.workers()));
    named.chain(record).chain(log).chain(histograms).collect()
}

pub fn open_monitoring(config: &Config, plan: &mut Plan, inputs: &[PathBuf]) -> Result<()> {
    let (settings, is_live) = (&config.monitoring, plan.mode.is_live());
    if let Some(path) = &settings.record {
        let recorder = Recorder::open(path, heading(config, plan.mode), plan.mode, inputs)?;
        plan.outputs.sinks.push(recorder.sink());
        plan.engine.wants_records = true;
        plan.services.push(Box::new(recorder));
    }
    if let Some(path) = &settings.histograms {
        plan.services.push(Box::new(HistogramFolder::open(path, config.workers(), inputs)?));
    }
    if let Some(path) = &settings.histogram_log {
        plan.services.push(Box::new(HistogramLog::open(path, settings.interval(), is_live, inputs)?));
    }
    if let Some(Listen(address)) = settings.metrics {
        let (server, address) = MetricsServer::open(address)?;
        info!("metrics: http://{address}/metrics");
        plan.services.push(Box::new(server));
    }
    Ok(())
}

fn heading(config: &Config, mode: Mode) -> Recording {
    let name = |path: &PathBuf| path.display().to_string();
    let captures = config.replay.files.iter().take(INPUTS_NAMED).map(name);
    let pace = match mode {
        Mode::Live { .. } => "live".into(),
        Mode::Replay(None) => "full speed".into(),
        Mode::Replay(Some(Pace::Realtime)) => "real time".into(),
        Mode::Replay(Some(Pace::PacketsPerSecond(rate))) => format!("{} packets/s", HumanCount(rate)),
    };
    Recording {
        pace: Some(pace),
        inputs: if mode.is_live() { config.live.ports.clone() } else { captures.collect() },
        rules: config.firewall.rules.as_ref().map(name),
        ..Recording::default()
    }
}
