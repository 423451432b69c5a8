use flowcache_packet::{CtState, Outcome, Verdict, checksum};
use strum::{VariantArray, VariantNames};

use super::*;

fn firewall(rules: &str) -> Rig {
    Rig::on_both_paths(&settings(), Some(rules))
}

fn drops(counts: &Counts) -> Vec<(DropCause, u64)> {
    DropCause::VARIANTS.iter().copied().zip(counts.drops).filter(|&(_, count)| count > 0).collect()
}

#[test]
fn replies_and_errors_pass_only_for_a_connection_that_was_let_in() {
    let mut rig = firewall(STATEFUL);
    let error = |to: &str, about: &[u8]| icmp("10.9.9.9", to, 3, 0, &about[14..]);
    let (allowed, denied) = (udp(CLIENT, SERVER, 0), udp(CLIENT, "10.0.0.1:81", 0));
    assert!(!rig.send(&error("10.0.0.2", &allowed)));
    assert!(rig.send(&allowed) && rig.send(&udp(SERVER, CLIENT, 0)) && rig.send(&error("10.0.0.2", &allowed)));
    assert!(!rig.send(&error("10.0.0.3", &allowed)));
    assert!(!rig.send(&denied) && !rig.send(&udp("10.0.0.1:81", CLIENT, 0)) && !rig.send(&error("10.0.0.2", &denied)));
    rig.now += 30 * SECOND;
    assert!(!rig.send(&error("10.0.0.2", &allowed)) && !rig.send(&udp(SERVER, CLIENT, 0)));
    rig.finish();
}

#[test]
fn a_segment_out_of_window_is_invalid_and_does_not_speak_for_its_flow() {
    let mut rig = firewall(STATEFUL);
    assert!(rig.handshake(CLIENT));
    assert!(!rig.send(&tcp(SERVER, CLIENT, ACK, 1 << 30, 101, 10)));
    assert_eq!(rig.traces[3].outcome, Outcome::Drop(DropCause::Rule));
    assert_eq!(rig.traces[3].explanation, Explanation { state: Some(CtState::Invalid), rule: Some(0) });
    rig.finish();
    assert_eq!(
        (rig.records[0].verdict, rig.records[0].rule, rig.records[0].dropped),
        (Some(Verdict::Accept), Some(2), 1)
    );
}

#[test]
fn pickup_can_be_switched_off() {
    for pickup in [true, false] {
        let mut settings = settings();
        settings.tracker.pickup = pickup;
        assert_eq!(Rig::on_both_paths(&settings, Some(STATEFUL)).send(&tcp(CLIENT, SERVER, ACK, 1, 1, 10)), pickup);
    }
}

#[test]
fn open_flows_are_filtered_by_the_new_rules_after_a_reload() {
    let mut rig = firewall(STATEFUL);
    assert!(rig.handshake(CLIENT));
    let data = tcp(CLIENT, SERVER, ACK, 101, 501, 0);
    for (rules, passes) in [("ip saddr 10.0.0.2 drop", false), (STATEFUL, true), ("tcp dport 80 reject", false)] {
        rig.reload(rules);
        assert_eq!([rig.send(&data), rig.send(&data)], [passes; 2]);
    }
    rig.finish();
    assert_eq!(
        (rig.records[0].verdict, rig.records[0].rule, rig.records[0].dropped),
        (Some(Verdict::Reject), Some(1), 4)
    );
}

