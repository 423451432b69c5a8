//! Captures as they come: tunnels, mirror ports, wrong clocks and files past the limits.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod cache_hits;
mod captures;
#[path = "../common/mod.rs"]
mod common;
mod conversations;
mod empty_files;
mod frames;
mod gateway;
mod icmp_errors;
mod terminal;
mod tunnels;
mod vlans;

use common::json_lines;
use common::scratch::Scratch;
use frames::Timed;
use serde_json::Value;

/// Drops what is invalid, and lets only the sample's own kinds of traffic open a connection.
const STATEFUL: &str = "ct state invalid drop; ct state established,related accept
    th dport { 22, 53, 80, 443 } accept; meta l4proto { icmp, ipv6-icmp } accept";

/// The summary and flow records of a replay of these frames. `rules` are those of a chain that drops.
fn replay(frames: &[Timed], flags: &str, rules: Option<&str>) -> (Value, Vec<Value>) {
    let scratch = Scratch::new();
    scratch.write("in.pcap", frames::pcap(frames));
    let mut arguments = vec!["in.pcap", "--flows", "flows", "--no-labels", "--max-flows", "10k", "--seed", "1"];
    if let Some(rules) = rules {
        let chain = format!("chain c {{ type filter hook forward priority 0; policy drop\n{rules}\n}}");
        scratch.write("rules.nft", format!("table inet t {{\n{chain}\n}}\n"));
        arguments.extend(["--rules", "rules.nft"]);
    }
    arguments.extend(flags.split_whitespace());
    (scratch.replay(&arguments), json_lines(scratch.path("flows")))
}

/// A line for each record, in a fixed order, with all that does not depend on time or framing.
fn outlines(records: &[Value]) -> Vec<String> {
    let fields = "proto src_ip src_port dest_ip dest_port flow/pkts_toserver flow/pkts_toclient flow/state \
                  flow/action tcp/state app_proto";
    let field = |record: &Value, path| record.pointer(&format!("/{path}")).unwrap_or(&Value::Null).to_string();
    let outline = |record| fields.split(' ').map(|path| field(record, path)).collect::<Vec<_>>().join(" ");
    let mut lines: Vec<_> = records.iter().map(outline).collect();
    lines.sort();
    lines
}

fn packets(record: &Value) -> u64 {
    ["pkts_toserver", "pkts_toclient"].map(|field| record["flow"][field].as_u64().unwrap()).iter().sum()
}
