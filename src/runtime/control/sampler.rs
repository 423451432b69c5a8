//! The figures behind `flowcache top`.
//!
//! Each sample looks again at the flows that led before, and searches a further stretch of each
//! table. The stretch grows with the time since the last sample and not with the table, so a view
//! costs a worker the same with ten million flows as with half a million.

use std::collections::HashMap;
use std::mem;
use std::time::Instant;

use anyhow::Result;
use flowcache_conntrack::Slot;
use flowcache_engine::{Lookup, Volume};
use flowcache_export::filter::Filter;
use flowcache_export::summary::{Latency, Summary};
use flowcache_export::totals::{Latencies, Totals};
use hdrhistogram::Histogram;

use super::flows::{self, Search, Sighting};
use super::reply::{AppRow, LatencyRow, Sample};
use super::request::Sort;
use crate::runtime::floor::Floor;

const SLOTS_PER_SECOND: f64 = 500_000.0;
/// How many flows of each worker are followed from one sample to the next.
const FOLLOWED: usize = 256;
const SHOWN: usize = 100;

#[derive(Default)]
pub struct Sampler {
    last: Option<Instant>,
    latencies: Latencies,
    surveys: Vec<Survey>,
}

/// What is known of one worker's table.
#[derive(Default)]
struct Survey {
    next: Slot,
    leaders: Vec<Sighting>,
    /// Open flows by class, in the round under way and in the last whole one.
    counting: Vec<Volume>,
    counted: Option<Vec<Volume>>,
}

impl Sampler {
    pub fn sample(&mut self, floor: &Floor, sort: Sort) -> Result<Sample> {
        let seconds = self.last.replace(Instant::now()).map_or(1.0, |last| last.elapsed().as_secs_f64().min(2.0));
        let classes = floor.summariser.classes.names();
        self.surveys.resize_with(floor.workers(), Survey::default);
        for (worker, survey) in self.surveys.iter_mut().enumerate() {
            survey.counting.resize(classes.len(), Volume::default());
            survey.refresh(floor, worker, sort, (seconds * SLOTS_PER_SECOND) as Slot)?;
        }
        let mut leaders: Vec<_> = self.surveys.iter().flat_map(|survey| &survey.leaders).copied().collect();
        flows::rank(&mut leaders, sort, SHOWN);
        let totals = Totals::sum(&floor.totals());
        let (rules, rollback_in_seconds) = floor.rules_status();
        let summary = floor.summariser.summarise(&totals, rules.as_ref().map(|_| Default::default()));
        Ok(Sample {
            rules,
            rollback_in_seconds,
            is_dry_run: floor.summariser.is_dry_run,
            open_flows: totals.open_flows,
            apps: self.apps(&classes, &totals.counts.apps),
            latencies: self.latencies_since_last(totals.latencies),
            flows: flows::rows(floor, &leaders),
            ..counts(summary)
        })
    }

    /// Most bytes first, in ended and open flows together.
    fn apps(&self, classes: &[String], ended: &[Volume]) -> Vec<AppRow> {
        let row = |(class, label): (usize, &String)| {
            let open =
                self.surveys.iter().filter_map(|survey| survey.counted.as_ref().unwrap_or(&survey.counting).get(class));
            AppRow {
                label: label.clone(),
                open_flows: open.clone().map(|volume| volume.flows).sum(),
                bytes: open.chain(ended.get(class)).map(|volume| volume.bytes).sum(),
            }
        };
        let mut apps: Vec<_> = classes.iter().enumerate().map(row).filter(|app| app.bytes > 0).collect();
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
        let paths = Lookup::ALL.iter().zip(&self.latencies.paths).zip(&earlier.paths);
        let paths = paths.map(|((path, all), earlier)| row(path.name(), all.clone(), earlier));
        [row("all", self.latencies.packets(), &earlier.packets())].into_iter().chain(paths).collect()
    }
}

fn counts(summary: Summary) -> Sample {
    let Summary { mut drops, cache, classifier, .. } = summary;
    drops.extend(summary.firewall.and_then(|firewall| firewall.would_drop).unwrap_or_default());
    drops.extend(summary.nic_dropped.map(|count| ("lost_in_nic", count)));
    Sample {
        seconds: summary.seconds,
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

impl Survey {
    fn refresh(&mut self, floor: &Floor, worker: usize, sort: Sort, stretch: Slot) -> Result<()> {
        let slots = self.next..self.next.saturating_add(stretch);
        let (mut search, mut found) = (Search::new(slots.clone(), &Filter::All(Vec::new()), sort), Vec::new());
        search.apps = mem::take(&mut self.counting);
        let search = search.run(floor, worker, &mut found, FOLLOWED)?;
        (self.next, self.counting) = (slots.end, search.apps);
        if search.has_reached_end {
            (self.next, self.counted) = (0, Some(mem::take(&mut self.counting)));
        }
        let before: HashMap<_, _> = self.leaders.iter().map(|sighting| (sighting.slot, *sighting)).collect();
        found.retain(|sighting| !before.contains_key(&sighting.slot));
        for mut sighting in flows::revisit(floor, worker, before.keys().copied().collect())? {
            let earlier = &before[&sighting.slot];
            measure_rate(&mut sighting, earlier);
            found.push(sighting);
        }
        flows::rank(&mut found, sort, FOLLOWED);
        self.leaders = found;
        Ok(())
    }
}

/// A flow that is seen twice has a better rate than its average.
fn measure_rate(sighting: &mut Sighting, earlier: &Sighting) {
    let (now, then) = (&sighting.record, &earlier.record);
    if (now.id, now.start) == (then.id, then.start) && now.reported > then.reported {
        sighting.bits_per_second =
            flows::rate(sighting.bytes().saturating_sub(earlier.bytes()), now.reported - then.reported);
    }
}
