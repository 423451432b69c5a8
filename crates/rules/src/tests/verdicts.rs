//! What rules mean. The expected values follow nft's byte code and Linux's evaluation of it.

use flowcache_packet::SECOND;
use flowcache_packet::transport::{ACK, FIN, SYN};

use super::*;
use crate::{Hits, Reject, RuleId};

fn tcp(flags: u8) -> Case {
    Case::of(build::tcp("10.0.0.1:40000", "192.0.2.7:22", flags, 0, 0, 0))
}

fn udp6() -> Case {
    Case::of(build::udp("[fd00::1]:5353", "[2001:db8::7]:53", 10))
}

fn arp() -> Case {
    let header = [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 2, 0, 0, 0, 0, 1, 8, 6, 0, 1, 8, 0, 6, 4, 0, 1];
    Case::of([&header[..], &[2, 0, 0, 0, 0, 1, 10, 0, 0, 1], &[0; 6], &[10, 0, 0, 2]].concat())
}

/// The matches are separated by semicolons.
#[track_caller]
fn check(family: &str, case: &Case, hold: &str, fail: &str) {
    for (matches, expected) in [(hold, Verdict::Accept), (fail, Verdict::Drop)] {
        for text in matches.split(';') {
            assert_eq!(
                case.verdict(&mut evaluator_for(&forward(family, &format!("{text} accept")))),
                expected,
                "{text}"
            );
        }
    }
}

#[test]
fn addresses_ports_and_protocols() {
    check(
        "inet",
        &tcp(SYN),
        "ip saddr 10.0.0.1; ip saddr 10.9.9.9/8; ip daddr 192.0.2.1-192.0.2.7; ip daddr != 10.0.0.0/8; ip saddr 0.0.0.0/0; \
         tcp dport ssh; tcp dport 026; tcp dport 0x16; th dport 22; tcp sport > 39999; tcp sport <= 40000; \
         tcp dport { 1-30, 20-40 }; tcp dport != { 80, 443 }; ip protocol tcp; meta l4proto { tcp, udp }; \
         meta nfproto ipv4; meta protocol ip; ip saddr & 0.0.0.255 == 0.0.0.1; @th,16,16 22; ip ttl 64; meta length 40; \
         ip saddr . tcp dport { 10.0.0.0/24 . 20-30, 10.0.1.1 . 22 }; ether saddr 02:00:00:00:00:01; ip hdrlength 5",
        "ip saddr 10.0.0.2; ip6 saddr != ::1; udp dport 22; udp dport != 53; tcp sport < 40000; tcp dport != 20-22; \
         ip saddr . tcp dport { 10.0.0.1 . 23, 10.0.0.2 . 22 }; @th,160,8 != 1; icmp type != echo-request; vlan id != 5",
    );
    check(
        "inet",
        &udp6(),
        "ip6 saddr fd00::/8; ip6 daddr { ::1, 2001:db8::/32 }; ip6 nexthdr udp; udp dport domain; ip6 hoplimit 64",
        "ip saddr != 10.0.0.1; ip protocol udp; ip6 daddr 2001:db8::8-2001:db8::ffff",
    );
    let ping = Case::of(build::icmp("10.0.0.1", "10.0.0.2", 8, 7, &[]));
    check(
        "inet",
        &ping,
        "icmp type echo-request; icmp code 0; icmp id 7; th sport 0x0800",
        "icmpv6 type 8; icmp type 0",
    );
    check(
        "inet",
        &Case::of(build::icmp("10.0.0.1", "10.0.0.2", 13, 7, &[])),
        "icmp type timestamp-request; @th,32,16 7",
        "icmp id 7; icmp type != echo-request icmp id 7; icmp type 0-14 icmp id 7; @th,0,8 13 icmp id 7",
    );
}

