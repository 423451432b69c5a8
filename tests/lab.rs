//! The cache lab, as a user runs it.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use std::fs;

use common::{failed, flowcache, json, shared, succeeded};
use serde_json::Value;

const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/configs/sample.pcap.zst");
const UNI1: &str = "data/traces/uni1.pcap.zst";

fn run(command: &[&str], options: &str) -> std::process::Output {
    flowcache(&command.iter().copied().chain(options.split_whitespace()).collect::<Vec<_>>())
}

fn sim_cache(trace: &str, options: &str) -> Vec<Value> {
    json(&run(&["sim", "cache", trace, "--json"], options)).as_array().unwrap().clone()
}

/// A file with this text, and the folder that keeps it.
fn file(name: &str, text: &str) -> (tempfile::TempDir, String) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join(name).to_str().unwrap().to_owned();
    fs::write(&path, text).unwrap();
    (folder, path)
}

fn assert_replay_agrees(trace: &str, policies: &str, entries: &str) {
    for row in sim_cache(trace, &format!("--policy {policies} --entries {entries} --seed 7")) {
        let options = format!("--policy {} --cache-entries {}", row["policy"].as_str().unwrap(), row["entries"]);
        let cache = &json(&run(&["replay", trace, "--json", "--no-labels", "--seed", "7"], &options))["cache"];
        let (hits, misses) = (cache["hits"].as_u64().unwrap(), cache["misses"].as_u64().unwrap());
        assert_eq!((&row["hits"], &row["requests"]), (&hits.into(), &(hits + misses).into()), "{options}");
    }
}

#[test]
fn sim_cache_and_replay_give_the_same_hits() {
    let rivals = "lru,fifo,random,lfu,ovs,arc,srrip,ship,s3-fifo,sieve,w-tinylfu";
    assert_replay_agrees(SAMPLE, &format!("{rivals},perceptron-paper,perceptron,perceptron-max"), "8");
    if let Some(uni1) = shared(UNI1) {
        assert_replay_agrees(uni1.to_str().unwrap(), "lru,perceptron-paper,perceptron,perceptron-max", "512");
    }
}

#[test]
fn the_perceptrons_close_the_gap_on_uni1() {
    let Some(uni1) = shared(UNI1) else { return };
    let policies = "lru,min,arc,ship,s3-fifo,sieve,w-tinylfu,perceptron-paper,perceptron,perceptron-max";
    let rows = sim_cache(uni1.to_str().unwrap(), &format!("--policy {policies} --entries 64,128,256,512,1024"));
    let gap = |policy: &str| {
        rows.iter()
            .filter(|row| row["policy"] == policy)
            .map(|row| row["gap_closed"].as_f64().unwrap() / 5.0)
            .sum::<f64>()
    };
    let [paper, default, max] = ["perceptron-paper", "perceptron", "perceptron-max"].map(gap);
    assert!((0.41..0.51).contains(&paper) && default >= 0.4 && max >= 0.6, "{paper}, {default} and {max}");
    assert!(policies.split(',').all(|policy| policy == "min" || gap(policy) <= max));
}

#[test]
fn a_csv_gives_the_counts_worked_out_by_hand() {
    // LRU misses all of a b c a b c a in two ways. MIN keeps a and b.
    let text = "time,key\n0,a\n1,b\n2,c\n3,a\n4,b\n5,c\n6,a\n";
    for text in [text.into(), format!("\u{feff}{}", text.trim_end().replace('\n', "\r\n").replace(',', ";"))] {
        let (_folder, path) = file("keys.csv", &text);
        let counts = |options: &str| -> Vec<_> {
            let rows = sim_cache(&path, &format!("--policy lru,min --entries 2 --ways full {options}"));
            rows.iter().map(|row| ["hits", "compulsory_misses", "other_misses"].map(|key| row[key].clone())).collect()
        };
        assert_eq!(counts(""), [[0, 3, 4], [3, 3, 1]]);
        assert_eq!(counts("--runs 2"), [[0, 6, 8], [6, 6, 2]]);
        assert_eq!(counts("--warmup 4"), [[0, 0, 3], [2, 0, 1]]);
    }
}

#[test]
fn results_come_as_a_table_as_csv_and_as_curves() {
    let (_folder, svg) = file("curves.svg", "");
    let options = "--policy lru,min --entries 16,32 --ways 8,full";
    let table = succeeded(&run(&["sim", "cache", SAMPLE, "--svg", &svg], options));
    assert_eq!(table.lines().filter(|line| line.starts_with("lru ")).count(), 4, "{table}");
    let svg = fs::read_to_string(svg).unwrap();
    assert!(svg.contains(">lru, 8-way<") && svg.contains(">min, full<"), "{svg}");
    let csv = succeeded(&run(&["sim", "cache", SAMPLE, "--csv"], options));
    assert!(csv.starts_with("policy,entries,ways,requests,hits,hit_rate,"), "{csv}");
    assert_eq!(csv.lines().count(), 9);
}

#[test]
fn bad_input_is_named_and_no_file_is_harmed() {
    let text = "time,key\n0,a\nsoon,b\n";
    let ((_one, trace), (_other, svg)) = (file("keys.csv", text), file("earlier.svg", "earlier"));
    for (options, status, words) in [
        (&["--svg", &svg][..], 1, "keys.csv: line 3: the time `soon`"),
        (&["--svg", &trace], 1, "overwrite the input"),
        (&["--entries", "12"], 2, "a multiple of 8"),
        (&["--policy", "lur"], 2, "choose from"),
        (&["--ways", "0"], 2, "`full`"),
        (&["--features", "40"], 2, "no feature 40"),
    ] {
        let message = failed(&flowcache(&[&["sim", "cache", &trace], options].concat()), status);
        assert!(message.contains(words), "{message}");
    }
    assert_eq!([trace, svg].map(|path| fs::read_to_string(path).unwrap()), [text, "earlier"]);
}

#[test]
fn chosen_features_go_into_a_replay() {
    let (_folder, config) = file("tuned.toml", "");
    let found = json(&run(&["sim", "features", SAMPLE, "--out", &config], "--entries 8 --rounds 2 --seed 3 --json"));
    assert_eq!(found["features"].as_array().unwrap().len(), 32);
    let [paper, chosen] = [1, 2].map(|row| found["results"][row].clone());
    assert!(chosen["training_hit_rate"].as_f64() >= paper["training_hit_rate"].as_f64());

    let (all, first) = (found["requests"].as_f64().unwrap(), found["training_requests"].as_f64().unwrap());
    let hits =
        chosen["training_hit_rate"].as_f64().unwrap() * first + chosen["hit_rate"].as_f64().unwrap() * (all - first);
    let replay = json(&run(&["replay", SAMPLE, "--config", &config], "--seed 3 --json"));
    assert_eq!(replay["cache"]["hits"], hits.round() as u64);
}
