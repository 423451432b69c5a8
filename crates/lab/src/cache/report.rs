//! An experiment's results: a table, CSV, JSON or curves.

use flowcache_cache::{Counts, Shape};
use flowcache_export::chart::Unit;
use flowcache_export::summary::derived_notice;
use serde::Serialize;

use crate::plot::{Chart, Line};

#[derive(Clone, Debug, Serialize)]
pub struct Row {
    pub policy: &'static str,
    pub entries: usize,
    pub ways: usize,
    pub requests: u64,
    pub hits: u64,
    pub hit_rate: f64,
    /// Each key's first request.
    pub compulsory_misses: u64,
    pub other_misses: u64,
    pub stood_down: u64,
    /// Needs `lru` and `min` at the same shape, and a gap between them.
    pub gap_closed: Option<f64>,
    /// Whether the trace was the work of `flowcache gen`.
    pub derived: bool,
}

impl Row {
    pub fn new(policy: &'static str, shape: Shape, counts: Counts, compulsory: u64) -> Self {
        let requests = counts.hits + counts.misses;
        // Two flows with one tag can turn a first request into a hit.
        let compulsory_misses = compulsory.min(counts.misses);
        Self {
            policy,
            entries: shape.entries(),
            ways: shape.ways,
            requests,
            hits: counts.hits,
            hit_rate: share(counts.hits, requests),
            compulsory_misses,
            other_misses: counts.misses - compulsory_misses,
            stood_down: counts.stood_down,
            gap_closed: None,
            derived: false,
        }
    }
}

pub fn share(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

/// How far `hits` lies on the way from LRU's to MIN's.
pub fn gap_closed(hits: u64, lru: u64, min: u64) -> Option<f64> {
    (min > lru).then(|| (hits as f64 - lru as f64) / (min - lru) as f64)
}

pub fn add_gaps(rows: &mut [Row]) {
    for index in 0..rows.len() {
        let Row { entries, ways, hits, .. } = rows[index];
        let hits_of = |policy| rows.iter().find(|row| (row.policy, row.entries, row.ways) == (policy, entries, ways));
        let bounds = hits_of("lru").zip(hits_of("min"));
        rows[index].gap_closed = bounds.and_then(|(lru, min)| gap_closed(hits, lru.hits, min.hits));
    }
}

pub fn percent(fraction: impl Into<Option<f64>>, decimals: usize) -> String {
    fraction.into().map_or("-".into(), |fraction| format!("{:.decimals$}%", 100.0 * fraction))
}

pub fn table(rows: &[Row]) -> String {
    let line = |[policy, entries, ways, rate, compulsory, other, gap, down]: [String; 8]| {
        format!("{policy:<17}{entries:>8}{ways:>8}{rate:>10}{compulsory:>12}{other:>14}{gap:>12}{down:>12}\n")
    };
    let titles = ["policy", "entries", "ways", "hit rate", "compulsory", "other misses", "gap closed", "stood down"];
    let cells = |row: &Row| {
        [
            row.policy.into(),
            row.entries.to_string(),
            row.ways.to_string(),
            percent(row.hit_rate, 2),
            row.compulsory_misses.to_string(),
            row.other_misses.to_string(),
            percent(row.gap_closed, 1),
            percent((row.stood_down > 0).then(|| share(row.stood_down, row.requests)), 1),
        ]
    };
    let requests = rows.first().map_or(0, |row| row.requests);
    let notice = derived_notice(rows.iter().any(|row| row.derived));
    let body: String = rows.iter().map(cells).map(line).collect();
    format!("{notice}{requests} requests\n\n{}{body}{}", line(titles.map(Into::into)), mean_gaps(rows))
}

fn mean_gaps(rows: &[Row]) -> String {
    let mut text = String::new();
    for (name, rows) in curves(rows) {
        let gaps: Vec<f64> = rows.iter().filter_map(|row| row.gap_closed).collect();
        if gaps.len() > 1 && !matches!(rows[0].policy, "lru" | "min") {
            text += &format!("{name:<28}{:>9}\n", percent(gaps.iter().sum::<f64>() / gaps.len() as f64, 1));
        }
    }
    if text.is_empty() { text } else { format!("\nMean gap closed between lru and min\n{text}") }
}

pub fn csv(rows: &[impl Serialize]) -> anyhow::Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    rows.iter().try_for_each(|row| writer.serialize(row))?;
    Ok(String::from_utf8(writer.into_inner()?)?)
}

pub fn chart(rows: &[Row], title: String) -> Chart {
    let line = |(name, rows): (String, Vec<&Row>)| Line {
        name,
        points: rows.iter().map(|row| (row.entries as f64, 100.0 * row.hit_rate)).collect(),
    };
    let lines = curves(rows).into_iter().map(line).collect();
    Chart { title, x: ("Entries", Unit::Log(2)), y: ("Hit rate (%)", Unit::Linear), lines }
}

/// Each policy and associativity, with its rows in order of size.
fn curves(rows: &[Row]) -> Vec<(String, Vec<&Row>)> {
    // Eight entries in eight ways belong on the 8-way curve, if there is one.
    let is_full = |row: &Row| !rows.iter().any(|other| other.ways == row.ways && other.entries > other.ways);
    let ways = |row: &Row| if is_full(row) { "full".into() } else { format!("{}-way", row.ways) };
    let is_mixed = rows.iter().any(|row| ways(row) != ways(&rows[0]));
    let mut curves: Vec<(String, Vec<&Row>)> = Vec::new();
    for row in rows {
        let name = if is_mixed { format!("{}, {}", row.policy, ways(row)) } else { row.policy.into() };
        match curves.iter_mut().find(|curve| curve.0 == name) {
            Some(curve) => curve.1.push(row),
            None => curves.push((name, vec![row])),
        }
    }
    curves.iter_mut().for_each(|curve| curve.1.sort_by_key(|row| row.entries));
    curves
}