#[test]
fn a_growing_block_list_stops_just_its_own_open_flows_however_long_they_were_silent() {
    let settings = settings();
    for (family, address, server) in [("ip", "10.0.1.", SERVER), ("ip6", "fd00::", "[fd00:1::1]:80")] {
        let rules = |blocked: usize| {
            let list: Vec<_> = (100..140).chain(0..blocked).map(|host| format!("{address}{host}")).collect();
            format!("{family} saddr {{ {} }} drop\n{STATEFUL}", list.join(", "))
        };
        let client = |host| std::net::SocketAddr::new(format!("{address}{host}").parse().unwrap(), 4000).to_string();
        let mut rig = Rig::on_both_paths(&settings, Some(&rules(0)));
        assert!(
            (0..BURST).all(|host| rig.send(&udp(&client(host), server, 0)) && rig.send(&udp(server, &client(host), 0)))
        );
        let packets: Vec<_> = (0..BURST).rev().map(|host| udp(&client(host), server, 0)).collect();
        let frames: Vec<_> = packets.iter().map(|bytes| build::frame(bytes, rig.now)).collect();
        for blocked in 0..60 {
            rig.reload(&rules(blocked));
            if [0, 1, 2, 7, 8, 20, 59].contains(&blocked) {
                assert_eq!(rig.burst(&frames), u64::MAX >> blocked, "{family}, {blocked}");
                let hits: Vec<_> =
                    rig.engine.firewall().unwrap().rules.evaluator.hits().iter().map(|hits| hits.packets).collect();
                assert_eq!(hits, [blocked as u64, (BURST - blocked) as u64, 0, 0]);
            }
        }
    }
}

#[test]
fn a_residual_test_is_made_for_every_packet_and_counts_exactly() {
    let mut rig = firewall(&format!("ip length > 100 drop\nmeta length 50-60 counter\n{STATEFUL}"));
    let sizes = [0, 0, 30, 30, 200, 30, 0, 200, 200, 0];
    assert_eq!(sizes.map(|size| rig.send(&udp(CLIENT, SERVER, size))), sizes.map(|size| size < 100));
    let hits = rig.engine.firewall().unwrap().rules.evaluator.hits();
    assert_eq!(hits.iter().map(|hits| hits.packets).collect::<Vec<_>>(), [3, 3, 0, 7, 0]);
}

#[test]
fn flows_are_revalidated_ahead_and_meet_only_the_rules_in_force() {
    let rules = |blocked| format!("counter\nudp sport {blocked} drop\n{STATEFUL}");
    let mut rig = Rig::new(&settings(), Some(&rules(1)));
    let packets: Vec<_> = (1..=1000).map(|port| udp(&format!("10.0.0.2:{port}"), SERVER, 0)).collect();
    let dropped = |rig: &mut Rig| {
        (1..).zip(&packets).filter(|(_, bytes)| !rig.send(bytes)).map(|(port, _)| port).collect::<Vec<_>>()
    };
    assert_eq!(dropped(&mut rig), [1]);

    let next = chain(&rules(2), rig.engine.firewall().map(|firewall| firewall.rules.evaluator.generation()));
    let (ids, mut next) = (next.evaluator.ids(), Some(next));
    assert!(!rig.engine.reload(&mut next, 0));
    assert_eq!(dropped(&mut rig), [1]);
    let table = rig.engine.table();
    assert_eq!(table.used().filter(|&slot| ids.has_issued(table[slot].cached_verdicts[0])).count(), 998);
    assert!(!rig.engine.reload(&mut next, SECOND / 1000), "it is busy revalidating");
    assert_eq!(dropped(&mut rig), [1]);
    assert!(rig.engine.reload(&mut next, SECOND / 500), "few flows are left");
    assert_eq!(dropped(&mut rig), [2]);

    let counted =
        [&next.unwrap(), &rig.engine.firewall().unwrap().rules].map(|rules| rules.evaluator.counters()[0].packets);
    assert_eq!(counted, [3000, 1000]);
}

#[test]
fn reloads_invalidate_old_verdicts_a_few_at_a_time() {
    let mut rig = Rig::on_both_paths(&Settings { max_flows: 16, ..settings() }, Some(STATEFUL));
    assert!((1..=16).all(|port| rig.handshake(&format!("10.0.0.2:{port}"))));
    for left in (0..16).rev() {
        let mut rules = chain(STATEFUL, rig.engine.firewall().map(|firewall| firewall.rules.evaluator.generation()));
        rig.engine.swap_rules(&mut rules);
        let table = rig.engine.table();
        assert_eq!(table.used().filter(|&slot| table[slot].cached_verdicts[0].number() != 0).count(), left);
    }
}

#[test]
fn a_label_changes_the_verdict_once_it_has_come() {
    let mut rig = firewall("ct label dns drop\naccept");
    let verdicts: Vec<_> = (0..5).map(|_| rig.send(&udp(CLIENT, SERVER, 20))).collect();
    assert_eq!(verdicts, [true, true, true, false, false]);
}

