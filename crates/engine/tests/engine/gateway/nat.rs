//! Translation, on any number of workers.

use super::*;

#[test]
fn a_masqueraded_connection_passes_both_ways_and_reaches_the_fast_path() {
    let v6 = ["[fd00::5]:4000", "[2001:db8::1]:4000", "[2001:db8:9::9]:80"];
    for (workers, [host, public, remote]) in [1, 2, 3].into_iter().flat_map(|n| [(n, [HOST, PUBLIC, REMOTE]), (n, v6)])
    {
        let stateful = "ct state established accept\niifname wan drop";
        let mut router = Router::new(workers, &nat_rules("", stateful, MASQUERADE));
        let mut exchange = |out: &dyn Fn(&str, &str) -> Vec<u8>, back: &dyn Fn(&str, &str) -> Vec<u8>| {
            router.forwards(LAN, out(host, remote), WAN, out(public, remote));
            router.forwards(WAN, back(remote, public), LAN, back(remote, host));
        };
        exchange(&|from, to| tcp(from, to, SYN, 100, 0, 0), &|from, to| tcp(from, to, SYN | ACK, 500, 101, 0));
        for step in 0..20 {
            let out = |from: &str, to: &str| tcp(from, to, ACK, 101 + step, 501 + step, 1);
            exchange(&out, &|from, to| tcp(from, to, ACK, 501 + step, 102 + step, 1));
        }
        assert_eq!(router.send(WAN, tcp(remote, host, ACK, 521, 121, 1)), [], "the inside tuple is no reply");

        let counts = router.counts();
        assert!(counts.slow_path.iter().sum::<u64>() <= 5, "{counts:?}");
        assert_eq!((counts.packets, counts.gateway.translated), (43, 1));
        let records = router.records();
        let record = records.iter().find(|record| record.packets == [21, 21]).unwrap();
        assert_eq!(record.translated.unwrap().map(end), [public, remote]);
    }
}

#[test]
fn clashing_connections_get_their_own_ports_until_there_are_none() {
    for workers in [1, 4] {
        let mut router = Router::new(workers, &nat_rules("", "", "meta l4proto udp masquerade to :4000-4001"));
        assert_eq!(end(router.one(LAN, udp(HOST, REMOTE, 1)).1.source()), PUBLIC);
        assert_eq!(end(router.one(LAN, udp("10.0.0.6:4000", REMOTE, 1)).1.source()), "203.0.113.1:4001");
        assert_eq!(
            (router.send(DMZ, udp("10.2.0.8:4000", REMOTE, 1)), router.drops(DropCause::NatExhausted)),
            (vec![], 1)
        );
        router.forwards(WAN, udp(REMOTE, "203.0.113.1:4001", 1), LAN, udp(REMOTE, "10.0.0.6:4000", 1));
        router.idle(40 * SECOND);
        assert_eq!(end(router.one(DMZ, udp("10.2.0.8:4000", REMOTE, 1)).1.source()), PUBLIC);
    }
}

#[test]
fn a_hairpin_translates_both_ends_and_so_do_its_errors() {
    for workers in [1, 2, 3] {
        let forward = "ct state established,related accept\nct status dnat ip daddr 10.0.0.6 accept\ndrop";
        let rules =
            nat_rules("ip daddr 203.0.113.1 udp dport 53 dnat ip to 10.0.0.6:5353", forward, "iifname lan masquerade");
        let mut router = Router::new(workers, &rules);
        let (asked, arrived) = (udp(HOST, "203.0.113.1:53", 9), udp("10.0.0.1:4000", "10.0.0.6:5353", 9));
        router.forwards(LAN, asked.clone(), LAN, arrived.clone());
        let refusal = error("10.0.0.6", "10.0.0.1", &routed(arrived));
        router.forwards(LAN, refusal, LAN, error("203.0.113.1", "10.0.0.5", &routed(asked)));
        router.forwards(LAN, udp("10.0.0.6:5353", "10.0.0.1:4000", 2), LAN, udp("203.0.113.1:53", HOST, 2));
    }
}

