//! `flowcache gen`, checked by `replay`, by `sim` and by tshark.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use std::collections::{HashMap, HashSet};
use std::fs;
use std::process::{Command, Stdio};

use common::scratch::{SAMPLE, Scratch};
use common::{FLOWCACHE, count, failed, flowcache, has_programs, json, json_lines, succeeded};
use serde_json::Value;

/// What these tests do in their folders.
impl Scratch {
    /// Returns the file's path. `SAMPLE` among the flags stands for the sample capture.
    fn generate(&self, name: &str, flags: &str) -> String {
        let path = self.path(name);
        let flags = flags.split_whitespace().map(|flag| if flag == "SAMPLE" { SAMPLE } else { flag });
        assert_eq!(succeeded(&flowcache(&["gen", "--out", &path].into_iter().chain(flags).collect::<Vec<_>>())), "");
        path
    }

    fn flows(&self, capture: &str) -> Vec<Value> {
        let path = self.path("flows.json");
        succeeded(&flowcache(&["replay", capture, "--flows", &path]));
        json_lines(path)
    }
}

fn replay(capture: &str) -> Value {
    json(&flowcache(&["replay", capture, "--json"]))
}

fn packets(flow: &Value) -> u64 {
    count(&flow["flow"]["pkts_toserver"]) + count(&flow["flow"]["pkts_toclient"])
}

fn share_of(flows: &[Value], is_counted: impl Fn(&Value) -> bool) -> f64 {
    flows.iter().filter(|flow| is_counted(flow)).count() as f64 / flows.len() as f64
}

/// A line for each frame, with every checksum verified.
fn tshark(capture: &str, fields: &[&str]) -> Vec<String> {
    let mut command = Command::new("tshark");
    command.args(["-n", "-r", capture, "-T", "fields"]);
    for protocol in ["ip", "tcp", "udp"] {
        command.args(["-o", &format!("{protocol}.check_checksum:true")]);
    }
    command.args(fields.iter().flat_map(|field| ["-e", field]));
    succeeded(&command.output().unwrap()).lines().map(Into::into).collect()
}

fn tally<T: std::hash::Hash + Eq>(items: impl IntoIterator<Item = T>) -> HashMap<T, usize> {
    let mut counts = HashMap::new();
    items.into_iter().for_each(|item| *counts.entry(item).or_default() += 1);
    counts
}

/// Of a pcap that `gen` wrote: each frame's time in nanoseconds, captured length and wire length.
fn records(capture: &str) -> Vec<[u64; 3]> {
    let (bytes, mut at, mut records) = (fs::read(capture).unwrap(), 24, Vec::new());
    while at < bytes.len() {
        let word = |place: usize| u64::from(u32::from_le_bytes(*bytes[at + 4 * place..].first_chunk().unwrap()));
        records.push([word(0) * 1_000_000_000 + word(1), word(2), word(3)]);
        at += 16 + word(2) as usize;
    }
    records
}

#[test]
fn amplifying_multiplies_packets_bytes_and_distinct_flows() {
    let dense = &Scratch::new();
    let dense = dense.generate("dense.pcap", "--amplify 7 SAMPLE --snap 128");
    let (before, after) = (replay(SAMPLE), replay(&dense));
    for field in ["packets", "ip_packets", "bytes"] {
        assert_eq!(count(&after[field]), 7 * count(&before[field]), "{field}");
    }
    let keys = |capture| {
        let rows = json(&flowcache(&["sim", "cache", capture, "--policy", "min", "--entries", "8", "--json"]));
        count(&rows[0]["compulsory_misses"])
    };
    assert_eq!(keys(&dense), 7 * keys(SAMPLE));
    assert_eq!(records(&dense).iter().map(|[_, captured, _]| *captured).max(), Some(128));
}