#[test]
fn a_label_leaves_cached_verdicts_alone_until_rules_test_labels() {
    for (is_reloaded, in_steps) in [(false, false), (true, false), (true, true)] {
        let mut rig = Rig::new(&settings(), Some("accept"));
        rig.send(&udp(CLIENT, SERVER, 20));
        let generation = rig.engine.firewall().unwrap().rules.evaluator.generation();
        let mut rules = chain("ct label dns drop\naccept", Some(generation));
        if in_steps {
            assert!(rig.engine.reload(&mut Some(rules), rig.now));
        } else if is_reloaded {
            rig.engine.swap_rules(&mut rules);
        }
        assert!(rig.send(&udp(CLIENT, SERVER, 20)) && rig.send(&udp(CLIENT, SERVER, 20)));
        let table = rig.engine.table();
        assert_eq!(table.used().any(|slot| table[slot].cached_verdicts[0].number() != 0), !is_reloaded);
        assert_eq!(rig.send(&udp(CLIENT, SERVER, 20)), !is_reloaded);
    }
}

#[test]
fn fragments_get_their_datagrams_verdict_in_any_order() {
    for (client, server) in [(CLIENT, "10.0.0.1"), ("[fd00::2]:4000", "[fd00::1]")] {
        for (order, port) in [[0, 1, 2], [2, 1, 0], [1, 2, 0]].into_iter().flat_map(|order| [(order, 80), (order, 81)])
        {
            let (mut rig, whole) = (firewall(STATEFUL), udp(client, &format!("{server}:{port}"), 40));
            let pieces = order.map(|part| (1, build::fragment(&whole, 7, part * 16..part * 16 + 16)));
            assert!(pieces.iter().all(|(_, piece)| !rig.send(piece)));
            assert_eq!(rig.emitted, if port == 80 { &pieces[..] } else { &[] });
            rig.finish();
            assert_eq!(rig.records[0].packets, [3, 0]);
        }
    }
}

#[test]
fn bad_fragments_are_dropped_under_their_cause() {
    let (v4, v6) = (udp(CLIENT, SERVER, 40), tcp("[fd00::2]:4000", "[fd00::1]:80", SYN, 0, 0, 28));
    let cases = [
        (&v4, vec![(0, 24), (16, 48)], vec![(DropCause::FragmentOverlap, 2)]),
        (&v4, vec![(0, 24), (0, 24), (24, 48)], vec![(DropCause::FragmentDuplicate, 1)]),
        (&v4, vec![(0, 24), (32, 48)], vec![(DropCause::FragmentTimeout, 2)]),
        (&v4, vec![(0, 2)], vec![(DropCause::FragmentShort, 1)]),
        (&v6, vec![(0, 8), (8, 48)], vec![(DropCause::FragmentShort, 1), (DropCause::FragmentTimeout, 1)]),
    ];
    for (whole, pieces, expected) in cases {
        let mut rig = firewall("accept");
        pieces.iter().for_each(|&(start, end)| _ = rig.send(&build::fragment(whole, 7, start..end)));
        rig.idle(61);
        assert_eq!(drops(&rig.counts()), expected, "{pieces:?}");
        rig.finish();
    }
}

#[test]
fn a_flood_of_fragments_pushes_out_only_old_ones() {
    let (mut rig, whole) = (firewall("accept"), udp(CLIENT, SERVER, 2000));
    for id in 0..2000 {
        rig.send(&build::fragment(&whole, 2 * id, 0..1000));
        rig.send(&build::fragment(&whole, 2 * id + 1, 1000..2008));
        rig.send(&build::fragment(&whole, 2 * id, 1000..2008));
    }
    let counts = rig.finish();
    assert_eq!(counts.accepted, 4000);
    assert!(counts.drops[DropCause::FragmentMemory as usize] > 1800);
}

#[test]
fn a_flood_evicts_no_established_flow_and_new_clients_still_get_in() {
    let mut rig = Rig::on_both_paths(&Settings { max_flows: 1000, ..settings() }, Some(STATEFUL));
    let client = |number: u32| format!("10.0.0.2:{}", 1 + number);
    for number in 0..100 {
        (0..100).for_each(|host| _ = rig.send(&tcp(&format!("10.1.{number}.{host}:9"), SERVER, SYN, 0, 0, 0)));
        assert!(rig.handshake(&client(number)));
    }
    assert!((0..100).all(|number| rig.send(&tcp(SERVER, &client(number), ACK, 501, 101, 10))));
    assert_eq!(rig.finish().evicted, 9100);
}

