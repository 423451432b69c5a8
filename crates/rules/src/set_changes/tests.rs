use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use flowcache_packet::{CtInfo, CtState, Direction, Verdict, VerdictId, build};
use proptest::bool;
use proptest::prelude::any;
use proptest::sample::{Index, select};

use super::*;
use crate::tests::{about, for_all};
use crate::{Context, Evaluator, Files, Generation, PacketInfo, Ruleset, compile};

struct Text(String);

impl Files for Text {
    fn read(&self, _: &Path) -> io::Result<Vec<u8>> {
        Ok(self.0.clone().into_bytes())
    }
}

fn context() -> Context {
    Context { ports: vec!["lan".into(), "wan".into()], labels: vec!["mail".into()], ..Context::default() }
}

fn load(objects: &str, rules: &str) -> Ruleset {
    let text = format!("table inet t {{\n{objects}\nchain c {{ type filter hook forward priority 0\n{rules}\n}}\n}}");
    compile(Path::new("rules"), &context(), &Text(text)).unwrap_or_else(|error| panic!("{error}"))
}

fn change(ruleset: &Ruleset, change: fn(Written) -> Change, text: &str) -> Result<Ruleset> {
    Ok(recorded(ruleset, change, text)?.0)
}

fn apply(ruleset: &mut Ruleset, changes: &[SetChange]) -> restore::Applied {
    ruleset.apply_changes(changes, true, &context(), &Text(String::new()))
}

/// The records of commands such as `add 1, 2`.
fn record_all(mut ruleset: Ruleset, commands: &[&str]) -> Vec<SetChange> {
    let run = |command: &&str| {
        let (verb, text): (fn(_) -> _, _) = match command.split_once(' ') {
            Some(("add", text)) => (Change::Add, text),
            Some(("delete", text)) => (Change::Delete, text),
            _ => (|_| Change::Flush, ""),
        };
        let record;
        (ruleset, record) = recorded(&ruleset, verb, text).unwrap();
        record
    };
    commands.iter().map(run).collect()
}

fn recorded(ruleset: &Ruleset, change: fn(Written) -> Change, text: &str) -> Result<(Ruleset, SetChange)> {
    let written = Written { source: "elements".into(), text: text.into() };
    ruleset.with_change("s", change(written), &context(), &Text(String::new()))
}

fn listing(ruleset: &Ruleset) -> String {
    ruleset.list_set("s", &context().labels, 0).unwrap().join(", ")
}

/// Those of these UDP ports that the rules drop.
fn dropped(ruleset: &Ruleset, ports: std::ops::Range<u16>) -> BTreeSet<u16> {
    let mut evaluator = Evaluator::new(Generation::new(Arc::new(ruleset.clone()), None), 1);
    let is_dropped = |port: &u16| {
        let bytes = build::udp("10.0.0.1:1", &format!("10.0.0.2:{port}"), 0);
        let (frame, packet) = (&build::frame(&bytes, 0), &build::parse(&bytes));
        let ct = CtInfo::new(CtState::New, Direction::Original);
        let info = PacketInfo::new(frame, packet, ct, 1);
        evaluator.decide(&info, &mut VerdictId::default()).verdict == Verdict::Drop
    };
    ports.filter(is_dropped).collect()
}

/// The sets grow past the size that an index copies, and shrink again.
#[test]
fn verdicts_follow_a_plain_model_through_random_changes() {
    const PORTS: u16 = 120;
    for (declaration, rule, prefix) in [
        ("type inet_service; flags interval; auto-merge", "udp dport @s drop", ""),
        ("type inet_service; flags interval", "udp dport != @s accept\ndrop", ""),
        ("type ipv4_addr . inet_service; flags interval", "ip saddr . udp dport @s drop", "10.0.0.1 . "),
    ] {
        let (empty, merges) = (load(&format!("set s {{ {declaration}; }}"), rule), declaration.contains("merge"));
        let changes = |count, adds| about(count, (0..PORTS - 1, 0..2u16, bool::weighted(adds), bool::ANY));
        let most = for_all(1, (changes(200, 0.7), changes(300, 0.1)), |(growing, shrinking)| {
            let (mut ruleset, mut ports, mut elements, mut most) = (empty.clone(), BTreeSet::new(), BTreeSet::new(), 0);
            for (low, more, adds, takes_element) in growing.into_iter().chain(shrinking) {
                let range = (low, low + more);
                let range = elements.range(range..).next().copied().filter(|_| !adds && takes_element).unwrap_or(range);
                let held = (range.0..=range.1).filter(|port| ports.contains(port)).count() as u16;
                let is_allowed = match (adds, merges) {
                    (true, _) => merges || held == 0 || elements.contains(&range),
                    (false, true) => held == range.1 - range.0 + 1,
                    (false, false) => elements.contains(&range),
                };
                let text = format!("{prefix}{}-{}", range.0, range.1);
                let changed = change(&ruleset, if adds { Change::Add } else { Change::Delete }, &text);
                assert_eq!(
                    changed.is_ok(),
                    is_allowed,
                    "{declaration}: {text}, adding {adds}, in {}",
                    listing(&ruleset)
                );
                let Ok(changed) = changed else { continue };
                if adds {
                    elements.insert(range);
                    ports.extend(range.0..=range.1);
                } else {
                    elements.remove(&range);
                    ports.retain(|port| !(range.0..=range.1).contains(port));
                }
                ruleset = changed;
                assert_eq!(dropped(&ruleset, 0..PORTS), ports, "{declaration}: {}", listing(&ruleset));
                most = most.max(ruleset.sets()[0].len());
            }
            most
        });
        assert!(most > 20, "{declaration}: {most}");
    }
}

