//! The page's charts. One run's lines differ by colour. With two runs, colour tells the runs
//! apart, and dashes their lines.

use flowcache_engine::LOOKUPS;

use super::html::{card, element};
use super::run::{BADGES, Run, ratio};
use crate::chart::{Plot, Series, Unit, escape};
use crate::histograms::Distribution;
use crate::recording::timeline::Interval;
use crate::recording::{ALL, TIME_TO_LABEL};

const COLOURS: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
const DASHES: [&str; 3] = ["solid", "dashed", "dotted"];
/// A summary has only these points of its curve.
const QUANTILES: [f64; 4] = [0.5, 0.99, 0.999, 0.9999];
/// How many columns show their values under the pointer.
const TOOLTIPS: usize = 30;

type Points = Vec<(f64, Option<f64>)>;
type Measure = (&'static str, fn(&Interval) -> Option<f64>);

/// A line for each of `names` in each run.
fn lines(runs: &[Run], names: &[impl AsRef<str>], points: impl Fn(&Run, usize) -> Points) -> Vec<Series> {
    let line = |run, (letter, colour): (&str, &str), index: usize| {
        let (name, class): (_, String) = match (runs.len(), names.len()) {
            (1, _) => (names[index].as_ref().into(), COLOURS[index % COLOURS.len()].into()),
            (_, 1) => (letter.into(), colour.into()),
            _ => (format!("{letter} {}", names[index].as_ref()), format!("{colour} {}", DASHES[index % DASHES.len()])),
        };
        Series { name, style: format!("class=\"{class}\""), points: points(run, index) }
    };
    runs.iter()
        .zip(BADGES)
        .flat_map(|(run, badge)| (0..names.len()).map(move |index| line(run, badge, index)))
        .collect()
}

/// A histogram's name as people read it.
pub fn title(name: &str) -> String {
    if name == ALL { "all packets".into() } else { name.replace(['_', '-'], " ") }
}

fn curve(distribution: &Distribution) -> Points {
    let (figures, nines) = (distribution.percentiles, |quantile: f64| -(1.0 - quantile).log10());
    if distribution.rows.is_empty() && figures.max > 0 {
        let values = [figures.p50, figures.p99, figures.p999, figures.p9999];
        return QUANTILES.iter().zip(values).map(|(&quantile, value)| (nines(quantile), Some(value as f64))).collect();
    }
    // A row's value holds from the row before it to its own count. The last sample has no end.
    let (total, mut below) = (figures.count as f64, 0.0);
    let mut points = Points::new();
    for &(value, count) in &distribution.rows {
        let above = (count as f64).min(total - 0.5);
        points.extend([below, above].map(|count| (nines(count / total).abs(), Some(value as f64))));
        below = above;
    }
    points
}

fn curves(runs: &[Run], names: &[&str]) -> String {
    let titles: Vec<_> = names.iter().map(|name| title(name)).collect();
    let points = |run: &Run, index: usize| run.recording.histograms.get(names[index]).map(curve).unwrap_or_default();
    draw(Unit::Nines, Unit::Nanos, lines(runs, &titles, points))
}

pub fn percentiles(runs: &[Run]) -> String {
    let paths = LOOKUPS.into_iter().filter(|_| runs.len() == 1);
    let names: Vec<_> = std::iter::once(ALL).chain(paths).collect();
    card(
        "",
        "By percentile",
        "From receive to verdict. Each step to the right is ten times rarer.",
        &curves(runs, &names),
    )
}

/// The curves that the first chart has no room for.
pub fn parts(runs: &[Run]) -> Vec<String> {
    let paths = LOOKUPS.into_iter().filter(|_| runs.len() > 1);
    let mut cards: Vec<_> =
        paths.map(|path| card("", &title(path), "By percentile.", &curves(runs, &[path]))).collect();
    let workers = workers(runs);
    let shown: Vec<_> =
        workers.iter().map(String::as_str).take(if runs.len() > 1 { DASHES.len() } else { COLOURS.len() }).collect();
    let note = if shown.len() < workers.len() { "The first few, by percentile." } else { "By percentile." };
    cards.push(card("", "Workers", note, &curves(runs, &shown)));
    let note = "From a flow's first packet, on the packets' clock. It holds up no verdict.";
    cards.push(card("", "Time until a flow has its label", note, &curves(runs, &[TIME_TO_LABEL])));
    cards
}

/// The names of the workers' histograms, unless there is only one worker.
pub fn workers(runs: &[Run]) -> Vec<String> {
    let names = runs.iter().flat_map(|run| run.recording.histograms.keys());
    let mut numbers: Vec<usize> = names.filter_map(|name| name.strip_prefix("worker-")?.parse().ok()).collect();
    numbers.sort_unstable();
    numbers.dedup();
    numbers.iter().filter(|_| numbers != [0]).map(|number| format!("worker-{number}")).collect()
}

/// Each value is drawn at its interval's end.
fn over_time(runs: &[Run], unit: Unit, measures: &[Measure]) -> String {
    let names: Vec<_> = measures.iter().map(|measure| measure.0).collect();
    let points = |run: &Run, index: usize| {
        run.recording.intervals.iter().map(|interval| (interval.end, measures[index].1(interval))).collect()
    };
    draw(Unit::Seconds, unit, lines(runs, &names, points))
}

/// A figure that follows from the traffic and not from the speed. Two runs of as many packets are
/// most likely of one capture, so they are lined up by packet.
fn along_traffic(runs: &[Run], title: &str, note: &str, unit: Unit, (name, measure): Measure) -> String {
    let by_packet = matches!(runs, [a, b] if a.number("/packets") == b.number("/packets"));
    let points = |run: &Run, _| {
        let mut packets = 0.0;
        let point = |interval: &Interval| {
            packets += interval.traffic.packets as f64;
            (if by_packet { packets } else { interval.end }, measure(interval))
        };
        // An interval log has only latencies.
        run.recording.intervals.iter().filter(|_| run.recording.summary.is_object()).map(point).collect()
    };
    let (x, along) = if by_packet { (Unit::Amount, "packets so far") } else { (Unit::Seconds, "time") };
    card("", title, &format!("{note}, by {along}."), &draw(x, unit, lines(runs, &[name], points)))
}

fn timed(interval: &Interval, nanos: u64) -> Option<f64> {
    (interval.latency_ns.count > 0).then_some(nanos as f64)
}

fn rate(interval: &Interval, count: u64) -> Option<f64> {
    ratio(count as f64, interval.end - interval.start)
}

pub fn latency(runs: &[Run]) -> String {
    let measures: [Measure; 3] = [
        ("median", |interval| timed(interval, interval.latency_ns.p50)),
        ("p99", |interval| timed(interval, interval.latency_ns.p99)),
        ("maximum", |interval| timed(interval, interval.latency_ns.max)),
    ];
    let shown = if runs.len() > 1 { &measures[..2] } else { &measures };
    card("", "Over time", "In each interval, by the time since the first poll.", &over_time(runs, Unit::Nanos, shown))
}

pub fn traffic(runs: &[Run]) -> Vec<String> {
    let packets: Measure = ("packets", |interval| rate(interval, interval.latency_ns.count));
    let open: Measure = ("open flows", |interval| Some(interval.open_flows as f64));
    let hits: Measure = ("hits", |Interval { traffic, .. }| {
        ratio(traffic.cache_hits as f64, traffic.cache_hits as f64 + traffic.cache_misses as f64)
    });
    let probe_hits: Measure = ("hits", |Interval { traffic, .. }| {
        ratio(traffic.cache_probe_hits as f64, traffic.cache_hits as f64 + traffic.cache_misses as f64)
    });
    let (hits, hits_note) = match runs.iter().all(|run| run.number("/cache/probe_hits").is_some()) {
        true => (probe_hits, "Lookups that spared the table"),
        false => (hits, "Lookups that would hit if packets came one at a time"),
    };
    let saved: Measure = ("inferences saved", |Interval { traffic, .. }| {
        ratio(traffic.labelled.saturating_sub(traffic.inferences) as f64, traffic.labelled as f64)
    });
    vec![
        card("", "Packet rate", "By time.", &over_time(runs, Unit::PerSecond, &[packets])),
        along_traffic(runs, "Open flows", "In all workers' tables", Unit::Amount, open),
        along_traffic(runs, "Flow cache hit rate", hits_note, Unit::Share, hits),
        along_traffic(runs, "Class cache hit rate", "Labels that spared the model", Unit::Share, saved),
    ]
}

pub fn drops(runs: &[Run]) -> String {
    let dropped: Measure = ("dropped", |Interval { traffic, .. }| {
        // A held fragment is dropped later than it came.
        ratio(traffic.dropped as f64, traffic.packets.max(traffic.dropped) as f64)
    });
    match runs.iter().flat_map(|run| &run.recording.intervals).any(|interval| interval.traffic.dropped > 0) {
        true => along_traffic(runs, "Drop rate", "In each interval", Unit::Share, dropped),
        false => String::new(),
    }
}

/// A chart that fits any width, with a legend and tooltips. Empty if no line has a point.
fn draw(x: Unit, y: Unit, mut lines: Vec<Series>) -> String {
    let needs_legend = lines.len() > 1;
    lines.retain(|line| line.values().next().is_some());
    let Some(end) = lines.iter().flat_map(Series::values).map(|point| point.0).reduce(f64::max) else {
        return String::new();
    };
    let mut plot = Plot::fit(x, y, &lines);
    if end > 0.0 {
        plot.x.high = end;
    }
    let tooltips: String = (0..TOOLTIPS).map(|column| tooltip(column, &lines, &plot)).collect();
    let area = element("svg", "", &plot.draw((100.0, 100.0), 1)) + &element("div", "tooltips", &tooltips);
    let entry = |line: &Series| format!("<li {}>{}</li>", line.style, escape(&line.name));
    let legend: String = lines.iter().filter(|_| needs_legend).map(entry).collect();
    element("ul", "legend", &legend) + &element("div", "plot", &area)
}

fn tooltip(column: usize, lines: &[Series], Plot { x, y, .. }: &Plot) -> String {
    let width = (x.high - x.low) / TOOLTIPS as f64;
    let at = x.low + (column as f64 + 0.5) * width;
    let value = |line: &Series| Some(format!("{}: {}", line.name, y.unit.write(value_near(line, at, width)?)));
    let rows = std::iter::once(x.unit.write(at)).chain(lines.iter().filter_map(value));
    format!("<i data-tip=\"{}\"></i>", rows.map(|row| escape(&row)).collect::<Vec<_>>().join("&#10;"))
}

/// The value nearest to `at`, if the line comes within `reach` of it or passes it.
fn value_near(line: &Series, at: f64, reach: f64) -> Option<f64> {
    let is_there = line.values().any(|(x, _)| x <= at + reach) && line.values().any(|(x, _)| x >= at - reach);
    let nearest = line.points.iter().min_by(|one, other| (one.0 - at).abs().total_cmp(&(other.0 - at).abs()));
    nearest.filter(|_| is_there)?.1
}
