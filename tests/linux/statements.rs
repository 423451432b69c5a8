//! The rarer matches, the statements that change packets, and those that go by chance or by the clock.

use std::time::{Duration, SystemTime};

use crate::common::has_programs;
use crate::compare::agree;
use crate::ip::Layout;
use crate::trial::Trial;
use crate::{AT_ONCE, LINK_LOCAL, exceptions, forward_chain, kernel, product, seed, source, traffic};

const GENERATED: usize = 20_000;

/// Every counter of the ruleset must be reached.
fn agree_on(name: &str, datagrams: &[Vec<u8>], edits: bool) {
    let rules = String::from(LINK_LOCAL) + &source(&format!("tests/linux/rules/{name}.nft"));
    let Some(agreed) = agree(name, &Trial { edits, ..Trial::new(&rules, datagrams) }) else { return };
    assert!(!agreed.counters[2..].contains(&0), "{name}: a counter was never reached: {:?}", agreed.counters);
    assert!(agreed.forwarded > datagrams.len() / 4, "{name}: {} datagrams passed", agreed.forwarded);
}

#[test]
fn options_extensions_and_hashes_match_the_same_packets() {
    agree_on(
        "options",
        &[traffic::generate(seed(11), GENERATED, AT_ONCE), traffic::rarities(seed(11), 4000)].concat(),
        false,
    );
}

#[test]
fn headers_are_edited_alike() {
    let mut datagrams = traffic::generate(seed(12), GENERATED, AT_ONCE);
    datagrams.retain(|datagram| exceptions::is_edit_comparable(datagram));
    agree_on("edits", &datagrams, true);
}

#[test]
fn chains_before_reassembly_see_the_same_fragments() {
    agree_on("ingress", &traffic::generate(seed(13), GENERATED, AT_ONCE), false);
}

/// Linux shows these chains the fragments that it sends, so there are none.
#[test]
fn egress_chains_see_the_same_packets() {
    let mut datagrams = traffic::generate(seed(17), GENERATED / 2, AT_ONCE);
    datagrams
        .retain(|datagram| Layout::of(datagram).unwrap().piece.is_none() && exceptions::is_edit_comparable(datagram));
    agree_on("egress", &datagrams, true);
}

#[test]
fn saved_rules_mean_what_they_do_to_iptables() {
    let mut datagrams = traffic::generate(seed(16), GENERATED, AT_ONCE);
    datagrams.retain(|datagram| exceptions::is_comparable_with_iptables(datagram));
    let rules = source("tests/linux/rules/saved.iptables");
    let trial = Trial { edits: true, ..Trial::new(&rules, &datagrams) };
    let Some(agreed) = has_programs(&["iptables-nft-restore"]).then(|| agree("iptables", &trial)).flatten() else {
        return;
    };
    assert!(!agreed.counters.contains(&0), "a counter was never reached: {:?}", agreed.counters);
}

#[test]
fn chance_and_the_symmetric_hash_divide_packets_alike() {
    let tests = [
        ("meta random < 0x40000000", 0.25),
        ("meta random & 1 == 1", 0.5),
        ("numgen random mod 10 offset 5 < 8", 0.3),
        ("symhash mod 4 offset 1 == 4", 0.25),
    ];
    let rules = forward_chain(tests.iter().map(|(test, _)| format!("{test} counter")).chain(["counter".into()]));
    let datagrams = traffic::rarities(seed(14), 8000);
    let trial = Trial::new(&rules, &datagrams);
    let Some(linux) = kernel::run(&trial) else { return };
    for counters in [linux.counters, product::run(&trial).counters] {
        let total = counters[tests.len()] as f64;
        for (&(test, share), &count) in tests.iter().zip(&counters) {
            let variance: f64 = total * share * (1.0 - share);
            assert!(
                total > 4000.0 && (count as f64 - total * share).abs() < 6.0 * variance.sqrt(),
                "{test}: {count} of {total}"
            );
        }
    }
}

#[test]
fn the_clock_is_read_alike() {
    let start = SystemTime::UNIX_EPOCH.elapsed().unwrap();
    let at = |hours: i64| chrono::Local::now() + chrono::Duration::hours(hours);
    let day = |days: u64| ((start + Duration::from_secs(days * 86_400)).as_secs() / 86_400 + 4) % 7;
    let tests = [
        format!("meta time \"{}\"-\"{}\"", at(-2).format("%F %T"), at(2).format("%F %R")),
        format!("meta hour \"{}\"-\"{}\"", at(-2).format("%T"), at(2).format("%R")),
        format!("meta day {{ {}, {} }}", day(0), day(1)),
        format!("meta time > \"{}\"", at(48).format("%F")),
        format!("meta hour \"{}\"-\"{}\"", at(2).format("%R"), at(-2).format("%R")),
        format!("meta day {}", day(3)),
    ];
    let rules = forward_chain(tests.iter().map(|test| format!("{test} counter")).chain(["ct state new".into()]));
    let datagrams = traffic::generate(seed(15), 200, AT_ONCE);
    let Some(agreed) =
        agree("clock", &Trial { start: Duration::from_secs(start.as_secs()), ..Trial::new(&rules, &datagrams) })
    else {
        return;
    };
    assert!(
        agreed.counters[..3].iter().all(|&count| count > 50) && agreed.counters[3..6] == [0; 3],
        "{:?}",
        agreed.counters
    );
}
