//! What the first release stored and offered still works. `fixtures/version-1` has its files and lists.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use std::collections::BTreeSet;
use std::fs;
use std::process::Output;

use common::scratch::{Scratch, VERSION_1, sample_bytes, split_sample};
use common::{count, json, json_lines, succeeded};
use serde_json::Value;

const FIREWALL: &str =
    "--rules rules.nft --side lan=192.0.2.0/27,2001:db8::/123 --side wan=rest --pickup off --max-flows 4k --seed 1";

/// Copies of the fixtures, since a run replaces some, and the sample: whole, and cut where the snapshot was saved.
fn fixtures() -> Scratch {
    let scratch = split_sample(1500);
    scratch.write("sample.pcap", sample_bytes());
    scratch.copy_files_of(VERSION_1, "");
    scratch
}

fn run(scratch: &Scratch, line: &str) -> Output {
    scratch.run(&line.split_whitespace().collect::<Vec<_>>())
}

#[test]
fn the_snapshots_connections_still_pass_the_firewall() {
    let scratch = fixtures();
    let replay = |input| json(&run(&scratch, &format!("replay {input} {FIREWALL} --model model.onnx --json")));
    let [early, whole, cold, warm] =
        ["early.pcap", "sample.pcap", "late.pcap", "late.pcap --snapshot early.snapshot"].map(replay);
    let restored = ["flows_restored", "weights_restored", "class_cache_restored"].map(|field| &warm["snapshot"][field]);
    assert_eq!(restored, [84, 28, 394]);
    assert_eq!(count(&early["accepted"]) + count(&warm["accepted"]), count(&whole["accepted"]));
    assert!(count(&cold["accepted"]) < count(&warm["accepted"]));
}

#[test]
fn the_model_gives_the_same_labels() {
    let scratch = fixtures();
    let (now, then) = (json(&run(&scratch, "eval flows.csv --model model.onnx --json")), scratch.read("score.json"));
    let then: Value = then.parse().unwrap();
    for field in ["inputs", "accuracy", "unknown_below", "coverage", "classes"] {
        assert!(now[field] == then[field] && !then[field].is_null(), "{field}: {now}");
    }
}

#[test]
fn the_chatcache_index_answers_for_the_model() {
    let scratch = fixtures();
    let replay = || {
        let summary =
            json(&run(&scratch, "replay sample.pcap --model model.onnx --config chatcache.toml --seed 1 --json"));
        ["flows", "inferences"].map(|field| count(&summary["classifier"][field]))
    };
    assert_eq!(replay(), [211, 0]);
    fs::remove_file(scratch.path("chatcache.index")).unwrap();
    assert!(replay()[1] >= 20, "without the index, the warm-up takes inferences");
}

#[test]
fn the_report_shows_the_recordings_figures() {
    let page = succeeded(&run(&fixtures(), "report recording.json --out -"));
    let words = page.split('<').filter_map(|part| part.split_once('>')).flat_map(|(_, text)| text.split_whitespace());
    let text = words.collect::<Vec<_>>().join(" ");
    for figures in [
        "Packets 3,640 Flows 242 Dropped 27",
        "all packets 3,640 146 µs 14.3 ms",
        "Open flows",
        "rules.nft:6 · inet office forward 3,373",
        "192.0.2.10 1.01 MB",
        "tls 1.38 MB",
    ] {
        assert!(text.contains(figures), "{figures} is not in {text}");
    }
}

#[test]
fn every_subcommand_and_flag_is_still_offered() {
    let scratch = fixtures();
    let list = scratch.read("flags.txt");
    assert_eq!(list.lines().count(), 31);
    for (command, flags) in list.lines().map(|line| line.split_once(':').unwrap()) {
        let help = succeeded(&run(&scratch, &format!("{command} -h")));
        // A description may name a flag too, but not so near the margin.
        let heads = help.lines().filter(|line| line.starts_with("  -") || line.starts_with("      --"));
        let offered: Vec<_> = heads.flat_map(|line| line.trim().split([' ', ',', '[']).take(3)).collect();
        for flag in flags.split_whitespace() {
            assert!(offered.contains(&flag), "flowcache {command} has lost {flag}");
        }
    }
}

#[test]
fn every_key_of_the_configuration_is_still_known() {
    let scratch = fixtures();
    let is_known = |key: &str| {
        scratch.write("probe.toml", format!("{key} = 1979-05-27"));
        let message = String::from_utf8(run(&scratch, "check probe.toml").stderr).unwrap();
        !key.split('.').any(|part| message.contains(&format!("unknown key `{part}`")))
    };
    assert!(!is_known("output.ipfix.none") && !is_known("none.flows"));
    let list = scratch.read("keys.txt");
    assert_eq!(list.lines().count(), 128);
    assert_eq!(list.lines().filter(|key| !is_known(key)).collect::<Vec<_>>(), [""; 0]);
}

/// The path to each plain value, without the places in lists.
fn fields(value: &Value, path: &str) -> BTreeSet<String> {
    match value {
        Value::Object(members) => members.iter().flat_map(|(name, it)| fields(it, &format!("{path}.{name}"))).collect(),
        Value::Array(elements) => elements.iter().flat_map(|element| fields(element, path)).collect(),
        _ => [path[1..].into()].into(),
    }
}

#[track_caller]
fn assert_has_fields(value: &Value, list: &str) {
    let fields = fields(value, "");
    assert!(list.lines().count() > 40);
    assert_eq!(list.lines().filter(|field| !fields.contains(*field)).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn a_replays_summary_and_records_have_every_field() {
    let scratch = fixtures();
    scratch.write("old.nft", "table inet t { chain c { type filter hook forward priority 0; }; }");
    let extras = "--dry-run --dedup --compare old.nft --snapshot other --flows records --json";
    let output = run(&scratch, &format!("replay sample.pcap {FIREWALL} {extras}"));
    assert_has_fields(&serde_json::from_slice(&output.stdout).unwrap(), &scratch.read("summary-fields.txt"));
    assert_has_fields(&json_lines(scratch.path("records")).into(), &scratch.read("record-fields.txt"));
}

#[cfg(feature = "dpdk")]
#[test]
fn a_live_runs_summary_has_every_field() {
    use common::process::Background;

    let scratch = fixtures();
    succeeded(&run(&scratch, "gen --traffic new-flows --ipv6 0.3 --packets 20 --out few.pcap"));
    scratch.write("c.toml", "timeouts.udp = '100ms'");
    // An export has an `error` only once it has failed.
    let line =
        "run --port net_pcap0,rx_pcap=few.pcap --config c.toml --max-flows 1k --flows /dev/full --no-control --json";
    let mut live = Background::start(&mut scratch.command(&line.split(' ').collect::<Vec<_>>()));
    live.await_message("No space", 1);
    live.signal("TERM");
    assert_has_fields(&serde_json::from_slice(&live.finish().stdout).unwrap(), &scratch.read("live-fields.txt"));
}