#[test]
fn a_bare_flag_asks_for_any_and_an_operator_compares_them_all() {
    check(
        "ip",
        &tcp(SYN | ACK),
        "tcp flags syn; tcp flags fin,ack; tcp flags != syn; tcp flags == syn|ack; tcp flags ! fin,rst; \
         tcp flags syn / syn,rst; tcp flags & (syn|ack) == syn|ack; tcp flags { syn, syn|ack }; \
         ct state new,related; ct state != new,related; ct direction original",
        "tcp flags == syn; tcp flags syn / syn,ack; tcp flags ! syn; tcp flags { syn, ack }; tcp flags & (syn|ack) syn; \
         ct state established; ct state != { new, related }; ct state == new,related",
    );
}

#[test]
fn interfaces_and_labels() {
    let case = Case { label: Some(1), ..tcp(ACK) };
    let hold = r#"iif lan; oifname "wan*"; iifname != lo; oif { wan0, lo }; ct label video; ct label mail,video"#;
    check("inet", &case, hold, r#"iif "lo"; iifname "wan*"; oifname != "w*"; ct label mail"#);
    check("inet", &tcp(ACK), "ct label != video", "ct label video");
    let invalid = Case { state: CtState::Invalid, ..tcp(ACK) };
    check("inet", &invalid, "ct state invalid", "ct label != video; ct direction != reply");
}

#[test]
fn only_bridge_tables_see_frames_that_are_not_ip() {
    let decision = arp().decide(&mut evaluator_for(&forward("inet", "")), &mut VerdictId::default());
    assert_eq!(decision, Decision { verdict: Verdict::Accept, rule: None, reply: None });
    check(
        "bridge",
        &arp(),
        "ether type arp; arp operation request; arp daddr ip 10.0.0.2",
        "ip saddr != 1.1.1.1; th dport != 1",
    );
    let tagged = Case::of(build::tagged(&tcp(SYN).bytes, 0x2005));
    let hold =
        "vlan id 5; vlan pcp 1; ether type vlan; vlan type ip; meta protocol ip; ip saddr 10.0.0.1; tcp dport 22";
    check("bridge", &tagged, hold, "ether type ip; vlan id 6");
    let twice = Case::of(build::tagged(&tagged.bytes, 9));
    check("bridge", &twice, "vlan id 9 vlan type vlan vlan id 5", "ip saddr 10.0.0.1; tcp dport 22");
    check("ip", &twice, "tcp dport 22", "tcp dport 23");
}

#[test]
fn a_later_fragment_has_a_protocol_but_no_ports() {
    let piece = Case::of(build::fragment(&build::udp("10.0.0.1:1", "10.0.0.2:2", 64), 1, 16..72));
    check(
        "ip",
        &piece,
        "meta l4proto udp; ct state new ip frag-off & 0x1fff != 0",
        "udp dport != 9; udp dport 0-65535",
    );
}

fn deciding_line(evaluator: &mut Evaluator, case: &Case) -> (Verdict, u32) {
    let decision = case.decide(evaluator, &mut VerdictId::default());
    (decision.verdict, evaluator.ruleset().rules()[decision.rule.unwrap().0 as usize].line)
}

#[test]
fn jump_comes_back_and_goto_does_not() {
    let mut evaluator = evaluator_for(
        "table ip t {
            chain c { type filter hook forward priority 0; policy drop
                jump inner
                tcp flags vmap { syn : goto inner, fin : continue }
                reject with tcp reset
            }
            chain inner { tcp flags != ack return; accept; }
        }",
    );
    assert_eq!(deciding_line(&mut evaluator, &tcp(ACK)), (Verdict::Accept, 7));
    assert_eq!(deciding_line(&mut evaluator, &tcp(SYN)), (Verdict::Drop, 2));
    assert_eq!(deciding_line(&mut evaluator, &tcp(FIN)), (Verdict::Reject, 5));
    assert_eq!(tcp(FIN).decide(&mut evaluator, &mut VerdictId::default()).reply, Some(Reject::TcpReset));
}

