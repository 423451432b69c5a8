//! `flowcache replay` as a user runs it.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use std::collections::BTreeSet;
use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};

use common::process::Background;
use common::scratch::{SAMPLE, Scratch, sample_bytes};
use common::{FLOWCACHE, failed, flowcache, has_programs, has_root, json, json_lines, shared, succeeded, wait_until};
use serde_json::{Value, json};

/// What must not depend on caches, workers or the NIC, in a fixed order.
fn essentials(path: &str) -> Vec<String> {
    let essential = |mut record: Value| {
        record.as_object_mut().unwrap().retain(|field, _| field != "app" && field != "flow_id");
        record.to_string()
    };
    let mut records: Vec<_> = json_lines(path).into_iter().map(essential).collect();
    records.sort();
    records
}

#[test]
fn the_summary_shows_the_whole_job() {
    let text = succeeded(&flowcache(&["replay", SAMPLE]));
    for part in ["3,640", "Flows", "Mpps", "hit rate; perceptron", "inferences saved", "  dns ", "Latency", "█"] {
        assert!(text.contains(part), "no {part} in\n{text}");
    }
}

#[test]
fn the_json_summary_adds_up_with_the_records() {
    let scratch = Scratch::new();
    let summary = scratch.replay(&[SAMPLE, "--flows", "flows", "--histogram", "latency.hgrm"]);
    let records = json_lines(scratch.path("flows"));
    let sum = |field: &str| records.iter().map(|record| record["flow"][field].as_u64().unwrap()).sum::<u64>();
    assert_eq!(summary["ip_packets"], sum("pkts_toserver") + sum("pkts_toclient"));
    assert_eq!([&summary["packets"], &summary["accepted"], &summary["dropped"]], [3640, 3640, 0]);
    assert_eq!((&summary["flows"], &summary["nic"]), (&json!(records.len()), &json!("builtin")));
    let from = |source: &str| records.iter().filter(|record| record["app"]["source"] == source).count();
    assert_eq!(summary["classifier"]["inferences"], from("model"));
    assert_eq!(summary["classifier"]["flows"], from("model") + from("cache"));
    assert!(from("cache") > 0);
    for (port, app_proto) in [(22, "ssh"), (53, "dns"), (80, "http"), (443, "tls")] {
        assert!(
            records.iter().filter(|record| record["dest_port"] == port).all(|record| record["app_proto"] == app_proto)
        );
    }
    let latency = ["p50", "p99", "p999", "max"].map(|field| summary["latency_ns"][field].as_u64().unwrap());
    assert!(latency[0] > 0 && latency.is_sorted());
    assert!(scratch.read("latency.hgrm").contains("3640]"));
}

#[test]
fn uni1_has_the_same_flows_for_every_policy_size_worker_count_and_nic() {
    let Some(trace) = shared("data/traces/uni1.pcap.zst") else { return };
    let (scratch, trace) = (Scratch::new(), trace.to_str().unwrap());
    let run = |flags: &str| {
        let summary =
            scratch.replay(&[&[trace, "--flows", "flows"], &flags.split(' ').collect::<Vec<_>>()[..]].concat());
        (summary["cache"]["hits"].as_u64().unwrap(), essentials(&scratch.path("flows")))
    };
    let (_, expected) = run("--policy none");
    assert!(expected.len() > 10_000);
    let mut variants = vec![
        "--policy lru --cache-entries 128",
        "--policy perceptron --cache-entries 128",
        "--policy perceptron-paper --cache-entries 128",
    ];
    variants.extend(["--cache-entries 8", "--cache-entries 64Ki --workers 2", "--workers 3"]);
    if cfg!(feature = "dpdk") {
        variants.extend(["--nic dpdk", "--nic dpdk --workers 2"]);
    }
    let mut hits = Vec::new();
    for flags in variants {
        let (count, records) = run(&format!("{flags} --seed 1"));
        assert!(records == expected, "the records differ with {flags}");
        hits.push(count);
    }
    assert!(hits[1] > hits[0] && hits[2] > hits[0], "{hits:?}");
}

