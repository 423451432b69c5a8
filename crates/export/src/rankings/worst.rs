//! The TCP connections that did worst by some measure.

use std::cmp::Reverse;
use std::net::SocketAddr;

use flowcache_engine::Health;
use serde::{Deserialize, Serialize};

use crate::inspections::InspectedRecord;
use crate::records::ends;

const LISTED: usize = 10;

/// The figures are those of one record.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Connection {
    pub name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub server_name: Option<String>,
    /// To both sides together.
    pub rtt_us: u64,
    pub retransmissions: u64,
    pub packets: u64,
}

impl Connection {
    /// With its server's name.
    pub fn title(&self) -> String {
        self.server_name.as_ref().map_or(self.name.clone(), |server| format!("{} {server}", self.name))
    }
}

pub fn round_trip(health: Health) -> u64 {
    [health.client_rtt, health.server_rtt].into_iter().flatten().map(u64::from).sum()
}

/// The worst record of each, worst first.
#[derive(Default)]
pub struct Worst(Vec<(u64, InspectedRecord)>);

impl Worst {
    pub fn add(&mut self, score: u64, record: &InspectedRecord) {
        // Ties must not depend on the order in which workers report.
        let rank = |score: u64, record: &InspectedRecord| (Reverse(score), record.start, record.key.head);
        let beats = |other: &(u64, InspectedRecord)| rank(score, record) < rank(other.0, &other.1);
        if score == 0 || self.0.get(LISTED - 1).is_some_and(|last| !beats(last)) {
            return;
        }
        self.0.retain(|other| other.1.id != record.id || !beats(other));
        if self.0.iter().all(|other| other.1.id != record.id) {
            self.0.insert(self.0.partition_point(|other| !beats(other)), (score, record.clone()));
            self.0.truncate(LISTED);
        }
    }

    pub fn list(&self) -> Vec<Connection> {
        let connection = |(_, record): &(u64, InspectedRecord)| {
            let [client, server] = ends(record).map(|end| SocketAddr::new(end.address, end.port));
            let health = record.health.unwrap_or_default();
            Connection {
                name: format!("{client} → {server}"),
                server_name: record.server_name().map(String::from),
                rtt_us: round_trip(health),
                retransmissions: health.retransmissions.into(),
                packets: record.packets.iter().sum(),
            }
        };
        self.0.iter().map(connection).collect()
    }
}
