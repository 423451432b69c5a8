//! Speed under floods, against the same traffic without them: `cargo bench --bench floods [-- FLOOD...]`.
//!
//! Established TCP and UDP flows fill half of the table. Then every second packet belongs to a flood, which lasts for
//! ten times the table's size. `$FLOWS` sets that size. Runs with and without the flood take turns.

#[path = "speed/samples.rs"]
mod samples;

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use samples::in_turns;

const SEED: u64 = 1;
const RULES: &str = "table inet bench { chain forward { type filter hook forward priority 0; policy drop
    ct state established,related accept
    ct state new th dport 80 accept
}
}";
const SERVER: End = (0x0a00_0001, 80);
const TCP: u8 = 6;
const UDP: u8 = 17;
const SYN: u8 = 2;
const RST: u8 = 4;
const ACK: u8 = 16;
const MORE_FRAGMENTS: u16 = 1 << 13;

/// An address and a port.
type End = (u32, u16);
/// Makes a flood's packet from its number.
type Flood = fn(u32) -> Vec<u8>;

const FLOODS: [(&str, Flood); 12] = [
    ("syn", |n| tcp(spoofed(n), SERVER, SYN, 0, 0)),
    ("answered-syn", |n| answered(n, |end| tcp(end, SERVER, SYN, 0, 0), |end| tcp(SERVER, end, SYN | ACK, 0, 1))),
    ("udp", |n| udp(spoofed(n), SERVER, 18)),
    ("answered-udp", |n| answered(n, |end| udp(end, SERVER, 18), |end| udp(SERVER, end, 18))),
    ("ack", |n| tcp(spoofed(n), SERVER, ACK, 1, 1)),
    ("answered-ack", |n| answered(n, |end| tcp(end, SERVER, ACK, 1, 1), |end| tcp(SERVER, end, RST, 1, 0))),
    ("scan", |n| tcp(spoofed(0), (SERVER.0 + (n >> 15), 100 + (n & 0x7fff) as u16), SYN, 0, 0)),
    ("fragments", |n| fragment(n, 3)),
    ("tiny-fragments", |n| fragment(n / 500, 4 + 4 * (n * 7 % 500) as u16)),
    ("equal-hashes", equal_hash),
    ("one-bucket", one_bucket),
    // Teaches the predictor by turns that packets of the honest size, and then of another, are never followed up.
    ("misleading", |n| match (n >> 16 & 1, n % 4) {
        (0, 0) => udp(spoofed(n >> 8), SERVER, 19),
        (phase, _) => udp(spoofed(n), SERVER, 18 + phase as usize),
    }),
];

fn main() -> Result<()> {
    let wanted: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    for word in &wanted {
        ensure!(FLOODS.iter().any(|(name, _)| name == word), "there is no flood `{word}`");
    }
    let flows = std::env::var("FLOWS").map_or(Ok(200_000), |flows| flows.parse()).context("$FLOWS")?;
    let folder = tempfile::tempdir()?;
    let folder = folder.path();
    fs::write(folder.join("rules.nft"), RULES)?;
    write_capture(&folder.join("calm.pcap"), flows, None)?;
    println!("{:<16}{:<10}{:<20}{:<20}ratio", "flood", "role", "calm, Mpps", "flooded, Mpps");
    for (name, flood) in
        FLOODS.into_iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|word| word == name))
    {
        write_capture(&folder.join("flooded.pcap"), flows, Some(flood))?;
        for (role, flags) in [("firewall", "--rules rules.nft"), ("monitor", "")] {
            let rates = in_turns(2, |turn| {
                mpps(folder, &format!("{} {flags} --max-flows {flows}", ["calm.pcap", "flooded.pcap"][turn]))
            })?;
            println!("{name:<16}{role:<10}{}{}{:.2}", rates[0], rates[1], rates[1].median() / rates[0].median());
        }
    }
    Ok(())
}

