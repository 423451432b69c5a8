//! The hits that packets really got, beside those that the policy counts after each burst.

use crate::common::scratch::Scratch;
use crate::common::succeeded;
use crate::frames::{self, SECOND, START, timed, udp};
use crate::replay;

fn query(port: u16) -> Vec<u8> {
    udp(["10.0.0.1", "10.0.0.2"], [port, 53], &[])
}

#[test]
fn a_flow_gets_probe_hits_only_after_the_burst_that_cached_it() {
    // Bursts have 64 frames, so each flow fills two.
    let frames = timed((0..20 * 128).map(|index| query(index / 128)));
    for rules in [None, Some("accept")] {
        let cache = &replay(&frames, "--policy lru", rules).0["cache"];
        assert_eq!([&cache["hits"], &cache["misses"], &cache["probe_hits"]], [20 * 127, 20, 20 * 64]);
        assert_eq!(replay(&frames, "--policy none", rules).0["cache"]["probe_hits"], 0);
    }
    let scratch = Scratch::new();
    let summary = succeeded(&scratch.run(&["replay", &scratch.file("in.pcap", frames::pcap(&frames)), "--policy=lru"]));
    assert!(summary.contains("50.0%  hit rate"), "{summary}");
}

#[test]
fn an_entry_that_outlived_its_flow_gives_no_probe_hit() {
    let mut frames = timed((0..64).map(query));
    frames.extend((0..64).map(|port| (START + 3600 * SECOND, query(port))));
    let summary = replay(&frames, "--policy lru", None).0;
    assert_eq!([&summary["flows"], &summary["cache"]["hits"], &summary["cache"]["probe_hits"]], [128, 64, 0]);
}
