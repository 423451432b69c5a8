//! Rules that change headers, choose among servers or see fragments, together with routing and NAT.

use super::*;

fn on_hook(hook: &str, rules: &str) -> String {
    format!(
        "\ntable inet on_{} {{ chain c {{ type filter hook {hook}\n{rules}\n}}\n}}\n",
        hook.split(' ').next().unwrap()
    )
}

/// With another byte at a place in its IPv4 header.
fn with(mut frame: Vec<u8>, at: usize, byte: u8) -> Vec<u8> {
    frame[14 + at] = byte;
    frame
}

#[test]
fn every_packet_of_a_translated_connection_is_edited() {
    let edits =
        on_hook("postrouting priority 200", "oifname wan ip dscp set ef ip ttl set 255\nip dscp ef ip ttl != 255 drop");
    let mut router = Router::new(1, &(nat_rules("", "", MASQUERADE) + &edits));
    for _ in 0..4 {
        let expected = build::summed(with(with(udp(PUBLIC, REMOTE, 1), 1, 0xb8), 8, 255));
        assert_eq!(router.send(LAN, udp(HOST, REMOTE, 1)), [(WAN, expected[12..].to_vec())]);
        router.forwards(WAN, udp(REMOTE, PUBLIC, 1), LAN, udp(REMOTE, HOST, 1));
    }
    assert_eq!(router.allocations, 0);
}

#[test]
fn a_ttl_that_is_raised_before_routing_saves_the_packet() {
    let mut router = Router::new(1, &on_hook("prerouting priority mangle", "ip ttl 1 ip ttl set 64"));
    (0..3).for_each(|_| router.forwards(LAN, with(udp(HOST, REMOTE, 1), 8, 1), WAN, udp(HOST, REMOTE, 1)));
}

#[test]
fn numgen_gives_each_new_connection_the_next_server() {
    let balance = "udp dport 80 dnat ip to numgen inc mod 2 map { 0 : 10.0.0.5, 1 : 10.0.0.6 }";
    let mut router = Router::new(1, &nat_rules(balance, "", ""));
    for turn in [0, 1, 2, 3, 0, 1] {
        let (client, server) = (format!("198.51.100.{}:7", turn + 1), format!("10.0.0.{}:80", 5 + turn % 2));
        router.forwards(WAN, udp(&client, "203.0.113.1:80", 1), LAN, udp(&client, &server, 1));
    }
}

#[test]
fn an_ingress_chain_drops_fragments_on_its_own_device() {
    let mut router = Router::new(1, &on_hook("ingress device wan priority 0", "ip frag-off & 0x1fff != 0 drop"));
    for (port, from, to, sent) in [(LAN, HOST, REMOTE, 2), (WAN, REMOTE, HOST, 0)] {
        let pieces = [0..24, 24..48].map(|part| build::fragment(&udp(from, to, 40), 1, part));
        assert_eq!(pieces.into_iter().flat_map(|piece| router.send(port, piece)).count(), sent);
    }
    router.idle(100 * SECOND);
    assert_eq!(router.drops(DropCause::Rule), 1);
}

#[test]
fn rules_follow_an_interface_into_another_group() {
    let mut router = Router::new(1, &nat_rules("", "oifgroup 7 drop", ""));
    (0..3).for_each(|_| router.forwards(LAN, udp(HOST, REMOTE, 1), WAN, udp(HOST, REMOTE, 1)));
    router.rib.set_links(links().into_iter().map(|link| Link { group: 7, ..link }).collect());
    router.publish();
    assert_eq!(router.send(LAN, udp(HOST, REMOTE, 1)), []);
}

#[test]
fn the_traffic_that_a_rule_leaves_to_linux_is_counted() {
    let mut router = Router::new(1, &nat_rules("", "udp dport 80 queue", ""));
    (0..3).for_each(|_| assert!(router.one(LAN, udp(HOST, REMOTE, 1)).0 >= TAPS));
    router.forwards(LAN, udp(HOST, "198.51.100.9:81", 1), WAN, udp(HOST, "198.51.100.9:81", 1));
    let counts = router.counts().gateway;
    assert_eq!((counts.to_linux, counts.to_linux_by_rule, counts.to_linux_by_connection), (3, 1, 2));
}

#[test]
fn a_test_for_fragments_that_only_linux_can_make_costs_only_the_fragments() {
    let mut router = Router::new(1, &on_hook("prerouting priority -450", "ip frag-off & 0x3fff != 0 meta mark set 1"));
    router.forwards(LAN, udp(HOST, REMOTE, 1), WAN, udp(HOST, REMOTE, 1));
    let pieces = [0..24, 24..48].map(|part| build::fragment(&udp("10.0.0.6:1", REMOTE, 40), 1, part));
    let ways: Vec<_> = pieces.into_iter().flat_map(|piece| router.send(LAN, piece)).map(|(way, _)| way).collect();
    assert_eq!(ways, [TAPS + LAN; 2]);
}
