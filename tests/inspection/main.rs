//! Server names and TCP's health against tshark, the rankings, and `replay --filter`.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

#[path = "../common/mod.rs"]
mod common;
mod handshakes;
mod others;

use std::collections::BTreeMap;
use std::process::Command;

use common::scratch::{SAMPLE, Scratch};
use common::{count, failed, has_programs, json_lines, succeeded};
use serde_json::Value;

/// The cells of each packet that the filter chooses.
fn tshark(capture: &str, filter: &str, fields: &str) -> Vec<Vec<String>> {
    let mut command = Command::new("tshark");
    command.args(["-nr", capture, "-Y", filter, "-Tfields"]).args(fields.split(' ').map(|field| format!("-e{field}")));
    succeeded(&command.output().unwrap()).lines().map(|line| line.split('\t').map(String::from).collect()).collect()
}

fn records(scratch: &Scratch, capture: &str, flags: &[&str]) -> (Value, Vec<Value>) {
    let summary = scratch.replay(&[&[capture, "--no-labels", "--max-flows", "4k", "--flows", "eve"], flags].concat());
    (summary, json_lines(scratch.path("eve")))
}

/// Each client's port with a value, in order.
fn by_port(records: &[Value], value: impl Fn(&Value) -> Option<String>) -> Vec<[String; 2]> {
    sorted(records.iter().filter_map(|record| Some([record["src_port"].to_string(), value(record)?])))
}

fn sorted<T: Ord>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut items: Vec<_> = items.collect();
    items.sort();
    items.dedup();
    items
}

#[test]
fn names_and_round_trips_are_tsharks_in_a_monitor_and_a_firewall() {
    if !has_programs(&["tshark"]) {
        return;
    }
    let naming = "(tls.handshake.type == 1 || http.request || dns.flags.response == 0) && !icmp && !icmpv6";
    let named =
        tshark(SAMPLE, naming, "tcp.srcport udp.srcport tls.handshake.extensions_server_name http.host dns.qry.name");
    let names = sorted(named.iter().map(|cells| [cells[..2].concat(), cells[2..].concat()]));
    let timed =
        tshark(SAMPLE, "tcp.analysis.initial_rtt && tcp.srcport > tcp.dstport", "tcp.srcport tcp.analysis.initial_rtt");
    let micros = |seconds: &str| (seconds.parse::<f64>().unwrap() * 1e6).round().to_string();
    let times = sorted(timed.iter().map(|cells| [cells[0].clone(), micros(&cells[1])]));
    let names: Vec<_> = names.into_iter().filter(|[_, name]| !name.is_empty()).collect();
    assert!(names.len() > 100 && times.len() > 80);

    let scratch = Scratch::new();
    scratch.write("all.nft", "table inet t { chain c { type filter hook forward priority 0; }; }");
    for flags in [&[][..], &["--rules", "all.nft", "--workers", "3"]] {
        let (_, records) = records(&scratch, SAMPLE, flags);
        // tshark gives up on the hellos that the sample's snap length has cut, which name the same few sites.
        let ours = by_port(&records, |record| Some(record["server_name"].as_str()?.into()));
        assert_eq!(names.iter().find(|name| !ours.contains(name)), None);
        assert!(ours.iter().all(|[_, name]| names.iter().any(|known| known[1] == *name)));
        let round_trip = |tcp: &Value| Some(tcp["client_rtt_us"].as_u64()? + tcp["server_rtt_us"].as_u64()?);
        assert_eq!(by_port(&records, |record| Some(round_trip(&record["tcp"])?.to_string())), times);
    }
}

#[test]
fn the_rankings_add_up_the_records_and_the_switch_removes_them() {
    let scratch = Scratch::new();
    let (summary, all) = records(&scratch, SAMPLE, &["--workers", "2"]);
    let bytes = |record: &Value| count(&record["flow"]["bytes_toserver"]) + count(&record["flow"]["bytes_toclient"]);
    for (ranking, field) in [("server_names", "server_name"), ("applications", "app_proto")] {
        let mut sums = BTreeMap::new();
        for (name, record) in all.iter().filter_map(|record| Some((record[field].as_str()?, record))) {
            *sums.entry(name).or_default() += bytes(record);
        }
        let listed = summary["top"][ranking].as_array().unwrap();
        assert!(listed.len() > 3 && listed.is_sorted_by_key(|it| std::cmp::Reverse(count(&it["bytes"]))));
        assert_eq!(
            listed.iter().map(|it| (it["name"].as_str().unwrap(), count(&it["bytes"]))).collect::<BTreeMap<_, _>>(),
            sums
        );
    }
    let round_trip =
        |tcp: &Value| ["client_rtt_us", "server_rtt_us"].iter().filter_map(|it| tcp[it].as_u64()).sum::<u64>();
    assert_eq!(
        summary["top"]["slowest"][0]["rtt_us"].as_u64(),
        all.iter().map(|record| round_trip(&record["tcp"])).max()
    );
    assert!(succeeded(&scratch.run(&["replay", SAMPLE, "--no-labels"])).contains("\n  api.example.com "));

    let (summary, plain) = records(&scratch, SAMPLE, &["--no-inspect"]);
    assert!(summary["top"].is_null() && plain.len() == all.len());
    assert!(plain.iter().all(|record| record["server_name"].is_null() && record["tcp"]["retransmissions"].is_null()));
}

#[test]
fn a_filter_counts_only_the_packets_that_it_chooses() {
    if !has_programs(&["tshark"]) {
        return;
    }
    let scratch = Scratch::new();
    for (ours, theirs) in [
        ("tcp and host 192.0.2.10 and not port 5201", "tcp && !icmp && ip.addr == 192.0.2.10 && !(tcp.port == 5201)"),
        ("frame 100-300 or (tcp src port 22)", "frame.number in {100..300} || tcp.srcport == 22"),
        ("proto 99", "ip.proto == 99"),
    ] {
        let lengths: Vec<u64> =
            tshark(SAMPLE, theirs, "frame.len").iter().map(|cells| cells[0].parse().unwrap()).collect();
        let (summary, _) = records(&scratch, SAMPLE, &["--filter", ours, "--workers", "2"]);
        assert_eq!(
            ["packets", "bytes"].map(|field| count(&summary[field])),
            [lengths.len() as u64, lengths.iter().sum()]
        );
    }
    assert!(
        failed(&scratch.run(&["replay", SAMPLE, "--filter", "not dropped"]), 2).contains("before they have a verdict")
    );
}
