//! `train`, `eval`, `sim classify` and `plan`, run as a user would.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use std::fs;
use std::io::Read;
use std::process::{Command, Output};

use common::scratch::Scratch;
use common::{failed, flowcache, has_programs, json, succeeded};
use serde_json::Value;

const SAMPLE: &str = "configs/sample.pcap.zst";
const EXPORTED: [&str; 2] = ["tests/models/convolutional.onnx", "tests/models/convolutional.csv"];

/// Runs a command line whose words have no spaces, except the paths that each `{}` stands for.
fn run(line: &str, paths: &[&str]) -> Output {
    let mut paths = paths.iter();
    flowcache(&line.split(' ').map(|word| if word == "{}" { paths.next().unwrap() } else { word }).collect::<Vec<_>>())
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[track_caller]
fn assert_near(value: &Value, expected: f64, margin: f64) {
    assert!((number(value) - expected).abs() <= margin, "{value} is not {expected}");
}

fn labelled(name: &str) -> Option<String> {
    Some(common::shared(&format!("data/labelled/{name}"))?.display().to_string())
}

fn apps_rows() -> Option<Vec<String>> {
    let mut text = String::new();
    flate2::read::GzDecoder::new(fs::File::open(labelled("apps.csv.gz")?).unwrap()).read_to_string(&mut text).unwrap();
    Some(text.lines().skip(1).map(String::from).collect())
}

fn label_of(row: &str) -> &str {
    row.split(',').nth(1).unwrap()
}

fn flows_file(folder: &Scratch, name: &str, rows: &[String]) -> String {
    folder.file(name, format!("time,label,group,sizes\n{}\n", rows.join("\n")))
}

/// Three applications that differ only in their exact second size.
fn made_up_rows(count: usize, seed: u64) -> Vec<String> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let row = |index| {
        let class = rng.usize(..3);
        format!("{index},app{class},{},517 -{} {}", index / 20, 700 + class, rng.u16(1..1400))
    };
    (0..count).map(row).collect()
}

#[test]
fn a_trained_model_labels_new_flows_and_repeats_with_its_seed() {
    let folder = Scratch::new();
    let (known, new) =
        (flows_file(&folder, "known", &made_up_rows(300, 1)), flows_file(&folder, "new", &made_up_rows(100, 2)));
    let models = [("a", 1), ("b", 1), ("c", 2)].map(|(name, seed)| {
        let line = format!("train {{}} --out {{}} --sizes 4 --seed {seed} --json");
        let held_out = json(&run(&line, &[&known, &folder.path(name)]));
        assert!(held_out["inputs"] == 300 && number(&held_out["accuracy"]) > 0.95, "{held_out}");
        fs::read(folder.path(name)).unwrap()
    });
    assert!(models[0] == models[1] && models[0] != models[2]);
    let score = json(&run("eval {} --model {} --json", &[&new, &folder.path("a")]));
    assert!(score["inputs"] == 100 && number(&score["accuracy"]) > 0.95, "{score}");
}

#[test]
fn flows_are_held_out_by_group() {
    // Each group has its own sizes, so only a split by row could do better than chance.
    let mut rng = fastrand::Rng::with_seed(1);
    let group = |group| vec![format!("0,app{},{group},{} -{}", group % 2, rng.u16(1..1400), rng.u16(1..1400)); 10];
    let folder = Scratch::new();
    let flows = flows_file(&folder, "flows", &(0..60).flat_map(group).collect::<Vec<_>>());
    let held_out = json(&run("train {} --out {} --sizes 2 --json", &[&flows, &folder.path("model")]));
    assert!(number(&held_out["accuracy"]) < 0.7 && number(&held_out["coverage"]) < 0.3, "{held_out}");
}

#[test]
fn a_failed_training_names_the_cause_and_keeps_what_was_there() {
    let folder = Scratch::new();
    let model = folder.file("model", "earlier");
    for (text, message) in [
        ("label,sizes\na,1\nb,two\n", "line 3: the size `two`"),
        ("label,sizes\na,1\na,2\n", "the same label"),
        ("label,group,sizes\na,g,1\nb,g,2\n", "one group"),
    ] {
        let flows = folder.file("flows.csv", text);
        let error = failed(&run("train {} --out {}", &[&flows, &model]), 1);
        assert!(error.contains(message) && error.contains("flows.csv"), "{error}");
        assert!(failed(&run("train {} --out {}", &[&flows, &flows]), 1).contains("overwrite the input"));
    }
    assert_eq!(fs::read_to_string(model).unwrap(), "earlier");
}

