//! Set elements, changed while packets flow.

use std::collections::BTreeSet;

use crate::common::namespace::Namespace;
use crate::common::{has_programs, succeeded, wait_until};
use crate::{Server, ruleset};

pub fn blocking(elements: &str, more_rules: &str) -> String {
    let set = format!("set blocked {{ type ipv4_addr; flags interval; {elements} }}");
    ruleset(&set, &format!("{more_rules}\nip saddr @blocked drop"))
}

#[test]
fn a_change_holds_for_open_flows_once_the_command_returns() {
    let server = Server::start(Some(&blocking("", "")), &[]);
    server.assert_drops_only(&[]);
    assert_eq!(server.ctl(&["set", "add", "blocked", "10.0.0.2/31"]), "inet t blocked now has 1 element\n");
    server.assert_drops_only(&[2, 3]);
    server.refuses(&["set", "add", "blocked", "10.0.0.1", "10.0.0.3"], "elements:1:11: this element overlaps");
    server.refuses(&["set", "add", "bloked", "10.0.0.1"], "the rules have 'inet t blocked'");
    server.assert_drops_only(&[2, 3]);

    let many: String = (0..20_000).map(|n| format!("172.16.{}.{}\t# café\r\n", n / 200, n % 200)).collect();
    server.folder.write("list", format!("\u{feff}# A list\r\n\r\n{many}10.0.0.4"));
    assert_eq!(server.json(&["set", "add", "inet t blocked", "--file", "list"])["elements"], 20_002);
    server.assert_drops_only(&[2, 3, 4]);
    server.folder.write("listing", server.ctl(&["set", "list", "blocked"]));
    server.ctl(&["set", "delete", "blocked", "10.0.0.2/31"]);
    server.assert_drops_only(&[4]);
    server.refuses(&["set", "delete", "blocked", "--file", "listing"], "listing:1:1: the set has no such element");
    server.ctl(&["set", "flush", "blocked"]);
    server.assert_drops_only(&[]);
    assert_eq!(server.json(&["set", "add", "blocked", "--file", "listing"])["elements"], 20_002);
    assert!(server.ctl(&["set", "list"]).contains("20,002  changed"));
}

#[test]
fn a_reload_keeps_the_changes_to_a_set() {
    let server = Server::start(Some(&blocking("elements = { 10.0.0.1 }", "")), &[]);
    let reload = |rules: String, flags: &[&str]| {
        server.folder.write("rules.nft", rules);
        server.json(&[&["reload"], flags].concat())["warnings"].to_string()
    };
    server.ctl(&["set", "add", "blocked", "10.0.0.2"]);
    server.ctl(&["set", "delete", "blocked", "10.0.0.1"]);
    assert_eq!(reload(blocking("elements = { 10.0.0.1 }", "udp dport { 1004, 9 } drop"), &[]), "[]");
    server.assert_drops_only(&[2, 4]);

    reload(blocking("elements = { 10.0.0.1 }", ""), &["--rollback-after", "1h"]);
    server.ctl(&["set", "add", "blocked", "10.0.0.3"]);
    server.ctl(&["reload", "--rollback-after", "1ms"]);
    wait_until("the rules roll back", || server.process.stderr().contains("rolled back to"));
    server.assert_drops_only(&[2, 3, 4]);

    reload(blocking("elements = { 10.0.0.1 }", ""), &["--reset-sets"]);
    server.assert_drops_only(&[1]);
    server.ctl(&["set", "add", "blocked", "10.0.0.2"]);
    assert_eq!(reload(blocking("elements = { 10.0.0.3 }", ""), &[]), "[]");
    server.assert_drops_only(&[2, 3]);

    server.ctl(&["set", "delete", "blocked", "10.0.0.3"]);
    server.folder.write("rules.nft", blocking("elements = { 10.0.0.3, 10.0.0.4 }", ""));
    server.process.signal("HUP");
    wait_until("it warns", || server.process.stderr().contains("stays without the elements that `ctl set` deleted"));
    server.assert_drops_only(&[2, 4]);
}

