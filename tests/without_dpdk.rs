//! A build without the `dpdk` feature says how to get it.
#![cfg(not(feature = "dpdk"))]

mod common;

use common::{failed, flowcache};

#[test]
fn what_needs_dpdk_says_how_to_get_it() {
    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/configs/sample.pcap.zst");
    for arguments in [&["run", "--port", "net_null0"][..], &["replay", sample, "--nic", "dpdk"]] {
        let message = failed(&flowcache(arguments), 1);
        assert!(message.contains("apt-get install libdpdk-dev") && message.contains("--features dpdk"), "{message}");
    }
}