#[test]
fn a_table_full_of_established_flows_refuses_new_ones_but_still_relates_errors() {
    let mut rig = Rig::on_both_paths(&Settings { max_flows: 16, ..settings() }, Some(STATEFUL));
    assert!((1..=16).all(|port| rig.handshake(&format!("10.0.0.2:{port}"))));
    assert!(!rig.handshake(CLIENT) && !rig.send(&tcp(SERVER, CLIENT, SYN | ACK, 500, 101, 0)));
    assert!(rig.send(&icmp("10.9.9.9", "10.0.0.2", 3, 0, &tcp("10.0.0.2:1", SERVER, ACK, 101, 501, 0)[14..])));
    assert_eq!(drops(&rig.finish()), [(DropCause::Rule, 1), (DropCause::TableFull, 1)]);
}

#[test]
fn rejects_are_answered_on_the_way_back_but_resets_and_errors_are_not() {
    let mut rig = firewall("meta l4proto tcp reject with tcp reset\nreject");
    let probes = [
        build::tagged(&tcp(CLIENT, SERVER, SYN, 100, 0, 0), 5),
        udp(CLIENT, SERVER, 999),
        udp("[fd00::2]:4000", "[fd00::1]:80", 1400),
    ];
    for (probe, length) in probes.iter().zip([18 + 40, 14 + 576, 14 + 1280]) {
        assert!(!rig.send(probe));
        let ((side, bytes), probe) = (rig.emitted.pop().unwrap(), build::parse(probe));
        let reply = build::parse(&bytes);
        assert_eq!(
            (side, bytes.len(), &bytes[..6], reply.destination().address),
            (0, length, &[2, 0, 0, 0, 0, 1][..], probe.source().address)
        );
        assert!(checksum::ip_header_is_sound(&reply, &bytes) && checksum::transport_is_sound(&reply, &bytes));
        assert_eq!(flowcache_packet::icmp::quoted_key(&reply, &bytes).map_or(reply.key, |(key, _)| key), probe.key);
    }
    rig.send(&tcp(CLIENT, SERVER, RST, 1, 0, 0));
    rig.send(&icmp("10.0.0.2", "10.0.0.1", 3, 0, &[0; 28]));
    rig.send(&udp(CLIENT, "224.0.0.251:5353", 0));
    assert_eq!(rig.emitted, []);
}

#[test]
fn damage_below_the_transport_is_dropped_whatever_the_rules_say() {
    let mut settings = settings();
    settings.tracker.checksums = true;
    let mut rig = Rig::on_both_paths(&settings, Some("accept"));
    let bytes = udp(CLIENT, SERVER, 10);
    assert!(!rig.send(&bytes) && !rig.send(&bytes[..45]) && !rig.send(&bytes[..20]));
    assert!(rig.send(&[&bytes[..12], &[8, 6], &[0; 28]].concat()));
    assert_eq!(drops(&rig.finish()), [(DropCause::Malformed, 2), (DropCause::IpChecksum, 1)]);
}

#[test]
fn a_dry_run_forwards_everything_once_and_sends_nothing_of_its_own() {
    let mut settings = settings();
    settings.firewall.dry_run = true;
    let (mut rig, whole) =
        (Rig::on_both_paths(&settings, Some("udp dport 80 accept\nreject")), udp(CLIENT, SERVER, 40));
    let frames =
        [tcp(CLIENT, SERVER, SYN, 0, 0, 0), build::fragment(&whole, 1, 0..24), build::fragment(&whole, 1, 24..48)];
    assert!(frames.iter().all(|frame| rig.send(frame)));
    assert_eq!((drops(&rig.finish()), rig.emitted), (vec![(DropCause::Reject, 1)], vec![]));
}

