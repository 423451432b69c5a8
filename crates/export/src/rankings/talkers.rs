//! The hosts, server names, applications and conversations with the most bytes, in bounded memory.
//!
//! This is Space-Saving (Metwally, Agrawal and El Abbadi) with eviction in batches: a full table
//! forgets its lighter half, and a newcomer may have had as many bytes as the heaviest forgotten.

use std::borrow::Borrow;
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};

use ahash::AHashMap;
use flowcache_classify::AppProto;
use flowcache_conntrack::Reason;
use serde::{Deserialize, Serialize};

use super::worst::{Connection, Worst, round_trip};
use crate::applications::Applications;
use crate::inspections::InspectedRecord;
use crate::records::{ends, protocol_name};

/// Up to this many keys, every figure is exact.
const TRACKED: usize = 1 << 14;
const LISTED: usize = 20;
const APPLICATIONS_LISTED: usize = 100;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Top {
    pub hosts: Vec<Talker>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub conversations: Vec<Talker>,
    pub server_names: Vec<Talker>,
    pub applications: Vec<Talker>,
    pub slowest: Vec<Connection>,
    pub lossiest: Vec<Connection>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Talker {
    pub name: String,
    #[serde(flatten)]
    pub volume: Volume,
}

/// Both directions.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Volume {
    /// Those that have ended.
    pub flows: u64,
    pub packets: u64,
    pub bytes: u64,
    /// At most this many more bytes went uncounted.
    pub bytes_missed: u64,
}

impl std::ops::AddAssign for Volume {
    fn add_assign(&mut self, other: Self) {
        self.flows += other.flows;
        self.packets += other.packets;
        self.bytes += other.bytes;
    }
}

impl Volume {
    fn at_most(&self) -> u64 {
        self.bytes + self.bytes_missed
    }
}

#[derive(Default)]
pub struct Talkers {
    hosts: Heaviest<IpAddr>,
    conversations: Option<Heaviest<Conversation>>,
    server_names: Heaviest<String>,
    /// By protocol and class, since a later model may change which of them counts.
    applications: AHashMap<(Option<AppProto>, Option<u16>), Volume>,
    slowest: Worst,
    lossiest: Worst,
}

/// A client's flows to one service.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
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
    /// Only a recording has room for conversations.
    pub fn new(has_conversations: bool) -> Self {
        Self { conversations: has_conversations.then(Heaviest::default), ..Self::default() }
    }

    pub fn add(&mut self, record: &InspectedRecord) {
        let (key, [client, server]) = (&record.key, ends(record));
        let flows = (record.reason != Reason::Active).into();
        let volume =
            Volume { flows, packets: record.packets.iter().sum(), bytes: record.bytes.iter().sum(), bytes_missed: 0 };
        self.hosts.add(&client.address, volume);
        if server.address != client.address {
            self.hosts.add(&server.address, volume);
        }
        if let Some(conversations) = &mut self.conversations {
            let (port, protocol) = (key.has_transport_ports().then_some(server.port), key.protocol());
            conversations.add(&Conversation { client: client.address, server: server.address, port, protocol }, volume);
        }
        record.server_name().into_iter().for_each(|name| self.server_names.add(name, volume));
        *self.applications.entry((record.app_proto, record.app.map(|label| label.class))).or_default() += volume;
        if let Some(health) = record.health {
            self.slowest.add(round_trip(health), record);
            self.lossiest.add(health.retransmissions.into(), record);
        }
    }

    pub fn top(&self, applications: Applications, classes: &[String]) -> Top {
        let mut by_name = Heaviest::<String>::default();
        for (&(app_proto, class), &volume) in &self.applications {
            let name = applications.number(app_proto, class).map(|number| applications.name(number, classes));
            name.into_iter().for_each(|name| by_name.add(name, volume));
        }
        Top {
            hosts: self.hosts.top(LISTED, IpAddr::to_string),
            conversations: self.conversations.iter().flat_map(|all| all.top(LISTED, Conversation::name)).collect(),
            server_names: self.server_names.top(LISTED, String::clone),
            applications: by_name.top(APPLICATIONS_LISTED, String::clone),
            slowest: self.slowest.list(),
            lossiest: self.lossiest.list(),
        }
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
    fn add<Q: Hash + Eq + ToOwned<Owned = K> + ?Sized>(&mut self, key: &Q, volume: Volume)
    where
        K: Borrow<Q>,
    {
        if let Some(known) = self.volumes.get_mut(key) {
            return *known += volume;
        }
        self.volumes.insert(key.to_owned(), Volume { bytes_missed: self.heaviest_forgotten, ..volume });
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

    fn top(&self, limit: usize, name: impl Fn(&K) -> String) -> Vec<Talker> {
        let mut all: Vec<_> = self.volumes.iter().collect();
        let order = |one: &(&K, &Volume), other: &(&K, &Volume)| {
            other.1.bytes.cmp(&one.1.bytes).then_with(|| one.0.cmp(other.0))
        };
        if all.len() > limit {
            all.select_nth_unstable_by(limit, order);
            all.truncate(limit);
        }
        all.sort_unstable_by(order);
        all.into_iter().map(|(key, &volume)| Talker { name: name(key), volume }).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn heavy_keys_outlast_a_scan_and_their_true_bytes_lie_within_the_stated_bounds() {
        let (mut heaviest, mut random) = (Heaviest::<usize>::default(), fastrand::Rng::with_seed(1));
        let mut truth = [0; 5];
        for step in 0..20 * TRACKED {
            heaviest.add(&(100 + step), Volume { bytes: random.u64(40..1500), ..Volume::default() });
            // Light enough at first to be forgotten.
            if step % 997 == 0 {
                let (key, bytes) = (random.usize(..5), if step < 5 * TRACKED { 1 } else { 9000 });
                truth[key] += bytes;
                heaviest.add(&key, Volume { bytes, ..Volume::default() });
            }
            assert!(heaviest.volumes.len() <= TRACKED);
        }
        for Talker { name, volume } in &heaviest.top(5, usize::to_string) {
            let truth = truth[name.parse::<usize>().unwrap()];
            assert!(volume.bytes < truth && truth <= volume.at_most() && volume.bytes_missed < truth / 10, "{name}");
        }
    }
}
