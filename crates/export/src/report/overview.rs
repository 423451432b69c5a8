//! The top of the page: what was run, and the main figures.

use chrono::DateTime;
use serde_json::Value;

use super::html::{element, text};
use super::run::{Kind, Run, badge, ratio};
use crate::chart::{Unit, decimals, escape};
use crate::recording::ALL;
use crate::summary::Latency;

/// A smaller change in a timing is shown, but not called better or worse.
const NOISE: f64 = 0.05;
const INPUTS_SHOWN: usize = 3;

pub fn header(runs: &[Run]) -> String {
    let settings: Vec<_> = runs.iter().map(settings).collect();
    let about = runs.iter().enumerate().map(|(index, run)| {
        let other = &settings[runs.len() - 1 - index];
        let setting = |setting: &(&str, String)| {
            let is_choice = !["started", "took"].contains(&setting.0);
            let differs = is_choice && other.iter().any(|other| other.0 == setting.0 && other.1 != setting.1);
            let content = text("span", "", setting.0) + " " + &escape(&setting.1);
            element("li", if differs { "differs" } else { "" }, &content)
        };
        let name = badge(runs, index) + &escape(&run.name);
        let list: String = settings[index].iter().map(setting).collect();
        let notices: String = notices(run).map(|notice| text("p", "notice", notice)).collect();
        element("div", "run", &(element("h2", "", &name) + &element("ul", "settings", &list) + &notices))
    });
    let title = text("h1", "", if runs.len() > 1 { "flowcache comparison" } else { "flowcache report" });
    let paces: Vec<_> = runs.iter().flat_map(|run| &run.recording.pace).collect();
    let warning = match paces[..] {
        [a, b] if a != b => {
            text("p", "notice", "The paces differ, so latencies and rates do not compare like with like.")
        }
        _ => String::new(),
    };
    element("header", "", &(title + &element("div", "runs", &about.collect::<String>()) + &warning)) + "\n"
}

fn settings(run: &Run) -> Vec<(&'static str, String)> {
    let (recording, count) = (&run.recording, |path| run.number(path).map(|number| Unit::Count.write(number)));
    let word = |path| run.field(path).as_str().map(String::from);
    let mut inputs = recording.inputs.iter().take(INPUTS_SHOWN).cloned().collect::<Vec<_>>().join(", ");
    if recording.inputs.len() > INPUTS_SHOWN {
        inputs += " and more";
    }
    let settings = [
        ("input", Some(inputs).filter(|inputs| !inputs.is_empty())),
        ("rules", recording.rules.clone().or((run.kind == Kind::Recording).then(|| "none".into()))),
        ("pace", recording.pace.clone()),
        ("workers", count("/workers")),
        ("NIC", word("/nic")),
        ("policy", word("/cache/policy")),
        ("cache entries", count("/cache/entries")),
        ("table", count("/table/max_flows")),
        ("started", start_time(run)),
        ("took", run.number("/seconds").map(|seconds| Unit::Seconds.write(seconds))),
    ];
    settings.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
}

fn notices(run: &Run) -> impl Iterator<Item = &'static str> {
    let notices = [
        (run.recording.unfinished, "The run had not ended when this was saved: it was still going, or was killed."),
        (*run.field("/derived") == Value::Bool(true), "Derived traffic: flowcache gen made the input."),
        (run.is_dry_run(), "A dry run: what is shown as dropped was forwarded."),
        (run.number("/records_lost") > Some(0.0), "Flow records were lost, so the top talkers may be incomplete."),
        (run.kind == Kind::Summary, "A summary has only totals. Use --record for curves, time and top talkers."),
        (
            matches!(run.kind, Kind::Histogram | Kind::HistogramLog),
            "This file has only latencies, which are read as nanoseconds. Use --record for the rest.",
        ),
    ];
    notices.into_iter().filter_map(|(applies, notice)| applies.then_some(notice))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Better {
    Lower,
    Higher,
    Neither,
}