#[test]
fn the_starter_model_is_what_its_command_makes_and_reaches_75_percent() {
    let (Some(flows), folder) = (labelled("protocols.csv"), Scratch::new()) else { return };
    let held_out = json(&run("train {} --sizes 10 --out {} --json", &[&flows, &folder.path("model")]));
    assert!(number(&held_out["accuracy"]) >= 0.75 && number(&held_out["precision"]) >= 0.9, "{held_out}");
    // Another maths library may round differently, so the two are compared by their scores.
    let fresh = json(&run("eval {} --model {} --json", &[&flows, &folder.path("model")]));
    assert_near(&json(&run("eval {} --json", &[&flows]))["accuracy"], number(&fresh["accuracy"]), 0.01);
}

#[test]
fn a_model_of_apps_is_right_on_85_percent_of_later_flows() {
    let (Some(rows), folder) = (apps_rows(), Scratch::new()) else { return };
    let (earlier, later) = rows.split_at(rows.len() * 4 / 5);
    let [earlier, later, model] =
        [flows_file(&folder, "earlier", earlier), flows_file(&folder, "later", later), folder.path("model")];
    succeeded(&run("train {} --out {} --epochs 2", &[&earlier, &model]));
    let score = json(&run("eval {} --model {} --json", &[&later, &model]));
    assert!(number(&score["accuracy"]) >= 0.85, "{}", score["accuracy"]);
}

#[test]
fn convolutional_exports_of_pytorch_and_keras_answer_as_those_do() {
    for exported in [EXPORTED, ["tests/models/keras.onnx", "tests/models/keras.csv"]] {
        let score = json(&run("eval --model {} {} --json", &exported));
        let rows = fs::read_to_string(exported[1]).unwrap();
        let sure = rows.lines().skip(1).filter(|row| row.split(',').nth(1).unwrap().parse::<f64>().unwrap() >= 0.8);
        assert_eq!(score["accuracy"], 1.0);
        assert_near(&score["coverage"], sure.count() as f64 / number(&score["inputs"]), 1e-9);
    }
}

#[test]
fn the_index_of_another_model_is_not_used() {
    let folder = Scratch::new();
    let settings = format!(
        "[classifier]\nstrategy = 'chatcache'\nchatcache.warm_up = 20\nchatcache.index = '{}'",
        folder.path("index")
    );
    let config = folder.file("config.toml", settings);
    let [cold, warm, other] = ["models/starter.onnx", "models/starter.onnx", EXPORTED[0]].map(|model| {
        let summary = json(&run("replay {} --config {} --model {} --seed 1 --json", &[SAMPLE, &config, model]));
        number(&summary["classifier"]["inferences"])
    });
    assert!(warm < cold && other >= 20.0, "{cold}, {warm}, {other}");
}

#[test]
fn a_wrong_model_is_named() {
    let (folder, good) = (Scratch::new(), fs::read(EXPORTED[0]).unwrap());
    // Replacements of equal length leave the protocol buffer whole.
    let cases: [(&[u8], &[u8], &str); 7] = [
        (b"\"\x04Relu", b"\"\x04Rule", "Rule"),
        (b"flowcache.labels", b"flowcache.lapels", "no labels"),
        (b"flowcache.version\x12\x011", b"flowcache.version\x12\x012", "version is 2"),
        (
            b"\"download\", \"chat\"",
            b"\"download or chat\"",
            "shape [3, 3] for a batch of 3, and flowcache.labels names 2",
        ),
        (b"below\x12\x030.8", b"below\x12\x038.0", "unknown_below is `8.0`"),
        (b"batch\n\x02\x08\x0c", b"batch\n\x02\x08\x28", "input has shape"),
        (&good, b"label,sizes\n", "not a usable ONNX model"),
    ];
    for (old, new, message) in cases {
        let mut bytes = good.clone();
        while let Some(at) = bytes.windows(old.len()).position(|window| window == old) {
            bytes.splice(at..at + old.len(), new.iter().copied());
        }
        let error = failed(&run("eval {} --model {}", &[EXPORTED[1], &folder.file("wrong.onnx", bytes)]), 1);
        assert!(error.contains(message) && error.contains("wrong.onnx"), "{error}");
    }
}

