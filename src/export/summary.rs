//! A run's figures. Its JSON field names are a promise to scripts.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use serde::Serialize;

use super::catalog::RuleName;
use super::explain::Change;
use crate::classify::ErrorRate;
use crate::engine::{Cause, Counts};
use crate::packet::Fault;
use crate::port::Losses;

type Counters = BTreeMap<&'static str, u64>;

/// All workers' figures.
pub struct Totals {
    pub counts: Counts,
    pub losses: Losses,
    pub latency: Histogram<u64>,
    /// From the first poll to the last.
    pub seconds: f64,
    pub flows_at_end: u64,
}

#[derive(Debug, Default, Serialize)]
pub struct Summary {
    pub packets: u64,
    pub ip_packets: u64,
    pub bytes: u64,
    pub accepted: u64,
    pub dropped: u64,
    pub flows: u64,
    pub seconds: f64,
    pub mpps: f64,
    pub nic: &'static str,
    pub workers: usize,
    pub seed: u64,
    /// Whether the input was the work of `flowcache gen`.
    pub derived: bool,
    pub drops: Counters,
    pub malformed: Counters,
    pub table: Table,
    pub cache: Cache,
    pub classifier: Classifier,
    pub apps: Vec<App>,
    pub latency_ns: Latency,
    pub records_lost: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mbufs_missing: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nic_dropped: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub firewall: Option<Firewall>,
    /// The flows that `--compare` found.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub changed: Option<Vec<Change>>,
}

#[derive(Debug, Default, Serialize)]
pub struct Firewall {
    pub rules: Vec<RuleHits>,
    pub counters: Vec<CounterHits>,
    pub replies: u64,
    pub reloads: u64,
    pub reloads_failed: u64,
    pub logs_suppressed: u64,
    /// In a dry run, the drops that did not happen.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub would_drop: Option<Counters>,
}

#[derive(Debug, Serialize)]
pub struct RuleHits {
    #[serde(flatten)]
    pub name: RuleName,
    pub policy: bool,
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Debug, Serialize)]
pub struct CounterHits {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub file: String,
    pub line: u32,
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Debug, Default, Serialize)]
pub struct Table {
    /// Per worker.
    pub max_flows: u32,
    pub flows_at_end: u64,
    pub evicted: u64,
    pub packets_without_flow: u64,
}

#[derive(Debug, Default, Serialize)]
pub struct Cache {
    pub policy: String,
    pub entries: usize,
    pub hits: u64,
    pub misses: u64,
    pub stood_down: u64,
}

#[derive(Debug, Default, Serialize)]
pub struct Classifier {
    pub flows: u64,
    pub inferences: u64,
    pub shed: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub estimated_error: Option<ErrorRate>,
}

#[derive(Debug, Serialize)]
pub struct App {
    pub label: String,
    pub flows: u64,
    pub packets: u64,
    pub bytes: u64,
}

#[derive(Debug, Default, Serialize)]
pub struct Latency {
    pub p50: u64,
    pub p99: u64,
    pub p999: u64,
    pub p9999: u64,
    pub max: u64,
}

impl Summary {
    /// Fills in what was counted. The caller adds the run's settings.
    pub fn new(totals: &Totals, firewall: Option<Firewall>, is_dry_run: bool, classes: &[String]) -> Self {
        let &Totals { ref counts, losses, ref latency, seconds, flows_at_end } = totals;
        let mut drops: Counters = Cause::ALL.iter().map(|cause| cause.name()).zip(counts.drops).collect();
        let would_drop = is_dry_run.then(|| drops.clone());
        let spared = if is_dry_run { drops.values_mut().map(std::mem::take).sum() } else { 0 };
        drops.extend([("transmit_full", losses.transmit_full), ("handover_full", losses.handover_full)]);
        let packets = counts.packets + losses.handover_full;
        let percentile = |quantile| latency.value_at_quantile(quantile);
        let (cache, classifier) = (counts.cache, counts.classifier);
        Self {
            packets,
            ip_packets: counts.packets - counts.other_packets,
            bytes: counts.bytes,
            accepted: (counts.accepted + spared).saturating_sub(losses.transmit_full),
            dropped: drops.values().sum(),
            flows: counts.flows,
            seconds,
            // Each timed packet has one latency.
            mpps: if seconds > 0.0 { latency.len() as f64 / seconds / 1e6 } else { 0.0 },
            drops,
            malformed: Fault::ALL.iter().map(|fault| fault.name()).zip(counts.faults).collect(),
            table: Table {
                flows_at_end,
                evicted: counts.evicted,
                packets_without_flow: counts.unrecorded,
                ..Table::default()
            },
            cache: Cache { hits: cache.hits, misses: cache.misses, stood_down: cache.stood_down, ..Cache::default() },
            classifier: Classifier {
                flows: classifier.flows,
                inferences: classifier.inferences,
                shed: classifier.shed,
                estimated_error: counts.label_errors.rate(),
            },
            apps: apps(counts, classes),
            latency_ns: Latency {
                p50: percentile(0.5),
                p99: percentile(0.99),
                p999: percentile(0.999),
                p9999: percentile(0.9999),
                max: latency.max(),
            },
            records_lost: counts.records_lost,
            firewall: firewall.map(|firewall| Firewall { replies: counts.replies, would_drop, ..firewall }),
            ..Self::default()
        }
    }
}

/// Most flows first.
fn apps(counts: &Counts, classes: &[String]) -> Vec<App> {
    let seen = classes.iter().zip(&counts.apps).filter(|(_, volume)| volume.flows > 0);
    let mut apps: Vec<_> = seen
        .map(|(label, volume)| App {
            label: label.clone(),
            flows: volume.flows,
            packets: volume.packets,
            bytes: volume.bytes,
        })
        .collect();
    apps.sort_by_key(|app| std::cmp::Reverse((app.flows, app.bytes)));
    apps
}
