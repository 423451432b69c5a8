//! The model's inferences per second, and what each class cache makes of `flowcache replay`.
//!
//! `cargo bench --bench classify -- [FLOWS.csv[.gz] [MODEL.onnx]]`. The flows, by default the shared apps.csv.gz,
//! become a capture. Without a model, one is trained on them.

#[path = "../tests/common/mod.rs"]
mod common;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use common::labelled::{error_rate, read_labels, read_sizes, write_capture};
use common::scratch::Scratch;
use common::{flowcache, succeeded};
use flowcache_classify::{Model, Request};

const ROUNDS: usize = 5;

fn main() -> Result<()> {
    let mut arguments = std::env::args().skip(1).filter(|argument| argument != "--bench");
    let default = || Some(common::shared("data/labelled/apps.csv.gz")?.display().to_string());
    let Some(path) = arguments.next().or_else(default) else { return Ok(()) };
    let (folder, flows) = (Scratch::new(), read_sizes(path.as_ref()));
    let model = arguments.next().unwrap_or_else(|| {
        succeeded(&flowcache(&["train", &path, "--out", &folder.path("model.onnx")]));
        folder.path("model.onnx")
    });
    let model = fs::canonicalize(model)?;
    inferences(&model, &flows)?;
    write_capture(&flows, 1, folder.path("flows.pcap"));
    replays(&folder, &model.display().to_string())
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// Of all this process's threads.
fn cpu_seconds() -> Result<f64> {
    // The kernel brings a thread's count up to date when it yields.
    std::thread::yield_now();
    let nanoseconds = |task: fs::DirEntry| {
        fs::read_to_string(task.path().join("schedstat")).ok()?.split(' ').next()?.parse::<f64>().ok()
    };
    Ok(fs::read_dir("/proc/self/task")?.flatten().filter_map(nanoseconds).sum::<f64>() / 1e9)
}

/// Per second of CPU time: as flowcache runs the model, and under rten.
fn inferences(model: &Path, flows: &[Vec<i16>]) -> Result<()> {
    let requests: Vec<_> = flows.iter().map(|sizes| Request::new(sizes)).collect();
    let mut models = [Model::from_bytes(fs::read(model)?)?, Model::with_rten(fs::read(model)?)?];
    println!("{:>6} {:>12} {:>12} {:>6} {:>10}", "Batch", "Inferences/s", "Under rten", "Ratio", "Differing");
    for (batch, most) in [(128, usize::MAX), (8, 50_000), (1, 10_000)] {
        let (requests, mut rates) = (&requests[..requests.len().min(most)], [Vec::new(), Vec::new()]);
        let mut answers = [Vec::new(), Vec::new()];
        for side in (0..2 * ROUNDS).map(|turn| turn % 2) {
            let (model, answers, started) = (&mut models[side], &mut answers[side], cpu_seconds()?);
            answers.clear();
            model.runner()(|| requests.chunks(batch).try_for_each(|batch| model.infer(batch, answers)))?;
            rates[side].push(requests.len() as f64 / (cpu_seconds()? - started));
        }
        let differing = answers[0].iter().zip(&answers[1]).filter(|(ours, theirs)| ours != theirs).count();
        let [ours, theirs] = rates.map(median);
        println!("{batch:6} {ours:12.0} {theirs:12.0} {:6.1} {differing:10}", ours / theirs);
    }
    Ok(())
}

fn replays(folder: &Scratch, model: &str) -> Result<()> {
    println!("\n{:14} {:>10} {:>7} {:>12}", "Strategy", "Inferences", "Errors", "Flows/s");
    let (replay, mut truth) = (["flows.pcap", "--model", model, "--config", "config.toml", "--seed", "1"], None);
    for strategy in ["none", "auto-refresh", "adaptive", "sim-lru", "chatcache"] {
        folder.write("config.toml", format!("[classifier]\nstrategy = \"{strategy}\"\n"));
        let counts = folder.replay(&[&replay[..], &["--csv", "records.csv"]].concat())["classifier"].clone();
        let [flows, inferences] = ["flows", "inferences"].map(|name| common::count(&counts[name]) as f64);
        let labels = read_labels(folder.path("records.csv"));
        let errors = 100.0 * error_rate(&labels, truth.get_or_insert_with(|| labels.clone()));
        let seconds = (0..ROUNDS).map(|_| folder.replay(&replay)["seconds"].as_f64()).collect::<Option<_>>();
        let speed = flows / median(seconds.context("replay left a field out")?);
        println!("{strategy:14} {:9.1}% {errors:6.2}% {speed:12.0}", 100.0 * inferences / flows);
    }
    Ok(())
}