#[test]
fn a_rollback_brings_back_the_changes_that_the_rules_on_trial_did_without() {
    let server = Server::start(Some(&blocking("elements = { 10.0.0.1 }", "")), &[]);
    server.ctl(&["set", "add", "blocked", "10.0.0.2"]);
    server.ctl(&["set", "delete", "blocked", "10.0.0.1"]);
    let trials = [(ruleset("", ""), "--json"), (blocking("", ""), "--json"), (blocking("", ""), "--reset-sets")];
    for (round, (rules, flag)) in (1..).zip(trials) {
        server.folder.write("trial.nft", rules);
        server.ctl(&["reload", "trial.nft", "--rollback-after", "1ms", flag]);
        wait_until("the rules roll back", || server.process.stderr().matches("rolled back to").count() == round);
        server.assert_drops_only(&[2]);
    }
}

const KINDS: &str = "set plain { type ipv4_addr; size 3; }
    set ranges { type ipv6_addr; flags interval; }
    set merged { type inet_service; flags interval; auto-merge; }
    set pairs { type ipv4_addr . inet_service; flags interval; }
    set fixed { type inet_proto; flags constant; elements = { gre } }
    map verdicts { type ipv4_addr : verdict; flags interval; elements = { 10.9.9.9 : jump other } }
    chain other {}";

const CHANGES: &str = "add plain 10.0.0.1, 10.0.0.2
    add plain 10.0.0.1
    add plain 10.1.0.0/16
    add plain 10.0.0.3, 10.0.0.4
    delete plain 10.0.0.1, 10.0.0.7
    delete plain 10.0.0.2
    add ranges fd00::/64, fd01::1-fd01::9, fd01::a
    add ranges fd00::/64
    add ranges fd00::/48
    add ranges fd01::5
    delete ranges fd01::5
    delete ranges fd01::1-fd01::9
    add merged 10-20, 30-40, 65535
    add merged 21-25, 35-50
    delete merged 10-25
    delete merged 60
    add pairs 10.0.0.0/24 . 80-90, 10.0.1.1 . 443
    add pairs 10.0.0.7 . 85
    delete pairs 10.0.1.1 . 443
    add fixed tcp
    add verdicts 10.0.0.0/24 : drop, 10.0.1.0/24 : goto other
    add verdicts 10.0.0.0/24 : drop
    add verdicts 10.0.0.0/24 : accept
    add verdicts 10.0.2.1
    add verdicts 10.0.2.1 : jump c
    delete verdicts 10.0.1.0/24";

#[test]
fn changes_succeed_and_fail_as_in_nftables() {
    let Some(linux) = Namespace::new().filter(|_| has_programs(&["nft"])) else { return };
    let server = Server::start(Some(&ruleset(KINDS, "meta l4proto @fixed drop\nip saddr vmap @verdicts")), &[]);
    linux.run(&format!("nft -f {}", server.folder.path("rules.nft")));
    for change in CHANGES.lines().map(str::trim) {
        let [verb, set, elements] = change.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!("{change}") };
        let theirs = linux.line(&format!("nft {verb} element inet t {set} {{ {elements} }}")).output().unwrap();
        let ours = server.try_ctl(&["set", verb, set, elements]);
        assert_eq!(ours.status.success(), theirs.status.success(), "{change}: {ours:?}, {theirs:?}");
        let kind = if set == "verdicts" { "map" } else { "set" };
        let listing = succeeded(&linux.line(&format!("nft list {kind} inet t {set}")).output().unwrap());
        let inside = listing.split_once("elements = {").and_then(|(_, rest)| rest.split('}').next());
        let theirs: BTreeSet<_> = inside.into_iter().flat_map(|inside| inside.split(',')).map(str::trim).collect();
        assert_eq!(server.ctl(&["set", "list", set]).lines().collect::<BTreeSet<_>>(), theirs, "{change}");
    }
}