#[test]
fn chains_run_by_hook_then_priority_and_accept_ends_only_one() {
    let mut evaluator = evaluator_for(
        "table inet t {
            chain late { type filter hook postrouting priority -500; tcp flags fin drop; iif lan tcp flags ack drop; }
            chain b { type filter hook forward priority filter + 1; tcp flags fin reject with icmpx admin-prohibited; }
            chain a { type filter hook forward priority mangle; accept; }
            chain first { type filter hook prerouting priority 500; oifname wan0 drop; }
        }",
    );
    assert_eq!(deciding_line(&mut evaluator, &tcp(SYN)), (Verdict::Accept, 4));
    assert_eq!(deciding_line(&mut evaluator, &tcp(ACK)), (Verdict::Drop, 2));
    assert_eq!(deciding_line(&mut evaluator, &tcp(FIN)), (Verdict::Reject, 3));
    let reply = tcp(FIN).decide(&mut evaluator, &mut VerdictId::default()).reply;
    assert_eq!(reply, Some(Reject::Icmp { v4_code: 13, v6_code: 1 }));
}

#[test]
fn raw_chains_see_no_state() {
    let mut evaluator = evaluator_for(
        "table inet t { chain raw { type filter hook prerouting priority raw
            udp dport 53 notrack
            ct state invalid tcp flags fin drop
        }; }",
    );
    assert!(evaluator.has_raw_chains());
    let mut raw = |case: Case| case.with(|info| evaluator.run_raw_chains(info));
    assert!(matches!(raw(udp6()), (Decision { verdict: Verdict::Accept, .. }, CtState::Untracked)));
    assert!(matches!(raw(tcp(SYN)), (Decision { verdict: Verdict::Accept, .. }, CtState::Invalid)));
    assert_eq!(raw(tcp(FIN)).0, Decision { verdict: Verdict::Drop, rule: Some(RuleId(1)), reply: None });
}

#[test]
fn a_host_has_input_and_output_chains() {
    let text = "table inet t {
        chain i { type filter hook input priority 0; policy drop; }
        chain o { type filter hook output priority 0; policy drop; }
        chain f { type filter hook forward priority 0; policy drop; }
    }";
    for (host, line) in [("192.0.2.7", 2), ("10.0.0.1", 3), ("10.9.9.9", 4)] {
        let context = Context { host: vec![host.parse().unwrap()], ..context() };
        let mut evaluator =
            Evaluator::new(Generation::new(Arc::new(load_files(&[("r", text)], &context).unwrap()), None), 1);
        assert_eq!(deciding_line(&mut evaluator, &tcp(SYN)), (Verdict::Drop, line));
    }
}

fn host_evaluator(text: &str) -> Evaluator {
    let context = Context { host: vec!["192.0.2.7".parse().unwrap()], ..context() };
    Evaluator::new(Generation::new(Arc::new(load_files(&[("r", text)], &context).unwrap()), None), 1)
}

#[test]
fn what_a_host_sends_itself_goes_by_lo() {
    for name in ["lo", "\"l*\""] {
        let mut evaluator = host_evaluator(&format!(
            "table inet t {{ chain o {{ type filter hook output priority 0; policy drop; oif lo accept; }}
            chain i {{ type filter hook input priority 0; policy drop; iifname {name} accept; }}\n}}"
        ));
        let mut verdict =
            |from, to| Case { ports: (1, 0), ..Case::of(build::udp(from, to, 0)) }.verdict(&mut evaluator);
        for (from, to) in [("192.0.2.7:1", "192.0.2.7:2"), ("127.0.0.1:1", "127.0.0.53:2"), ("[::1]:1", "[::1]:2")] {
            assert_eq!(verdict(from, to), Verdict::Accept, "{from}");
        }
        for (from, to) in [("10.0.0.1:1", "192.0.2.7:2"), ("10.0.0.1:1", "127.0.0.1:2"), ("192.0.2.7:1", "10.0.0.1:2")]
        {
            assert_eq!(verdict(from, to), Verdict::Drop, "{from} to {to}");
        }
    }
}

#[test]
fn a_subnet_broadcast_meets_the_input_chain() {
    let mut evaluator = host_evaluator("table inet t { chain i { type filter hook input priority 0; policy drop; }; }");
    let unicast = Case::of(build::udp("192.0.2.1:137", "192.0.2.255:137", 0));
    let broadcast = Case::of([&[0xff; 6], &unicast.bytes[6..]].concat());
    let mut cached = VerdictId::default();
    let verdicts = [&unicast, &broadcast, &unicast].map(|case| case.decide(&mut evaluator, &mut cached).verdict);
    assert_eq!(verdicts, [Verdict::Accept, Verdict::Drop, Verdict::Accept]);
}

