//! What the server answers. The field names are a promise to scripts.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use flowcache_export::rankings::talkers::Top;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct Reply<T> {
    pub version: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result: Option<T>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Flows<Rows> {
    /// How many the filter chose, of which `flows` are the first.
    pub matched: u64,
    pub flows: Rows,
}

/// An open flow. Its counts and age are those of its next record, and its times are the packets'.
#[derive(Clone, Serialize, Deserialize)]
pub struct FlowRow {
    pub flow_id: u64,
    pub proto: String,
    pub src_ip: IpAddr,
    pub src_port: Option<u16>,
    pub dest_ip: IpAddr,
    pub dest_port: Option<u16>,
    pub vlan: Vec<u16>,
    /// Its kind, and its identifier if it has one.
    pub tunnel: Option<String>,
    pub state: String,
    pub pkts_toserver: u64,
    pub pkts_toclient: u64,
    pub bytes_toserver: u64,
    pub bytes_toclient: u64,
    pub pkts_dropped: u64,
    pub bits_per_second: f64,
    pub age: f64,
    pub idle: f64,
    pub app: Option<String>,
    pub action: Option<String>,
    /// File and line.
    pub rule: Option<String>,
    pub comment: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nat: Option<Translated>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub server_name: Option<String>,
    /// What screens show: `app`, or the protocol that the flow plainly has.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub application: Option<String>,
}

/// The client as the server sees it, and the real server.
#[derive(Clone, Serialize, Deserialize)]
pub struct Translated {
    pub src_ip: IpAddr,
    pub src_port: Option<u16>,
    pub dest_ip: IpAddr,
    pub dest_port: Option<u16>,
}

fn end_text((address, port): (IpAddr, Option<u16>)) -> String {
    port.map_or(address.to_string(), |port| SocketAddr::new(address, port).to_string())
}

impl FlowRow {
    pub fn packets(&self) -> u64 {
        self.pkts_toserver + self.pkts_toclient
    }

    pub fn bytes(&self) -> u64 {
        self.bytes_toserver + self.bytes_toclient
    }

    pub fn application(&self) -> String {
        self.application.as_ref().or(self.app.as_ref()).cloned().unwrap_or_default()
    }

    /// The client and the server, as text.
    pub fn ends(&self) -> [String; 2] {
        [(self.src_ip, self.src_port), (self.dest_ip, self.dest_port)].map(end_text)
    }

    /// The same after NAT. An end that NAT leaves as it is, is empty.
    pub fn translated_ends(&self) -> [String; 2] {
        let Some(nat) = &self.nat else { return Default::default() };
        let (before, after) = (self.ends(), [(nat.src_ip, nat.src_port), (nat.dest_ip, nat.dest_port)].map(end_text));
        [0, 1].map(|end| if before[end] == after[end] { String::new() } else { after[end].clone() })
    }
}

#[derive(Serialize, Deserialize)]
pub struct Killed {
    pub killed: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Reloaded {
    pub file: String,
    pub warnings: Vec<String>,
    pub rollback_in_seconds: Option<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Saved {
    pub file: String,
}

#[derive(Serialize, Deserialize)]
pub struct SetRow {
    /// Family, table and name.
    pub set: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub elements: u64,
    /// Whether it has been changed since its file was read.
    pub changed: bool,
}

#[derive(Serialize, Deserialize)]
pub struct ChangedSet {
    #[serde(flatten)]
    pub row: SetRow,
    /// Whether the change outlasts a restart. If not, a warning says why.
    #[serde(default)]
    pub saved: bool,
    #[serde(default)]
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Listing {
    pub elements: Vec<String>,
}

/// One refresh of `flowcache top`. Counts run from the start; latencies from the last sample.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Sample {
    pub seconds: f64,
    pub workers: usize,
    pub rules: Option<String>,
    pub is_dry_run: bool,
    pub rollback_in_seconds: Option<f64>,
    pub packets: u64,
    pub bytes: u64,
    pub new_flows: u64,
    pub open_flows: u64,
    pub max_flows: u64,
    /// With the NIC's own, and in a dry run with those that were spared.
    pub drops: BTreeMap<String, u64>,
    pub cache_hits: u64,
    pub cache_misses: u64,
    /// `None` from a flowcache that does not count them.
    pub cache_probe_hits: Option<u64>,
    pub labelled: u64,
    pub inferences: u64,
    pub latencies: Vec<LatencyRow>,
    pub apps: Vec<AppRow>,
    pub flows: Vec<FlowRow>,
    pub top: Option<Top>,
}

/// In nanoseconds.
#[derive(Clone, Serialize, Deserialize)]
pub struct LatencyRow {
    pub path: String,
    pub count: u64,
    pub p50: u64,
    pub p99: u64,
    pub max: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct AppRow {
    pub label: String,
    pub open_flows: u64,
    pub bytes: u64,
}