#[test]
fn an_overlay_is_denser_throughout_and_no_longer() {
    let folder = Scratch::new();
    let steady = folder.generate("steady.pcap", "--traffic zipf --packets 1000 --rate 100");
    let dense = folder.generate("dense.pcap", &format!("--amplify 8 {steady}"));
    let times: Vec<_> = records(&dense).iter().map(|[time, ..]| *time).collect();
    assert!(times.is_sorted());
    let seconds = tally(times.iter().map(|time| time / 1_000_000_000));
    assert!(seconds.len() == 10 && seconds.values().all(|count| count.abs_diff(800) <= 8), "{seconds:?}");
    let capped = folder.generate("capped.pcap", &format!("--amplify 8 {steady} --packets 100"));
    assert_eq!(records(&capped), records(&dense)[..100]);
}

#[test]
fn tshark_finds_each_checksum_of_a_copy_as_it_was() {
    if !has_programs(&["tshark"]) {
        return;
    }
    let folder = Scratch::new();
    let fields = ["ip", "tcp", "udp", "icmp", "icmpv6"].map(|protocol| format!("{protocol}.checksum.status"));
    let statuses = |capture: &str| tally(tshark(capture, &fields.each_ref().map(String::as_str)));
    let mut expected = statuses(&folder.generate("plain.pcap", "SAMPLE"));
    expected.values_mut().for_each(|count| *count *= 3);
    assert_eq!(statuses(&folder.generate("dense.pcapng", "--amplify 3 SAMPLE")), expected);
}

#[test]
fn tshark_finds_nothing_wrong_with_made_up_flows() {
    if !has_programs(&["tshark"]) {
        return;
    }
    let folder = Scratch::new();
    let flags =
        "--traffic zipf --flows 50 --tcp 0.7 --ipv6 0.4 --size 60-9000 --packets 5k --mix udp-flood --share 0.1";
    let fields = ["tcp.checksum.status", "udp.checksum.status", "ip.checksum.status", "tcp.analysis.flags"];
    let lines = tshark(&folder.generate("flows.pcap", flags), &fields);
    let good = ["1\t\t1\t", "1\t\t\t", "\t1\t1\t", "\t1\t\t"];
    assert_eq!(lines.iter().map(String::as_str).collect::<HashSet<_>>(), good.into());
}

#[test]
fn every_result_says_that_it_is_derived() {
    let folder = Scratch::new();
    let copy = folder.path("copy.pcap");
    for name in ["dense.pcap", "dense.pcapng"] {
        let dense = folder.generate(name, "--amplify 2 SAMPLE");
        assert!(succeeded(&flowcache(&["replay", SAMPLE, &dense, "--write", &copy])).starts_with("Derived"));
        assert!(succeeded(&flowcache(&["sim", "cache", &dense, "--entries", "8"])).starts_with("Derived"));
        assert_eq!(replay(&copy)["derived"], true);
    }
    for (capture, is_derived) in [(SAMPLE, false), (copy.as_str(), true)] {
        assert_eq!(replay(capture)["derived"], is_derived);
        assert_eq!(json(&flowcache(&["sim", "cache", capture, "--entries", "8", "--json"]))[0]["derived"], is_derived);
        let features = ["sim", "features", capture, "--entries", "8", "--limit", "200", "--rounds", "1", "--json"];
        assert_eq!(json(&flowcache(&features))["derived"], is_derived);
    }
}

#[test]
fn the_seed_alone_decides_the_file() {
    let folder = Scratch::new();
    for flags in ["--amplify 3 SAMPLE --mix scan", "--traffic zipf --tcp 0.5", "--traffic even", "--traffic popularity"]
    {
        let file =
            |seed| fs::read(folder.generate("out.pcap", &format!("{flags} --packets 2k --seed {seed}"))).unwrap();
        assert!(file(5) == file(5) && file(5) != file(6), "{flags}");
    }
}

