//! The same packets and rules go through Linux and through flowcache, and the same packets must
//! come out. docs/reference/linux.md describes the method and the differences that are meant.
#![cfg(target_os = "linux")]
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod captures;
#[path = "../common/mod.rs"]
mod common;
mod compare;
mod examples;
mod exceptions;
mod gateway;
mod ip;
mod kernel;
mod pcap;
mod product;
mod stateful;
mod statements;
mod traffic;
mod trial;
mod tun;

use compare::{Agreed, agree};
use trial::{TIMEOUTS, Trial};

const GENERATED: usize = 100_000;
const AT_ONCE: usize = 50;

/// All that tracking can make of a packet.
const STATES: [&str; 7] = [
    "ct state new",
    "ct state invalid",
    "ct state established ct direction original",
    "ct state established ct direction reply",
    "ct state related ct direction original",
    "ct state related ct direction reply",
    "ct state untracked",
];

/// Routers do not forward link-local packets, so their states are counted before they are dropped.
const LINK_LOCAL: &str = "table ip6 neighbours {
chain prerouting {
type filter hook prerouting priority filter
ip6 saddr fe80::/10 ct state related counter drop
ip6 saddr fe80::/10 ct state invalid counter drop
ip6 saddr fe80::/10 drop
}
}
";

/// Another stream of traffic for each value of `FLOWCACHE_TEST_SEED`.
fn seed(number: u64) -> u64 {
    std::env::var("FLOWCACHE_TEST_SEED").map_or(0, |seed| seed.parse::<u64>().unwrap()) * 100 + number
}