#[test]
fn a_direct_connection_is_translated_if_a_forwarded_port_has_its_tuple() {
    for workers in [1, 2, 3] {
        let mut router = Router::new(workers, &nat_rules("udp dport 8080 dnat ip to 10.2.0.8:80", "", ""));
        router.forwards(LAN, udp(HOST, "10.0.0.1:8080", 1), DMZ, udp(HOST, "10.2.0.8:80", 1));
        let second = end(router.one(LAN, udp(HOST, "10.2.0.8:80", 1)).1.source());
        assert_ne!(second, HOST);
        router.forwards(DMZ, udp("10.2.0.8:80", HOST, 1), LAN, udp("10.0.0.1:8080", HOST, 1));
        router.forwards(DMZ, udp("10.2.0.8:80", &second, 1), LAN, udp("10.2.0.8:80", HOST, 1));
    }
}

#[test]
fn pings_with_one_identifier_are_told_apart_and_a_routers_error_keeps_its_source() {
    let mut router = Router::new(2, &nat_rules("", "", MASQUERADE));
    let ping = |from: &str, id| icmp(from, "198.51.100.9", 8, id, b"ping");
    router.forwards(LAN, ping("10.0.0.5", 7), WAN, ping("203.0.113.1", 7));
    let id = router.one(LAN, ping("10.0.0.6", 7)).1.source().port;
    assert_ne!(id, 7);
    router.forwards(
        WAN,
        icmp("198.51.100.9", "203.0.113.1", 0, id, b""),
        LAN,
        icmp("198.51.100.9", "10.0.0.6", 0, 7, b""),
    );
    let from_router = error("192.0.2.77", "203.0.113.1", &routed(ping("203.0.113.1", id)));
    router.forwards(WAN, from_router, LAN, error("192.0.2.77", "10.0.0.6", &routed(ping("10.0.0.6", 7))));
}

#[test]
fn a_fragmented_reply_is_translated_and_leaves_in_the_same_pieces() {
    for workers in [1, 2, 3] {
        let mut router = Router::new(workers, &nat_rules("", "", MASQUERADE));
        router.forwards(LAN, udp(HOST, REMOTE, 1), WAN, udp(PUBLIC, REMOTE, 1));
        let pieces =
            |to| [0..16, 16..80, 80..108].map(|part| build::fragment(&build::summed(udp(REMOTE, to, 100)), 9, part));
        let sent: Sent = pieces(PUBLIC).into_iter().rev().flat_map(|piece| router.send(WAN, piece)).collect();
        assert_eq!(sent, pieces(HOST).map(|piece| (LAN, routed(piece))));
        assert_eq!(router.counts().accepted, 4);
    }
}

#[test]
fn masqueraded_connections_end_with_their_address() {
    let mut router = Router::new(1, &nat_rules("", "", MASQUERADE));
    router.forwards(LAN, udp(HOST, REMOTE, 1), WAN, udp(PUBLIC, REMOTE, 1));
    router.forwards(LAN, udp(HOST, "10.2.0.8:1", 1), DMZ, udp(HOST, "10.2.0.8:1", 1));
    let mut links = links();
    links[1].addresses[0].address = address("203.0.113.2");
    router.rib.set_links(links);
    router.publish();
    router.idle(1);
    assert_eq!(router.workers[0].table().len(), 1);
    router.forwards(LAN, udp(HOST, REMOTE, 1), WAN, udp("203.0.113.2:4000", REMOTE, 1));
}

#[test]
fn translations_and_marks_outlast_a_reload_and_a_move_to_other_workers() {
    let rules = nat_rules("", "iifname lan ct mark set 5\nct mark != 5 drop", "oifname wan masquerade random");
    let mut router = Router::new(1, &rules);
    let public = end(router.one(LAN, udp(HOST, REMOTE, 1)).1.source());
    let plain = nat_rules("", "ct mark != 5 drop", "");
    let engine = &mut router.workers[0];
    let mut reloaded = compiled(&plain, Some(engine.firewall().unwrap().rules.evaluator.generation()));
    engine.swap_rules(&mut reloaded);
    router.forwards(WAN, udp(REMOTE, &public, 1), LAN, udp(REMOTE, HOST, 1));

    router.workers[0].dump_some(0, router.now);
    let Some(FlowEvent::State(state)) = router.workers[0].events().next() else { panic!("no flow was dumped") };
    for owner in 0..3 {
        router.owners = Arc::new(Owners::new(settings().seed, 4096, 3));
        router.start(3, &plain);
        assert!(router.workers[owner].restore(&state));
        router.forwards(WAN, udp(REMOTE, &public, 1), LAN, udp(REMOTE, HOST, 1));
        router.forwards(LAN, udp(HOST, REMOTE, 1), WAN, udp(&public, REMOTE, 1));
    }
}

