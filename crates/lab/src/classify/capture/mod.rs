//! Flows from captures, with the sizes that the dataplane would collect, and labels for them.

mod label_log;
mod server_name;

use std::io::Read;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use ahash::HashMap;
use anyhow::{Result, ensure};
use flowcache_classify::key::Sizes;
use flowcache_inspect::Inspection;
use flowcache_io::capture::{Reader, is_unwritten};
use flowcache_packet::protocol::{TCP, UDP};
use flowcache_packet::transport::{ACK, SYN};
use flowcache_packet::{Frame, KeyHasher, Keying, Nanos, Packet, Part, SECOND, be32};
use log::warn;

use super::dataset::Dataset;
use super::table;
pub use label_log::Log;

/// After this long without a packet, the same ports are a new flow. TCP goes by its handshake instead.
const IDLE: Nanos = 120 * SECOND;

/// A label with fewer flows than this can be neither learned nor scored, and becomes "other".
const FEWEST_FLOWS: usize = 10;

/// Fewer captures than this are each cut into this many spans of time, to have groups to hold out.
const FEWEST_GROUPS: usize = 10;

pub struct Flow {
    pub protocol: u8,
    /// The client, then the server.
    pub ends: [SocketAddr; 2],
    pub start: Nanos,
    pub sizes: Sizes,
    last: Nanos,
    client_is_second: bool,
    /// Whether anything but a SYN has been seen, so that another SYN is a new connection.
    is_open: bool,
    inspection: Inspection,
}

impl Flow {
    fn new(packet: &Packet, now: Nanos) -> Self {
        let client_is_second = packet.flipped != flowcache_conntrack::seems_from_server(packet);
        let ends = [client_is_second, !client_is_second].map(|second| packet.key.endpoint(second));
        Self {
            protocol: packet.key.protocol(),
            ends: ends.map(|end| SocketAddr::new(end.address, end.port)),
            start: now,
            sizes: Sizes::new(),
            last: now,
            client_is_second,
            is_open: false,
            inspection: Inspection::default(),
        }
    }

    fn continues_with(&self, packet: &Packet, now: Nanos) -> bool {
        if self.protocol == TCP { !(self.is_open && is_syn(packet)) } else { now.saturating_sub(self.last) <= IDLE }
    }

    fn add(&mut self, packet: &Packet, frame: &Frame) {
        self.last = frame.time;
        self.is_open |= !is_syn(packet);
        if packet.payload_len == 0 || self.sizes.is_full() {
            return;
        }
        let size = i16::try_from(packet.payload_len).unwrap_or(i16::MAX);
        let is_from_client = packet.flipped == self.client_is_second;
        self.sizes.push(if is_from_client { size } else { -size });
        let payload = packet.payload(frame.bytes);
        match self.protocol {
            _ if !is_from_client || payload.is_empty() => {}
            UDP => self.inspection.add_quic(payload),
            TCP => {
                let Some(header) = packet.transport_bytes(frame.bytes).first_chunk::<8>() else { return };
                let seq = be32(header, 4).wrapping_add(is_syn(packet).into());
                let is_hello = matches!(payload, [22, 3, _, _, _, 1, ..]);
                // A hello's second segment may overtake its first. Other streams are not worth keeping.
                if is_hello || self.sizes.len() == 1 || self.inspection.held() > 0 {
                    self.inspection.add_segment(seq, payload, is_hello);
                }
            }
            _ => {}
        }
        // A TCP server answers only a whole hello.
        if (!is_from_client && self.protocol == TCP) || self.sizes.is_full() {
            self.inspection.stop_waiting();
        }
    }

    fn domain(&self) -> Option<String> {
        self.inspection.findings()?.server_name.as_deref().map(server_name::domain)
    }
}

fn is_syn(packet: &Packet) -> bool {
    packet.tcp_flags & (SYN | ACK) == SYN
}

/// Whether this is a folder, or a file that starts as pcap or pcapng does, compressed or not.
pub fn is_capture(path: &Path) -> bool {
    let starts_as_one = || -> Result<bool> {
        let mut magic = [0; 4];
        table::unpacked(path)?.read_exact(&mut magic)?;
        Ok(matches!(magic, [0xa1, 0xb2, ..] | [.., 0xb2, 0xa1] | [0x0a, 0x0d, 0x0d, 0x0a]))
    };
    path.is_dir() || path == Path::new("-") || (path.is_file() && starts_as_one().unwrap_or(false))
}

/// The flows that carry payload, in order of their start. `each_packet` gets a hash of every packet's flow.
pub fn flows(path: &Path, mut each_packet: impl FnMut(u64)) -> Result<Vec<Flow>> {
    let (mut reader, hasher) = (Reader::open(&[path.into()])?, KeyHasher::new(0));
    let (mut flows, mut open): (Vec<Flow>, HashMap<u64, usize>) = Default::default();
    while let Some(frame) = reader.next_frame()? {
        let packet = Packet::of(&frame, Keying::default());
        if !matches!(packet.part, Part::Whole | Part::FirstFragment) {
            continue;
        }
        let hash = hasher.hash(&packet.key);
        each_packet(hash);
        let index = open.entry(hash).or_insert(usize::MAX);
        if !flows.get(*index).is_some_and(|flow| flow.continues_with(&packet, frame.time)) {
            *index = flows.len();
            flows.push(Flow::new(&packet, frame.timestamp()));
        }
        flows[*index].add(&packet, &frame);
    }
    reader.warnings().iter().for_each(|warning| warn!("{warning}"));
    flows.retain(|flow| !flow.sizes.is_empty());
    Ok(flows)
}

/// Labels come from the log, or without one from the server names in TLS and QUIC handshakes. Flows that get none are
/// left out, and their number is returned too.
pub fn dataset(paths: &[PathBuf], log: Option<&Log>) -> Result<(Dataset, usize)> {
    let (mut files, mut seen) = (Vec::new(), 0);
    for path in paths {
        let flows = match flows(path, |_| {}) {
            Err(error) if paths.len() > 1 && is_unwritten(&error) => {
                warn!("skipped {error:#}");
                continue;
            }
            flows => flows?,
        };
        let label = |flow: &Flow| log.map_or_else(|| flow.domain(), |log| log.label(flow).map(String::from));
        if flows.is_empty() {
            continue;
        }
        seen += flows.len();
        let labelled: Vec<(String, Flow)> = flows.into_iter().filter_map(|flow| Some((label(&flow)?, flow))).collect();
        files.push((path, labelled));
    }
    let (spans, mut rows) = (if files.len() < FEWEST_GROUPS { FEWEST_GROUPS } else { 1 }, Vec::new());
    for (path, labelled) in files {
        let count = labelled.len();
        let group = |index: usize| format!("{} {}", path.display(), index * spans / count);
        rows.extend(labelled.into_iter().enumerate().map(|(index, (label, flow))| (label, group(index), flow)));
    }
    let source =
        if log.is_some() { "a label in the log" } else { "a QUIC or TLS server name; give labels with --labels" };
    ensure!(!rows.is_empty(), "none of the {seen} flows with payload has {source}");

    let mut counts: HashMap<&str, usize> = HashMap::default();
    rows.iter().for_each(|(label, ..)| *counts.entry(label).or_default() += 1);
    let mut dataset = Dataset::default();
    for (label, group, flow) in &rows {
        dataset.push(&flow.sizes, if counts[label.as_str()] < FEWEST_FLOWS { "other" } else { label }, Some(group))?;
        dataset.times.push(flow.start as f64 / SECOND as f64);
    }
    Ok((dataset, seen - rows.len()))
}
