//! Snapshots as an operator meets them: restarts, crashes and bad files.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use common::process::Background;
use common::scratch::{SAMPLE, Scratch, split_sample};
use common::{count, failed, json, json_lines, succeeded};
use serde_json::Value;

const VERSION_1: &[u8] = include_bytes!("fixtures/version-1/two-workers.snapshot");
const OFFICE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/configs/office.nft");
const FIREWALL: [&str; 8] =
    ["--rules", OFFICE, "--side", "lan=192.0.2.0/27,2001:db8::/123", "--side", "wan=rest", "--pickup", "off"];

fn filter(scratch: &Scratch, arguments: &str) -> Value {
    scratch.replay(&[&FIREWALL[..], &["--max-flows=4k"], &arguments.split(' ').collect::<Vec<_>>()].concat())
}

/// The packets and bytes of each flow, over all its records.
fn volumes(scratch: &Scratch, files: &[&str]) -> Vec<(String, [u64; 4])> {
    let mut flows: BTreeMap<u64, (String, [u64; 4])> = BTreeMap::new();
    for record in files.iter().flat_map(|file| json_lines(scratch.path(file))) {
        let name = format!("{} {}", record["community_id"], record["src_ip"]);
        let (_, sums) = flows.entry(count(&record["flow_id"])).or_insert((name, [0; 4]));
        for (sum, field) in sums.iter_mut().zip(["pkts_toserver", "pkts_toclient", "bytes_toserver", "bytes_toclient"])
        {
            *sum += count(&record["flow"][field]);
        }
    }
    let mut volumes: Vec<_> = flows.into_values().collect();
    volumes.sort();
    volumes
}