#[test]
fn a_listing_reads_back_as_itself() {
    for (kind, elements) in [
        ("ipv4_addr", "0.0.0.0/1, 128.0.0.1-128.0.0.2, 255.255.255.255, *"),
        ("ipv6_addr", "::/0"),
        ("ether_addr", "02:00:00:00:00:01-02:00:00:00:00:0a"),
        ("inet_proto", "tcp, 17-20, 200"),
        ("ifname . ct_label", "\"wan\" . \"mail\", \"lo\" . \"mail\""),
    ] {
        let empty = load(&format!("set s {{ type {kind}; flags interval; }}"), "");
        let full = change(&empty, Change::Add, elements).unwrap();
        assert_eq!(listing(&full), elements);
        assert_eq!(listing(&change(&full, Change::Delete, &format!("{{ {elements} }}")).unwrap()), "");
    }
}

#[test]
fn holes_may_overlap_and_reach_the_ends() {
    let all = load("set s { type ipv6_addr; flags interval; auto-merge; elements = { ::/1, 8000::/1 } }", "");
    assert_eq!(listing(&change(&all, Change::Delete, "::/2, ::/3, c000::/2, f000::/4, 8000::/2").unwrap()), "4000::/2");
}

#[test]
fn a_map_keeps_its_jumps_when_a_reload_numbers_the_chains_anew() {
    let map = "map s { type inet_service : verdict; elements = { 1 : jump bin } }\nchain bin { drop; }";
    let changes = record_all(load(map, "udp dport vmap @s"), &["add 2 : goto bin, 3 : accept"]);
    let mut new = load(&format!("chain idle {{ accept; }}\n{map}"), "udp dport vmap @s");
    assert!(apply(&mut new, &changes).warnings.is_empty());
    assert_eq!(dropped(&new, 0..5), [1, 2].into());
    assert!(change(&new, Change::Add, "4 : jump idle").err().unwrap().to_string().contains("chain `idle`"));
}

#[test]
fn a_rate_limit_runs_on() {
    let old = load("set s { type inet_service; }", "limit rate 1/hour burst 2 packets accept\ndrop");
    assert_eq!(dropped(&old, 0..1).len(), 0);
    assert_eq!(dropped(&change(&old, Change::Add, "1").unwrap(), 0..2), [1].into());
}

#[test]
fn what_cannot_be_honoured_is_refused() {
    for (objects, rules, element, cause) in [
        ("set s { type ipv4_addr; }", "", "10.0.0.1 limit rate 1/second", "without statements"),
        ("set s { type ipv4_addr; }", "", "10.0.0.1 timeout 1h", "flags timeout"),
        ("set s { type ipv4_addr; }", "", "10.0.0.1 10.0.0.2", "`,`"),
        ("set s { type secmark; }", "", "1", "type secmark"),
        ("set s { type inet_proto; }", "ip6 nexthdr @s drop", "44", "fragment"),
        ("set s { type inet_proto; }\n}\ntable ip u {\nset s { type inet_proto; }", "", "6", "or 'ip u s'"),
    ] {
        let error = change(&load(objects, rules), Change::Add, element).err().unwrap().to_string();
        assert!(error.contains(cause), "{objects}: {error}");
    }
}

#[test]
fn verdicts_stay_with_their_keys_as_a_map_changes() {
    let mut map = load("map s { type ipv6_addr : verdict; elements = { ::5 : continue } }", "");
    for (verb, text, after) in [
        (Change::Add as fn(_) -> _, "::3 : drop", "::3 : drop, ::5 : continue"),
        (Change::Add, "fd00:: : accept, * : return", "::3 : drop, ::5 : continue, fd00:: : accept, * : return"),
        (Change::Add, "::4 : continue", "::3 : drop, ::4 : continue, ::5 : continue, fd00:: : accept, * : return"),
        (Change::Delete, "::3, ::5 : continue", "::4 : continue, fd00:: : accept, * : return"),
        (Change::Delete, "*", "::4 : continue, fd00:: : accept"),
    ] {
        map = change(&map, verb, text).unwrap();
        assert_eq!(listing(&map), after);
    }
}