/// The server name and first eight sizes of each TLS connection, as tshark sees them. Later frames of the
/// PPPoE capture have a PPPoE length that contradicts IP's, where tshark trusts the one and we the other.
fn named_by_tshark(capture: &str) -> Vec<(String, String)> {
    let fields =
        "-Y tcp.len>0 -T fields -e tcp.stream -e tcp.len -e tcp.dstport -e tls.handshake.extensions_server_name";
    let seen = succeeded(&Command::new("tshark").args(["-r", capture]).args(fields.split(' ')).output().unwrap());
    let packets: Vec<Vec<&str>> = seen.lines().map(|line| line.split('\t').collect()).collect();
    let connection = |hello: &Vec<&str>| {
        let signed = |packet: &Vec<&str>| format!("{}{}", if packet[2] == hello[2] { "" } else { "-" }, packet[1]);
        let sizes: Vec<_> = packets.iter().filter(|packet| packet[0] == hello[0]).take(8).map(signed).collect();
        (hello[3].into(), sizes.join(" "))
    };
    packets.iter().filter(|packet| !packet[3].is_empty()).map(connection).collect()
}

#[test]
fn flows_from_captures_have_the_sizes_and_server_names_that_tshark_sees() {
    let (Some(captures), true) = (common::shared("data/captures"), has_programs(&["tshark"])) else { return };
    let captures =
        ["pcapplusplus/many_interfaces-1.pcapng", "zeek/pppoe-over-qinq.pcap"].map(|name| captures.join(name));
    let (captures, folder) = (captures.each_ref().map(|path| path.to_str().unwrap()), Scratch::new());
    let [model, csv] = ["model", "flows"].map(|name| folder.path(name));
    // Ten copies give every name enough flows to be kept.
    succeeded(&flowcache(&[vec!["train", "--out", &model, "--csv", &csv], captures.repeat(10)].concat()));
    let (rows, named) = (fs::read_to_string(csv).unwrap(), captures.map(named_by_tshark).concat());
    assert_eq!(rows.lines().count(), 1 + 10 * named.len());
    for (name, sizes) in named {
        let matches = |row: &str| name.ends_with(label_of(row)) && format!("{row} ").contains(&format!(",{sizes} "));
        assert!(rows.lines().any(matches), "{name}: {sizes}");
    }
}

#[test]
fn a_log_labels_the_flows_of_a_capture() {
    let folder = Scratch::new();
    let [log, model, csv] = ["eve.json", "model", "flows"].map(|name| folder.path(name));
    let replay = json(&run("replay {} --flows {} --json", &[SAMPLE, &log]));
    succeeded(&run("train {} --labels {} --label-field proto --out {} --csv {}", &[SAMPLE, &log, &model, &csv]));
    let score = json(&run("eval {} --model {} --json", &[&csv, &model]));
    assert_eq!(score["inputs"], replay["classifier"]["flows"]);

    // The dataplane must show the model the same sizes as training did.
    let none = folder.file("none.toml", "[classifier]\nstrategy = 'none'");
    succeeded(&run("replay {} --model {} --config {} --flows {}", &[SAMPLE, &model, &none, &log]));
    let right = common::json_lines(&log).into_iter().filter(|flow| flow["app"]["label"] == flow["proto"]).count();
    assert_near(&score["coverage"], right as f64 / number(&score["inputs"]) / number(&score["precision"]), 1e-9);
}