fn source(path: &str) -> String {
    std::fs::read_to_string(format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn forward_chain(rules: impl Iterator<Item = String>) -> String {
    let rules: String = rules.map(|rule| rule + "\n").collect();
    format!(
        "table inet states {{\nchain forward {{\ntype filter hook forward priority filter\n{rules}}}\n}}\n{LINK_LOCAL}"
    )
}

/// Drops the states whose place in [`STATES`] has this bit. New packets always pass, so all three
/// rulesets see the same connections, and a packet's three verdicts spell out its state.
fn by_state(bit: usize) -> String {
    let verdict = |place: usize| if place >> bit & 1 == 0 { "accept" } else { "drop" };
    forward_chain(STATES.iter().enumerate().map(|(place, state)| format!("{state} counter {}", verdict(place))))
}

/// Compares every packet's state, and wants at least `least` packets in each.
fn agree_on_states(name: &str, trial: &Trial, least: u64) {
    for bit in 0..3 {
        let rules = by_state(bit);
        let Some(agreed) = agree(&format!("{name}, state bit {bit}"), &Trial { rules: &rules, ..trial.clone() }) else {
            return;
        };
        assert_eq!(agreed.counters.len(), STATES.len() + 2);
        for (state, packets) in STATES.iter().chain(&["a related redirect", "an invalid redirect"]).zip(agreed.counters)
        {
            assert!(packets >= least, "{name}: only {packets} packets have {state}");
        }
    }
}

#[test]
fn generated_packets_get_the_same_states() {
    let datagrams = traffic::generate(seed(1), GENERATED, AT_ONCE);
    agree_on_states("generated", &Trial::new("", &datagrams), 50);
}

#[test]
fn generated_packets_get_the_same_states_without_pickup_or_checksums() {
    let datagrams = traffic::generate(seed(2), GENERATED, AT_ONCE);
    agree_on_states("no pickup", &Trial { pickup: false, checksums: false, ..Trial::new("", &datagrams) }, 50);
}

#[test]
fn a_dropped_packet_leaves_the_same_trace() {
    let marks = ["ip dscp cs1 counter drop", "ip6 dscp cs1 counter drop", "counter accept"];
    let rules = forward_chain(STATES.iter().flat_map(|state| marks.map(|mark| format!("{state} {mark}"))));
    let datagrams = traffic::generate(seed(3), GENERATED, AT_ONCE);
    let Some(agreed) = agree("drops in every state", &Trial::new(&rules, &datagrams)) else { return };
    for (state, counters) in STATES.iter().zip(agreed.counters.chunks(marks.len())) {
        let (dropped, passed) = (counters[0] + counters[1], counters[2]);
        assert!(dropped >= 20 && passed >= 100, "{state}: {dropped} dropped and {passed} passed");
    }
}

#[test]
fn captures_get_the_same_states() {
    let Some(mut datagrams) = captures::datagrams() else { return };
    assert!(datagrams.len() > 3000, "only {} packets", datagrams.len());
    agree_on_states("captures", &Trial::new("", &datagrams), 0);
    datagrams.iter_mut().for_each(|datagram| exceptions::mend_header_checksum(datagram));
    agree_on_states("captures, no checksums", &Trial { checksums: false, ..Trial::new("", &datagrams) }, 0);
    agree_on_states("captures, no pickup", &Trial { checksums: false, pickup: false, ..Trial::new("", &datagrams) }, 0);
}

/// Runs one of the test's own rulesets, every counter of which must be reached.
fn agree_on_ruleset(name: &str, seed: u64) -> Option<Agreed> {
    let datagrams = [captures::datagrams()?, traffic::generate(seed, GENERATED, AT_ONCE)].concat();
    let rules = source(&format!("tests/linux/rules/{name}.nft")) + LINK_LOCAL;
    let agreed = agree(name, &Trial::new(&rules, &datagrams))?;
    assert!(!agreed.counters.contains(&0), "{name}: a counter was never reached: {:?}", agreed.counters);
    assert!((10_000..90_000).contains(&agreed.forwarded), "{name}: {} datagrams passed", agreed.forwarded);
    Some(agreed)
}

#[test]
fn every_match_matches_the_same_packets() {
    agree_on_ruleset("matches", seed(5));
}

#[test]
fn marks_are_set_and_read_alike() {
    agree_on_ruleset("marks", seed(10));
}

#[test]
fn chains_run_in_the_same_order() {
    agree_on_ruleset("chains", seed(7));
}

#[test]
fn reject_gives_the_same_replies() {
    let Some(agreed) = agree_on_ruleset("reject", seed(8)) else { return };
    assert!(agreed.replies > 1000, "only {} replies", agreed.replies);
}

#[test]
fn segment_sizes_are_clamped_alike() {
    let mut datagrams = traffic::generate(seed(9), GENERATED / 4, AT_ONCE);
    datagrams.retain(|datagram| exceptions::is_edit_comparable(datagram));
    let clamps = ["ct state new tcp option maxseg size set 1400", "tcp flags syn tcp option maxseg size set 1440"];
    let rules = forward_chain(clamps.iter().map(|clamp| format!("{clamp} counter")));
    let Some(agreed) = agree("MSS", &Trial { edits: true, ..Trial::new(&rules, &datagrams) }) else { return };
    assert!(agreed.counters[..2].iter().all(|&packets| packets > 100), "{:?}", agreed.counters);
}

#[test]
fn the_example_rulesets_give_the_same_verdicts() {
    let Some(captured) = captures::datagrams() else { return };
    let mut datagrams = [captured, traffic::generate(seed(6), GENERATED, AT_ONCE)].concat();
    datagrams.retain(|datagram| exceptions::is_reply_comparable(datagram));
    for name in ["office", "dmz", "segments"] {
        let rules = examples::adapt(&source(&format!("configs/{name}.nft"))) + LINK_LOCAL;
        let Some(agreed) = agree(name, &Trial::new(&rules, &datagrams)) else { return };
        assert!((1000..90_000).contains(&agreed.forwarded), "{name}: {} datagrams passed", agreed.forwarded);
    }
}

/// In each run another half of the timeouts is short, so that any two differ in some run.
#[test]
fn connections_time_out_alike() {
    const ROUND: usize = 4000;
    let datagrams = traffic::generate(seed(4), 3 * ROUND, 600);
    let run = |bit: usize| {
        let names = TIMEOUTS.iter().enumerate().filter(|(place, _)| (place + 1) >> bit & 1 != 0);
        let short = names.map(|(_, (name, _))| *name).collect();
        let rules = by_state(bit % 2);
        agree(&format!("timeouts, bit {bit}"), &Trial { short, round: Some(ROUND), ..Trial::new(&rules, &datagrams) });
    };
    std::thread::scope(|scope| (0..5).for_each(|bit| drop(scope.spawn(move || run(bit)))));
}
