//! A build without the `dpdk` feature runs on Linux interfaces, and says how to get the rest.
#![cfg(not(feature = "dpdk"))]
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use common::wire::{Wire, stop};
use common::{count, failed, flowcache};

#[test]
fn two_workers_carry_traffic_between_interfaces() {
    const LEN: u64 = 2 << 20;
    let Some(wire) = Wire::new() else { return };
    let firewall = wire.start("--port left --port right --workers 2 --max-flows 1k");
    wire.download(LEN as usize);
    wire.send_datagrams(5000..5008);
    let summary = stop(firewall, "INT");
    assert_eq!([&summary["workers"], &summary["dropped"]], [2, 0], "{summary}");
    assert!(count(&summary["ports"][0]["sent"]) > LEN / 1460, "{summary}");
    let [transfer] = &wire.flows("TCP")[..] else { panic!("not one flow: {:?}", wire.flows("TCP")) };
    assert!(count(&transfer["flow"]["bytes_toclient"]) > LEN, "{transfer}");
    assert_eq!(wire.flows("UDP").len(), 8);
}

#[test]
fn the_doctor_asks_for_dpdk_only_where_a_port_needs_it() {
    for (port, expected) in [("lo", "ok"), ("net_null0", "problem")] {
        let output = flowcache(&["doctor", "--json", "--port", port]);
        let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!([&report["findings"][0]["check"], &report["findings"][0]["status"]], ["build", expected]);
    }
}

#[test]
fn what_needs_dpdk_says_how_to_get_it() {
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/configs/sample.pcap.zst");
    for (arguments, subject) in [
        (&["run", "--port", "net_null0"][..], "port net_null0: "),
        (&["run", "--port", "3b:00.1"], "port 0000:3b:00.1: "),
        (&["replay", sample, "--nic", "dpdk"], ""),
    ] {
        let message = failed(&flowcache(arguments), 1);
        assert!(message.contains(&format!("{subject}this build of flowcache has no DPDK")), "{message}");
        assert!(message.contains("apt-get install libdpdk-dev") && message.contains("--features dpdk"), "{message}");
    }
}
