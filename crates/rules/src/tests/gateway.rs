//! A gateway's stages, and what it leaves to Linux.

use std::net::IpAddr;

use flowcache_route::{LOCAL_TABLE, Link, MAIN_TABLE, Placement, Rib, RouteEntry, RouteKind};

use super::*;
use crate::{Mode, Nat, NatKind, Stage, VerdictKey};

const STAGES: [Stage; 7] =
    [Stage::Raw, Stage::BeforeDnat, Stage::Dnat, Stage::AfterDnat, Stage::Forward, Stage::Snat, Stage::AfterSnat];

pub fn from_linux(text: &str) -> Evaluator {
    let ruleset = load_files(&[("rules", text)], &Context { mode: Mode::Gateway, replay: false, ..context() });
    Evaluator::new(Generation::new(ruleset.unwrap_or_else(|error| panic!("{error}")).into(), None), 1)
}

fn chain(kind: &str, hook: &str, priority: i32, rules: &str) -> String {
    let name = format!("{kind}_{hook}_{}", priority.unsigned_abs());
    format!("table inet t {{ chain {name} {{ type {kind} hook {hook} priority {priority}\n{rules}\n}}\n}}\n")
}

fn to_port(port: u16) -> Case {
    Case::of(build::tcp("10.0.0.2:999", &format!("192.0.2.1:{port}"), 2, 0, 0, 0))
}

/// The stage that ended the walk, if one did.
pub fn walk(evaluator: &mut Evaluator, info: &PacketInfo) -> Option<Stage> {
    evaluator.begin();
    STAGES.into_iter().find(|&stage| evaluator.run(stage, info).verdict != Verdict::Accept)
}

fn bits(address: &str) -> u128 {
    flowcache_packet::bits_of(address.parse::<IpAddr>().unwrap())
}

#[test]
fn each_chain_runs_in_its_stage() {
    let places = [
        ("filter", "ingress device lan", 500, Stage::Raw),
        ("filter", "prerouting", -201, Stage::Raw),
        ("filter", "prerouting", -150, Stage::BeforeDnat),
        ("nat", "prerouting", 50, Stage::Dnat),
        ("filter", "prerouting", -99, Stage::AfterDnat),
        ("filter", "forward", 300, Stage::Forward),
        ("filter", "postrouting", 99, Stage::Forward),
        ("nat", "postrouting", 0, Stage::Snat),
        ("filter", "postrouting", 101, Stage::AfterSnat),
    ];
    let text = |(kind, hook, priority, _): (&str, &str, i32, Stage), port: u16| {
        format!(
            "table inet t {{ chain c{port} {{ type {kind} hook {hook} priority {priority}; tcp dport {port} drop; }}; }}\n"
        )
    };
    let ignored = chain("filter", "input", 0, "what is this")
        + "table bridge b { chain c { type filter hook forward priority 0; drop; }; }";
    let mut evaluator =
        from_linux(&(places.iter().zip(0..).map(|(&place, port)| text(place, port)).collect::<String>() + &ignored));
    assert!(evaluator.ruleset().warnings().is_empty() && evaluator.ruleset().left_to_linux().is_empty());
    for ((.., stage), port) in places.into_iter().zip(0..) {
        assert_eq!(to_port(port).with(|info| walk(&mut evaluator, info)), Some(stage));
    }
    assert_eq!(Case { ports: (1, 0), ..to_port(0) }.with(|info| walk(&mut evaluator, info)), None);
}