#[test]
fn tracking_comes_first_at_its_own_priority() {
    for (family, priority, is_raw) in [("bridge", "filter", false), ("ip", "-200", false), ("ip", "-201", true)] {
        let text = format!("table {family} t {{ chain c {{ type filter hook prerouting priority {priority}; }}; }}");
        assert_eq!(evaluator_for(&text).has_raw_chains(), is_raw, "{text}");
    }
}

#[test]
fn brackets_and_tracing_change_nothing() {
    check(
        "inet",
        &udp6(),
        "ip6 saddr [fd00::1]; meta nftrace set 1; nftrace set 0 udp dport 53",
        "ip6 saddr [fd00::2]",
    );
}

#[test]
fn workers_share_a_limit() {
    let mut one = evaluator_for(&forward("ip", "limit rate 2/second burst 3 packets accept"));
    let mut other = Evaluator::new(Generation::new(one.ruleset().clone(), None), 2);
    let passed = |evaluator: &mut Evaluator, time| {
        (0..10).filter(|_| Case { time, ..tcp(ACK) }.verdict(evaluator) == Verdict::Accept).count()
    };
    assert_eq!([passed(&mut one, 0), passed(&mut other, 0), passed(&mut other, SECOND)], [3, 0, 2]);
    assert_eq!(passed(&mut one, 100 * SECOND), 3);
    let mut bytes = evaluator_for(&forward("ip", "limit rate over 100 bytes/second burst 20 bytes accept"));
    assert_eq!(passed(&mut bytes, 0), 7);
}

#[test]
fn a_cached_verdict_counts_every_rule_that_it_met_and_serves_only_its_own_key() {
    let mut evaluator = evaluator_for(&forward(
        "ip",
        "udp dport 53 limit rate 1/second drop\ncounter tcp dport 80 drop\ntcp dport 22 counter\nct state new accept",
    ));
    let mut cached = VerdictId::default();
    (0..3).for_each(|_| assert_eq!(tcp(SYN).decide(&mut evaluator, &mut cached).verdict, Verdict::Accept));
    let [new, established] = [CtState::New, CtState::Established].map(|state| CtInfo::new(state, Direction::Original));
    let holds = |evaluator: &mut Evaluator, ct, ports| {
        let mut accepts = evaluator.cached_accepts();
        let count = |hits: &mut Hits| hits.add(1, 54);
        tcp(SYN).with(|info| accepts.find(cached, ct, ports, info.frame, || *info.packet).map(count).is_some())
    };
    assert!(holds(&mut evaluator, new, [0, 1]));
    let (none, four) = (Hits::default(), Hits { packets: 4, bytes: 216 });
    assert_eq!(evaluator.hits(), [none, none, four, four, none]);
    assert_eq!(evaluator.counters(), [four, four]);
    assert!(!holds(&mut evaluator, established, [0, 1]) && !holds(&mut evaluator, new, [0, 2]));
    let mut next = Evaluator::new(Generation::new(evaluator.ruleset().clone(), Some(evaluator.generation())), 1);
    tcp(SYN).verdict(&mut next);
    assert!(!holds(&mut next, new, [0, 1]));
}