#[test]
fn auto_refresh_matches_the_reference_table() {
    let Some(apps) = labelled("apps.csv.gz") else { return };
    for (key, beta, inferences, errors) in [
        ("prefix:5", "off", 14.6, 32.1),
        ("prefix:5", "2", 42.4, 9.85),
        ("prefix:5", "1.5", 59.4, 3.23),
        ("prefix:6", "1.5", 57.6, 1.47),
        ("prefix:7", "2", 51.5, 2.94),
        ("prefix:10", "1.5", 86.1, 0.05),
        ("identity", "off", 86.4, 0.36),
    ] {
        let result =
            json(&run("sim classify {} --strategy auto-refresh --key {} --beta {} --json", &[&apps, key, beta]));
        assert_near(&result["inference_rate"], inferences / 100.0, 0.002);
        assert_near(&result["error_rate"], errors / 100.0, 0.002);
    }
}

/// The rates of inferences and errors in a range of rows, from the answers alone.
fn recomputed(answers: &str, rows: &[String], range: std::ops::Range<usize>) -> [f64; 2] {
    let answers = fs::read_to_string(answers).unwrap();
    let answers: Vec<_> =
        answers.strip_prefix("answer,inferred\n").unwrap().lines().map(|row| row.split_once(',').unwrap()).collect();
    assert_eq!(answers.len(), rows.len());
    let inferred = range.clone().filter(|&row| answers[row].1 == "1").count();
    let wrong = range.clone().filter(|&row| answers[row].0 != label_of(&rows[row])).count();
    [inferred, wrong].map(|count| count as f64 / range.len() as f64)
}

#[test]
fn the_default_strategy_needs_at_most_42_percent_inferences_for_2_percent_errors() {
    let (Some(rows), folder) = (apps_rows(), Scratch::new()) else { return };
    let answers = folder.path("answers");
    let result = json(&run("sim classify {} --answers {} --json", &[&flows_file(&folder, "apps", &rows), &answers]));
    let [inferences, errors] = recomputed(&answers, &rows, 0..rows.len());
    assert!(inferences <= 0.42 && errors <= 0.02 && number(&result["mean_sizes"]) < 6.0, "{result}");
    assert_near(&result["inference_rate"], inferences, 1e-9);
    assert_near(&result["error_rate"], errors, 1e-9);
}

#[test]
fn the_limit_holds_in_both_halves_when_the_applications_change_half_way() {
    let (Some(mut rows), folder) = (apps_rows(), Scratch::new()) else { return };
    let comes_later = |row: &String| label_of(row).len().is_multiple_of(2);
    rows.sort_by_key(comes_later);
    let change = rows.partition_point(|row| !comes_later(row));
    let (flows, answers) = (flows_file(&folder, "apps", &rows), folder.path("answers"));
    for strategy in ["adaptive", "auto-refresh"] {
        for limit in [0.01, 0.02, 0.05] {
            let line = format!("sim classify {{}} --strategy {strategy} --max-error {limit} --answers {{}}");
            succeeded(&run(&line, &[&flows, &answers]));
            for half in [0..change, change..rows.len()] {
                let [inferences, errors] = recomputed(&answers, &rows, half);
                assert!(errors <= 1.2 * limit && inferences < 0.8, "{strategy} at {limit}: {inferences}, {errors}");
            }
        }
    }
}

#[test]
fn labels_that_sizes_cannot_tell_are_paid_for() {
    let (mut rng, folder) = (fastrand::Rng::with_seed(1), Scratch::new());
    let rows: Vec<_> = (0..20_000).map(|_| format!("0,app{},0,517 -{}", rng.u8(..10), rng.u8(1..9))).collect();
    let result = json(&run("sim classify {} --json", &[&flows_file(&folder, "noise", &rows)]));
    assert!(number(&result["inference_rate"]) > 0.97 && number(&result["error_rate"]) <= 0.02, "{result}");
}

#[test]
fn the_comparison_has_every_strategy_in_its_table_and_plot() {
    let folder = Scratch::new();
    let (flows, plot) = (flows_file(&folder, "flows", &made_up_rows(500, 1)), folder.path("plot.svg"));
    let (table, plot) =
        (succeeded(&run("sim classify {} --compare --plot {}", &[&flows, &plot])), fs::read_to_string(plot).unwrap());
    for strategy in ["adaptive", "auto-refresh", "chatcache", "sim-lru", "rnd-lru", "ball-tree", "lsh"] {
        assert!(table.contains(strategy) && plot.contains(strategy), "{strategy}");
    }
}

