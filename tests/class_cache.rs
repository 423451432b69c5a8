//! The class cache in the real dataplane, against the labels that `strategy = "none"` gives.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use std::collections::HashMap;

use common::labelled::{error_rate, read_labels, read_sizes, write_capture};
use common::scratch::{SAMPLE, Scratch};
use common::{count, json, shared, succeeded};

/// The share of inferences, and the labels.
fn replay(folder: &Scratch, settings: &str, flags: &[&str]) -> (f64, HashMap<String, String>) {
    folder.write("config.toml", format!("[classifier]\n{settings}"));
    let common = ["flows.pcap", "--config", "config.toml", "--csv", "records.csv", "--seed", "1"];
    let counts = folder.replay(&[&common, flags].concat())["classifier"].clone();
    assert_eq!(counts["shed"], 0);
    (count(&counts["inferences"]) as f64 / count(&counts["flows"]) as f64, read_labels(folder.path("records.csv")))
}

#[test]
fn the_apps_need_at_most_42_percent_inferences_for_2_percent_errors_as_the_simulator_predicts() {
    let (Some(apps), folder) = (shared("data/labelled/apps.csv.gz"), Scratch::new()) else { return };
    let (flows, apps, model) = (read_sizes(&apps), apps.to_str().unwrap(), ["--model", "model.onnx"]);
    succeeded(&folder.run(&["train", apps, "--out", "model.onnx", "--epochs", "1"]));
    let mut truth = None;
    for (overlap, most) in [(1, 0.42), (256, 0.6)] {
        write_capture(&flows, overlap, folder.path("flows.pcap"));
        let truth = truth.get_or_insert_with(|| replay(&folder, "strategy = 'none'", &model).1);
        let (inferences, labels) = replay(&folder, "", &model);
        let errors = error_rate(&labels, truth);
        assert!(truth.len() == flows.len() && inferences <= most && errors <= 0.02, "{inferences}, {errors}");

        let simulate = ["sim", "classify", apps, "--overlap", &overlap.to_string(), "--json"];
        let forecast = json(&folder.run(&[&simulate[..], &model].concat()))["dataplane"].clone();
        let off = |name: &str, measured: f64| (forecast[name].as_f64().unwrap() - measured).abs();
        assert!(off("inference_rate", inferences) <= 0.03, "{inferences}, {forecast}");
        assert!(off("error_rate", errors) <= 0.005, "{errors}, {forecast}");
    }
}

#[test]
fn the_limit_holds_on_a_data_centre_trace_whose_silent_flows_outlast_it() {
    let (Some(trace), folder) = (shared("data/traces/uni1.pcap.zst"), Scratch::new()) else { return };
    succeeded(&folder.run(&["gen", "--amplify", "4", trace.to_str().unwrap(), "--snap", "64", "--out", "flows.pcap"]));
    let truth = replay(&folder, "strategy = 'none'", &[]).1;
    for (limit, flags) in [(0.02, &[][..]), (0.01, &[]), (0.02, &["--rate", "500k"])] {
        let (inferences, labels) = replay(&folder, &format!("max_error = {limit}"), flags);
        let errors = error_rate(&labels, &truth);
        assert!(errors <= limit && inferences < 0.4, "at {limit} with {flags:?}: {inferences}, {errors}");
    }
}

#[test]
fn a_seeded_replay_repeats_whichever_thread_runs_the_model() {
    let (folder, keras) = (Scratch::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/tests/models/keras.onnx"));
    succeeded(&folder.run(&["gen", "--amplify", "20", SAMPLE, "--out", "flows.pcap"]));
    for (settings, flags) in [
        ("", &["--workers", "2"][..]),
        ("", &["--workers", "2", "--model", keras]),
        ("strategy = 'rnd-lru'\nentries = 50", &["--model", keras]),
        ("strategy = 'chatcache'\nchatcache.warm_up = 100", &[]),
    ] {
        let [first, second] = [(); 2].map(|()| replay(&folder, settings, flags));
        assert!(first == second && first.0 < 0.9, "{settings} {flags:?}: {} and {}", first.0, second.0);
    }
}
