//! The exports, against the programs that read them. Every server is started by its test, on loopback.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod clickhouse;
mod cluster;
#[path = "../common/mod.rs"]
mod common;
mod files;
mod ipfix;
#[cfg(feature = "dpdk")]
mod live;

use std::net::TcpListener;

use common::scratch::Scratch;
use serde_json::Value;

/// Trouble for a spreadsheet, for SQL and for JSON. A rule's comment cannot hold a double quote, but a path can.
const HOSTILE: &str = "=cmd|' /C calc'!A0, \\N \\t '); DROP TABLE flowcache.flows; -- <b>é\\";
const HOSTILE_FILE: &str = "@a\"b\tc\nd.nft";

fn write_hostile_rules(scratch: &Scratch) {
    let chain =
        format!("type filter hook forward priority 0; policy accept;\n tcp dport 22 drop comment \"{HOSTILE}\"\n");
    scratch.write(HOSTILE_FILE, format!("table inet t {{ chain c {{ {chain} }}\n}}\n"));
}

/// Gives the flags with which the sample's clients are masqueraded.
fn write_gateway(scratch: &Scratch) -> &'static str {
    let chain = "type nat hook postrouting priority 100; oifname wan masquerade;";
    scratch.write("nat.nft", format!("table ip t {{ chain c {{ {chain} }}; }}"));
    "--rules nat.nft --side lan=192.0.2.0/27 --side wan=rest --address lan=192.0.2.1 --address wan=203.0.113.1"
}

fn listen() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

fn count(summary: &Value, field: &str) -> u64 {
    summary[field].as_u64().unwrap()
}

/// An export's written, lost, waiting and spooled records.
fn books(summary: &Value, kind: &str) -> [u64; 4] {
    let export = summary["exports"].as_array().unwrap().iter().find(|export| export["kind"] == kind).unwrap();
    ["written", "lost", "waiting", "spooled"].map(|field| count(export, field))
}

/// Writes a capture in which each packet is a flow.
fn write_flows(scratch: &Scratch, name: &str, flows: u64) {
    let flows = flows.to_string();
    common::succeeded(&scratch.run(&[
        "gen",
        "--traffic",
        "new-flows",
        "--ipv6",
        "0.3",
        "--packets",
        &flows,
        "--out",
        name,
    ]));
}