#[test]
fn a_seed_repeats_a_replay_byte_for_byte() {
    let scratch = Scratch::new();
    let run = |seed| {
        scratch.replay(&[SAMPLE, "--loop", "60", "--workers", "2", "--seed", seed, "--flows", "flows"]);
        scratch.read("flows")
    };
    let first = run("7");
    assert!(first == run("7") && first != run("8"));
}

#[test]
fn written_packets_keep_their_bytes_and_order_with_several_workers() {
    let scratch = Scratch::new();
    scratch.replay(&[SAMPLE, "--write", "one.pcap"]);
    scratch.replay(&["one.pcap", "--workers", "3", "--write", "three.pcap"]);
    let written = fs::read(scratch.path("three.pcap")).unwrap();
    assert!(written == fs::read(scratch.path("one.pcap")).unwrap() && written.len() == sample_bytes().len());
}

#[test]
fn ten_million_flows_fit_in_a_table_of_that_size() {
    let mut traffic = Command::new(FLOWCACHE);
    traffic.args(["gen", "--traffic", "new-flows", "--packets", "10M", "--ipv6", "0.5", "--out", "-"]);
    let mut traffic = traffic.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    let mut replay = Command::new(FLOWCACHE);
    replay.args(["replay", "-", "--max-flows", "10M", "--no-labels", "--json"]).stdin(traffic.stdout.take().unwrap());
    let table = &json(&replay.output().unwrap())["table"];
    assert!(traffic.wait().unwrap().success());
    assert_eq!([&table["flows_at_end"], &table["evicted"]], [10_000_000, 0]);
}

#[test]
fn a_signal_stops_a_replay_and_writes_every_open_flow() {
    if !has_programs(&["kill"]) {
        return;
    }
    for signal in ["-INT", "-TERM"] {
        let scratch = Scratch::new();
        let mut command = scratch.command(&["replay", "-", "--flows", "flows", "--json"]);
        let mut replay = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut pipe = replay.stdin.take().unwrap();
        pipe.write_all(&sample_bytes()).unwrap();
        let threads = || fs::read_dir(format!("/proc/{}/task", replay.id())).unwrap().flatten();
        let is_worker = |thread: fs::DirEntry| {
            fs::read_to_string(thread.path().join("comm")).is_ok_and(|name| name.starts_with("worker"))
        };
        wait_until("the worker runs", || threads().any(is_worker));
        succeeded(&Command::new("kill").args([signal, &replay.id().to_string()]).output().unwrap());
        let summary = json(&replay.wait_with_output().unwrap());
        assert!(summary["flows"].as_u64() > Some(0));
        assert_eq!(summary["flows"], json_lines(scratch.path("flows")).len());
    }
}

#[test]
fn a_paced_replay_locks_its_code_in_memory() {
    if !has_root() {
        return;
    }
    let scratch = Scratch::new();
    let mut replay = Background::start(&mut scratch.command(&["replay", SAMPLE, "--rate", "10"]));
    wait_until("its code is locked", || {
        replay.assert_running();
        let maps = fs::read_to_string(format!("/proc/{}/smaps", replay.id())).unwrap();
        let mut flags = maps.lines().filter(|line| line.starts_with("VmFlags:"));
        flags.any(|flags| flags.contains(" ex") && flags.contains(" lo"))
    });
}

#[test]
fn bad_captures_are_named_with_their_cause_and_spare_an_earlier_result() {
    let (scratch, sample) = (Scratch::new(), sample_bytes());
    scratch.write("notes.pcap", "These are not packets, but they are long enough to be.");
    scratch.write("radio.pcap", [&sample[..20], &127u32.to_le_bytes(), &sample[24..]].concat());
    scratch.write("damaged.pcap", [&sample[..], &[0; 8], &[0xf0; 8], &[0; 99]].concat());
    scratch.write("flows", "earlier");
    let cases = [
        ("absent.pcap", "No such file"),
        ("notes.pcap", "not a capture"),
        ("radio.pcap", "link type"),
        ("damaged.pcap", "3641"),
    ];
    for (file, cause) in cases {
        let message = failed(&scratch.run(&["replay", file, "--flows", "flows", "--json"]), 1);
        assert!(message.contains(file) && message.contains(cause), "{message}");
        assert_eq!(scratch.read("flows"), "earlier");
    }
}

