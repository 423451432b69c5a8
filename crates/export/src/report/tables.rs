//! The page's tables.

use std::collections::{HashMap, HashSet};

use flowcache_engine::LOOKUPS;
use serde_json::Value;

use super::charts::{title, workers};
use super::html::{bar, card, element, table, text};
use super::run::{BADGES, Run, badge};
use crate::chart::{Unit, escape};
use crate::rankings::talkers::{Talker, Top};
use crate::rankings::worst::Connection;
use crate::recording::{ALL, TIME_TO_LABEL};
use crate::summary::Latency;

const TALKERS_SHOWN: usize = 10;
const ROWS_SHOWN: usize = 40;
const PORT_LOSSES: [&str; 4] = ["missed", "receive_errors", "transmit_errors", "no_mbufs"];

pub fn latency(runs: &[Run]) -> String {
    let mut names: Vec<String> = [ALL].into_iter().chain(LOOKUPS).map(String::from).collect();
    names.extend(workers(runs));
    // Another program's log has tags of its own.
    for name in runs.iter().flat_map(|run| run.recording.histograms.keys()) {
        if !name.starts_with("worker-") && name != TIME_TO_LABEL && !names.contains(name) {
            names.push(name.clone());
        }
    }
    names.push(TIME_TO_LABEL.into());
    let row = |name: &String, index: usize| {
        let Latency { count, p50, p99, p999, p9999, max } = runs[index].recording.histograms.get(name)?.percentiles;
        let name = badge(runs, index) + &escape(&title(name));
        let times = [p50, p99, p999, p9999, max].map(|nanos| Unit::Nanos.write(nanos as f64));
        Some([name, Unit::Count.write(count as f64)].into_iter().chain(times).collect())
    };
    let rows = names.iter().flat_map(|name| (0..runs.len()).filter_map(move |index| row(name, index)));
    let headings = ["", "count", "median", "p99", "p99.9", "p99.99", "maximum"].map(String::from);
    let note = "The packets of one burst share their time, whichever path each took.";
    card("wide figures", "In figures", note, &table(&headings, rows))
}

/// One run's figure for one thing.
struct Entry {
    /// As markup.
    name: String,
    value: f64,
    is_exact: bool,
}

impl Entry {
    fn new(name: &str, value: Option<f64>) -> Self {
        Self { name: escape(name), value: value.unwrap_or(0.0), is_exact: true }
    }
}

/// The greatest entries of any run, with a column for each run.
fn ranking(runs: &[Run], heading: &str, unit: Unit, limit: usize, entries: impl Fn(&Run) -> Vec<Entry>) -> String {
    let mut rows: HashMap<String, [Option<(f64, bool)>; BADGES.len()]> = HashMap::new();
    for (index, run) in runs.iter().enumerate() {
        for Entry { name, value, is_exact } in entries(run) {
            rows.entry(name).or_default()[index].get_or_insert((0.0, is_exact)).0 += value;
        }
    }
    let greatest = |cells: &[Option<(f64, bool)>]| cells.iter().flatten().map(|cell| cell.0).fold(0.0, f64::max);
    let mut rows: Vec<_> = rows.into_iter().filter(|row| greatest(&row.1) > 0.0).collect();
    rows.sort_by(|one, other| greatest(&other.1).total_cmp(&greatest(&one.1)).then_with(|| one.0.cmp(&other.0)));
    let most = rows.first().map_or(0.0, |row| greatest(&row.1));
    let cell = |(cell, (_, colour)): (Option<(f64, bool)>, (&str, &str))| match cell {
        Some((value, is_exact)) => {
            bar(colour, &format!("{}{}", if is_exact { "" } else { "≥ " }, unit.write(value)), value / most)
        }
        None => "–".into(),
    };
    let headings = (0..runs.len()).map(|index| badge(runs, index) + heading);
    let rows = rows.into_iter().take(limit).map(|(name, cells)| {
        std::iter::once(name).chain(cells.into_iter().zip(BADGES).take(runs.len()).map(cell)).collect()
    });
    table(&std::iter::once(String::new()).chain(headings).collect::<Vec<_>>(), rows)
}

fn list<'a>(run: &'a Run, path: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    run.field(path).as_array().into_iter().flatten()
}

