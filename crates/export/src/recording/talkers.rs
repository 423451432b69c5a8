//! The hosts and conversations with the most bytes, in bounded memory.
//!
//! This is Space-Saving (Metwally, Agrawal and El Abbadi) with eviction in batches: a full table
//! forgets its lighter half, and a newcomer may have had as many bytes as the heaviest forgotten.

use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};

use ahash::AHashMap;
use flowcache_engine::Record;
use serde::{Deserialize, Serialize};

use crate::records::protocol_name;

/// Up to this many keys, every figure is exact.
const TRACKED: usize = 1 << 14;
const LISTED: usize = 20;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Top {
    pub hosts: Vec<Talker>,
    pub conversations: Vec<Talker>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Talker {
    pub name: String,
    #[serde(flatten)]
    pub volume: Volume,
}

/// Both directions.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Volume {
    pub packets: u64,
    pub bytes: u64,
    /// At most this many more bytes went uncounted.
    pub bytes_missed: u64,
}

impl Volume {
    fn at_most(&self) -> u64 {
        self.bytes + self.bytes_missed
    }
}

#[derive(Default)]
pub struct Talkers {
    hosts: Heaviest<IpAddr>,
    conversations: Heaviest<Conversation>,
}

/// A client's flows to one service.
#[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Conversation {
    client: IpAddr,
    server: IpAddr,
    port: Option<u16>,
    protocol: u8,
}

impl Conversation {
    fn name(&self) -> String {
        let server = self.port.map_or(self.server.to_string(), |port| SocketAddr::new(self.server, port).to_string());
        let protocol = protocol_name(self.protocol).map_or(format!("protocol {}", self.protocol), String::from);
        format!("{} → {server} {protocol}", self.client)
    }
}

impl Talkers {
    pub fn add(&mut self, record: &Record) {
        let (key, packets, bytes) = (&record.key, record.packets.iter().sum(), record.bytes.iter().sum());
        let (client, server) = (key.endpoint(record.client_is_second), key.endpoint(!record.client_is_second));
        self.hosts.add(client.address, packets, bytes);
        if server.address != client.address {
            self.hosts.add(server.address, packets, bytes);
        }
        let port = key.has_transport_ports().then_some(server.port);
        let conversation =
            Conversation { client: client.address, server: server.address, port, protocol: key.protocol() };
        self.conversations.add(conversation, packets, bytes);
    }

    pub fn top(&self) -> Top {
        Top { hosts: self.hosts.top(IpAddr::to_string), conversations: self.conversations.top(Conversation::name) }
    }
}

struct Heaviest<K> {
    volumes: AHashMap<K, Volume>,
    heaviest_forgotten: u64,
}

impl<K> Default for Heaviest<K> {
    fn default() -> Self {
        Self { volumes: AHashMap::new(), heaviest_forgotten: 0 }
    }
}

impl<K: Hash + Ord> Heaviest<K> {
    fn add(&mut self, key: K, packets: u64, bytes: u64) {
        let volume =
            self.volumes.entry(key).or_insert(Volume { bytes_missed: self.heaviest_forgotten, ..Volume::default() });
        volume.packets += packets;
        volume.bytes += bytes;
        if self.volumes.len() > TRACKED {
            self.forget_half();
        }
    }

    fn forget_half(&mut self) {
        let mut weights: Vec<_> = self.volumes.values().map(Volume::at_most).collect();
        let median = *weights.select_nth_unstable(TRACKED / 2).1;
        self.volumes.retain(|_, volume| volume.at_most() > median);
        self.heaviest_forgotten = median;
    }

    fn top(&self, name: impl Fn(&K) -> String) -> Vec<Talker> {
        let mut all: Vec<_> = self.volumes.iter().collect();
        all.sort_unstable_by_key(|&(key, volume)| (std::cmp::Reverse(volume.bytes), key));
        all.into_iter().take(LISTED).map(|(key, &volume)| Talker { name: name(key), volume }).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn heavy_keys_outlast_a_scan_and_their_true_bytes_lie_within_the_stated_bounds() {
        let (mut heaviest, mut random) = (Heaviest::default(), fastrand::Rng::with_seed(1));
        let mut truth = [0; 5];
        for step in 0..20 * TRACKED {
            heaviest.add(100 + step, 1, random.u64(40..1500));
            // Light enough at first to be forgotten.
            if step % 997 == 0 {
                let (key, bytes) = (random.usize(..5), if step < 5 * TRACKED { 1 } else { 9000 });
                truth[key] += bytes;
                heaviest.add(key, 1, bytes);
            }
            assert!(heaviest.volumes.len() <= TRACKED);
        }
        for Talker { name, volume } in &heaviest.top(usize::to_string)[..5] {
            let truth = truth[name.parse::<usize>().unwrap()];
            assert!(volume.bytes < truth && truth <= volume.at_most() && volume.bytes_missed < truth / 10, "{name}");
        }
    }
}
