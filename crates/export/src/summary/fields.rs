//! A run's figures. Its JSON field names are a promise to scripts.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use flowcache_base::locks::lock;
use flowcache_base::text::printable_lines;
use flowcache_classify::{Classes, ErrorRate};
use flowcache_engine::{Counts, LOOKUPS, SlowReason, Volume};
use flowcache_io::Closing;
use flowcache_io::live::PortReport;
use flowcache_packet::{DropCause, Fault};
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};
use strum::{VariantArray, VariantNames};

use super::totals::Totals;
use crate::applications::Applications;
use crate::catalog::RuleName;
use crate::explain::Change;
use crate::rankings::talkers::{Talkers, Top};
use crate::records::ExportStats;

type Counters = BTreeMap<&'static str, u64>;

/// Fills in a part of the summary that the workers do not count, such as settings or an export's losses.
pub type Describer = Arc<dyn Fn(&mut Summary) + Send + Sync>;

/// Makes summaries of one run, during it and at its end.
#[derive(Clone, Default)]
pub struct Summariser {
    pub classes: Classes,
    /// How many classes the run began with, if they are the starter model's.
    pub starter_classes: Option<usize>,
    pub talkers: Option<Arc<Mutex<Talkers>>>,
    pub is_dry_run: bool,
    pub is_gateway: bool,
    pub describers: Vec<Describer>,
    /// Gives a live run's latest reading of its ports, and waits for no worker.
    pub ports: Option<Arc<dyn Fn() -> Vec<PortReport> + Send + Sync>>,
    /// A live gateway keeps this up to date.
    pub left_to_linux: Option<Arc<Mutex<LeftToLinux>>>,
}

impl Summariser {
    pub fn add(&mut self, describe: impl Fn(&mut Summary) + Send + Sync + 'static) {
        self.describers.push(Arc::new(describe));
    }

    /// A model that is loaded later adds its own classes.
    pub fn applications(&self, classes: &[String]) -> Applications {
        Applications::new(classes, self.starter_classes == Some(classes.len()))
    }

    pub fn summarise(&self, totals: &Totals, firewall: Option<Firewall>) -> Summary {
        let classes = self.classes.names();
        let top = self.talkers.as_ref().map(|talkers| lock(talkers).top(self.applications(&classes), &classes));
        let mut summary = Summary { top, ..Summary::new(totals, firewall, self.is_dry_run, classes) };
        self.ports.iter().for_each(|ports| summary.set_ports(ports()));
        summary.gateway = self.is_gateway.then(|| totals.counts.gateway.by_name().into());
        summary.left_to_linux = self.left_to_linux.as_ref().map(|left| lock(left).clone());
        self.describers.iter().for_each(|describe| describe(&mut summary));
        summary
    }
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
    /// The packets that took the fast path, and by reason those that did not.
    pub fast_path: u64,
    pub slow_path: Counters,
    pub malformed: Counters,
    pub table: Table,
    pub cache: Cache,
    pub classifier: Classifier,
    pub apps: Vec<App>,
    pub latency_ns: Latency,
    pub latency_by_path_ns: BTreeMap<&'static str, Latency>,
    /// From a flow's first packet to its label, on the packets' clock.
    pub time_to_label_ns: Latency,
    pub records_lost: u64,
    /// Payloads that were not inspected for lack of room.
    pub payloads_lost: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub top: Option<Top>,
    pub exports: Vec<ExportStats>,
    /// The frames that `--dedup` left out, which count nowhere else.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub duplicates: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mbufs_missing: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nic_dropped: Option<u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub ports: Vec<PortReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub firewall: Option<Firewall>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gateway: Option<Counters>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub left_to_linux: Option<LeftToLinux>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub snapshot: Option<flowcache_snapshot::Report>,
    /// The flows that `--compare` found.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub changed: Option<Vec<Change>>,
}

/// What Linux forwards in a gateway's place, and why.
#[derive(Clone, Debug, Default, Serialize)]
pub struct LeftToLinux {
    /// Whether it forwards everything, as it does while there is any obstacle.
    pub everything: bool,
    pub obstacles: Vec<String>,
    /// It forwards the connections that meet one of these.
    pub rules: Vec<String>,
    /// Open connections that it has taken over, and those that it would not.
    pub connections_given: u64,
    pub connections_refused: u64,
}

impl LeftToLinux {
    /// A printable sentence for each obstacle and rule, with the lines of the ruleset that it quotes.
    pub fn sentences(&self) -> Vec<String> {
        let obstacles = self.obstacles.iter().map(|obstacle| format!("Linux forwards everything: {obstacle}"));
        let rules = self.rules.iter().map(|rule| format!("Linux forwards the connections that meet {rule}"));
        obstacles.chain(rules).map(|sentence| printable_lines(&sentence)).collect()
    }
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
    /// The estimated share of conversations that became two one-way flows because their directions' VLANs differ.
    pub split_by_vlan: f64,
    /// How many of those the sample holds.
    #[serde(skip)]
    split_in_sample: u64,
}

