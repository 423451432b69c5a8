//! A run's figures. Its JSON field names are a promise to scripts.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::engine::{Cause, Counts};
use crate::packet::Fault;
use crate::port::Losses;

type Counters = BTreeMap<&'static str, u64>;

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
    pub fn new(counts: &Counts, losses: Losses, seconds: f64, latency: &Histogram<u64>, classes: &[String]) -> Self {
        let mut drops: Counters = Cause::ALL.iter().map(|cause| cause.name()).zip(counts.drops).collect();
        drops.extend([("transmit_full", losses.transmit_full), ("handover_full", losses.handover_full)]);
        let packets = counts.packets + losses.handover_full;
        let percentile = |quantile| latency.value_at_quantile(quantile);
        let (cache, classifier) = (counts.cache, counts.classifier);
        Self {
            packets,
            ip_packets: counts.packets - counts.other_packets,
            bytes: counts.bytes,
            accepted: counts.accepted - losses.transmit_full,
            dropped: drops.values().sum(),
            flows: counts.flows,
            seconds,
            mpps: if seconds > 0.0 { packets as f64 / seconds / 1e6 } else { 0.0 },
            drops,
            malformed: Fault::ALL.iter().map(|fault| fault.name()).zip(counts.faults).collect(),
            table: Table { evicted: counts.evicted, packets_without_flow: counts.unrecorded, ..Table::default() },
            cache: Cache { hits: cache.hits, misses: cache.misses, stood_down: cache.stood_down, ..Cache::default() },
            classifier: Classifier {
                flows: classifier.flows,
                inferences: classifier.inferences,
                shed: classifier.shed,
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
