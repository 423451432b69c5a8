//! The mistakes of a first day, and what flowcache says to them.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use common::scratch::{SAMPLE, Scratch};
use common::{failed, succeeded};

#[track_caller]
fn assert_refused(cases: &[(&str, &str)]) {
    let scratch = Scratch::new();
    for (text, expected) in cases {
        scratch.write("bad.toml", text);
        let message = failed(&scratch.run(&["check", "bad.toml"]), 1);
        assert!(message.contains("bad.toml") && message.contains(expected), "{text}: {message}");
    }
}

#[test]
fn check_refuses_what_a_run_would() {
    assert_refused(&[
        ("live.mtu = 10", "mtu must be from 68"),
        ("live.eal = '\"open'", "never closed"),
        ("live.mbufs = '100G'", "too large"),
        ("snapshot.every = '30s'", "`file` under [snapshot]"),
        ("firewall.dry_run = true", "`rules` under [firewall]"),
        ("workers = 2\ncores = [1]", "name one for each"),
        ("[output]\nflows = 'out'\ncsv = 'out'", "two outputs"),
    ]);
}

#[test]
fn a_flag_may_complete_a_configuration() {
    let scratch = Scratch::new();
    scratch.write("part.toml", "snapshot.every = '30s'");
    assert_eq!(scratch.replay(&[SAMPLE, "--config", "part.toml", "--snapshot", "state"])["snapshot"]["saves"], 1);
}

#[test]
fn check_says_that_an_empty_configuration_filters_nothing() {
    let scratch = Scratch::new();
    scratch.write("empty.toml", "");
    assert!(succeeded(&scratch.run(&["check", "empty.toml"])).contains("ok; it names no rules"));
}

#[test]
fn a_misplaced_key_is_shown_its_section() {
    assert_refused(&[
        ("rules = 'a.nft'", "unknown key `rules`; it belongs under [firewall]\n"),
        ("[table]\nworkers = 2", "it belongs above the first section\n"),
        ("[output]\nmetrics = 9464", "it belongs under [monitoring]\n"),
        ("[output]\nurl = 'http://localhost'", "it belongs under [output.clickhouse]\n"),
        ("entries = 8", "it belongs under [cache] or under [classifier]\n"),
        ("[live]\nxyz = 1", "expected one of `ports`"),
    ]);
}

#[test]
fn a_wrong_type_is_named_in_plain_words() {
    assert_refused(&[
        ("live.ports = 'eth0'", "expected a list in square brackets"),
        ("firewall.pickup = 'off'", "expected true or false"),
        ("workers = 'two'", "expected a whole number"),
        ("output.ipfix = 'udp://localhost:4739'", "expected a section"),
    ]);
}

#[test]
fn an_optional_value_after_a_space_is_shown_its_equals_sign() {
    let scratch = Scratch::new();
    for (flag, value) in [("--decap", "vxlan"), ("--dedup", "5ms")] {
        let message = failed(&scratch.run(&["replay", SAMPLE, flag, value]), 2);
        assert!(message.contains(&format!("write `{flag}={value}`")), "{message}");
        failed(&scratch.run(&["replay", SAMPLE, value]), 1);
        std::fs::copy(SAMPLE, scratch.path(value)).unwrap();
        succeeded(&scratch.run(&["replay", flag, value]));
    }
}

#[test]
fn a_warm_up_that_never_ends_gets_a_warning() {
    let scratch = Scratch::new();
    for (packets, is_warned) in [("100k", true), ("100", false)] {
        let output = scratch.run(&["replay", SAMPLE, "--warm-up", packets]);
        succeeded(&output);
        assert_eq!(String::from_utf8_lossy(&output.stderr).contains("ended within --warm-up"), is_warned);
    }
}

#[test]
fn check_lists_every_error_of_a_configuration_its_rules_and_further_files() {
    let scratch = Scratch::new();
    let config = "workers = 0\nsede = 1\n[tabel]\nmax_flows = 'x'\n[firewall]\nrules = 'a.nft'\npickup = 3\n\
                  host = [\n'::1',\n'nowhere']\n[output.clickhouse]\nulr = 'http://localhost'\n[cache]\npolicy = 'best'";
    scratch.write("c.toml", config);
    scratch.write("a.nft", "table t { chain c {\ntcp dport x\niifname lan accept\nudp dport y\n}\n}");
    scratch.write("b.nft", "table t { chain c { type filter hook forward priority 0; }; }");
    scratch.write("d.toml", "workers = \nseed = 1\nlabels = tru\n");
    let output = scratch.run(&["check", "c.toml", "b.nft", "d.toml"]);
    let message = String::from_utf8_lossy(&output.stderr);
    let places: Vec<_> = message.lines().filter_map(|line| line.strip_prefix("error: ")?.split(": ").next()).collect();
    let expected = "c.toml:2:1 c.toml:3:2 c.toml:7:10 c.toml:10:1 c.toml:12:1 c.toml c.toml \
                    a.nft:2:11 a.nft:4:11 d.toml:1:11 d.toml:3:10";
    assert_eq!(places.join(" "), expected, "{message}");
    assert!(output.status.code() == Some(1) && output.stdout.starts_with(b"b.nft: ok"));

    scratch.write("many.toml", (0..1000).map(|key| format!("k{key} = 1\n")).collect::<String>());
    let message = failed(&scratch.run(&["check", "many.toml"]), 1);
    assert!(message.matches("unknown key").count() == 50 && message.ends_with("more errors than these 50\n"));
}

#[test]
fn only_a_wire_is_warned_of_rules_that_drop_dhcp() {
    let scratch = Scratch::new();
    scratch.write("r.nft", "table ip t { chain c { type filter hook forward priority 0; policy drop; }; }");
    let ports = "firewall.rules = 'r.nft'\nlive.ports = ['net_null0,no-rx=1', 'net_null1,no-rx=1']\n";
    scratch.write("wire.toml", ports);
    scratch.write("tap.toml", format!("{ports}live.passive = true"));
    let is_warned = |arguments: &[&str]| {
        let output = scratch.run(arguments);
        succeeded(&output);
        String::from_utf8_lossy(&output.stderr).contains("\n    udp sport 68 udp dport 67 accept\n")
    };
    assert!(is_warned(&["check", "r.nft"]) && is_warned(&["check", "wire.toml"]));
    assert!(!is_warned(&["check", "tap.toml"]) && !is_warned(&["replay", SAMPLE, "--rules", "r.nft"]));
    if cfg!(feature = "dpdk") {
        let run = |config| ["run", "--config", config, "--duration", "0.1", "--max-flows", "1k", "--control", "socket"];
        assert!(is_warned(&run("wire.toml")) && !is_warned(&run("tap.toml")));
    }
}