impl Table {
    /// What to tell the user if many conversations are split. On a routed trunk, a few percent always are.
    pub fn vlan_hint(&self) -> Option<String> {
        (self.split_by_vlan >= 0.2 && self.split_in_sample >= 5).then(|| {
            format!(
                "about {:.0}% of conversations became two one-way flows, because their directions have different VLAN \
                 tags. To join them, set `vlan_in_key = false` under [table] in the file for --config",
                100.0 * self.split_by_vlan
            )
        })
    }
}

#[derive(Debug, Default, Serialize)]
pub struct Cache {
    pub policy: String,
    pub entries: usize,
    pub hits: u64,
    pub misses: u64,
    pub stood_down: u64,
    /// Those of the hits and misses whose probe, before their burst, found their flow's slot.
    pub probe_hits: u64,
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

/// Recordings store it too.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Latency {
    pub count: u64,
    pub p50: u64,
    pub p99: u64,
    pub p999: u64,
    pub p9999: u64,
    pub max: u64,
}

impl Latency {
    pub fn of(histogram: &Histogram<u64>) -> Self {
        Self::by(histogram.len(), |quantile| histogram.value_at_quantile(quantile))
    }

    pub fn by(count: u64, value_at: impl Fn(f64) -> u64) -> Self {
        let [p50, p99, p999, p9999, max] = [0.5, 0.99, 0.999, 0.9999, 1.0].map(value_at);
        Self { count, p50, p99, p999, p9999, max }
    }
}

impl Summary {
    pub fn set_ports(&mut self, ports: Vec<PortReport>) {
        self.nic_dropped = Some(ports.iter().map(PortReport::dropped).sum());
        self.ports = ports;
    }

    /// Adds what live ports reported on closing.
    pub fn close(&mut self, closing: Closing) {
        (self.mbufs_missing, self.nic_dropped) = (Some(closing.mbufs_missing), Some(closing.nic_dropped));
    }

    fn new(totals: &Totals, firewall: Option<Firewall>, is_dry_run: bool, classes: Vec<String>) -> Self {
        let &Totals { ref counts, losses, ref latencies, seconds, open_flows } = totals;
        let mut drops: Counters = DropCause::VARIANTS.iter().map(|cause| cause.name()).zip(counts.drops).collect();
        let would_drop = is_dry_run.then(|| drops.clone());
        let spared = if is_dry_run { drops.values_mut().map(std::mem::take).sum() } else { 0 };
        drops.extend([("transmit_full", losses.transmit_full), ("handover_full", losses.handover_full)]);
        let packets = counts.packets + losses.handover_full;
        let (latency, paths) = (latencies.packets(), LOOKUPS.into_iter().zip(&latencies.paths));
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
            fast_path: counts.packets.saturating_sub(counts.slow_path.iter().sum()),
            slow_path: SlowReason::VARIANTS.iter().copied().zip(counts.slow_path).collect(),
            malformed: Fault::VARIANTS.iter().copied().zip(counts.faults).collect(),
            table: Table {
                flows_at_end: open_flows,
                evicted: counts.evicted,
                packets_without_flow: counts.unrecorded,
                split_by_vlan: counts.split_conversations as f64 / counts.sampled_conversations.max(1) as f64,
                split_in_sample: counts.split_conversations,
                ..Table::default()
            },
            cache: Cache {
                hits: cache.hits,
                misses: cache.misses,
                stood_down: cache.stood_down,
                probe_hits: counts.probe_hits,
                ..Cache::default()
            },
            classifier: Classifier {
                flows: classifier.flows,
                inferences: classifier.inferences,
                shed: classifier.shed,
                estimated_error: counts.label_errors.rate(),
            },
            apps: apps(counts, classes),
            latency_ns: Latency::of(&latency),
            latency_by_path_ns: paths.map(|(path, histogram)| (path, Latency::of(histogram))).collect(),
            time_to_label_ns: Latency::of(&latencies.label),
            records_lost: counts.records_lost,
            payloads_lost: counts.excerpts_lost,
            firewall: firewall.map(|firewall| Firewall { replies: counts.replies, would_drop, ..firewall }),
            ..Self::default()
        }
    }
}

/// Most flows first.
fn apps(counts: &Counts, classes: Vec<String>) -> Vec<App> {
    let seen = classes.into_iter().zip(&counts.apps).filter(|(_, volume)| volume.flows > 0);
    let app = |(label, &Volume { flows, packets, bytes }): (String, _)| App { label, flows, packets, bytes };
    let mut apps: Vec<_> = seen.map(app).collect();
    apps.sort_by_key(|app| std::cmp::Reverse((app.flows, app.bytes)));
    apps
}
