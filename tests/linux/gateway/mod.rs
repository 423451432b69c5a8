//! Random rulesets, routes and traffic go through a Linux router and through a gateway, one datagram at a time.
//!
//! The gateway reads Linux's own routes and ruleset. Where the two may choose a port freely, it then adopts Linux's choice, so
//! that every later packet must be the same in each byte.

mod judge;
mod network;
mod reference;
mod replay;
mod rulesets;
mod trial;
mod workers;

use std::collections::BTreeMap;

use crate::common::{has_programs, has_root};
use crate::{exceptions, seed};
use trial::Trial;

const TRIALS: u64 = 12;
/// Much of a trial is spent waiting for Linux.
const AT_ONCE: usize = 4;

/// Each of these must have happened.
const WANTED: &str = "Forwarded Chosen Answered Dropped LeftToLinux \
    TimeExceeded TooBig NoRoute Martian ReversePath NatExhausted Reject Rule \
    fast_path between_workers fragmented twin error \
    masquerade masquerade_random masquerade_range hairpin snat snat_range snat_random snat_pool snat_persistent snat_map \
    snat_prefix dnat dnat_port dnat_pool dnat_range dnat_random dnat_map dnat_prefix redirect \
    clamp edit mark status tuple fib notrack ingress dynamic_set meter quota account option meta hash numgen balancer";

fn trials(usual: u64) -> u64 {
    std::env::var("FLOWCACHE_TEST_TRIALS").map_or(usual, |count| count.parse().unwrap())
}

#[test]
fn a_gateway_routes_and_translates_as_linux_does() {
    if !has_root() || !has_programs(&["ip", "tc", "nft", "sysctl", "conntrack"]) {
        return;
    }
    let mut tally = BTreeMap::<String, usize>::new();
    for seeds in Vec::from_iter(seed(0)..seed(trials(TRIALS))).chunks(AT_ONCE) {
        // A trial's namespace ends with its thread.
        let start =
            |&seed| std::thread::Builder::new().name(format!("seed {seed}")).spawn(move || Trial::new(seed).run());
        for trial in Vec::from_iter(seeds.iter().map(start)) {
            let (counts, story) = trial.unwrap().join().unwrap();
            counts.into_iter().for_each(|(what, count)| *tally.entry(what).or_default() += count);
            story.into_iter().for_each(|story| println!("{story}"));
        }
    }
    println!("{tally:?}");
    let count = |what: &str| tally.get(what).copied().unwrap_or(0);
    assert!(count("different") <= exceptions::allowance(count("datagrams")), "some datagrams fared differently");
    let rare: Vec<_> = WANTED.split_whitespace().filter(|what| count(what) == 0).collect();
    assert!(rare.is_empty(), "no packet met these: {rare:?}");
}