#[test]
fn recorded_changes_give_the_same_set_however_often_they_are_compacted() {
    for (declaration, prefix, verdicts) in [
        ("set s { type inet_service; flags interval; auto-merge", "", &[""][..]),
        ("set s { type inet_service; flags interval", "", &[""]),
        ("map s { type inet_service : verdict; flags interval", "", &[" : drop", " : accept"]),
        ("map s { type ifname . inet_service : verdict; flags interval", "wan . ", &[" : drop", " : accept"]),
    ] {
        let own = ["3-6", "7", "20-29"].map(|range| format!("{prefix}{range}{}", verdicts[0])).join(", ");
        let fresh = load(&format!("{declaration}; elements = {{ {own} }} }}"), "");
        let commands =
            about(200, (0..100u8, 0..40u16, 0..4u16, any::<Index>(), select(verdicts), bool::weighted(0.125)));
        let made = for_all(3, commands, |commands| {
            let (mut live, mut changes, mut made) = (fresh.clone(), Vec::new(), 0);
            for (command, low, more, element, verdict, compacts) in commands {
                let (range, listed) = (format!("{prefix}{low}-{}", low + more), live.list_set("s", &[], 0).unwrap());
                let held = if listed.is_empty() { range.clone() } else { element.get(&listed).clone() };
                let changed = match command {
                    ..50 => recorded(&live, Change::Add, &(range + verdict)),
                    50..60 => recorded(&live, Change::Add, &held),
                    60..80 => recorded(&live, Change::Delete, &held),
                    80..99 => recorded(&live, Change::Delete, &range),
                    _ => recorded(&live, |_| Change::Flush, ""),
                };
                let Ok((changed, record)) = changed else { continue };
                (live, made) = (changed, made + 1);
                changes.push(record);
                let mut restored = fresh.clone();
                let applied = apply(&mut restored, &changes);
                assert!(applied.warnings.is_empty() && applied.compacted.len() <= 1);
                assert_eq!(listing(&restored), listing(&live), "{declaration}: {changes:?}");
                if compacts {
                    changes = applied.compacted;
                }
            }
            made
        });
        assert!(made > 200, "{declaration}: {made}");
    }
}

#[test]
fn changes_lie_over_a_set_that_has_been_edited() {
    let set = "set s { type inet_service; flags interval";
    let map = "map s { type inet_service : verdict; flags interval";
    let pairs = "set s { type inet_proto . inet_service; flags interval";
    for (declaration, before, commands, after, expected) in [
        (set, "1", &["add 5"][..], "2", "2, 5"),
        (set, "1", &["add 5"], "4-6", "4-6"),
        (set, "1", &["add 4-6"], "5, 6-9", "4-6, 7-9"),
        (set, "1", &["add 5", "delete 5"], "5", "5"),
        (set, "1, 2", &["delete 1"], "1, 2, 3", "2, 3"),
        (set, "1", &["add 2", "flush", "add 4"], "1, 2, 3", "2, 3, 4"),
        (set, "1", &["add *"], "2", "2, *"),
        (set, "1, *", &["delete *"], "2, *", "2"),
        ("set s { type inet_service; size 2", "1", &["add 5"], "2, 3", "2, 3, 5"),
        (map, "1 : drop", &["add 5 : drop"], "4-6 : accept", "4 : accept, 5 : drop, 6 : accept"),
        (pairs, "tcp . 1", &["add tcp . 5"], "tcp . 4-6", "tcp . 5, tcp . 4-6"),
        (pairs, "tcp . 1", &["add tcp . 5-9"], "tcp . 4-6", "tcp . 5-9, tcp . 4-6"),
    ] {
        let [before, mut after] =
            [before, after].map(|own| load(&format!("{declaration}; elements = {{ {own} }} }}"), ""));
        assert!(apply(&mut after, &record_all(before, commands)).warnings.is_empty());
        assert_eq!(listing(&after), expected, "{commands:?}");
        for element in expected.split(", ") {
            change(&after, Change::Add, element).unwrap();
            change(&after, Change::Delete, element).unwrap();
        }
    }
}

#[test]
fn changes_that_the_rules_cannot_take_wait_for_rules_that_can() {
    let map = "map s { type inet_service : verdict; flags interval; elements = { 1 : jump bin } }\nchain bin { drop; }";
    let commands = ["add 2 : jump bin, 3 : drop, 4-5 : drop, 6 : jump bin", "delete 6"];
    let changes = record_all(load(map, "udp dport vmap @s"), &commands);
    for (objects, cause, in_force) in [
        ("", "no such set", None),
        ("set s { type ipv4_addr; }", "its type was inet_service : verdict", Some("")),
        ("map s { type inet_service : verdict; flags constant; }", "constant", Some("")),
        ("map s { type inet_service : verdict; flags interval; }", "1 of the", Some("3 : drop, 4-5 : drop")),
        ("map s { type inet_service : verdict; }", "2 of the", Some("3 : drop")),
    ] {
        let mut other = load(objects, "");
        let applied = apply(&mut other, &changes);
        assert!(applied.warnings.concat().contains(cause), "{:?}", applied.warnings);
        assert_eq!(other.set("s").ok().map(|_| listing(&other)).as_deref(), in_force);
        let mut again = load(map, "udp dport vmap @s");
        apply(&mut again, &applied.compacted);
        assert_eq!(dropped(&again, 0..9), [1, 2, 3, 4, 5].into());
    }
}
