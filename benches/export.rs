//! What exporting a million flows costs the poll loop: `cargo bench --bench export`.
//!
//! One worker replays made-up traffic from memory, at about 30 packets to a flow, and its flows end
//! as it goes. Each export is timed twice. With a queue that holds every record the worker never
//! waits, as on a live port. With the default queue a replay also waits for an export that is slower
//! than it. The collector and the server are stand-ins that only read, and labels are off, so that on
//! two cores the worker has one to itself. `$RUNS` sets the rounds, and `$FLOWS` the flows.

#[path = "speed/samples.rs"]
mod samples;

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

const PACKETS_PER_FLOW: u64 = 30;
/// About so many passes over the capture make up the flows.
const PASSES: u64 = 8;
/// The capture's own time, of which a UDP flow idles for 30 seconds before it ends.
const SECONDS_PER_PASS: u64 = 600;
const TARGET: f64 = 0.10;

fn main() -> Result<()> {
    let flows: u64 = std::env::var("FLOWS").map_or(Ok(1_000_000), |flows| flows.parse()).context("FLOWS")?;
    let folder = tempfile::tempdir()?;
    let folder = folder.path();
    write_traffic(folder, flows)?;
    let passes = flows.div_ceil(replay(folder, 1, "")?.1.max(1));
    fs::write(folder.join("roomy.toml"), "[output]\nqueue = \"100M\"")?;
    let exports = [
        ("EVE", "--flows flows.json".into()),
        ("CSV", "--csv flows.csv".into()),
        ("IPFIX, TCP", format!("--ipfix tcp://{}", serve(collect)?)),
        ("ClickHouse", format!("--clickhouse http://{}", serve(accept_request)?)),
    ];
    let variants = exports.iter().flat_map(|(_, flags)| [format!("{flags} --config roomy.toml"), String::clone(flags)]);
    let contestants: Vec<_> = [String::new()].into_iter().chain(variants).collect();
    let mut fewest = u64::MAX;
    let speeds = samples::in_turns(contestants.len(), |index| {
        let (mpps, ended) = replay(folder, passes, &contestants[index])?;
        fewest = fewest.min(ended);
        Ok(mpps)
    })?;
    println!("Mpps, median (least-most), while {fewest} flows end. The target is a cost under {}%.\n", 100.0 * TARGET);
    println!("{:<12}{:<20}{:>7}    {:<20}{:>7}", "", "never waiting", "cost", "default queue", "cost");
    println!("{:<12}{}", "No export", speeds[0]);
    for ((name, _), pair) in exports.iter().zip(speeds[1..].chunks(2)) {
        let [free, waiting] = [0, 1].map(|index| 100.0 * (1.0 - pair[index].median() / speeds[0].median()));
        println!("{name:<12}{}{free:>6.1}%    {}{waiting:>6.1}%", pair[0], pair[1]);
    }
    Ok(())
}

fn flowcache(folder: &Path, arguments: &str) -> Result<Vec<u8>> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_flowcache"));
    let output = command.args(arguments.split_whitespace()).current_dir(folder).output()?;
    ensure!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(output.stdout)
}

fn write_traffic(folder: &Path, flows: u64) -> Result<()> {
    let packets = flows * PACKETS_PER_FLOW / PASSES;
    let (churn, rate) = (1.0 / PACKETS_PER_FLOW as f64, packets.div_ceil(SECONDS_PER_PASS));
    let recipe = format!("--flows {} --churn {churn} --packets {packets} --rate {rate}", flows.div_ceil(1000));
    flowcache(folder, &format!("gen --traffic zipf {recipe} --out traffic.pcap"))?;
    // Or writing it back would disturb the first runs.
    Ok(fs::File::open(folder.join("traffic.pcap"))?.sync_all()?)
}

/// The speed, and how many flows ended before the packets did.
fn replay(folder: &Path, passes: u64, flags: &str) -> Result<(f64, u64)> {
    let arguments = format!("replay traffic.pcap --preload --loop {passes} --no-labels --json {flags}");
    let summary: Value = serde_json::from_slice(&flowcache(folder, &arguments)?)?;
    let number = |pointer| summary.pointer(pointer).and_then(Value::as_f64).context(pointer);
    ensure!(flags.is_empty() || number("/exports/0/written")? >= number("/flows")?, "{flags} lost records");
    for name in ["flows.json", "flows.csv"].map(|name| folder.join(name)).iter().filter(|path| path.exists()) {
        fs::remove_file(name)?;
    }
    Ok((number("/mpps")?, (number("/flows")? - number("/table/flows_at_end")?) as u64))
}

/// Serves on loopback until the benchmark ends, and gives the address.
fn serve(answer: fn(TcpStream) -> Result<()>) -> Result<String> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?.to_string();
    // A failure here shows as flowcache's.
    thread::spawn(move || listener.incoming().flatten().for_each(|stream| drop(answer(stream))));
    Ok(address)
}

fn collect(stream: TcpStream) -> Result<()> {
    Ok(io::copy(&mut BufReader::with_capacity(1 << 20, stream), &mut io::sink()).map(drop)?)
}

fn accept_request(stream: TcpStream) -> Result<()> {
    let mut reader = BufReader::with_capacity(1 << 20, &stream);
    let head: Vec<_> = (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let len = head.iter().find_map(|line| line.strip_prefix("content-length: ")).context("no length")?.parse()?;
    io::copy(&mut reader.take(len), &mut io::sink())?;
    Ok((&stream).write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")?)
}