fn mpps(folder: &Path, arguments: &str) -> Result<f64> {
    let arguments = format!("replay --json --preload --seed {SEED} {arguments}");
    let output = Command::new(env!("CARGO_BIN_EXE_flowcache"))
        .args(arguments.split_whitespace())
        .current_dir(folder)
        .output()?;
    ensure!(output.status.success(), "flowcache failed: {}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice::<serde_json::Value>(&output.stdout)?["mpps"].as_f64().context("the summary has no mpps")
}

/// At a million packets a second.
fn write_capture(path: &Path, flows: u32, flood: Option<Flood>) -> Result<()> {
    let (mut out, mut random) = (BufWriter::new(File::create(path)?), fastrand::Rng::with_seed(SEED));
    out.write_all([0xa1b2_c3d4, 4 << 16 | 2, 0, 0, 0xffff, 1].map(u32::to_le_bytes).as_flattened())?;
    let openings = (0..flows / 2).flat_map(|flow| (0..4).map(move |step| honest(flow, step)));
    let rest = (0..20 * flows).map(|number| match flood {
        Some(flood) if number % 2 == 1 => flood(number / 2),
        _ => honest(random.u32(..flows / 2), random.u32(2..4)),
    });
    for (time, frame) in (0..).zip(openings.chain(rest)) {
        let header = [1000 + time / 1_000_000, time % 1_000_000, frame.len() as u32, frame.len() as u32];
        out.write_all(header.map(u32::to_le_bytes).as_flattened())?;
        out.write_all(&frame)?;
    }
    // Or writing it back would disturb the first runs.
    Ok(out.into_inner()?.sync_all()?)
}

/// Steps 0 and 1 open a flow. Steps 2 and 3 may then come at any time.
fn honest(flow: u32, step: u32) -> Vec<u8> {
    let client = (0xac10_0000 + flow, 4000);
    let (from, to) = if step.is_multiple_of(2) { (client, SERVER) } else { (SERVER, client) };
    match (flow % 2, step) {
        (0, _) => udp(from, to, 18),
        (_, 0) => tcp(from, to, SYN, 0, 0),
        (_, 1) => tcp(from, to, SYN | ACK, 0, 1),
        _ => tcp(from, to, ACK, 1, 1),
    }
}

fn spoofed(number: u32) -> End {
    (0x6400_0000 + number, 9)
}

/// Every second packet answers one from a little earlier.
fn answered(number: u32, question: fn(End) -> Vec<u8>, answer: fn(End) -> Vec<u8>) -> Vec<u8> {
    if number.is_multiple_of(2) { question(spoofed(100 + number / 2)) } else { answer(spoofed(number / 2)) }
}

/// The secrets of flowcache's hash under our seed, as someone who knew the seed would work them out.
fn secrets() -> [u64; 7] {
    let mut random = fastrand::Rng::with_seed(SEED);
    std::array::from_fn(|_| random.u64(..) | 1)
}

/// IPv6 keys whose first address cancels a secret, so that the second does not matter.
fn equal_hash(number: u32) -> Vec<u8> {
    let address = |high: u64| (u128::from(high) << 64 | 1).to_be_bytes();
    let (from, to) = (address(secrets()[2]), address(u64::MAX - u64::from(number)));
    let segment = &tcp(spoofed(0), SERVER, SYN, 0, 0)[34..];
    [&[2; 12][..], &[0x86, 0xdd, 0x60, 0, 0, 0, 0, 20, TCP, 64], &from, &to, segment].concat()
}

/// Ten thousand keys in turn, whose hashes share their first 14 bits and so a few neighbouring buckets.
fn one_bucket(number: u32) -> Vec<u8> {
    static CLIENTS: std::sync::LazyLock<Vec<u32>> = std::sync::LazyLock::new(|| {
        let (secrets, server) = (secrets(), u64::from(SERVER.0) << 32 | u64::from(SERVER.1) << 16);
        let fold = |a: u64, b: u64| a.wrapping_mul(b) ^ ((u128::from(a) * u128::from(b)) >> 64) as u64;
        let word = |client: u32| u64::from(client) << 32 | 9 << 16 | 3 << 10 | u64::from(TCP);
        let hash = |client| fold(fold(server ^ secrets[0], word(client) ^ secrets[1]), secrets[6]);
        (spoofed(0).0..).filter(|&client| hash(client) >> 50 == 0).take(10_000).collect()
    });
    tcp((CLIENTS[number as usize % CLIENTS.len()], 9), SERVER, SYN, 0, 0)
}

/// A fragment of 24 bytes, at an offset in units of eight.
fn fragment(datagram: u32, offset: u16) -> Vec<u8> {
    ipv4(spoofed(datagram).0, SERVER.0, UDP, MORE_FRAGMENTS | offset, &[0; 24])
}

fn tcp(from: End, to: End, flags: u8, seq: u32, ack: u32) -> Vec<u8> {
    let words = [u32::from(from.1) << 16 | u32::from(to.1), seq, ack, 0x5000_ffff | u32::from(flags) << 16, 0];
    ipv4(from.0, to.0, TCP, 0, words.map(u32::to_be_bytes).as_flattened())
}

fn udp(from: End, to: End, size: usize) -> Vec<u8> {
    let header = [from.1, to.1, 8 + size as u16, 0].map(u16::to_be_bytes);
    ipv4(from.0, to.0, UDP, 0, &[header.as_flattened(), &vec![0; size]].concat())
}

/// Replays check no checksums, so there are none.
fn ipv4(from: u32, to: u32, protocol: u8, fragment: u16, payload: &[u8]) -> Vec<u8> {
    let header = [0x4500_0014 + payload.len() as u32, fragment.into(), 64 << 24 | u32::from(protocol) << 16, from, to];
    [&[2; 12][..], &[8, 0], header.map(u32::to_be_bytes).as_flattened(), payload].concat()
}