fn word<'a>(value: &'a Value, field: &str) -> &'a str {
    value[field].as_str().unwrap_or_default()
}

fn losses(run: &Run) -> Vec<Entry> {
    let causes =
        ["/drops", "/firewall/would_drop"].into_iter().filter_map(|path| run.field(path).as_object()).flatten();
    let mut entries: Vec<_> = causes.map(|(cause, count)| Entry::new(&title(cause), count.as_f64())).collect();
    for port in list(run, "/ports") {
        let entry = |loss| Entry::new(&format!("NIC {}: {}", word(port, "name"), title(loss)), port[loss].as_f64());
        entries.extend(PORT_LOSSES.map(entry));
    }
    entries
}

pub fn drops(runs: &[Run]) -> String {
    let mut content = ranking(runs, "packets", Unit::Count, ROWS_SHOWN, losses);
    if content.is_empty() && runs.iter().any(|run| run.recording.summary.is_object()) {
        content = text("p", "", "No packet was dropped.");
    }
    card("ranking", "Drops by cause", "", &content)
}

pub fn rules(runs: &[Run]) -> String {
    // Without its place, a rule is the same row in two files.
    let entry = |rule: &Value| {
        let chain = format!("{} {}", word(rule, "table"), word(rule, "chain"));
        let detail = rule["comment"].as_str().map_or(chain.clone(), |comment| format!("{chain} · {comment}"));
        let place = format!("{}:{} · ", word(rule, "file"), rule["line"]);
        let detail = if runs.len() > 1 { detail } else { place + &detail };
        let name = text("code", "", word(rule, "text")) + &element("small", "", &escape(&detail));
        Entry { name, ..Entry::new("", rule["packets"].as_f64()) }
    };
    let content =
        ranking(runs, "packets", Unit::Count, ROWS_SHOWN, |run| list(run, "/firewall/rules").map(entry).collect());
    card("wide ranking", "Rule hits", &format!("The busiest {ROWS_SHOWN}, at most."), &content)
}

pub fn talkers(runs: &[Run]) -> Vec<String> {
    let by_bytes = |part: fn(&Top) -> &[Talker]| {
        let entry = |Talker { name, volume }: &Talker| Entry {
            is_exact: volume.bytes_missed == 0,
            ..Entry::new(name, Some(volume.bytes as f64))
        };
        ranking(runs, "bytes", Unit::Bytes, TALKERS_SHOWN, |run| {
            part(&run.recording.talkers).iter().map(entry).collect()
        })
    };
    let app = |app: &Value| Entry::new(word(app, "label"), app["bytes"].as_f64());
    // A recording of the first release has only labels.
    let apps = match runs.iter().any(|run| run.recording.talkers.applications.is_empty()) {
        true => ranking(runs, "bytes", Unit::Bytes, TALKERS_SHOWN, |run| list(run, "/apps").map(app).collect()),
        false => by_bytes(|top| &top.applications),
    };
    let worst = |heading, unit, part: fn(&Top) -> &[Connection], figure: fn(&Connection) -> f64| {
        ranking(runs, heading, unit, TALKERS_SHOWN, |run| {
            // Rows of one name would be added up, and a client may use a port again.
            let mut seen = HashSet::new();
            let first = part(&run.recording.talkers).iter().filter(|it| seen.insert(it.title()));
            first.map(|it| Entry::new(&it.title(), Some(figure(it)))).collect()
        })
    };
    let slowest = worst("round trip", Unit::Nanos, |top| &top.slowest, |it| it.rtt_us as f64 * 1000.0);
    let lossiest = worst("retransmissions", Unit::Count, |top| &top.lossiest, |it| it.retransmissions as f64);
    vec![
        card("ranking", "Hosts", "Sent and received, by the flow records so far.", &by_bytes(|top| &top.hosts)),
        card("ranking", "Applications", "By their protocols and their labels.", &apps),
        card("wide ranking", "Conversations", "A client's flows to one service.", &by_bytes(|top| &top.conversations)),
        card("wide ranking", "Server names", "From TLS, QUIC, HTTP and DNS.", &by_bytes(|top| &top.server_names)),
        card("wide ranking", "Slowest connections", "By the round trips of TCP's handshake.", &slowest),
        card("wide ranking", "Lossiest connections", "By the worst record of each.", &lossiest),
    ]
}