#[test]
fn chatcache_takes_vectors_and_starts_warm_from_its_index() {
    let (mut rng, folder) = (fastrand::Rng::with_seed(1), Scratch::new());
    let clusters: String =
        (0..600).map(|row| format!("{};c{};{}\n", rng.f32(), row % 3, (row % 3) as f32 * 9.0 + rng.f32())).collect();
    let vectors = folder.file("vectors", format!("x;label;y\n{}", clusters.replace('.', ",")));
    let result = json(&run("sim classify {} --strategy chatcache --distance 2 --json", &[&vectors]));
    assert_eq!([&result["inference_rate"], &result["error_rate"]].map(number), [3.0 / 600.0, 0.0]);
    assert!(failed(&run("sim classify {}", &[&vectors]), 1).contains("needs flows"));

    let (flows, index) = (flows_file(&folder, "flows", &made_up_rows(500, 1)), folder.path("index"));
    let line = "sim classify {} --strategy chatcache --warm-up 200 --index {} --json";
    let [cold, warm] = [(); 2].map(|()| number(&json(&run(line, &[&flows, &index]))["inference_rate"]));
    assert!(cold >= 0.4 && warm == 0.0, "{cold}, {warm}");
}

#[test]
fn flags_that_do_not_go_together_are_bad_usage() {
    for flags in
        ["--beta 1", "--key prefix:0", "--strategy adaptive --beta 2", "--entries 0", "--max-error 2", "--plot x"]
    {
        assert!(failed(&run(&format!("sim classify absent.csv {flags}"), &[]), 2).starts_with("error: "));
    }
}

#[test]
fn the_planner_and_the_simulators_match_the_grid_figures() {
    for (alpha, distance, simulated, model, lru) in
        [("2.5", "1", 0.817, 0.799, 0.627), ("1.4", "2", 0.724, 0.647, 0.158)]
    {
        let plan = json(&run("plan --grid {} --distance {} --entries 500 --simulate --json", &[alpha, distance]));
        let point = &plan["similarity"][0];
        assert_near(&point["simulated"]["sim_lru"], simulated, 0.01);
        assert_near(&point["sim_lru"], model, 0.01);
        assert_near(&point["lru"], lru, 0.01);
        assert_near(&point["simulated"]["lru"], lru, 0.01);
        assert_near(&point["rnd_lru"], number(&point["simulated"]["rnd_lru"]), 0.04);
        assert!(number(&point["lru_agg"]) < model && number(&point["greedy"]) > simulated);
    }
}

#[test]
fn a_plan_is_a_configuration_that_replay_takes() {
    let folder = Scratch::new();
    for input in [SAMPLE, &flows_file(&folder, "flows", &made_up_rows(2000, 1))] {
        let plan = json(&run("plan {} --json", &[input]));
        let configuration = plan["configuration"].as_str().unwrap();
        assert!(configuration.contains("[classifier]") && configuration.contains("[cache]") == (input == SAMPLE));
        assert!(succeeded(&run("plan {}", &[input])).contains(configuration.trim_end()));
        succeeded(&run("replay {} --config {}", &[SAMPLE, &folder.file("plan.toml", configuration)]));
    }
}

#[test]
fn the_planner_finds_the_key_that_tells_applications_apart() {
    let folder = Scratch::new();
    let plan = json(&run("plan {} --json", &[&flows_file(&folder, "flows", &made_up_rows(2000, 1))]));
    assert_eq!(plan["class_cache"]["auto_refresh"]["key"], "prefix:2");
}

#[test]
fn the_flow_cache_plan_matches_simulation_on_a_real_trace() {
    let Some(trace) = common::shared("data/traces/uni1.pcap.zst") else { return };
    let trace = trace.display().to_string();
    let plan = json(&run("plan {} --entries 64,256,1024 --json", &[&trace]));
    let simulated = json(&run("sim cache {} --policy lru --entries 64,256,1024 --json", &[&trace]));
    for size in 0..3 {
        assert_near(&plan["flow_cache"]["curve"][size]["hit_rate"], number(&simulated[size]["hit_rate"]), 0.015);
    }
}