#[test]
fn a_capture_cut_in_mid_packet_gives_its_flows_and_a_warning() {
    let (scratch, sample) = (Scratch::new(), sample_bytes());
    scratch.write("cut.pcap", &sample[..sample.len() - 5]);
    let output = scratch.run(&["replay", "cut.pcap", "--flows", "flows", "--json"]);
    assert_eq!([&json(&output)["packets"], &json(&output)["flows"]], [3639, json_lines(scratch.path("flows")).len()]);
    assert!(String::from_utf8_lossy(&output.stderr).starts_with("warning: cut.pcap"));
}

#[test]
fn outputs_that_cannot_work_are_refused() {
    let scratch = Scratch::new();
    scratch.write("in.pcap", sample_bytes());
    let cases: [(&[&str], _, _); 5] = [
        (&["--write", "./in.pcap"], 1, "overwrite"),
        (&["--flows", "/dev/full"], 1, "No space"),
        (&["--flows", "no/such/folder"], 1, "no/such/folder"),
        (&["--flows", "out", "--write", "./out"], 2, "two outputs"),
        (&["--flows", "-", "--json"], 2, "standard output"),
    ];
    for (flags, status, cause) in cases {
        let message = failed(&scratch.run(&[&["replay", "in.pcap"], flags].concat()), status);
        assert!(message.contains(cause), "{message}");
    }
    assert!(fs::read(scratch.path("in.pcap")).unwrap() == sample_bytes());
}

#[test]
fn a_configuration_is_relative_to_its_folder_and_flags_override_it() {
    let scratch = Scratch::new();
    fs::create_dir(scratch.path("site")).unwrap();
    scratch.write("site/in.pcap", sample_bytes());
    let text = "\u{feff}# café\r\nworkers = 2\r\n[replay]\r\nfiles = ['in.pcap']\r\n[table]\r\nmax_flows = '10k'\r\n\
                [cache]\r\npolicy = 'lru'\r\nentries = '1Ki'\r\n[timeouts]\r\nactive = '5s'\r\n[output]\r\nflows = 'flows'";
    scratch.write("site/replay.toml", text);
    let summary = scratch.replay(&["--config", "site/replay.toml", "--policy", "perceptron"]);
    assert_eq!([&summary["workers"], &summary["table"]["max_flows"], &summary["cache"]["entries"]], [2, 10_000, 1024]);
    assert_eq!(summary["cache"]["policy"], "perceptron");
    assert!(scratch.read("site/flows").contains("\"continues\":true"));
}

#[test]
fn mistakes_in_a_configuration_are_placed() {
    let scratch = Scratch::new();
    let cases = [
        ("[cache]\npolcy = 'lru'", "bad.toml:2:1: unknown key `polcy`; did you mean `policy`?"),
        ("\n[timeouts]\nudp = '3 weeks'", "bad.toml:3:7: `3 weeks` is not a time"),
        ("workers = 0", "bad.toml: workers is 0"),
        ("[cache]\npolicy = 'min'", "min"),
    ];
    for (text, expected) in cases {
        scratch.write("bad.toml", text);
        let message = failed(&scratch.run(&["check", "bad.toml"]), 1);
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn every_example_in_configs_is_valid() {
    let examples =
        fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/configs")).unwrap().map(|entry| entry.unwrap().path());
    let mut kinds = BTreeSet::new();
    for path in examples.filter(|path| path.extension().is_some_and(|kind| kind == "toml" || kind == "nft")) {
        assert!(succeeded(&flowcache(&["check", path.to_str().unwrap()])).contains(": ok"));
        kinds.insert(path.extension().unwrap().to_owned());
    }
    assert_eq!(kinds.len(), 2);
}
