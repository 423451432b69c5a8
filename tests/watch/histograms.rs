//! `.hgrm` files, interval logs and the latency budget.

use std::path::Path;
use std::process::Command;

use crate::common::scratch::{SAMPLE, Scratch};
use crate::common::{failed, has_programs, json, skip, succeeded};

const JAR: &str = "/usr/share/java/hdrhistogram.jar";
const PATHS: [&str; 4] = ["cache_hit", "table_hit", "new_flow", "no_flow"];

/// The maximum and the count in a percentile table's footer.
fn footer(table: &str) -> (f64, u64) {
    let line = table.lines().find(|line| line.starts_with("#[Max")).unwrap();
    let words: Vec<_> = line.split([' ', ',', ']']).filter(|word| word.starts_with(char::is_numeric)).collect();
    (words[0].parse().unwrap(), words[1].parse().unwrap())
}

#[test]
fn the_files_of_paths_and_workers_add_up_to_the_summary() {
    let scratch = Scratch::new();
    let summary = scratch.replay(&[SAMPLE, "--workers", "2", "--histograms", "new/folder", "--histogram", "one.hgrm"]);
    let count = |name: &str| footer(&scratch.read(&format!("new/folder/{name}.hgrm"))).1;
    assert_eq!(scratch.read("one.hgrm"), scratch.read("new/folder/all.hgrm"));
    assert_eq!(summary["packets"], count("all"));
    assert_eq!(summary["time_to_label_ns"]["count"], count("time_to_label"));
    assert!(count("worker-0") > 0 && count("worker-1") > 0 && count("time_to_label") > 0);
    assert_eq!(count("all"), count("worker-0") + count("worker-1"));
    assert_eq!(count("all"), PATHS.map(count).iter().sum::<u64>());
    for path in PATHS {
        assert_eq!(summary["latency_by_path_ns"][path]["count"], count(path));
        assert_eq!(count(path), count(&format!("worker-0-{path}")) + count(&format!("worker-1-{path}")));
    }
}

#[test]
fn javas_log_processor_finds_the_same_histograms_in_the_interval_log() {
    if !has_programs(&["java"]) {
        return;
    }
    if !Path::new(JAR).exists() {
        return skip("libhdrhistogram-java is not installed");
    }
    let scratch = Scratch::new();
    let outputs = ["--histograms", ".", "--histogram-log", "log", "--histogram-interval", "20ms"];
    scratch.replay(&[&[SAMPLE, "--workers", "2", "--rate", "3k"], &outputs[..]].concat());
    assert!(scratch.read("log").lines().filter(|line| line.starts_with(char::is_numeric)).count() > 1);
    for (name, tag) in [("all", &[][..]), ("worker-1-new_flow", &["-tag", "worker-1-new_flow"])] {
        let mut java = Command::new("java");
        java.args(["-Duser.language=en", "-cp", JAR, "org.HdrHistogram.HistogramLogProcessor"]);
        java.args(["-outputValueUnitRatio", "1", "-i", &scratch.path("log")]).args(tag);
        let (theirs, ours) = (succeeded(&java.output().unwrap()), scratch.read(&format!("{name}.hgrm")));
        assert_eq!(footer(&theirs), footer(&ours), "{name}");
        let median = |table: &str| table.lines().find(|line| line.contains(" 0.500000000000 ")).unwrap().to_owned();
        assert_eq!(median(&theirs), median(&ours), "{name}");
    }
}

#[test]
fn a_replay_over_its_budget_fails_after_giving_its_results() {
    let scratch = Scratch::new();
    // No histogram holds more than a minute, and no burst takes a nanosecond.
    json(&scratch.run(&["replay", SAMPLE, "--json", "--max-p99", "1h"]));
    let over = scratch.run(&["replay", SAMPLE, "--json", "--max-p99", "1ns", "--record", "run.json"]);
    let message = String::from_utf8_lossy(&over.stderr);
    assert_eq!(over.status.code(), Some(1));
    assert!(message.contains("error: p99 latency is ") && message.ends_with("over the budget of 1 ns\n"), "{message}");
    assert!(over.stdout.starts_with(b"{\"packets\"") && scratch.read("run.json").contains("\"unfinished\":false"));
}

#[test]
fn a_budget_cannot_pass_by_mistake() {
    let scratch = Scratch::new();
    assert!(failed(&scratch.run(&["replay", SAMPLE, "--max-p99", "50"]), 2).contains("needs a unit"));
    scratch.write("empty.pcap", &crate::common::scratch::sample_bytes()[..24]);
    let empty = scratch.run(&["replay", "empty.pcap", "--max-p99", "1h"]);
    assert_eq!(empty.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&empty.stderr).contains("no packet was timed"));
}