type Figure = (&'static str, Unit, Better, fn(&Run) -> Option<f64>);

const FIGURES: [Figure; 11] = [
    ("Latency, median", Unit::Nanos, Better::Lower, |run| Some(latency(run)?.p50 as f64)),
    ("Latency, p99", Unit::Nanos, Better::Lower, |run| Some(latency(run)?.p99 as f64)),
    ("Latency, p99.9", Unit::Nanos, Better::Lower, |run| Some(latency(run)?.p999 as f64)),
    ("Latency, maximum", Unit::Nanos, Better::Lower, |run| Some(latency(run)?.max as f64)),
    ("Packet rate", Unit::PerSecond, Better::Higher, |run| Some(run.number("/mpps")? * 1e6)),
    ("Packets", Unit::Count, Better::Neither, |run| run.number("/packets").or(Some(latency(run)?.count as f64))),
    ("Flows", Unit::Count, Better::Neither, |run| run.number("/flows")),
    ("Dropped", Unit::Count, Better::Neither, |run| {
        let spared = run.field("/firewall/would_drop").as_object().into_iter().flat_map(|causes| causes.values());
        Some(run.number("/dropped")? + spared.filter_map(Value::as_f64).sum::<f64>())
    }),
    ("Flow cache hits", Unit::Share, Better::Higher, |run| {
        ratio(run.number("/cache/probe_hits")?, run.number("/cache/hits")? + run.number("/cache/misses")?)
    }),
    ("Hits without bursts", Unit::Share, Better::Higher, |run| {
        let hits = run.number("/cache/hits")?;
        ratio(hits, hits + run.number("/cache/misses")?)
    }),
    ("Inferences saved", Unit::Share, Better::Higher, |run| {
        let labelled = run.number("/classifier/flows")? - run.number("/classifier/shed")?;
        ratio((labelled - run.number("/classifier/inferences")?).max(0.0), labelled)
    }),
];

fn latency(run: &Run) -> Option<Latency> {
    run.recording.histograms.get(ALL).map(|all| all.percentiles).filter(|percentiles| percentiles.max > 0)
}

pub fn figures(runs: &[Run]) -> String {
    let tile = |&(name, unit, better, read): &Figure| {
        let values: Vec<_> = runs.iter().map(read).collect();
        let write = |value: Option<f64>| escape(&value.map_or("–".into(), |value| unit.write(value)));
        let content = match values[..] {
            [Some(value)] => element("p", "value", &write(Some(value))),
            [a, b] if a.or(b).is_some() => {
                let change = a.zip(b).map(|(a, b)| change(a, b, unit, better)).unwrap_or_default();
                let pair = |index| element("p", "pair", &(badge(runs, index) + &write(values[index])));
                pair(0) + &pair(1) + &change
            }
            _ => return None,
        };
        Some(element("div", "tile", &(text("h3", "", name) + &content)))
    };
    element("div", "tiles", &FIGURES.iter().filter_map(tile).collect::<String>()) + "\n"
}

/// How the second value stands to the first.
fn change(a: f64, b: f64, unit: Unit, better: Better) -> String {
    let (sign, gap) = (if b > a { "+" } else { "−" }, (b - a).abs());
    let (amount, is_clear) = match unit {
        _ if a == b => return text("p", "change", "same"),
        _ if unit != Unit::Count && gap < 0.0005 * a => return text("p", "change", "nearly the same"),
        Unit::Share => {
            (format!("{sign}{} points", decimals(100.0 * gap, if gap < 0.01 { 2 } else { 1 })), gap >= 0.001)
        }
        Unit::Count => (format!("{sign}{}", unit.write(gap)), true),
        _ if a <= 0.0 => (format!("{sign}{}", unit.write(gap)), true),
        _ if b >= 2.0 * a => (format!("× {}", Unit::Amount.write(b / a)), true),
        _ if a >= 2.0 * b && b > 0.0 => (format!("÷ {}", Unit::Amount.write(a / b)), true),
        _ => (format!("{sign}{}", Unit::Share.write(gap / a)), gap / a >= NOISE),
    };
    match better {
        _ if !is_clear || better == Better::Neither => text("p", "change", &amount),
        _ if (b > a) == (better == Better::Higher) => text("p", "change better", &format!("{amount}, B is better")),
        _ => text("p", "change worse", &format!("{amount}, B is worse")),
    }
}

fn start_time(run: &Run) -> Option<String> {
    Some(DateTime::from_timestamp(run.recording.started? as i64, 0)?.format("%Y-%m-%d %H:%M:%S UTC").to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_is_rated_by_its_direction_and_size() {
        for (a, b, unit, better, expected) in [
            (100.0, 80.0, Unit::Nanos, Better::Lower, "better\">−20%, B is better"),
            (100.0, 350.0, Unit::Nanos, Better::Lower, "worse\">× 3.5, B is worse"),
            (9000.0, 3.0, Unit::Nanos, Better::Lower, "better\">÷ 3k, B is better"),
            (100.0, 102.0, Unit::Nanos, Better::Lower, "change\">+2%<"),
            (0.9, 0.5, Unit::Share, Better::Higher, "worse\">−40 points, B is worse"),
            (0.0, 1200.0, Unit::Count, Better::Neither, "change\">+1,200<"),
            (2e6, 2e6 + 1.0, Unit::PerSecond, Better::Higher, "change\">nearly the same<"),
            (7.0, 7.0, Unit::Count, Better::Neither, "change\">same<"),
        ] {
            assert!(change(a, b, unit, better).contains(expected), "{}", change(a, b, unit, better));
        }
    }
}
