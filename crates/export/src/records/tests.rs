//! What the tests of several formats share.

use std::net::SocketAddr;

use flowcache_conntrack::Reason;
use flowcache_conntrack::tcp::State;
use flowcache_engine::{Health, Record};
use flowcache_packet::{Endpoint, SECOND, build};

use crate::inspections::{Findings, InspectedRecord};

/// The record of a flow that began with `frame`.
pub fn record(frame: &[u8]) -> Record {
    let packet = build::parse(frame);
    Record {
        key: packet.key,
        client_is_second: packet.flipped,
        id: (1 << 51) - 1,
        start: 10 * SECOND - 1,
        end: 12 * SECOND,
        reported: 1_704_164_645 * SECOND + 6999,
        packets: [3, 2],
        bytes: [u64::MAX, 200],
        tcp_flags: [0; 2],
        tcp_state: State::None,
        answered: false,
        reason: Reason::Shutdown,
        app: None,
        app_proto: None,
        verdict: None,
        rule: None,
        dropped: 0,
        translated: None,
        health: None,
        in_ports: [0; 2],
    }
}

pub fn translated(ends: [&str; 2]) -> Option<[Endpoint; 2]> {
    let ends = ends.map(|end| end.parse::<SocketAddr>().unwrap());
    Some(ends.map(|end| Endpoint { address: end.ip(), port: end.port() }))
}

/// With a name that is trouble for a spreadsheet and for JSON.
pub fn inspected(record: Record) -> InspectedRecord {
    let [server_name, alpn, ja4] = ["=a\",b", "h2,http/1.1", "t13d_a_b"].map(|text| Some(text.into()));
    let health = Some(Health { client_rtt: None, server_rtt: Some(0), retransmissions: 3, zero_windows: 1 });
    let findings = Some(Findings { server_name, tls_version: Some("TLS 1.3"), alpn, ja4 }.into());
    InspectedRecord { record: Record { health, ..record }, findings }
}
