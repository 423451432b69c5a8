//! Opens what serves a run beside its workers: the control socket, the snapshot and the monitoring.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use flowcache_classify::Classes;
use flowcache_export::recording::Recording;
use flowcache_runtime::control::Socket;
use flowcache_runtime::monitoring::{HistogramFolder, HistogramLog, MetricsServer, Recorder};
use flowcache_runtime::{Pace, Plan, Policy, SetJournal, SnapshotWriter};
use flowcache_snapshot::Run;
use indicatif::HumanCount;
use log::{info, warn};

use crate::config::{Config, Control, Listen};

/// A recording names no more of its captures.
const INPUTS_NAMED: usize = 100;

pub fn open_control(control: &Control, policy: Policy) -> Result<Option<Socket>> {
    Ok(match &control.socket {
        _ if control.enabled == Some(false) => None,
        Some(path) => Some(Socket::bind(path)?),
        None if policy.is_daemon => Socket::bind_by_default()
            .inspect_err(|error| warn!("`ctl` and `top` need --control PATH here: {error:#}"))
            .ok(),
        None => None,
    })
}

pub fn open_snapshot(config: &Config, policy: Policy, classes: &Classes) -> Result<Arc<SnapshotWriter>> {
    let run = Run {
        time: 0,
        workers: config.workers() as u16,
        is_firewall: config.has_rules(policy.reads_ports),
        trusts_queues: policy.reads_ports && config.live.trust_queues,
    };
    SnapshotWriter::open(config.snapshot.clone(), run, policy, classes.clone())
}

/// Gives the snapshot writer its part of the summary. Restores the changes to sets, now that the
/// writer has locked other runs out.
pub fn attach_snapshot(config: &Config, plan: &mut Plan) -> Result<()> {
    if let Some((rules, snapshot)) = plan.rules.as_ref().zip(config.snapshot.file.as_ref()) {
        rules.restore_sets(&SetJournal::path_beside(snapshot), config.snapshot.is_read_only)?;
    }
    let writer = plan.snapshots.clone();
    plan.summariser.add(move |summary| summary.snapshot = writer.report());
    Ok(())
}

/// Every file that the monitoring will write.
pub fn monitoring_files(config: &Config, policy: Policy) -> Vec<PathBuf> {
    let settings = &config.monitoring;
    let named = [&settings.record, &settings.histograms, &settings.histogram_log].into_iter().flatten().cloned();
    let record = settings.record.as_ref().and_then(|path| Recorder::side_file(path, policy));
    let log = settings.histogram_log.as_ref().and_then(|path| HistogramLog::side_file(path, policy));
    let histograms = settings.histograms.iter().flat_map(|folder| HistogramFolder::files(folder, config.workers()));
    named.chain(record).chain(log).chain(histograms).collect()
}

pub fn open_monitoring(config: &Config, plan: &mut Plan, inputs: &[PathBuf]) -> Result<()> {
    let (settings, policy) = (&config.monitoring, plan.policy);
    if let Some(path) = &settings.record {
        let recorder = Recorder::open(path, heading(config, policy), policy, inputs)?;
        plan.services.push(Box::new(recorder));
    }
    if let Some(path) = &settings.histograms {
        plan.services.push(Box::new(HistogramFolder::open(path, config.workers(), inputs)?));
    }
    if let Some(path) = &settings.histogram_log {
        plan.services.push(Box::new(HistogramLog::open(path, settings.interval(), policy, inputs)?));
    }
    if let Some(Listen(address)) = settings.metrics {
        let (server, address) = MetricsServer::open(address)?;
        info!("metrics: http://{address}/metrics");
        plan.services.push(Box::new(server));
    }
    Ok(())
}

fn heading(config: &Config, policy: Policy) -> Recording {
    let name = |path: &PathBuf| path.display().to_string();
    let captures = config.replay.files.iter().take(INPUTS_NAMED).map(name);
    let pace = match policy.pace {
        None if policy.reads_ports => "live".into(),
        None => "full speed".into(),
        Some(Pace::Realtime) => "real time".into(),
        Some(Pace::PacketsPerSecond(rate)) => format!("{} packets/s", HumanCount(rate)),
    };
    Recording {
        pace: Some(pace),
        inputs: if policy.reads_ports { config.live.ports.clone() } else { captures.collect() },
        rules: config.firewall.rules.as_ref().map(name),
        ..Recording::default()
    }
}
