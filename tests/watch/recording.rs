//! `--record`.

use std::collections::HashMap;
use std::path::Path;

use serde_json::Value;

use crate::common::process::Background;
use crate::common::scratch::{SAMPLE, Scratch, sample_bytes};
use crate::common::{failed, json_lines, succeeded, wait_until};
use crate::{RULES, scratch_with_rules};

fn sum(recording: &Value, field: &str) -> u64 {
    recording["intervals"]
        .as_array()
        .unwrap()
        .iter()
        .map(|interval| interval.pointer(field).unwrap().as_u64().unwrap())
        .sum()
}

#[test]
fn the_intervals_add_up_to_the_summary() {
    let scratch = scratch_with_rules();
    for flags in [&[][..], &["--workers", "3"], &["--rate", "20k"], &["--warm-up", "1000"]] {
        let summary = scratch.replay(&[&[SAMPLE, "--rules", RULES, "--record", "run.json"], flags].concat());
        let recording: Value = scratch.read("run.json").parse().unwrap();
        assert_eq!((&recording["version"], &recording["summary"]), (&1.into(), &summary));
        for field in ["/packets", "/bytes", "/dropped", "/flows", "/latency_ns/count"] {
            assert_eq!(summary.pointer(field).unwrap(), sum(&recording, field), "{field} with {flags:?}");
        }
        assert_eq!(summary["cache"]["hits"], sum(&recording, "/cache_hits"));
        assert_eq!(summary["cache"]["probe_hits"], sum(&recording, "/cache_probe_hits"));
        let intervals = recording["intervals"].as_array().unwrap();
        assert!(intervals.windows(2).all(|pair| pair[0]["end"] == pair[1]["start"]));
        assert!(intervals.iter().all(|interval| interval["start"].as_f64() < interval["end"].as_f64()));
        // A replay that is over before its first reading still has a time axis.
        let is_short = flags.is_empty() && summary["seconds"].as_f64() < Some(0.2);
        assert!(!is_short || intervals.len() > 2, "{intervals:?}");
    }
}

#[test]
fn the_top_hosts_are_those_of_the_flow_records() {
    let scratch = Scratch::new();
    scratch.replay(&[SAMPLE, "--record", "run.json", "--flows", "flows"]);
    let mut bytes: HashMap<std::net::IpAddr, u64> = HashMap::new();
    for record in json_lines(scratch.path("flows")) {
        let both: u64 =
            ["bytes_toserver", "bytes_toclient"].iter().flat_map(|side| record["flow"][side].as_u64()).sum();
        for end in ["src_ip", "dest_ip"] {
            *bytes.entry(record[end].as_str().unwrap().parse().unwrap()).or_default() += both;
        }
    }
    let mut expected: Vec<_> = bytes.into_iter().collect();
    expected.sort_by_key(|&(address, bytes)| (std::cmp::Reverse(bytes), address));
    let recording: Value = scratch.read("run.json").parse().unwrap();
    for (rank, (address, bytes)) in expected.into_iter().take(10).enumerate() {
        let host = &recording["talkers"]["hosts"][rank];
        assert!(host["name"] == address.to_string() && host["bytes"] == bytes && host["bytes_missed"] == 0, "{host}");
    }
}

#[test]
fn a_killed_replay_can_be_reported_on_and_leaves_the_earlier_result() {
    let scratch = Scratch::new();
    scratch.replay(&[SAMPLE, "--record", "run.json"]);
    let earlier = scratch.read("run.json");
    let replay = Background::start(&mut scratch.command(&["replay", SAMPLE, "--rate", "20", "--record", "run.json"]));
    wait_until("it has saved", || Path::new(&scratch.path("run.json.partial")).exists());
    drop(replay);
    assert_eq!(scratch.read("run.json"), earlier);
    assert!(scratch.read("run.json.partial").contains("\"seed\":null"));
    assert!(String::from_utf8_lossy(&scratch.run(&["report", "run.json"]).stderr).contains("run.json.partial"));

    std::fs::remove_file(scratch.path("run.json")).unwrap();
    let page = succeeded(&scratch.run(&["report", "run.json", "--out", "-"]));
    assert!(page.contains("had not ended") && page.contains("Over time"));
    scratch.replay(&[SAMPLE, "--record", "run.json"]);
    assert!(!Path::new(&scratch.path("run.json.partial")).exists());
}

#[test]
fn no_output_replaces_an_input_or_another_output() {
    let scratch = Scratch::new();
    for (input, flag, output) in [
        ("a", "--record", "a"),
        ("b.partial", "--record", "b"),
        ("c", "--histogram-log", "c"),
        ("worker-0.hgrm", "--histograms", "."),
    ] {
        scratch.write(input, sample_bytes());
        assert!(failed(&scratch.run(&["replay", input, flag, output]), 1).contains("overwrite the input"), "{flag}");
    }
    assert!(failed(&scratch.run(&["report", "a", "--out", "a"]), 1).contains("overwrite the input"));
    let twice = scratch.run(&["replay", SAMPLE, "--record", "x", "--histogram-log", "x"]);
    assert!(failed(&twice, 2).contains("two outputs"));
}

#[test]
fn a_configuration_names_the_files_from_its_own_folder() {
    let scratch = Scratch::new();
    std::fs::create_dir(scratch.path("etc")).unwrap();
    let keys = "record = 'run.json'\nhistograms = '.'\nhistogram_log = 'log'\nhistogram_interval = '5s'\nmetrics = 0";
    scratch.write("etc/config.toml", format!("[monitoring]\n{keys}"));
    scratch.replay(&[SAMPLE, "--config", "etc/config.toml"]);
    for name in ["run.json", "all.hgrm", "log"] {
        assert!(!scratch.read(&format!("etc/{name}")).is_empty());
    }
}
