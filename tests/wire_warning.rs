//! The warning of rules that cut a wire, against what a whole engine does with the same packets.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

use std::time::Duration;

use flowcache::{Engine, Options, Port};
use flowcache_rules::{Context, compile_text, essential_frames};

const ALL: [&str; 5] = ["DHCP,", "DHCPv6", "neighbour discovery", "router discovery", "MLD"];

fn warnings_for(text: &str, ports: &[&str]) -> Vec<String> {
    let ports: Vec<_> = ports.iter().map(ToString::to_string).collect();
    let context = Context { any_interface: ports.is_empty(), ports, is_wire: true, ..Context::default() };
    let ruleset = compile_text(text, &context).unwrap_or_else(|error| panic!("{error}"));
    ruleset.warnings().iter().map(ToString::to_string).filter(|warning| warning.contains("on a wire")).collect()
}

/// A base chain, whose rules start on the line after its policy.
fn chain(table: &str, hook: &str, policy: &str, rules: &str) -> String {
    let name = hook.split(' ').next().unwrap();
    format!("table {table} {{ chain {name} {{ type filter hook {hook}; policy {policy};\n{rules}\n}}\n}}\n")
}

fn forward(rules: &str) -> String {
    chain("inet t", "forward priority 0", "drop", rules)
}

/// Puts each warning's lines after the line that it names.
fn follow_advice(text: &str, warnings: &[String]) -> String {
    let mut lines: Vec<_> = text.lines().map(String::from).collect();
    for warning in warnings {
        let line: usize = warning.split(':').nth(1).unwrap().parse().unwrap();
        lines[line - 1] += &warning[warning.find('\n').unwrap()..];
    }
    lines.join("\n")
}

/// How many of the essential samples a whole engine drops, with its own connection tracking.
fn dropped_by_engine(text: &str, vlan: Option<u16>) -> usize {
    let mut options = Options::default();
    (options.rules, options.ports) = (Some(text.into()), ["lan".into(), "wan".into()]);
    (options.max_flows, options.checksums) = (1000, false);
    let mut dropped = 0;
    for (hosts, router) in [(Port::First, Port::Second), (Port::Second, Port::First)] {
        let mut engine = Engine::new(&options).unwrap();
        for (is_from_host, frame) in essential_frames(vlan) {
            let (port, mut has_passed) = (if is_from_host { hosts } else { router }, false);
            engine.process(Duration::ZERO, port, &[&frame], |_, sent| has_passed |= sent == frame);
            dropped += usize::from(!has_passed);
        }
    }
    dropped
}

#[test]
fn the_lines_of_a_warning_cure_what_it_warns_of() {
    let router = "ct state established,related accept\nct state invalid drop\niifname lan oifname wan accept";
    let early = |rules| chain("inet raw", "prerouting priority raw", "accept", rules);
    let rulesets = [
        (forward(router), 1),
        (forward("iifname wan jump { reject; }\naccept"), 1),
        (
            chain("ip a", "forward priority 0", "drop", router) + &chain("ip6 b", "forward priority 0", "drop", router),
            2,
        ),
        (forward(router) + &chain("inet u", "postrouting priority 0", "drop", "tcp dport 80 accept"), 2),
        (early("ip saddr 0.0.0.0/8 drop\nip6 daddr ff00::/8 drop") + &forward(router), 2),
        // The lines for the first chain hide its `notrack`, on which the second relied.
        (early("iifname wan drop\nnotrack") + &forward("ct state untracked accept"), 2),
        (chain("bridge b", "forward priority 0", "drop", "tcp dport 22 accept") + &forward("accept"), 1),
    ];
    for (text, chains) in rulesets {
        for ports in [&[][..], &["lan", "wan"]] {
            let warnings = warnings_for(&text, ports);
            assert_eq!(warnings.len(), chains, "{text}{warnings:#?}");
            let cured = follow_advice(&text, &warnings);
            for vlan in [None, Some(7)] {
                assert!(dropped_by_engine(&text, vlan) > 0);
                assert_eq!(dropped_by_engine(&cured, vlan), 0, "{cured}");
            }
            assert_eq!(warnings_for(&cured, ports), [""; 0], "{cured}");
        }
    }
}

#[test]
fn a_warning_names_only_what_is_dropped() {
    let cases: [(&str, &[&str]); 8] = [
        ("ct state established,related accept", &ALL),
        ("meta nfproto ipv6 accept", &["DHCP;"]),
        ("meta nfproto ipv4 accept\nmeta l4proto icmpv6 accept", &["DHCPv6"]),
        ("meta l4proto udp accept", &ALL[2..]),
        // The replies are new connections.
        ("ct state established,untracked accept\nudp dport { 67, 547 } accept", &["DHCP,", "DHCPv6"]),
        ("icmpv6 type nd-router-advert drop\naccept", &["router discovery"]),
        ("ip6 saddr != fe80::/10 drop\naccept", &["neighbour discovery"]),
        // Text alone would mislead.
        ("udp dport 67 drop\nudp dport { 67, 68 } accept\nmeta nfproto ipv6 accept", &["DHCP;"]),
    ];
    for (rules, dropped) in cases {
        let warning = warnings_for(&forward(rules), &[]).concat();
        let named: Vec<_> = ALL.into_iter().chain(["DHCP;"]).filter(|name| warning.contains(name)).collect();
        assert_eq!(named, dropped, "{warning}");
    }
}

#[test]
fn rules_that_serve_one_network_get_no_warning() {
    let others = "ct state untracked accept\nudp dport 546-547 accept";
    let rulesets = [
        forward("accept"),
        forward("limit rate 1/minute burst 1 packets accept"),
        forward(&format!("{others}\niifname \"lan*\" accept\niifname wan udp sport 67 accept")),
        forward(&format!("{others}\nudp dport 67 accept\nip saddr 10.1.2.0/24 udp sport 67 accept")),
        // An interface that only the host's own chains name is not an end of the wire.
        forward(&format!("{others}\niifname lan accept\noifname lan udp sport 67 accept"))
            + &chain("inet t", "input priority 0", "drop", "iifname { wg0, wg1 } accept"),
        include_str!("../configs/dmz.nft").into(),
        include_str!("../configs/office.nft").into(),
        include_str!("../configs/segments.nft").into(),
        include_str!("../packaging/rules.nft").into(),
    ];
    for text in rulesets {
        assert_eq!(warnings_for(&text, &[]), [""; 0], "{text}");
    }
}

#[test]
fn every_pair_of_the_named_interfaces_is_tried() {
    let text = forward("iifname lan oifname guest drop\niifname wan accept\naccept");
    assert!(warnings_for(&text, &[]).concat().contains("DHCP (between guest and lan)"));
}