fn files_in(scratch: &Scratch) -> Vec<String> {
    let entries = fs::read_dir(scratch.path("")).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn two_replays_with_a_snapshot_between_are_as_one() {
    let scratch = split_sample(1500);
    let whole = filter(&scratch, "early.pcap late.pcap --flows whole.json");
    for (before, after) in [("--workers=1", "--workers=3"), ("--workers=3", "--workers=2 --policy=lru")] {
        let early = filter(&scratch, &format!("early.pcap --snapshot state --flows early.json {before}"));
        let late = filter(&scratch, &format!("late.pcap --snapshot state --flows late.json {after}"));
        for field in ["accepted", "dropped", "flows"] {
            assert_eq!(count(&early[field]) + count(&late[field]), count(&whole[field]), "{field}");
        }
        assert_eq!(late["snapshot"]["flows_restored"], early["snapshot"]["flows_saved"]);
        assert_eq!(volumes(&scratch, &["early.json", "late.json"]), volumes(&scratch, &["whole.json"]));
        assert_eq!(fs::metadata(scratch.path("state")).unwrap().permissions().mode() & 0o777, 0o600);
        assert!(count(&filter(&scratch, "late.pcap")["accepted"]) < count(&late["accepted"]));
        fs::remove_file(scratch.path("state")).unwrap();
    }
    assert!(files_in(&scratch).iter().all(|name| !name.starts_with('.')));
}

#[test]
fn a_snapshot_of_version_1_loads() {
    let scratch = split_sample(1500);
    scratch.write("state", VERSION_1);
    let [early, whole, late] =
        ["early.pcap", "early.pcap late.pcap", "late.pcap --snapshot state"].map(|words| filter(&scratch, words));
    assert_eq!([&late["snapshot"]["flows_restored"], &late["snapshot"]["flows_expired"]], [84, 0]);
    assert_eq!(count(&early["accepted"]) + count(&late["accepted"]), count(&whole["accepted"]));
}

#[test]
fn what_was_learnt_comes_back_if_it_still_applies() {
    let scratch = split_sample(3000);
    scratch.write("other.toml", "[snapshot]\nfile = 'state'\n[classifier]\nstrategy = 'auto-refresh'");
    let restored = |arguments: &str| {
        filter(&scratch, "early.pcap --snapshot state");
        let report = filter(&scratch, &format!("late.pcap {arguments}"))["snapshot"].clone();
        fs::remove_file(scratch.path("state")).unwrap();
        ["flows_restored", "weights_restored", "class_cache_restored"].map(|field| count(&report[field]) > 0)
    };
    assert_eq!(restored("--snapshot state"), [true; 3]);
    assert_eq!(restored("--snapshot state --no-labels --policy lru"), [true, false, false]);
    assert_eq!(restored("--config other.toml"), [true, true, false]);
}

#[test]
fn a_monitors_connections_are_not_trusted() {
    let scratch = split_sample(1500);
    scratch.replay(&["early.pcap", "--snapshot", "state"]);
    let output = scratch.run(&[&["replay", "late.pcap", "--json", "--snapshot", "state"], &FIREWALL[..]].concat());
    assert!(String::from_utf8_lossy(&output.stderr).contains("a monitor took this snapshot"));
    assert_eq!(json(&output)["accepted"], filter(&scratch, "late.pcap")["accepted"]);
}

#[test]
fn a_smaller_table_says_how_many_did_not_fit() {
    let scratch = split_sample(1500);
    scratch.write("state", VERSION_1);
    let output = scratch.run(&["replay", "late.pcap", "--json", "--snapshot", "state", "--max-flows", "20"]);
    assert!(String::from_utf8_lossy(&output.stderr).contains("warning: 64 flows did not fit"));
    assert_eq!(json(&output)["snapshot"]["flows_without_room"], 64);
}

#[test]
fn a_bad_file_is_refused_and_left_as_it_is() {
    let scratch = Scratch::new();
    let changed = |at: usize| [&VERSION_1[..at], &[VERSION_1[at] ^ 2], &VERSION_1[at + 1..]].concat();
    for (bytes, cause) in [
        (changed(100), "at bytes 16 to"),
        (changed(8), "at byte 8: it is of version 3"),
        (VERSION_1[..5000].into(), "at byte 5000: the file is cut short"),
        (b"table inet filter {}".into(), "at byte 0: it is not a flowcache snapshot"),
        (Vec::new(), "at byte 0: the file is empty"),
    ] {
        scratch.write("state", &bytes);
        let message = failed(&scratch.run(&["replay", SAMPLE, "--snapshot", "state"]), 1);
        assert!(message.contains(&format!("snapshot state: {cause}")) && message.contains("move it away"), "{message}");
        assert!(fs::read(scratch.path("state")).unwrap() == bytes);
        assert_eq!(files_in(&scratch), ["state"]);
    }
}

#[test]
fn a_bad_place_is_refused_before_any_packet() {
    let scratch = Scratch::new();
    for (arguments, status, cause) in [
        (&["--snapshot", "absent/state"][..], 1, "No such file"),
        (&["--snapshot", "/dev/null"], 1, "not a regular file"),
        (&["--snapshot", "."], 1, "not a regular file"),
        (&["--snapshot", "-"], 2, "needs a file"),
        (&["--snapshot", "state", "--flows", "./state"], 2, "two outputs"),
        (&["--snapshot-every", "1s"], 2, "needs --snapshot"),
    ] {
        let message = failed(&scratch.run(&[&["replay", SAMPLE], arguments].concat()), status);
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_failed_replay_keeps_the_earlier_snapshot_and_a_comparison_starts_from_it_twice() {
    let scratch = split_sample(1500);
    scratch.write("state", VERSION_1);
    failed(&scratch.run(&["replay", "late.pcap", "--snapshot", "state", "--write", "/dev/full"]), 1);
    assert!(fs::read(scratch.path("state")).unwrap() == VERSION_1);
    let compared =
        scratch.replay(&[&FIREWALL[..], &["late.pcap", "--snapshot", "state", "--compare", OFFICE]].concat());
    assert_eq!(compared["changed"], Value::Array(Vec::new()));
}

/// Looks more often than `wait_until`, which a hundred rounds could not afford.
fn await_moment(replay: &mut Background, has_come: impl Fn(&Background) -> bool) {
    let start = Instant::now();
    while !has_come(replay) {
        replay.assert_running();
        assert!(start.elapsed().as_secs() < 60, "gave up waiting: {}", replay.stderr());
        std::thread::sleep(Duration::from_millis(1));
    }
}

#[test]
fn after_a_hundred_kills_the_snapshot_always_loads_and_the_records_are_whole() {
    let (scratch, mut random) = (Scratch::new(), fastrand::Rng::with_seed(1));
    let words = |line: &'static str| line.split(' ').collect::<Vec<_>>();
    succeeded(&scratch.run(&words("gen --traffic zipf --flows 300 --tcp 0.5 --churn 0.5 --packets 2k --out in.pcap")));
    let play = words("replay in.pcap --snapshot state --no-labels --policy lru --max-flows 100 --workers 2 --flows -");
    succeeded(&scratch.run(&play));
    let (mut drafts_cut, mut records) = (0, 0);
    for round in 0..100 {
        let earlier = fs::read(scratch.path("state")).unwrap();
        let mut replay = Background::start(scratch.command(&play).args(["--loop=1000000", "--snapshot-every=1ms"]));
        await_moment(&mut replay, |replay| replay.stderr().contains("restored"));
        if round == 0 {
            assert!(failed(&scratch.run(&play), 1).contains("another flowcache is using it"));
        }
        // However slow the machine, some kills come after a new snapshot, and some during the shutdown.
        match round % 3 {
            0 => await_moment(&mut replay, |_| fs::read(scratch.path("state")).unwrap() != earlier),
            1 => replay.signal("TERM"),
            _ => {}
        }
        std::thread::sleep(Duration::from_micros(random.u64(..20_000)));
        replay.signal("KILL");
        let output = replay.finish().stdout;
        for line in output.split_inclusive(|&byte| byte == b'\n').filter(|line| line.ends_with(b"\n")) {
            assert_eq!(serde_json::from_slice::<Value>(line).unwrap()["event_type"], "flow");
            records += 1;
        }
        let files = files_in(&scratch);
        assert!(files.iter().all(|name| [".state.lock", ".state.part", "in.pcap", "state"].contains(&&name[..])));
        drafts_cut += usize::from(files.contains(&".state.part".into()));
    }
    succeeded(&scratch.run(&play));
    assert_eq!(files_in(&scratch), ["in.pcap", "state"]);
    println!("{drafts_cut} kills cut a draft short, and {records} records were whole");
    assert!(drafts_cut > 0 && records > 0);
}
