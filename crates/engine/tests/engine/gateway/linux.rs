//! What is Linux's.

use super::*;

#[test]
fn traffic_for_the_box_goes_unchanged_and_leaves_no_flow() {
    let mut router = Router::new(2, &nat_rules("tcp dport 80 redirect to :3128", "drop", MASQUERADE));
    for frame in [udp(HOST, "10.0.0.1:53", 1), tcp(HOST, REMOTE, SYN, 1, 0, 0), tcp(HOST, "10.0.0.1:22", RST, 1, 0, 0)]
    {
        assert_eq!(router.send(LAN, frame.clone()), [(TAPS + LAN, unrouted(frame))]);
    }
    let arp = [&[0xff; 12][..], &[8, 6], &[0; 28]].concat();
    assert_eq!(router.give(0, WAN, arp.clone()), [(URGENT_TAPS + WAN, arp[12..].to_vec())]);
    assert_eq!((router.counts().flows, router.counts().gateway.to_linux, router.records().len()), (0, 4, 0));
}

#[test]
fn replies_to_linux_are_not_taken_for_new_connections() {
    let mut router = Router::new(2, &nat_rules("iifname wan dnat ip to 10.2.0.8", "", ""));
    let (query, reply) = (udp(PUBLIC, REMOTE, 1), udp(REMOTE, PUBLIC, 1));
    assert_eq!(router.send(TAPS + WAN, query.clone()), [(WAN, unrouted(query))]);
    assert_eq!(router.one(WAN, reply.clone()).0, URGENT_TAPS + WAN);
    router.idle(SECOND);
    let Packet { key, flipped, .. } = build::parse(&reply);
    router.owners.add_linux(&key, flipped);
    assert_eq!(router.one(WAN, reply.clone()).0, URGENT_TAPS + WAN);
    router.owners.remove_linux(&key, flipped);
    assert_eq!(router.one(WAN, reply).0, DMZ);
}

#[test]
fn the_later_of_two_connections_is_translated_whoever_owns_it() {
    for workers in [1, 2, 3] {
        let mut router = Router::new(workers, &nat_rules("", "", MASQUERADE));
        router.send(TAPS + WAN, udp("203.0.113.1:5000", REMOTE, 1));
        assert_ne!(router.one(LAN, udp("10.0.0.5:5000", REMOTE, 1)).1.source().port, 5000);

        router.forwards(LAN, udp(HOST, REMOTE, 1), WAN, udp(PUBLIC, REMOTE, 1));
        let linux = end(router.one(TAPS + WAN, udp(PUBLIC, REMOTE, 1)).1.source());
        assert_ne!(linux, PUBLIC);
        for _ in 0..3 {
            assert_eq!(router.send(TAPS + WAN, udp(PUBLIC, REMOTE, 1)), [(WAN, unrouted(udp(&linux, REMOTE, 1)))]);
            assert_eq!(
                router.send(WAN, udp(REMOTE, &linux, 2)),
                [(URGENT_TAPS + WAN, unrouted(udp(REMOTE, PUBLIC, 2)))]
            );
            router.forwards(WAN, udp(REMOTE, PUBLIC, 3), LAN, udp(REMOTE, HOST, 3));
        }
    }
}

fn route_by_a_tunnel(router: &mut Router) {
    let tunnel = Link { index: 99, attachment: None, ..Link::port(9, "wg0") };
    router.rib.set_links([links(), vec![tunnel]].concat());
    router.route("198.51.100.0/24", RouteEntry::unicast(99, None));
}

#[test]
fn a_masqueraded_connection_begins_again_in_linux_when_its_route_moves_there() {
    let mut router = Router::new(1, &nat_rules("", "", MASQUERADE));
    (0..3).for_each(|_| router.forwards(LAN, udp(HOST, REMOTE, 1), WAN, udp(PUBLIC, REMOTE, 1)));
    route_by_a_tunnel(&mut router);
    assert_eq!(router.send(LAN, udp(HOST, REMOTE, 1)), []);
    assert_eq!(router.one(LAN, udp(HOST, REMOTE, 1)).0, TAPS + LAN);
    assert_eq!((router.drops(DropCause::NatAddress), router.counts().gateway.left_to_linux), (1, 0));
}

#[test]
fn a_connection_reaches_linux_only_after_it_has_been_handed_over() {
    for (is_obstacle, nat) in [(false, "oifname wan snat ip to 203.0.113.1"), (true, MASQUERADE)] {
        let mut router = Router::new(1, &nat_rules("", "", nat));
        (0..3).for_each(|_| router.forwards(LAN, udp(HOST, REMOTE, 1), WAN, udp(PUBLIC, REMOTE, 1)));
        assert!(router.workers[0].take_for_linux(1, router.now).is_none());
        if is_obstacle {
            router.workers[0].gateway().unwrap().leave_all_to_linux(true);
        } else {
            route_by_a_tunnel(&mut router);
        }
        assert_eq!(router.one(LAN, udp("10.0.0.6:1", REMOTE, 1)).0, TAPS + LAN);
        assert_eq!(router.send(LAN, udp(HOST, REMOTE, 1)), []);
        assert_eq!(router.send(WAN, udp(REMOTE, PUBLIC, 1)), []);
        assert_eq!((router.drops(DropCause::NotInLinux), router.counts().gateway.left_to_linux), (2, 1));

        let state = router.workers[0].take_for_linux(1, router.now).unwrap();
        assert_eq!(end(state.translation.unwrap().source), PUBLIC);
        router.workers[0].end_if_leaving(1, router.now);
        assert_eq!(router.one(WAN, udp(REMOTE, PUBLIC, 1)).0, TAPS + WAN);
    }
}

#[test]
fn linux_gets_neighbour_discovery_for_an_address_that_it_may_proxy() {
    let mut router = Router::new(1, &nat_rules("", "", ""));
    let solicitation = |hop_limit| with_ttl(build::icmp("fd00::5", "fd08::9", 135, 0, &[0; 16]), hop_limit);
    assert_eq!(router.one(LAN, solicitation(255)).0, URGENT_TAPS + LAN);
    assert_eq!(router.one(LAN, solicitation(64)).0, WAN);
}
