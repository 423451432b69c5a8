//! Labelled flows as a capture, and the labels that a replay gives.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufWriter, Read, Write};
use std::path::Path;

/// As many as `train`'s models read by default.
const SIZES: usize = 16;
const MICROSECONDS_PER_FLOW: usize = 100;

/// The first sizes of each flow of a CSV, which may be gzipped. They must be its last column.
pub fn read_sizes(flows: &Path) -> Vec<Vec<i16>> {
    let (mut file, mut text) = (File::open(flows).unwrap(), String::new());
    match flows.extension().is_some_and(|extension| extension == "gz") {
        true => flate2::read::GzDecoder::new(file).read_to_string(&mut text).unwrap(),
        false => file.read_to_string(&mut text).unwrap(),
    };
    let size = |word: &str| word.parse::<i32>().unwrap().clamp(-32_767, 32_767) as i16;
    text.lines()
        .skip(1)
        .map(|line| line.rsplit(',').next().unwrap().split(' ').take(SIZES).map(size).collect())
        .collect()
}

/// A TCP connection for each flow, with its sizes and then a reset. `overlap` flows begin while one shows 16 sizes.
/// Only headers are stored.
pub fn write_capture(flows: &[Vec<i16>], overlap: usize, capture: impl AsRef<Path>) {
    const RAW_IP: u32 = 101;
    const ACK: u8 = 0x10;
    const RST: u8 = 0x04;
    let steps = |flow: usize| (0..=flows[flow].len()).map(move |place| (flow * SIZES + place * overlap, flow, place));
    let mut packets: Vec<_> = (0..flows.len()).flat_map(steps).collect();
    packets.sort();
    let mut out = BufWriter::new(File::create(capture).unwrap());
    let mut write = |parts: &[[u8; 4]]| out.write_all(parts.as_flattened()).unwrap();
    write(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 40, RAW_IP].map(u32::to_le_bytes));
    for (step, flow, place) in packets {
        let (size, flags) = flows[flow].get(place).map_or((0, RST), |&size| (size, ACK));
        let (length, time) = (40 + u32::from(size.unsigned_abs()), (step * MICROSECONDS_PER_FLOW / SIZES) as u32);
        let (client, server) = ((0x0a00_0000 + flow as u32, 50_000), (0xc000_0201, 443));
        let (from, to) = if size < 0 { (server, client) } else { (client, server) };
        write(&[time / 1_000_000, time % 1_000_000, 40, length].map(u32::to_le_bytes));
        write(&[0x4500_0000 | length, 0, 0x4006_0000, from.0, to.0, from.1 << 16 | to.1, 1, 1].map(u32::to_be_bytes));
        write(&[[0x50, flags, 0xff, 0xff], [0; 4]]);
    }
    out.flush().unwrap();
}

/// The label of each record in a file of `replay --csv`, by its start and its two ends.
pub fn read_labels(records: impl AsRef<Path>) -> HashMap<String, String> {
    let mut rows = csv::Reader::from_path(records).unwrap();
    let header = rows.headers().unwrap().clone();
    let column = |name| header.iter().position(|title| title == name).unwrap();
    let (key, app) = (["start", "proto", "src_ip", "src_port", "dest_ip", "dest_port"].map(column), column("app"));
    let labelled = rows.records().map(Result::unwrap).filter(|row| !row[app].is_empty());
    labelled.map(|row| (key.map(|column| &row[column]).join(" "), row[app].to_string())).collect()
}

/// The share of the flows in `truth` that have another label, or none.
pub fn error_rate(labels: &HashMap<String, String>, truth: &HashMap<String, String>) -> f64 {
    truth.iter().filter(|(flow, label)| labels.get(*flow) != Some(label)).count() as f64 / truth.len() as f64
}