#[test]
fn even_flows_are_all_answered_and_share_the_packets() {
    let folder = Scratch::new();
    let flows =
        folder.flows(&folder.generate("even.pcap", "--traffic even --flows 1k --packets 100k --tcp 0.3 --ipv6 0.6"));
    assert_eq!(flows.len(), 1000);
    assert!(flows.iter().all(|flow| flow["dest_port"] == 5001 && flow["flow"]["state"] == "established"));
    assert!(flows.iter().all(|flow| (55..150).contains(&packets(flow))));
    assert!((share_of(&flows, |flow| flow["proto"] == "TCP") - 0.3).abs() < 0.05);
    assert!((share_of(&flows, |flow| flow["src_ip"].as_str().unwrap().contains(':')) - 0.6).abs() < 0.05);
}

#[test]
fn a_stateful_firewall_drops_nothing_of_made_up_flows_or_their_copies() {
    let folder = Scratch::new();
    let rules = folder.path("rules.nft");
    let chain = "type filter hook forward priority 0; policy drop; ct state established,new accept;";
    fs::write(&rules, format!("table inet test {{\n chain forward {{\n {chain}\n }}\n}}\n")).unwrap();
    let flags = "--flows 200 --tcp 0.8 --ipv6 0.3 --size 60-9216 --packets 20k --snap 96";
    let even = folder.generate("even.pcap", &format!("--traffic even {flags}"));
    let dense = folder.generate("dense.pcap", &format!("--amplify 3 {even}"));
    let zipf = folder.generate("zipf.pcap", &format!("--traffic zipf --churn 0.05 {flags}"));
    let dropped = |capture| count(&json(&flowcache(&["replay", capture, "--rules", &rules, "--json"]))["dropped"]);
    assert_eq!([dropped(&even), dropped(&zipf)], [0, 0]);
    // Only a handshake that a copy's start cuts in two, or that comes round to an open connection, may suffer.
    assert!(dropped(&dense) < 600, "{} of 60,000", dropped(&dense));
}

#[test]
fn the_papers_experiment_reports_every_predictor_and_policy() {
    let findings = json(&flowcache(&["sim", "popularity", "--requests", "5k", "--entries", "50", "--json"]));
    let rates = findings["hit_rates"].as_array().unwrap();
    let hits = |policy: &str| count(&rates.iter().find(|rate| rate["policy"] == policy).unwrap()["hits"]);
    assert!(hits("lru") < hits("avg") && hits("avg") < hits("min") && hits("lru") < hits("arc"), "{findings}");
    // No epoch has ended, so nothing has been learned or marked.
    assert_eq!([hits("fnn"), hits("lr")], [hits("avg"); 2]);
    assert!(findings["errors"][0]["mse"].is_null());
}

#[test]
fn zipf_flows_are_skewed_and_churn_closes_them() {
    let folder = Scratch::new();
    let flags = "--traffic zipf --flows 100 --packets 50k --tcp 1 --churn";
    let steady = folder.flows(&folder.generate("steady.pcap", &format!("{flags} 0")));
    let first_rank = 50_000.0 / (1..=100).map(|rank| 1.0 / f64::from(rank)).sum::<f64>();
    assert_eq!(steady.len(), 100);
    assert!((steady.iter().map(packets).max().unwrap() as f64 / first_rank - 1.0).abs() < 0.05);
    let churning = folder.flows(&folder.generate("churning.pcap", &format!("{flags} 0.01")));
    let closed = churning.iter().filter(|flow| flow["flow"]["state"] == "closed").count();
    assert!((350..550).contains(&closed) && churning.len() - closed <= 100, "{closed} of {}", churning.len());
}

#[test]
fn each_packet_of_a_scan_or_flood_is_a_new_flow() {
    let folder = Scratch::new();
    for kind in ["new-flows", "scan", "syn-flood", "udp-flood"] {
        let summary = replay(&folder.generate("out.pcap", &format!("--traffic {kind} --packets 70k")));
        assert_eq!(summary["flows"], 70_000, "{kind}");
    }
}