#[test]
fn the_first_nat_chain_that_binds_gives_its_pool() {
    let first = "tcp dport 1 accept
        tcp dport 2 dnat ip to 10.1.0.1-10.1.0.9:80-90 persistent
        tcp dport 3 dnat ip6 to [fd00::1]:80
        dnat ip to tcp dport map { 4 : 10.1.0.4 . 8080 }
        tcp dport 5 dnat ip prefix to ip daddr map { 192.0.2.0/24 : 10.2.0.0/24 }
        tcp dport 6 dnat ip to :66 random";
    let mut evaluator = from_linux(
        &(chain("nat", "prerouting", 20, "meta l4proto tcp redirect to :7") + &chain("nat", "prerouting", -10, first)),
    );
    let plain = Nat {
        kind: NatKind::Dnat,
        addresses: None,
        ports: None,
        is_random: false,
        is_persistent: false,
        is_prefix: false,
    };
    let (redirect, range) =
        (Nat { kind: NatKind::Redirect, ports: Some([7; 2]), ..plain }, |low, high| Some([bits(low), bits(high)]));
    let expected = [
        redirect,
        Nat { addresses: range("10.1.0.1", "10.1.0.9"), ports: Some([80, 90]), is_persistent: true, ..plain },
        redirect,
        Nat { addresses: range("10.1.0.4", "10.1.0.4"), ports: Some([8080; 2]), ..plain },
        Nat { addresses: range("10.2.0.0", "10.2.0.255"), is_prefix: true, ..plain },
        Nat { ports: Some([66; 2]), is_random: true, ..plain },
    ];
    for (nat, port) in expected.into_iter().zip(1..) {
        assert_eq!(to_port(port).with(|info| walk(&mut evaluator, info)), None);
        assert_eq!(evaluator.take_nat(), Some(nat), "port {port}");
    }
    assert!(evaluator.ruleset().translates() && evaluator.ruleset().needs_gateway());
}

#[test]
fn marks_pass_between_stages_and_only_a_walk_that_changes_nothing_is_cached() {
    let mut evaluator = from_linux(
        &(chain("filter", "prerouting", -300, "meta mark set 3 counter")
            + &chain("filter", "forward", 0, "ct mark set meta mark << 4")),
    );
    let case = to_port(80);
    for (ct_mark, changed) in [(0, Some(0x30)), (0x30, None)] {
        case.with(|info| {
            let (key, mut id) = (VerdictKey::new(info.ct, 0, 1), VerdictId::default());
            assert_eq!(walk(&mut evaluator, &PacketInfo { ct_mark, ..*info }), None);
            assert_eq!((evaluator.mark(), evaluator.take_ct_mark()), (3, changed));
            let decision = evaluator.run(Stage::AfterSnat, info);
            evaluator.finish(decision, key, 60, Some(&mut id));
            assert_eq!(
                evaluator.cached(id, key, &Frame { wire_len: 60, ..*info.frame }, info.packet),
                changed.is_none().then_some(decision)
            );
        });
    }
    assert_eq!(evaluator.counters()[0].packets, 3);
}

#[test]
fn the_hop_is_counted_from_forward_on() {
    let text = chain("filter", "prerouting", 0, "ip ttl != 64 drop") + &chain("filter", "forward", 0, "ip ttl 63 drop");
    assert_eq!(to_port(80).with(|info| walk(&mut from_linux(&text), info)), Some(Stage::Forward));
}

#[test]
fn fib_asks_the_routes() {
    let mut rib = Rib::new(2);
    rib.set_links(vec![Link::port(0, "lan"), Link::port(1, "wan0")]);
    let own = RouteEntry { kind: RouteKind::Local, ..RouteEntry::unicast(Link::index_of_port(1), None) };
    rib.tables().add(LOCAL_TABLE, "192.0.2.1/32".parse().unwrap(), own, Placement::Last).unwrap();
    let lan = RouteEntry::unicast(Link::index_of_port(0), None);
    rib.tables().add(MAIN_TABLE, "10.0.0.0/24".parse().unwrap(), lan, Placement::Last).unwrap();
    let routes = rib.snapshot();
    for (test, by_port) in [
        ("fib saddr . iif oif missing", [false, true]),
        ("fib saddr oifname \"lan\"", [true, true]),
        ("fib daddr . iif type local", [false, true]),
        ("fib saddr type != unicast", [false, false]),
    ] {
        let mut evaluator = from_linux(&chain("filter", "prerouting", 0, &format!("{test} drop")));
        let matches = |in_port| {
            let case = Case { ports: (in_port, 0), ..to_port(80) };
            case.with(|info| walk(&mut evaluator, &PacketInfo { routes: Some(&routes), ..*info })).is_some()
        };
        assert_eq!([0, 1].map(matches), by_port, "{test}");
        assert!(evaluator.ruleset().depends_on_routes());
    }
}