#[test]
fn each_packet_is_counted_under_its_path() {
    let slow_path = |rules: &str, table: &str| {
        let mut rig = firewall(&format!("{rules}\n{STATEFUL}{table}"));
        assert!(rig.handshake(CLIENT));
        (0..10).for_each(|_| _ = rig.send(&tcp(CLIENT, SERVER, ACK, 101, 501, 0)));
        rig.send(&icmp("10.0.0.2", "10.0.0.1", 8, 1, &[]));
        let counted = SlowReason::VARIANTS.iter().copied().zip(rig.finish().slow_path);
        counted.filter(|&(_, packets)| packets > 0).collect::<Vec<_>>()
    };
    assert_eq!(slow_path("", ""), [("lookup_miss", 2), ("state_change", 2)]);
    assert_eq!(slow_path("meta length 1 drop", ""), slow_path("", ""));
    assert_eq!(slow_path("limit rate 1/second", "")[2], ("no_cached_verdict", 10));
    let raw = "\n}\nchain raw { type filter hook prerouting priority raw; ip saddr 10.9.0.0/16 drop; tcp flags & (syn|rst) == syn|rst drop";
    // The server's first plain acknowledgement never comes, and the client's is the handshake's last packet.
    assert_eq!(slow_path("", raw), slow_path("", ""));
}

#[test]
fn a_segment_size_is_lowered_at_any_place_among_the_options() {
    let syn = |options: [u8; 8]| {
        let mut bytes = tcp(CLIENT, SERVER, SYN, 0, 0, 8);
        bytes[46] = 0x70;
        bytes[54..].copy_from_slice(&options);
        build::summed(bytes)
    };
    let cases = [
        ([2, 4, 5, 180, 1, 1, 4, 2], [2, 4, 3, 232, 1, 1, 4, 2]),
        ([1, 2, 4, 5, 180, 1, 4, 2], [1, 2, 4, 3, 232, 1, 4, 2]),
        ([2, 4, 2, 24, 1, 1, 4, 2], [2, 4, 2, 24, 1, 1, 4, 2]),
        ([1; 8], [1; 8]),
    ];
    let mut rig = firewall("tcp option maxseg size set 1000\ntcp option maxseg size set 1200\naccept");
    for (offered, expected) in cases {
        let mut bytes = syn(offered);
        assert!(rig.send(&bytes));
        rig.engine.rewrites().iter().for_each(|(_, rewrite)| rewrite.apply(&mut bytes));
        assert_eq!(bytes, syn(expected));
    }
    [0..24, 24..28].into_iter().for_each(|part| _ = rig.send(&build::fragment(&syn(cases[0].0), 1, part)));
    assert_eq!(drops(&rig.finish()), []);
}

#[test]
fn a_clamp_of_syns_leaves_acknowledgements_on_the_fast_path() {
    let mut rig =
        firewall("tcp flags syn tcp option maxseg size set rt mtu\ntcp flags & (fin | rst) != 0 drop\naccept");
    assert!(rig.handshake(CLIENT) && rig.send(&tcp(CLIENT, SERVER, ACK, 101, 501, 0)));
    let slow = rig.counts().slow_path;
    assert!((0..20).all(|sent| rig.send(&tcp(CLIENT, SERVER, ACK, 101 + sent, 501, 1))));
    assert_eq!(rig.counts().slow_path, slow);
    assert!(!rig.send(&tcp(CLIENT, SERVER, FIN | ACK, 121, 501, 0)));
    rig.finish();
}

#[test]
fn a_connections_mark_outdates_its_cached_verdicts_and_ends_with_it() {
    let mut rig = firewall("ct mark 7 drop\nct direction reply meta length > 100 ct mark set 7\naccept");
    let (ask, error) = (udp(CLIENT, SERVER, 0), icmp("10.9.9.9", "10.0.0.2", 3, 0, &udp(CLIENT, SERVER, 0)[14..]));
    assert!(
        rig.send(&ask) && rig.send(&udp(SERVER, CLIENT, 0)) && rig.send(&ask) && rig.send(&ask) && rig.send(&error)
    );
    assert!(rig.send(&udp(SERVER, CLIENT, 200)));
    assert!(!rig.send(&ask) && !rig.send(&error));
    rig.now += 200 * SECOND;
    assert!(rig.send(&ask));
    rig.finish();
}