#[test]
fn a_source_keeps_its_mapping_while_it_has_a_connection() {
    let servers = || (10..20).map(|number| format!("198.51.100.{number}:80"));
    for workers in [1, 3] {
        let mut router = Router::new(workers, &nat_rules("", "", MASQUERADE));
        router.one(LAN, udp("10.0.0.6:4000", REMOTE, 1));
        let moved = end(router.one(LAN, udp(HOST, REMOTE, 1)).1.source());
        assert_ne!(moved, PUBLIC);
        servers().for_each(|server| router.forwards(LAN, udp(HOST, &server, 1), WAN, udp(&moved, &server, 1)));
        router.idle(40 * SECOND);
        router.forwards(LAN, udp(HOST, REMOTE, 1), WAN, udp(PUBLIC, REMOTE, 1));

        let mut router = Router::new(workers, &nat_rules("", "", "snat ip to 192.0.2.1-192.0.2.200"));
        let chosen = end(router.one(LAN, udp(HOST, REMOTE, 1)).1.source());
        servers().for_each(|server| router.forwards(LAN, udp(HOST, &server, 1), WAN, udp(&chosen, &server, 1)));
    }
}

#[test]
fn a_range_of_destination_ports_gives_its_first_free_one() {
    let mut router = Router::new(1, &nat_rules("meta l4proto udp dnat ip to 10.2.0.8:8000-8999", "", ""));
    for (asked, given) in [(80, 8000), (81, 8001), (8500, 8500), (8001, 8002)] {
        let [asked, given] = [format!("10.0.0.1:{asked}"), format!("10.2.0.8:{given}")];
        router.forwards(LAN, udp(HOST, &asked, 1), DMZ, udp(HOST, &given, 1));
    }
}

#[test]
fn a_redirect_or_a_short_quote_does_not_pass_a_translation() {
    let mut router = Router::new(1, &nat_rules("", "", MASQUERADE));
    router.one(LAN, udp(HOST, REMOTE, 1));
    let quoted = routed(udp(PUBLIC, REMOTE, 1));
    let mut passed =
        |kind, length| router.send(WAN, icmp("192.0.2.7", "203.0.113.1", kind, 0, &quoted[2..][..length])).len();
    assert_eq!([passed(3, 28), passed(3, 27), passed(5, 28)], [1, 0, 0]);
    assert_eq!(router.drops(DropCause::NatIcmp), 2);
}

#[test]
fn dnat_does_not_save_an_ipv6_martian() {
    let mut router = Router::new(1, &nat_rules("dnat ip6 to fd00::5", "", ""));
    assert_eq!(router.send(WAN, udp("[2001:db8:9::9]:1", "[::1]:80", 1)), []);
    assert_eq!(router.drops(DropCause::Martian), 1);
}

#[test]
fn an_error_that_takes_another_way_does_not_end_a_masqueraded_connection() {
    let mut router = Router::new(1, &nat_rules("", "", MASQUERADE));
    router.one(LAN, udp(HOST, REMOTE, 1));
    router.route("198.51.100.0/24", RouteEntry::unicast(Link::index_of_port(DMZ), Some(address("10.2.0.8"))));
    assert_eq!(router.one(LAN, error("10.0.0.5", "198.51.100.9", &routed(udp(REMOTE, HOST, 1)))).0, DMZ);
    router.forwards(WAN, udp(REMOTE, PUBLIC, 1), LAN, udp(REMOTE, HOST, 1));
}