#[test]
fn logs_are_bounded() {
    let mut evaluator =
        evaluator_for(&format!("define who = ssh\n{}", forward("ip", r#"log prefix "$who: " level info"#)));
    let mut cached = VerdictId::default();
    (0..1500).for_each(|_| _ = tcp(SYN).decide(&mut evaluator, &mut cached));
    let events: Vec<_> = std::iter::from_fn(|| evaluator.next_log()).collect();
    assert_eq!((events.len(), evaluator.logs_suppressed()), (1000, 500));
    let line = "ssh: in=lan tcp 10.0.0.1:40000 > 192.0.2.7:22 flags=S length=54 rule=/r/main.nft:3";
    assert_eq!(evaluator.ruleset().format_log(&events[0]), line);
}

#[test]
fn commands_edit_the_ruleset_in_order() {
    let mut evaluator = evaluator_for(
        "table ip old { chain c { type filter hook forward priority 0; drop; }; }
        flush ruleset
        table ip asleep { flags dormant; chain c { type filter hook forward priority 0; drop; }; }
        add table t
        add chain t c { type filter hook forward priority 0; }
        add set t s { type inet_service; }
        add rule t c drop
        insert rule t c tcp dport @s accept
        add element t s { 22, 40000 }
        insert rule t c tcp sport @s drop
        delete element t s { 40000 }",
    );
    assert_eq!(deciding_line(&mut evaluator, &tcp(SYN)), (Verdict::Accept, 8));
}

#[test]
fn the_log_tells_icmpv6_from_icmp() {
    let mut evaluator = evaluator_for(&forward("inet", "log"));
    for (name, from, to, echo) in [("icmp", "192.0.2.1", "192.0.2.2", 8), ("icmpv6", "fd00::1", "fd00::2", 128)] {
        Case::of(build::icmp(from, to, echo, 1, &[])).verdict(&mut evaluator);
        let event = evaluator.next_log().unwrap();
        let line = evaluator.ruleset().format_log(&event);
        assert!(line.starts_with(&format!("in=lan {name} {from} > {to} type={echo} code=0 ")), "{line}");
    }
}

/// A SYN that offers a segment size of 1460.
fn syn() -> Case {
    let header = [0x9c, 0x40, 0, 22, 0, 0, 0, 0, 0, 0, 0, 0, 0x60, SYN, 0, 0, 0, 0, 0, 0, 2, 4, 5, 180];
    Case::of(build::ip([10, 0, 0, 1].into(), [192, 0, 2, 7].into(), flowcache_packet::protocol::TCP, &header))
}

fn segment_size(evaluator: &mut Evaluator, mut case: Case, cached: &mut VerdictId) -> u16 {
    if let Some(rewrite) = case.filter(evaluator, cached).1 {
        rewrite.apply(&mut case.bytes);
    }
    u16::from_be_bytes(*case.bytes.last_chunk().unwrap())
}

#[test]
fn each_packet_gets_the_lowest_of_its_own_clamps() {
    let clamp = "tcp option maxseg size set";
    let raw =
        format!("table ip r {{ chain c {{ type filter hook prerouting priority raw; iif wan0 {clamp} 900; }}; }}");
    let rules = format!("ct state new ip protocol tcp counter {clamp} 1000\nct state new {clamp} 1200\naccept");
    let (mut evaluator, mut cached) = (evaluator_for(&(forward("ip", &rules) + &raw)), VerdictId::default());
    for (state, in_port, size) in [
        (CtState::New, 0, 1000),
        (CtState::Established, 0, 1460),
        (CtState::New, 1, 900),
        (CtState::Established, 1, 900),
    ] {
        for _ in 0..2 {
            let case = Case { state, ports: (in_port, 2), ..syn() };
            assert_eq!(segment_size(&mut evaluator, case, &mut cached), size, "{state:?} from port {in_port}");
        }
    }
    assert_eq!(evaluator.counters()[0].packets, 4);
}

#[test]
fn a_bridge_finds_no_tcp_to_clamp_or_reset_under_a_second_tag() {
    let once = Case::of(build::tagged(&syn().bytes, 5));
    let twice = Case::of(build::tagged(&once.bytes, 9));
    for (statement, verdict) in
        [("tcp option maxseg size set 1000 drop", Verdict::Drop), ("reject with tcp reset", Verdict::Reject)]
    {
        let text = format!("table bridge t {{ chain c {{ type filter hook prerouting priority 0; {statement}; }}; }}");
        let verdicts = [&once, &twice].map(|case| case.verdict(&mut evaluator_for(&text)));
        assert_eq!(verdicts, [verdict, Verdict::Accept], "{statement}");
    }
}
