//! The figures behind `flowcache top`.
//!
//! Each sample looks again at the flows that led before, and searches a further stretch of each
//! table. The stretch grows with the time since the last sample and not with the table, so a view
//! costs a worker the same with ten million flows as with half a million.

use std::collections::{BTreeMap, HashMap};
use std::mem;
use std::time::Instant;

use anyhow::Result;
use flowcache_conntrack::Slot;
use flowcache_engine::{LOOKUPS, Volume};
use flowcache_export::applications::Applications;
use flowcache_export::explain::Filter;
use flowcache_export::summary::{Latencies, Latency, Summary, Totals};
use hdrhistogram::Histogram;

use super::flows::{self, OpenFlow, Search};
use super::reply::{AppRow, LatencyRow, Sample};
use super::request::Sort;
use crate::monitoring::Stats;
use crate::worker::Workers;

const SLOTS_PER_SECOND: f64 = 500_000.0;
/// How many flows of each worker are followed from one sample to the next.
const FOLLOWED: usize = 256;
const SHOWN: usize = 100;

#[derive(Default)]
pub struct Sampler {
    last: Option<Instant>,
    latencies: Latencies,
    scans: Vec<Scan>,
}

/// What is known of one worker's table.
#[derive(Default)]
struct Scan {
    next: Slot,
    top: Vec<OpenFlow>,
    applications: Applications,
    /// Open flows by application, in the round under way and in the last whole one.
    counting: Vec<Volume>,
    counted: Option<Vec<Volume>>,
}

impl Sampler {
    pub fn sample(&mut self, stats: Stats, sort: Sort) -> Result<Sample> {
        let seconds = self.last.replace(Instant::now()).map_or(1.0, |last| last.elapsed().as_secs_f64().min(2.0));
        let classes = stats.summariser.classes.names();
        let applications = stats.summariser.applications(&classes);
        self.scans.resize_with(stats.workers.len(), Scan::default);
        for (worker, scan) in self.scans.iter_mut().enumerate() {
            // Another model numbers them anew.
            if mem::replace(&mut scan.applications, applications).count() != applications.count() {
                (scan.next, scan.counting, scan.counted) = Default::default();
            }
            scan.counting.resize(applications.count(), Volume::default());
            scan.refresh(stats.workers, worker, sort, (seconds * SLOTS_PER_SECOND) as Slot)?;
        }
        let mut top: Vec<_> = self.scans.iter().flat_map(|scan| &scan.top).copied().collect();
        flows::rank(&mut top, sort, SHOWN);
        let totals = Totals::sum(&stats.workers.totals());
        let (rules, rollback_in_seconds) = stats.rules_status();
        let summary = stats.summariser.summarise(&totals, rules.as_ref().map(|_| Default::default()));
        Ok(Sample {
            rules,
            rollback_in_seconds,
            is_dry_run: stats.summariser.is_dry_run,
            open_flows: totals.open_flows,
            apps: self.apps(applications, &classes, &summary),
            latencies: self.latencies_since_last(totals.latencies),
            flows: top.iter().map(flows::row_maker(stats)).collect(),
            ..counts(summary)
        })
    }

    /// Most bytes first, in ended and open flows together. Without talkers, only labels count the ended ones.
    fn apps(&self, applications: Applications, classes: &[String], summary: &Summary) -> Vec<AppRow> {
        let mut sums: BTreeMap<&str, (u64, u64)> = BTreeMap::new();
        for scan in &self.scans {
            for (number, open) in scan.counted.as_ref().unwrap_or(&scan.counting).iter().enumerate() {
                let sum = sums.entry(applications.name(number, classes)).or_default();
                *sum = (sum.0 + open.flows, sum.1 + open.bytes);
            }
        }
        match &summary.top {
            Some(top) => {
                top.applications.iter().for_each(|app| sums.entry(&app.name).or_default().1 += app.volume.bytes)
            }
            None => summary.apps.iter().for_each(|app| sums.entry(&app.label).or_default().1 += app.bytes),
        }
        let row = |(label, (open_flows, bytes)): (&str, _)| AppRow { label: label.into(), open_flows, bytes };
        let mut apps: Vec<_> = sums.into_iter().map(row).filter(|app| app.bytes > 0).collect();
        apps.sort_by_key(|app| std::cmp::Reverse(app.bytes));
        apps.truncate(SHOWN);
        apps
    }

    fn latencies_since_last(&mut self, latencies: Latencies) -> Vec<LatencyRow> {
        let earlier = mem::replace(&mut self.latencies, latencies);
        let row = |path: &str, mut all: Histogram<u64>, earlier: &Histogram<u64>| {
            all -= earlier;
            let Latency { count, p50, p99, max, .. } = Latency::of(&all);
            LatencyRow { path: path.into(), count, p50, p99, max }
        };
        let paths = LOOKUPS.into_iter().zip(&self.latencies.paths).zip(&earlier.paths);
        let paths = paths.map(|((path, all), earlier)| row(path, all.clone(), earlier));
        [row("all", self.latencies.packets(), &earlier.packets())].into_iter().chain(paths).collect()
    }
}

fn counts(summary: Summary) -> Sample {
    let Summary { mut drops, cache, classifier, .. } = summary;
    drops.extend(summary.firewall.and_then(|firewall| firewall.would_drop).unwrap_or_default());
    drops.extend(summary.nic_dropped.map(|count| ("lost_in_nic", count)));
    Sample {
        seconds: summary.seconds,
        top: summary.top,
        workers: summary.workers,
        packets: summary.packets,
        bytes: summary.bytes,
        new_flows: summary.flows,
        max_flows: u64::from(summary.table.max_flows) * summary.workers as u64,
        drops: drops.into_iter().filter(|&(_, count)| count > 0).map(|(cause, count)| (cause.into(), count)).collect(),
        cache_hits: cache.hits,
        cache_misses: cache.misses,
        cache_probe_hits: Some(cache.probe_hits),
        labelled: classifier.flows.saturating_sub(classifier.shed),
        inferences: classifier.inferences,
        ..Sample::default()
    }
}

impl Scan {
    fn refresh(&mut self, workers: &Workers, worker: usize, sort: Sort, stretch: Slot) -> Result<()> {
        let slots = self.next..self.next.saturating_add(stretch);
        let (mut search, mut found) = (Search::new(slots.clone(), &Filter::All(Vec::new()), sort), Vec::new());
        (search.applications, search.apps) = (self.applications, mem::take(&mut self.counting));
        let search = search.run(workers, worker, &mut found, FOLLOWED)?;
        (self.next, self.counting) = (slots.end, search.apps);
        if search.has_reached_end {
            (self.next, self.counted) = (0, Some(mem::take(&mut self.counting)));
        }
        let before: HashMap<_, _> = self.top.iter().map(|flow| (flow.slot, *flow)).collect();
        found.retain(|flow| !before.contains_key(&flow.slot));
        for mut flow in flows::refresh(workers, worker, before.keys().copied().collect())? {
            let earlier = &before[&flow.slot];
            measure_rate(&mut flow, earlier);
            found.push(flow);
        }
        flows::rank(&mut found, sort, FOLLOWED);
        self.top = found;
        Ok(())
    }
}

/// A flow that is seen twice has a better rate than its average.
fn measure_rate(flow: &mut OpenFlow, earlier: &OpenFlow) {
    let (now, then) = (&flow.record, &earlier.record);
    if (now.id, now.start) == (then.id, then.start) && now.reported > then.reported {
        flow.bits_per_second = flows::rate(flow.bytes().saturating_sub(earlier.bytes()), now.reported - then.reported);
    }
}
