//! Models and their inputs at their worst: replaced while running, failing, hanging and far too large.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use std::collections::HashMap;
use std::fs::{self, File};
use std::process::{Command, Output};

use common::process::Background;
use common::scratch::{SAMPLE, Scratch};
use common::{FLOWCACHE, failed, has_programs, json, json_lines, succeeded, wait_until};
use serde_json::Value;

fn model(name: &str) -> String {
    format!("{}/tests/models/{name}.onnx", env!("CARGO_MANIFEST_DIR"))
}

/// The label of each flow that ran its course, by what tells the flow from others in any pass of the sample.
fn labels(path: &str) -> HashMap<String, Value> {
    let is_whole = |flow: &Value| flow["flow"]["reason"] != "shutdown" && flow["app"].is_object();
    let entry = |flow: Value| {
        let fields = ["/src_ip", "/src_port", "/dest_ip", "/dest_port", "/flow/bytes_toserver", "/flow/bytes_toclient"];
        (format!("{:?}", fields.map(|field| flow.pointer(field))), flow["app"]["label"].clone())
    };
    json_lines(path).into_iter().filter(is_whole).map(entry).collect()
}

#[test]
fn a_model_that_reads_more_sizes_replaces_a_failed_one_and_a_bad_file_replaces_nothing() {
    let (folder, keras) = (Scratch::new(), model("keras"));
    folder.write("config.toml", "[classifier]\nstrategy = 'none'");
    folder.write("bad.onnx", "no model");
    let replay = ["replay", SAMPLE, "--config", "config.toml", "--max-flows", "20k", "--workers", "2", "--json"];
    succeeded(&folder.run(&[&replay[..], &["--loop", "4", "--model", &keras, "--flows", "expected"]].concat()));

    let mut endless = folder.command(&replay);
    endless.args(["--loop", "1M", "--rate", "10k", "--control", "socket", "--flows", "got", "--model"]);
    let running = Background::start(endless.arg(model("failing")));
    let ctl = |words: &[&str]| folder.run(&[&["ctl", "--control", "socket", "--json"], words].concat());
    wait_until("the model fails", || running.stderr().contains("flows get no labels until a model is loaded"));
    wait_until("the socket listens", || ctl(&["stats"]).status.success());
    succeeded(&ctl(&["model", &keras]));
    let refusal = ctl(&["model", "bad.onnx"]);
    assert!(!refusal.status.success() && String::from_utf8_lossy(&refusal.stderr).contains("bad.onnx"));
    wait_until("ended flows have the new labels", || {
        let apps = json(&ctl(&["stats"]))["apps"].clone();
        apps.as_array().unwrap().iter().map(|app| app["flows"].as_u64().unwrap()).sum::<u64>() > 300
    });
    running.signal("INT");
    running.finish();

    let (expected, mut got) = (labels(&folder.path("expected")), labels(&folder.path("got")));
    got.retain(|flow, label| expected.contains_key(flow) && label != "first" && label != "second");
    assert!(got.len() > 20 && got.values().any(|label| label == "download"), "{got:?}");
    // A flow that had asked the failing model may have been put to the new one with only two sizes.
    let differing = got.iter().filter(|(flow, label)| expected[*flow] != **label).count();
    assert!(differing <= got.len() / 20, "{differing} of {}", got.len());
}

#[test]
fn each_worker_gets_a_model_thread_while_there_are_cores_for_them() {
    let folder = Scratch::new();
    // The workers take two cores. If that leaves none, the other threads use all.
    let cores = std::thread::available_parallelism().unwrap().get();
    for (strategy, expected) in [("adaptive", if matches!(cores, 1 | 3) { 1 } else { 2 }), ("sim-lru", 1)] {
        folder.write("config.toml", format!("[classifier]\nstrategy = '{strategy}'"));
        let mut endless = folder.command(&["replay", SAMPLE, "--config", "config.toml", "--max-flows", "20k"]);
        let running = Background::start(endless.args(["--workers", "2", "--loop", "1M", "--rate", "1k"]));
        let threads_named = |name: &str| {
            let tasks = fs::read_dir(format!("/proc/{}/task", running.id())).unwrap().flatten();
            tasks.filter(|task| fs::read_to_string(task.path().join("comm")).is_ok_and(|comm| comm == name)).count()
        };
        wait_until("the threads run", || threads_named("worker-1\n") == 1 && threads_named("model\n") == expected);
    }
}

#[test]
fn a_replay_outlives_a_model_that_fails_or_hangs_and_says_so() {
    let folder = Scratch::new();
    let healthy = folder.replay(&[SAMPLE, "--max-flows", "20k"]);
    for (name, cause) in [("failing", "the model fails on a batch"), ("hanging", "the model is stuck")] {
        let replay = ["replay", SAMPLE, "--max-flows", "20k", "--model", &model(name), "--flows", name, "--json"];
        folder.write(name, "an earlier result");
        let output = Background::start(&mut folder.command(&replay)).finish();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(1) && message.contains(cause), "{message}");
        let summary: Value = serde_json::from_slice(&output.stdout).unwrap();
        for figure in ["/accepted", "/flows", "/classifier/flows"] {
            assert_eq!(summary.pointer(figure), healthy.pointer(figure), "{figure}");
        }
        let labelled = summary["apps"].as_array().unwrap().iter().map(|app| app["flows"].as_u64().unwrap());
        let [flows, shed] = ["flows", "shed"].map(|count| summary["classifier"][count].as_u64().unwrap());
        assert!(shed > 0 && shed + labelled.sum::<u64>() == flows, "{summary}");
        assert_eq!(folder.read(name), "an earlier result");
    }
}

/// With 4 GiB of data and a minute of CPU.
fn capped(arguments: &[&str]) -> Output {
    Command::new("prlimit").args(["--data=4294967296", "--cpu=60", FLOWCACHE]).args(arguments).output().unwrap()
}

#[test]
fn files_past_their_limits_are_refused_within_bounds_of_memory_and_time() {
    let (true, folder) = (has_programs(&["prlimit"]), Scratch::new()) else { return };
    let [huge, bomb, out] = ["huge", "bomb.zst", "out"].map(|name| folder.path(name));
    File::create(&huge).unwrap().set_len(100 << 30).unwrap();
    fs::write(&bomb, zstd::encode_all(&vec![b'a'; 16 << 20][..], 1).unwrap().repeat(4096)).unwrap();
    for (arguments, file, message) in [
        (&["replay", SAMPLE, "--model"][..], huge.as_str(), "at most 256 MiB"),
        (&["replay", SAMPLE, "--model"], "/dev/zero", "at most 256 MiB"),
        (&["eval"], &huge, "at most 1 GiB"),
        (&["sim", "classify"], &bomb, "at most 1 GiB"),
        (&["train", SAMPLE, "--out", &out, "--labels"], &bomb, "line 1: it has more than 16 MiB"),
    ] {
        let error = failed(&capped(&[arguments, &[file]].concat()), 1);
        assert!(error.contains(message) && error.contains(file), "{error}");
    }
}
