//! A real TCP connection through a firewall that is restarted under it.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use std::fs;
use std::io::Write;

use common::process::Background;
use common::wire::{SERVER, Wire, stop};
use common::{flowcache, json_lines, succeeded, wait_until};
use serde_json::Value;

const RULES: &str = "table inet t { chain c { type filter hook forward priority 0; policy drop
    ct state established,related accept
    ct state invalid log prefix \"turned away \" drop
    iifname lan icmp type echo-request accept
    iifname lan tcp dport 8080 accept
}\n}\n";

/// One connection, over which the client sends whatever is added to a file.
struct Transfer {
    _ends: [Background; 2],
    wire: Wire,
    random: fastrand::Rng,
}

fn start(wire: &Wire, flags: &str) -> Background {
    fs::write(wire.path("rules.nft"), RULES).unwrap();
    let ports = "--port lan=net_af_packet0,iface=left --port wan=net_af_packet1,iface=right";
    let (rules, control) = (wire.path("rules.nft"), wire.path("control"));
    wire.start(&format!("{ports} --rules {rules} --control {control} --pickup off --max-flows 4k {flags}"))
}

impl Transfer {
    fn open(wire: Wire) -> Self {
        fs::write(wire.path("original"), "").unwrap();
        let server = wire.server.start(&format!("socat -u TCP-LISTEN:8080 CREATE:{}", wire.path("copy")));
        wait_until("the server listens", || wire.server.run("ss -Hltn").contains(":8080"));
        let client = wire.client.start(&format!("socat -u OPEN:{},ignoreeof TCP:{SERVER}:8080", wire.path("original")));
        Self { _ends: [client, server], wire, random: fastrand::Rng::with_seed(1) }
    }

    /// Far more than a window.
    fn add(&mut self) {
        let mut bytes = vec![0; 8 << 20];
        self.random.fill(&mut bytes);
        fs::OpenOptions::new().append(true).open(self.wire.path("original")).unwrap().write_all(&bytes).unwrap();
    }

    fn length(&self, name: &str) -> u64 {
        fs::metadata(self.wire.path(name)).map_or(0, |file| file.len())
    }

    /// Returns while the data is still on its way.
    fn begin_more(&mut self) {
        let before = self.length("original");
        self.add();
        wait_until("more data arrives", || self.length("copy") > before);
    }

    fn complete(&self) {
        wait_until("all the data has arrived", || self.length("copy") == self.length("original"));
        assert!(fs::read(self.wire.path("copy")).unwrap() == fs::read(self.wire.path("original")).unwrap());
    }
}

#[test]
fn a_transfer_survives_restarts_with_any_number_of_workers() {
    let Some(wire) = Wire::new() else { return };
    let snapshot = format!("--snapshot {}", wire.path("state"));
    let mut firewall = start(&wire, &snapshot);
    let (mut transfer, mut packets) = (Transfer::open(wire), 0);
    for flags in ["", "--workers 3", "--workers 2 --policy lru", "--workers 3 --trust-queues"] {
        transfer.begin_more();
        packets += stop(firewall, "TERM")["ip_packets"].as_u64().unwrap();
        firewall = start(&transfer.wire, &format!("{snapshot} {flags}"));
        assert!(!firewall.stderr().contains("will not be checked"));
    }
    transfer.begin_more();
    transfer.complete();
    packets += stop(firewall, "TERM")["ip_packets"].as_u64().unwrap();

    let records = transfer.wire.flows("TCP");
    assert_eq!(records.len(), 5);
    assert!(records.iter().all(|record| record["flow_id"] == records[0]["flow_id"]));
    assert!(records.iter().all(|record| record["firewall"]["pkts_dropped"] == 0));
    let both_ways =
        |record: &Value| ["pkts_toserver", "pkts_toclient"].map(|side| record["flow"][side].as_u64().unwrap());
    assert_eq!(json_lines(transfer.wire.path("flows")).iter().flat_map(both_ways).sum::<u64>(), packets);
}

#[test]
fn without_a_snapshot_it_does_not() {
    let Some(wire) = Wire::new() else { return };
    let firewall = start(&wire, "");
    let mut transfer = Transfer::open(wire);
    transfer.add();
    transfer.complete();
    let arrived = transfer.length("copy");
    stop(firewall, "TERM");
    let firewall = start(&transfer.wire, "");
    transfer.add();
    wait_until("the client has tried and tried", || firewall.stderr().matches("turned away").count() >= 5);
    assert_eq!(transfer.length("copy"), arrived);
}

#[test]
fn a_transfer_survives_crashes_long_after_the_snapshot() {
    let Some(wire) = Wire::new() else { return };
    let snapshot = format!("--snapshot {}", wire.path("state"));
    let mut firewall = start(&wire, &snapshot);
    let mut transfer = Transfer::open(wire);
    transfer.begin_more();
    // The first crash finds the snapshot of a clean stop, and the second one that was asked for.
    stop(firewall, "TERM");
    firewall = start(&transfer.wire, &snapshot);
    for flags in ["--workers 2", ""] {
        transfer.begin_more();
        transfer.begin_more();
        drop(firewall);
        firewall = start(&transfer.wire, &format!("{snapshot} {flags}"));
        assert!(firewall.stderr().contains("its TCP windows will not be checked"));
        transfer.begin_more();
        let saved = succeeded(&flowcache(&["ctl", "--control", &transfer.wire.path("control"), "snapshot"]));
        assert!(saved.contains("/state"), "{saved}");
    }
    transfer.complete();
    assert!(!firewall.stderr().contains("turned away"));
}

#[test]
fn a_damaged_file_stops_no_packet_and_is_never_replaced() {
    let Some(wire) = Wire::new() else { return };
    let (state, control) = (wire.path("state"), wire.path("control"));
    let flags = format!("--snapshot {state} --snapshot-every 20ms");
    fs::write(&state, "FLOWSNAP").unwrap();
    let firewall = start(&wire, &flags);
    assert!(
        firewall.stderr().contains(&format!("error: cannot load the snapshot {state}: at byte 8: the file is cut"))
    );
    for file in [&state, &wire.path("rules.nft")] {
        assert_eq!(flowcache(&["ctl", "--control", &control, "snapshot", file]).status.code(), Some(1));
    }
    firewall.signal("TERM");
    assert_eq!(firewall.finish().status.code(), Some(1));
    assert_eq!([&state, &wire.path("rules.nft")].map(|file| fs::read_to_string(file).unwrap()), ["FLOWSNAP", RULES]);

    let firewall = start(&wire, &flags);
    fs::remove_file(&state).unwrap();
    wait_until("saving resumes", || firewall.stderr().contains("are being saved"));
    assert_eq!(stop(firewall, "TERM")["snapshot"].get("error"), None);
}