#[test]
fn a_mix_takes_its_share_once_it_has_started_and_loses_nothing() {
    let folder = Scratch::new();
    let base = folder.generate("base.pcap", "--traffic even --flows 100 --packets 12k --size 100");
    let mixed = records(&folder.generate("mixed.pcap", &format!("{base} --mix syn-flood --share 0.75 --after 2k")));
    let (flood, kept): (Vec<_>, Vec<_>) = mixed.iter().copied().partition(|[.., wire_len]| *wire_len == 60);
    assert_eq!(kept, records(&base));
    assert_eq!(mixed[..2000], kept[..2000]);
    assert!(flood.len().abs_diff(30_000) < 1200, "{}", flood.len());
    assert!(mixed.is_sorted_by_key(|[time, ..]| *time));
}

#[test]
fn popularity_has_a_steady_class_and_one_that_each_epoch_shuffles() {
    let folder = Scratch::new();
    let text =
        fs::read_to_string(folder.generate("requests.csv", "--traffic popularity --rate 100 --packets 60k")).unwrap();
    let rows = text.lines().skip(1).map(|line| line.split_once(',').unwrap());
    let counts =
        tally(rows.map(|(time, key)| (time.parse::<f64>().unwrap() as u32 / 200, key.parse::<u32>().unwrap())));
    let top = |epoch, is_steady| {
        let class = counts.iter().filter(|((at, key), _)| *at == epoch && (*key < 5000) == is_steady);
        let ((_, key), count) = class.max_by_key(|(_, count)| **count).unwrap();
        // Half of 20,000 requests, over the sum of the first 5,000 ranks' weights.
        assert!(count.abs_diff(434) < 80, "{count}");
        *key
    };
    assert_eq!([0, 1, 2].map(|epoch| top(epoch, true)), [0; 3]);
    assert_eq!(HashSet::from([0, 1, 2].map(|epoch| top(epoch, false))).len(), 3);
}

#[test]
fn popularity_policies_beat_lru_on_a_capture_as_on_its_csv() {
    let folder = Scratch::new();
    let [csv, capture] = ["requests.csv", "requests.pcap"].map(|name| {
        let trace = folder.generate(name, "--traffic popularity --flows 400 --rate 10 --packets 12k");
        let flags =
            ["--policy", "lru,fnn,lr,avg,min", "--entries", "20", "--ways", "full", "--epoch", "200s", "--json"];
        let rows = json(&flowcache(&[&["sim", "cache", &trace][..], &flags].concat()));
        [0, 1, 2, 3, 4].map(|row| count(&rows[row]["hits"]))
    });
    let [lru, predictors @ .., min] = csv;
    assert_eq!(csv, capture);
    assert!(predictors.iter().all(|hits| (lru * 5 / 4..min).contains(hits)), "{csv:?}");
}

#[test]
fn mistakes_are_refused_and_destroy_nothing() {
    let folder = Scratch::new();
    let earlier = folder.generate("earlier.pcap", "--traffic scan --packets 10");
    let attempt =
        |flags: &str| flowcache(&["gen", "--out", &earlier].into_iter().chain(flags.split(' ')).collect::<Vec<_>>());
    for (flags, status, message) in [
        ("--amplify 2", 2, "required"),
        ("--amplify 0 in.pcap", 2, "at least 1"),
        ("--traffic scan --flows 9", 2, "--flows applies only to"),
        ("--traffic zipf --tcp 80", 2, "from 0 to 1"),
        ("--traffic zipf --mix even", 2, "another kind"),
        ("--traffic zipf --mix scan --share 1", 2, "below 1"),
        ("--amplify 2 absent.pcap", 1, "absent.pcap"),
        (&format!("--amplify 2 {earlier}"), 1, "overwrite the input"),
    ] {
        assert!(failed(&attempt(flags), status).contains(message), "{flags}");
    }
    assert_eq!(records(&earlier).len(), 10);
}

#[test]
fn a_reader_that_leaves_is_no_failure() {
    let mut command = Command::new(FLOWCACHE);
    command.args(["gen", "--traffic", "scan", "--out", "-"]).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    drop(child.stdout.take());
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}