#[test]
fn what_nft_may_have_listed_inexactly_for_iptables_is_left_to_linux() {
    for rule in [
        "udp sport . udp dport { 0-65535 . 53, 53 . 0-65535 }",
        "fib saddr type unicast",
        "meta day 6",
        "ct mark set ct mark xor 0x1 and 0xffffff00",
        "tcp option maxseg size != 536-65535",
        "tcp flags != ecn",
        "skuid != 5",
    ] {
        let left = |table: &str| {
            let text = format!(
                "table ip {table} {{ chain FORWARD {{ type filter hook forward priority 0; {rule} drop; }}; }}"
            );
            from_linux(&text).ruleset().left_to_linux().len()
        };
        assert_eq!([left("filter"), left("own")], [1, 0], "{rule}");
    }
}

#[test]
fn a_rule_that_we_cannot_run_takes_the_packets_that_pass_its_first_tests() {
    let rules = "iifname docker0 xt match string drop
        tcp dport 1 counter xt match recent tcp sport 5 drop
        tcp dport 2 ip saddr @unknown drop
        tcp dport 3 tcp sport 1 % 2 drop
        tcp dport 4 ct status dnat accept
        tcp dport 5 ip saddr @timed drop";
    let mut evaluator = from_linux(&format!(
        "table ip filter {{ set unknown {{ type ipv4_addr; novelty; }}
        set timed {{ type ipv4_addr; timeout 1h; elements = {{ 10.0.0.2 counter packets 1 bytes 2 expires 1m3s20ms }}; }}
        chain FORWARD {{ type filter hook forward priority filter; policy accept;\n{rules}\n}}\n}}"
    ));
    assert_eq!(evaluator.ruleset().left_to_linux().len(), 5);
    for port in 1..=6 {
        let stage = to_port(port).with(|info| walk(&mut evaluator, info));
        assert_eq!((stage.is_some(), evaluator.is_for_linux()), (port <= 5, port <= 4), "port {port}");
        evaluator.abandon();
    }
    assert!(evaluator.hits().iter().all(|hits| hits.packets == 0));
}

#[test]
fn any_mode_prefers_a_wire_and_excuses_no_mistake() {
    let check = |rules| load_files(&[("rules", &forward("inet", rules))], &Context { mode: Mode::Any, ..context() });
    assert!(!check("ct mark set 1").unwrap().needs_gateway());
    assert!(check("fib daddr type local").unwrap().needs_gateway());
    assert_eq!(check("osf name \"Linux\"").unwrap().left_to_linux().len(), 1);
    assert!(["tcp dprot 1", "iifname eth9", "masquerade"].into_iter().all(|rules| check(rules).is_err()));
    assert!(from_linux("").ruleset().rules().is_empty());
}

#[test]
fn tests_on_either_side_of_a_match_for_linux_keep_other_packets_from_it() {
    let rules = "meta ipsec exists drop\nct helper \"ftp\" drop\nmeta skuid 0 drop\nosf name \"Linux\" tcp dport 1 drop
        tcp dport 2 queue num 3 bypass\nmeta cpu 1 counter tcp dport 3 accept";
    for (count, expected) in [(3, [false; 3]), (5, [true, true, false]), (6, [true; 3])] {
        let rules: Vec<_> = rules.lines().take(count).collect();
        let mut evaluator = from_linux(&chain("filter", "forward", 0, &rules.join("\n")));
        let is_left = [1, 2, 4]
            .map(|port| to_port(port).with(|info| walk(&mut evaluator, info)).is_some() && evaluator.is_for_linux());
        assert_eq!((is_left, evaluator.ruleset().left_to_linux().len()), (expected, count - 3));
    }
}

#[test]
fn a_rule_for_linux_gets_a_warning_if_a_later_packet_can_meet_it() {
    for (kind, rule, warnings) in
        [("filter", "tcp sport 80 queue", 1), ("filter", "ct state new queue", 0), ("nat", "queue", 0)]
    {
        let text = chain(kind, "prerouting", 0, rule);
        let ruleset = load_files(&[("rules", &text)], &Context { mode: Mode::Any, ..context() }).unwrap();
        assert_eq!((ruleset.left_to_linux().len(), ruleset.warnings().len()), (1, warnings), "{rule}");
    }
}
