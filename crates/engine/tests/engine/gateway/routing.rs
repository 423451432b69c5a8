//! What any router must do.

use super::*;

/// The source, type and code of the one ICMP error that a frame gets back.
#[track_caller]
fn answer(router: &mut Router, frame: Vec<u8>) -> (IpAddr, [u8; 2]) {
    let (port, packet) = router.one(LAN, frame);
    assert_eq!(port, LAN);
    (packet.source().address, packet.key.port(true).to_be_bytes())
}

fn dont_fragment(mut frame: Vec<u8>) -> Vec<u8> {
    frame[20] = 0x40;
    frame
}

#[test]
fn what_cannot_be_forwarded_is_answered_on_the_fast_path_too() {
    let mut router = Router::new(1, "");
    router.route("0.0.0.0/0", RouteEntry { mtu: Some(1000), ..RouteEntry::unicast(3, Some(address("203.0.113.254"))) });
    router.route("192.0.2.0/24", RouteEntry { kind: RouteKind::Prohibit, ..RouteEntry::default() });
    router.route("192.0.2.7/32", RouteEntry { kind: RouteKind::Blackhole, ..RouteEntry::default() });
    (0..3).for_each(|_| router.forwards(LAN, udp(HOST, REMOTE, 972), WAN, udp(HOST, REMOTE, 972)));
    let own = address("10.0.0.1");
    assert_eq!(answer(&mut router, with_ttl(udp(HOST, REMOTE, 1), 1)), (own, [11, 0]));
    assert_eq!(answer(&mut router, dont_fragment(udp(HOST, REMOTE, 973))), (own, [3, 4]));
    assert_eq!(answer(&mut router, udp(HOST, "192.0.2.1:1", 1)), (own, [3, 13]));
    assert_eq!(answer(&mut router, udp("[fd00::5]:1", "[2001:db8:9::9]:1", 1453)), (address("fd00::1"), [2, 0]));
    assert_eq!(router.send(LAN, udp(HOST, "192.0.2.7:1", 1)), []);
    assert_eq!(router.send(LAN, udp("127.0.0.1:1", REMOTE, 1)), []);
    let causes = [DropCause::TimeExceeded, DropCause::TooBig, DropCause::NoRoute, DropCause::Martian];
    assert_eq!(causes.map(|cause| router.drops(cause)), [1, 2, 2, 1]);

    let whole = build::summed(udp(HOST, REMOTE, 1400));
    let pieces = [0..976, 976..1408].map(|part| (WAN, routed(build::fragment(&whole, 0, part))));
    assert_eq!(router.send_as_it_is(LAN, whole), pieces);
}

#[test]
fn errors_are_limited_in_rate_and_a_flood_of_them_leaves_too_big_alone() {
    let mut router = Router::new(1, "");
    let answered = (0..500).flat_map(|_| router.send(LAN, with_ttl(udp(HOST, REMOTE, 1), 1))).count();
    assert_eq!(answered, 50);
    assert_eq!(answer(&mut router, dont_fragment(udp(HOST, REMOTE, 1500))).1, [3, 4]);
}

#[test]
fn a_flow_follows_a_change_of_routes_and_meets_the_rules_of_its_new_way() {
    let mut router = Router::new(1, &nat_rules("", "oifname dmz udp dport 81 drop", ""));
    let [passes, barred] = [80, 81].map(|port| udp(HOST, &format!("198.51.100.9:{port}"), 1));
    for frame in [&passes, &barred].repeat(3) {
        router.forwards(LAN, frame.clone(), WAN, frame.clone());
    }
    router.route("198.51.100.0/24", RouteEntry::unicast(Link::index_of_port(DMZ), Some(address("10.2.0.8"))));
    router.forwards(LAN, passes.clone(), DMZ, passes);
    assert_eq!(router.send(LAN, barred), []);
}

#[test]
fn a_vlan_is_an_interface_of_its_own() {
    let mut router = Router::new(1, &nat_rules("", "iifname lan drop", ""));
    let (guest, tagged) = ("10.7.0.5:1", |frame, vlan| build::tagged(&build::summed(frame), vlan));
    for _ in 0..3 {
        assert_eq!(router.send_as_it_is(LAN, tagged(udp(guest, REMOTE, 1), 7)), [(WAN, routed(udp(guest, REMOTE, 1)))]);
        let expected = tagged(with_ttl(udp(REMOTE, guest, 1), 63), 7).split_off(12);
        assert_eq!(router.send(WAN, udp(REMOTE, guest, 1)), [(LAN, expected)]);
    }
    assert_eq!(router.send(LAN, udp(guest, REMOTE, 1)), []);
    assert_eq!(router.send_as_it_is(LAN, tagged(udp(guest, REMOTE, 1), 8))[0].0, TAPS + LAN);
}

