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
        (&["--offload", "--svg", &svg], 1, "keys.csv: line 3: the time `soon`"),
        (&["--offload", "--entries", "0"], 2, "cannot have 0 entries"),
        (&["--offload", "--insertions", "0"], 2, "at least 1"),
        (&["--offload", "--policy", "arc"], 2, "cannot be used with"),
        (&["--delay", "1ms"], 2, "--offload"),
    ] {
        let message = failed(&flowcache(&[&["sim", "cache", &trace], options].concat()), status);
        assert!(message.contains(words), "{message}");
    }
    assert_eq!([trace, svg].map(|path| fs::read_to_string(path).unwrap()), [text, "earlier"]);
}

#[test]
fn chosen_features_go_into_a_replay() {
    let (_folder, config) = file("tuned.toml", "");
    let found =
        json(&run(&["sim", "features", SAMPLE, "--out", &config], "--entries 8 --rounds 2 --random 0 --seed 3 --json"));
    assert_eq!(found["features"].as_array().unwrap().len(), 32);
    let [paper, chosen] = [1, 2].map(|row| found["results"][row].clone());
    assert!(chosen["training_hit_rate"].as_f64() >= paper["training_hit_rate"].as_f64());

    let (all, first) = (found["requests"].as_f64().unwrap(), found["training_requests"].as_f64().unwrap());
    let hits =
        chosen["training_hit_rate"].as_f64().unwrap() * first + chosen["hit_rate"].as_f64().unwrap() * (all - first);
    let replay = json(&run(&["replay", SAMPLE, "--config", &config], "--seed 3 --json"));
    assert_eq!(replay["cache"]["hits"], hits.round() as u64);
}

#[test]
fn features_are_also_ranked_by_influence_and_at_random() {
    let (_folder, svg) = file("sweeps.svg", "");
    let options = "--entries 8 --rounds 1 --random 2 --limit 1000";
    let found = json(&run(&["sim", "features", SAMPLE, "--json", "--svg", &svg], options));
    let order = |steps: &Value| -> Vec<_> {
        steps.as_array().unwrap().iter().map(|step| step["feature"].as_u64().unwrap()).collect()
    };
    let sweeps =
        [&found["sweeps"][0], &found["influence_sweep"], &found["random_sweeps"][0], &found["random_sweeps"][1]];
    let orders = sweeps.map(order);
    for (index, one) in orders.iter().enumerate() {
        assert!(one.len() == 30 && (1..32).all(|feature| feature == 26 || one.contains(&feature)), "{one:?}");
        assert!(!orders[..index].contains(one), "{one:?}");
    }
    let influence = |feature: &u64| {
        let row = found["features"].as_array().unwrap().iter().find(|row| row["feature"] == *feature).unwrap();
        row["all"]["correct_influence"].as_f64().unwrap() + row["all"]["incorrect_influence"].as_f64().unwrap()
    };
    assert!(orders[1].iter().map(influence).is_sorted_by(|one, next| one + 1e-9 >= *next), "{:?}", orders[1]);

    // A step of a sweep is a run of the policy with the features so far.
    let features = orders[2][..3].iter().map(u64::to_string).collect::<Vec<_>>().join(",");
    let hits = |warmup: u64| {
        let options = format!("--policy perceptron-paper --entries 8 --features {features} --warmup {warmup}");
        sim_cache(SAMPLE, &options)[0]["hits"].as_f64().unwrap()
    };
    assert_eq!(hits(0) - hits(500), (sweeps[2][2]["hit_rate"].as_f64().unwrap() * 500.0).round());

    let (text, svg) = (succeeded(&run(&["sim", "features", SAMPLE], options)), fs::read_to_string(svg).unwrap());
    assert!(["by influence", "random, 2"].iter().all(|name| text.contains(name) && svg.contains(name)), "{text}");
    let first = text.lines().find_map(|line| line.strip_prefix("random, 1")?.split_whitespace().next());
    assert_eq!(first.unwrap(), orders[2][0].to_string(), "the seed fixes the random rankings");
}

/// The packets that reach the CPU and the insertions, under LRU and then under "after 3 packets".
fn offloaded(packets: &str, options: &str) -> [[u64; 2]; 2] {
    let rows: String =
        packets.split_whitespace().map(|packet| format!("{},{}\n", &packet[1..], &packet[..1])).collect();
    let (_folder, path) = file("keys.csv", &format!("time,key\n{rows}"));
    let rows = sim_cache(&path, &format!("--offload --after 3 {options}"));
    [0, 1].map(|row| ["cpu_packets", "insertions"].map(|key| rows[row][key].as_u64().unwrap()))
}

#[test]
fn an_offload_table_gives_the_counts_worked_out_by_hand() {
    // Each packet is a flow's letter and a time in seconds.
    let one_flow = "a0 a1 a2 a3 a4 a5";
    assert_eq!(offloaded(one_flow, "--entries 1"), [[1, 1], [3, 1]]);
    assert_eq!(offloaded(one_flow, "--entries 1 --delay 2s"), [[2, 1], [4, 1]]);
    assert_eq!(offloaded(one_flow, "--entries 1 --delay 2.1s"), [[3, 1], [5, 1]]);
    assert_eq!(offloaded(one_flow, "--entries 1 --warmup 2"), [[0, 0], [1, 1]]);
    // With one insertion a second, b waits until a's is a second old.
    let two_flows = "a0 b0.25 b0.5 b0.75 b1 b1.25 a1.5";
    assert_eq!(offloaded(two_flows, "--entries 2 --insertions 1"), [[5, 2], [5, 1]]);
    assert_eq!(offloaded(two_flows, "--entries 2 --insertions 2"), [[2, 2], [5, 1]]);
    // If a's counter is read before c comes, c evicts b. If not, a looks the more idle, and has to be inserted again.
    let three_flows = "a0 b1 a2 c4 a5";
    assert_eq!(offloaded(three_flows, "--entries 2 --counter-interval 3s")[0], [3, 3]);
    assert_eq!(offloaded(three_flows, "--entries 2 --counter-interval 6s")[0], [4, 4]);
}

#[test]
fn every_output_of_the_offload_table_says_that_it_is_a_simulation() {
    let (_folder, svg) = file("offload.svg", "");
    for flags in ["", "--csv", "--json"] {
        let text = succeeded(&run(&["sim", "cache", SAMPLE, "--offload", "--entries", "8,16", "--svg", &svg], flags));
        assert!(text.to_lowercase().contains("simulation") && text.contains("after-16"), "{text}");
    }
    assert!(fs::read_to_string(svg).unwrap().contains("Simulation"));
}
