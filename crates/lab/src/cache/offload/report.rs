//! The offload table's results. Every form says that they are a simulation's.

use std::path::Path;

use flowcache_export::chart::Unit;
use flowcache_export::summary::derived_notice;
use flowcache_packet::SECOND;
use serde::Serialize;

use super::simulation::{Counts, Policy};
use super::table::Nic;
use crate::cache::report::{percent, share};
use crate::cache::trace;
use crate::plot::{Chart, Line};

#[derive(Serialize)]
pub struct Row {
    simulation: &'static str,
    policy: String,
    entries: usize,
    insertion_limit: usize,
    delay_seconds: f64,
    counter_interval_seconds: f64,
    pub requests: u64,
    cpu_packets: u64,
    cpu_share: f64,
    insertions: u64,
    /// Whether the trace was the work of `flowcache gen`.
    derived: bool,
}

impl Row {
    pub(super) fn new(policy: Policy, nic: Nic, counts: Counts, derived: bool) -> Self {
        Self {
            simulation: "nic-offload",
            policy: policy.to_string(),
            entries: nic.entries,
            insertion_limit: nic.insertion_limit,
            delay_seconds: nic.delay as f64 / SECOND as f64,
            counter_interval_seconds: nic.counter_interval as f64 / SECOND as f64,
            requests: counts.requests,
            cpu_packets: counts.cpu_packets,
            cpu_share: share(counts.cpu_packets, counts.requests),
            insertions: counts.insertions,
            derived,
        }
    }
}

pub fn table(rows: &[Row]) -> String {
    let Some(Row { requests, delay_seconds, counter_interval_seconds, derived, .. }) = rows.first() else {
        return String::new();
    };
    let line = |Row { policy, entries, insertion_limit, cpu_share, insertions, .. }: &Row| {
        format!("{policy:<17}{entries:>8}{insertion_limit:>16}{:>15}{insertions:>12}\n", percent(*cpu_share, 2))
    };
    format!(
        "{}Simulation of a NIC's offload table: no NIC was measured.\n\
         {requests} requests. An entry works after {delay_seconds} s, and counters are read every {counter_interval_seconds} s.\n\n\
         policy            entries  limit a second  reach the CPU  insertions\n{}",
        derived_notice(*derived),
        rows.iter().map(line).collect::<String>()
    )
}

pub fn chart(rows: &[Row], path: &Path) -> Chart {
    let mut lines: Vec<Line> = Vec::new();
    for row in rows {
        let name = format!("{}, {}/s", row.policy, row.insertion_limit);
        let point = (row.entries as f64, 100.0 * row.cpu_share);
        match lines.iter_mut().find(|line| line.name == name) {
            Some(line) => line.points.push(point),
            None => lines.push(Line { name, points: vec![point] }),
        }
    }
    lines.iter_mut().for_each(|line| line.points.sort_by(|one, other| one.0.total_cmp(&other.0)));
    let trace = trace::title(path, rows.iter().any(|row| row.derived));
    let title = format!("Simulation of a NIC's offload table on {trace}");
    Chart { title, x: ("Entries", Unit::Log(2)), y: ("Packets that reach the CPU (%)", Unit::Linear), lines }
}
