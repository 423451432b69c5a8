use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;

use super::*;
use crate::packet::build;
use crate::rules::{CtState, Judge, Lineage, Memo, Subject, Verdict, compile};

struct Text(String);

impl Files for Text {
    fn read(&self, _: &Path) -> io::Result<Vec<u8>> {
        Ok(self.0.clone().into_bytes())
    }

    fn list(&self, _: &Path) -> io::Result<Vec<PathBuf>> {
        Ok(Vec::new())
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
    let written = Written { source: "elements".into(), text: text.into() };
    ruleset.with_change("s", change(written), &context(), &Text(String::new()))
}

fn listing(ruleset: &Ruleset) -> String {
    ruleset.list_set("s", &context().labels).unwrap().join(", ")
}

/// Those of these UDP ports that the rules drop.
fn dropped(ruleset: &Ruleset, ports: std::ops::Range<u16>) -> BTreeSet<u16> {
    let mut judge = Judge::new(Lineage::new(Arc::new(ruleset.clone()), None), 1);
    let is_dropped = |port: &u16| {
        let bytes = build::udp("10.0.0.1:1", &format!("10.0.0.2:{port}"), 0);
        let (frame, packet) = (&build::frame(&bytes, 0), &build::parse(&bytes));
        let subject = Subject { frame, packet, state: CtState::New, is_reply: false, out_side: 1, label: None };
        judge.decide(&subject, &mut Memo::default()).verdict == Verdict::Drop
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
        let (mut ruleset, merges) = (load(&format!("set s {{ {declaration}; }}"), rule), declaration.contains("merge"));
        let (mut random, mut ports, mut elements) = (fastrand::Rng::with_seed(7), BTreeSet::new(), BTreeSet::new());
        let mut most = 0;
        for round in 0..500 {
            let low = random.u16(..PORTS - 1);
            let (range, adds) = ((low, low + random.u16(..2)), random.u8(..10) < if round < 200 { 7 } else { 1 });
            let range = elements.range(range..).next().copied().filter(|_| !adds && random.bool()).unwrap_or(range);
            let held = (range.0..=range.1).filter(|port| ports.contains(port)).count() as u16;
            let is_allowed = match (adds, merges) {
                (true, _) => merges || held == 0 || elements.contains(&range),
                (false, true) => held == range.1 - range.0 + 1,
                (false, false) => elements.contains(&range),
            };
            let text = format!("{prefix}{}-{}", range.0, range.1);
            let changed = change(&ruleset, if adds { Change::Add } else { Change::Delete }, &text);
            assert_eq!(changed.is_ok(), is_allowed, "{declaration}: {text}, adding {adds}, in {}", listing(&ruleset));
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
    let old = change(&load(map, "udp dport vmap @s"), Change::Add, "2 : goto bin, 3 : accept").unwrap();
    let mut new = load(&format!("chain idle {{ accept; }}\n{map}"), "udp dport vmap @s");
    assert!(new.keep_changes_of(&old).is_empty());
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
        ("set s { type ipv4_addr; timeout 1h; }", "", "10.0.0.1", "expire"),
        ("set s { type ipv4_addr; }", "", "10.0.0.1 timeout 1h", "expires"),
        ("set s { type ipv4_addr; }", "", "10.0.0.1 10.0.0.2", "`,`"),
        ("set s { type mark; }", "", "1", "type mark"),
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