#[test]
fn packets_wait_for_their_neighbour_for_a_while() {
    let mut router = Router::new(1, "");
    for to in ["10.2.0.20:1", "10.2.0.20:2", "10.2.0.21:1"] {
        assert_eq!(router.send(LAN, udp(HOST, to, 1)), []);
    }
    let asked: Vec<_> = router.rib.neighbours().take_requests().collect();
    assert_eq!(asked, [(DMZ, address("10.2.0.20")), (DMZ, address("10.2.0.21"))]);
    router.rib.set_neighbour(DMZ, address("10.2.0.20"), Some(NEIGHBOUR_MAC));
    router.publish();
    assert_eq!(router.idle(SECOND), ["10.2.0.20:1", "10.2.0.20:2"].map(|to| (DMZ, routed(udp(HOST, to, 1)))));
    let asked: Vec<_> = router.rib.neighbours().take_requests().collect();
    assert_eq!(asked, [(DMZ, address("10.2.0.21"))], "Linux may have given up meanwhile");
    let [(LAN, unreachable)] = &router.idle(3 * SECOND)[..] else { panic!("no error came") };
    assert_eq!((parse(unreachable).key.port(true), router.counts().gateway.unresolved), (0x301, 1));
}

#[test]
fn an_error_has_linuxs_source_and_needs_a_route_back() {
    let mut router = Router::new(1, &nat_rules("", "udp dport 81 reject; tcp dport 81 reject with tcp reset", ""));
    // Their routes lead to `wan`.
    assert_eq!(answer(&mut router, with_ttl(udp("192.0.2.9:1", REMOTE, 1), 1)).0, address("203.0.113.1"));
    assert_eq!(answer(&mut router, with_ttl(udp("[fd09::9]:1", "[fd08::9]:1", 1), 1)).0, address("fd00::1"));
    let syn = tcp("192.0.2.9:1", "198.51.100.9:81", SYN, 0, 0, 0);
    assert_eq!(router.one(LAN, syn.clone()).1.tcp_flags, RST | ACK);
    router.route("192.0.2.0/24", RouteEntry { kind: RouteKind::Blackhole, ..RouteEntry::default() });
    assert_eq!(router.send(LAN, syn), []);
    assert_eq!(router.send(LAN, with_ttl(udp("192.0.2.9:1", REMOTE, 1), 1)), []);
    assert_eq!(router.send(LAN, udp("192.0.2.9:1", "198.51.100.9:81", 1)), []);
}

#[test]
fn linux_gets_the_connections_that_it_would_redirect() {
    let mut router = Router::new(1, &nat_rules("udp dport 81 dnat ip to 10.0.0.6", "", ""));
    assert_eq!(router.one(LAN, udp(HOST, "10.0.0.6:1", 1)).0, LAN);
    let mut links = links();
    links[0].settings.send_redirects = true;
    router.rib.set_links(links);
    router.publish();
    assert_eq!(router.one(LAN, udp(HOST, "10.0.0.6:2", 1)).0, TAPS + LAN);
    assert_eq!(router.one(LAN, udp("10.0.0.6:2", HOST, 1)).0, URGENT_TAPS + LAN);
    assert_eq!(router.one(LAN, udp("[fd00::6]:1", "[fd00::5]:1", 1)).0, TAPS + LAN);
    // Neither a translated connection gets redirects, nor a host that is no neighbour.
    assert_eq!(router.one(LAN, udp(HOST, "10.0.0.1:81", 1)).0, LAN);
    assert_eq!(router.one(LAN, udp("192.0.2.9:1", "10.0.0.6:1", 1)).0, LAN);
}

#[test]
fn a_reset_that_refuses_a_connection_counts_as_its_reply() {
    let mut router = Router::new(1, &nat_rules("", "ct status seen-reply accept\niifname wan drop", ""));
    router.one(LAN, tcp(HOST, REMOTE, SYN, 100, 0, 0));
    assert_eq!(router.one(WAN, tcp(REMOTE, HOST, RST | ACK, 0, 101, 0)).0, LAN);
}

#[test]
fn an_open_connection_carries_no_source_route() {
    let mut router = Router::new(1, &nat_rules("", "", ""));
    let with_options = |options: [u8; 12]| {
        let mut frame = udp(HOST, REMOTE, 1);
        frame.splice(34..34, options);
        (frame[14], frame[17]) = (frame[14] + 3, frame[17] + 12);
        frame
    };
    (0..3).for_each(|_| assert_eq!(router.one(LAN, udp(HOST, REMOTE, 1)).0, WAN));
    for (option, passes) in [(7, true), (131, false), (137, false)] {
        let sent = router.send(LAN, with_options([1, 148, 4, 0, 0, option, 7, 4, 131, 0, 0, 9]));
        assert_eq!(sent.len(), usize::from(passes), "option {option}");
    }
    assert_eq!(router.drops(DropCause::Martian), 2);
}
