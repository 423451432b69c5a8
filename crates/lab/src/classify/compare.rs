//! Every strategy on one workload, each at several points of its trade between inferences and errors.

use std::fmt::Write;

use anyhow::Result;
use flowcache_classify::key::Approximation;
use flowcache_classify::{Beta, Distance, Settings, Strategy};
use flowcache_export::chart::Unit;
use serde::Serialize;

use super::dataplane::{self, Conditions};
use super::simulate::{self, Run};
use super::workload::Workload;
use crate::plot::{Chart, Line};

/// Rates of error beyond this are of no use, and would squeeze the rest of the chart.
const WORST_PLOTTED: f64 = 0.2;

pub struct Candidate {
    /// Candidates of one series make one line in the chart.
    pub series: String,
    pub setting: String,
    settings: Settings,
}

#[derive(Serialize)]
pub struct Row {
    pub series: String,
    pub setting: String,
    #[serde(flatten)]
    pub run: Run,
}

/// Distances are swept only for flows, whose scale is known, and only if `base` states none.
pub fn candidates(workload: &Workload, base: &Settings) -> Vec<Candidate> {
    let mut all = Vec::new();
    let mut add = |strategy: Strategy, suffix: &str, setting: String, settings: Settings| {
        let settings = Settings { entries: base.entries, strategy: Some(strategy), ..settings };
        all.push(Candidate { series: format!("{strategy}{suffix}"), setting, settings });
    };
    let has_flows = matches!(workload, Workload::Flows(_));
    if has_flows {
        for limit in [0.005, 0.01, 0.02, 0.05, 0.1] {
            let settings = Settings { max_error: Some(limit), ..Settings::default() };
            add(Strategy::Adaptive, "", format!("max_error {limit}"), settings);
        }
        for key in [5, 6, 7].map(Approximation::prefix) {
            for beta in [Beta::Of(1.3), Beta::Of(1.5), Beta::Of(2.0), Beta::Off] {
                let settings = Settings { key: Some(key.clone()), beta: Some(beta), ..Settings::default() };
                add(Strategy::AutoRefresh, &format!(" {key}"), format!("beta {beta}"), settings);
            }
        }
    }
    for strategy in [Strategy::Chatcache, Strategy::SimLru, Strategy::RndLru, Strategy::BallTree, Strategy::Lsh] {
        let usual = Settings { strategy: Some(strategy), distance: base.distance, ..Settings::default() }.distance();
        let sweep = if strategy == Strategy::Chatcache { [0.1, 0.15, 0.25] } else { [2.0, 10.0, 50.0] };
        let distances =
            if has_flows && base.distance.is_none() { sweep.map(Distance::Within).into() } else { vec![usual] };
        for distance in distances.into_iter().chain((strategy == Strategy::Chatcache).then_some(Distance::Dynamic)) {
            let settings = Settings { distance: Some(distance), ..Settings::default() };
            add(strategy, "", format!("distance {distance}"), settings);
        }
    }
    all
}

impl Candidate {
    pub fn run(self, workload: &Workload, conditions: Conditions, seed: u64) -> Result<Row> {
        let dataplane = dataplane::forecast(workload, &self.settings, conditions, seed);
        let run = Run { dataplane, ..simulate::run(workload, &self.settings, seed)? };
        Ok(Row { run, series: self.series, setting: self.setting })
    }
}

pub fn table(rows: &[Row]) -> String {
    let mut text =
        format!("{:22} {:17} Inferences   Errors  Sizes  ns/lookup  In the dataplane", "Strategy", "Setting");
    for Row { series, setting, run } in rows {
        let (inferences, errors) = (100.0 * run.inference_rate, 100.0 * run.error_rate);
        let (sizes, time) = (run.mean_sizes.map_or("-".into(), |mean| format!("{mean:.1}")), run.ns_per_lookup);
        let _ = write!(text, "\n{series:22} {setting:17} {inferences:9.1}% {errors:7.2}% {sizes:>6} {time:10.0}");
        if let Some(late) = run.dataplane {
            let _ = write!(text, " {:8.1}% {:6.2}%", 100.0 * late.inference_rate, 100.0 * late.error_rate);
        }
    }
    text
}

pub fn chart(rows: &[Row]) -> Chart {
    let line = |rows: &[Row]| {
        let shown = rows.iter().map(|row| &row.run).filter(|run| run.error_rate <= WORST_PLOTTED);
        let mut points: Vec<_> = shown.map(|run| (100.0 * run.error_rate, 100.0 * run.inference_rate)).collect();
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        Line { name: rows[0].series.clone(), points }
    };
    Chart {
        title: "Class caches: lower and further left is better".into(),
        x: ("Wrong labels, %", Unit::Linear),
        y: ("Inferences, %", Unit::Linear),
        lines: rows.chunk_by(|a, b| a.series == b.series).map(line).collect(),
    }
}
