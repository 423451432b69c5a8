//! Flows labelled per second by `flowcache replay`, with a class cache and without.
//!
//! `cargo bench --bench classify -- [FLOWS.csv[.gz] [MODEL.onnx]]`. The flows, by default the shared apps.csv.gz,
//! become a capture. Without a model, one is trained on them.

#[path = "../tests/common/mod.rs"]
mod common;

use std::fs::{self, File};
use std::io::{BufWriter, Read, Write};
use std::path::Path;

use anyhow::{Context, Result};
use common::{flowcache, json, succeeded};

const ROUNDS: usize = 5;
const SIZES: usize = 16;
const MICROSECONDS_PER_FLOW: u32 = 100;

fn main() -> Result<()> {
    let mut arguments = std::env::args().skip(1).filter(|argument| argument != "--bench");
    let default = || Some(common::shared("data/labelled/apps.csv.gz")?.display().to_string());
    let Some(flows) = arguments.next().or_else(default) else { return Ok(()) };
    let folder = tempfile::tempdir()?;
    let [capture, trained, config] =
        ["flows.pcap", "model.onnx", "config.toml"].map(|name| folder.path().join(name).display().to_string());
    write_capture(flows.as_ref(), capture.as_ref())?;
    let model = arguments.next().unwrap_or_else(|| {
        succeeded(&flowcache(&["train", &flows, "--out", &trained]));
        trained
    });

    println!("{:14} {:>10} {:>12}", "Strategy", "Inferences", "Flows/s");
    for strategy in ["none", "auto-refresh", "adaptive"] {
        fs::write(&config, format!("[classifier]\nstrategy = \"{strategy}\"\n"))?;
        let replay = |_| {
            let run = json(&flowcache(&[
                "replay", &capture, "--model", &model, "--config", &config, "--seed", "1", "--json",
            ]));
            let flows = run["classifier"]["flows"].as_f64()?;
            Some((flows / run["seconds"].as_f64()?, 100.0 * run["classifier"]["inferences"].as_f64()? / flows))
        };
        let mut runs: Vec<_> = (0..ROUNDS).map(replay).collect::<Option<_>>().context("replay left a field out")?;
        runs.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (speed, inferences) = runs[ROUNDS / 2];
        println!("{strategy:14} {inferences:9.1}% {speed:12.0}");
    }
    Ok(())
}

/// One TCP connection after another, each with its first sizes and then a reset. Only headers are stored.
fn write_capture(flows: &Path, capture: &Path) -> Result<()> {
    const RAW_IP: u32 = 101;
    const ACK: u8 = 0x10;
    const RST: u8 = 0x04;
    let (mut file, mut text) = (File::open(flows)?, String::new());
    match flows.extension().is_some_and(|extension| extension == "gz") {
        true => flate2::read::GzDecoder::new(file).read_to_string(&mut text)?,
        false => file.read_to_string(&mut text)?,
    };
    let mut out = BufWriter::new(File::create(capture)?);
    out.write_all(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 40, RAW_IP].map(u32::to_le_bytes).concat())?;
    for (number, line) in (0_u32..).zip(text.lines().skip(1)) {
        let sizes = line.rsplit(',').next().unwrap_or_default().split(' ').take(SIZES);
        let sizes = sizes.map(str::parse).collect::<Result<Vec<i32>, _>>().context("sizes must be the last column")?;
        let time = number * MICROSECONDS_PER_FLOW;
        for (size, flags) in sizes.into_iter().map(|size| (size, ACK)).chain([(0, RST)]) {
            let length = 40 + size.unsigned_abs().min(32_767);
            let mut ends = [((0x0a00_0000 + number).to_be_bytes(), 50_000_u16), ([192, 0, 2, 1], 443)];
            ends.rotate_left(usize::from(size < 0));
            out.write_all(&[time / 1_000_000, time % 1_000_000, 40, length].map(u32::to_le_bytes).concat())?;
            out.write_all(
                &[(0x4500_0000 | length).to_be_bytes(), [0; 4], [64, 6, 0, 0], ends[0].0, ends[1].0].concat(),
            )?;
            out.write_all(&ends.map(|(_, port)| port.to_be_bytes()).concat())?;
            out.write_all(&[0, 0, 0, 1, 0, 0, 0, 1, 0x50, flags, 0xff, 0xff, 0, 0, 0, 0])?;
        }
    }
    Ok(out.flush()?)
}
