//! The follower against Linux, with each test's thread in a network namespace of its own.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod answers;
mod router;

use std::net::IpAddr;
use std::time::{Duration, Instant};

use flowcache_netlink::{Protocol, Request, Socket};
use flowcache_packet::bits_of;
use flowcache_route::{Query, Route};
use router::{Router, run};

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

#[test]
fn a_taps_settings_are_followed() {
    let Some(router) = Router::start() else { return };
    run("ip link set wan down address 02:00:00:00:00:99 mtu 1400 group 7");
    router.wait_for("the tap's settings", |now| {
        let wan = &now.routes.interfaces()[1];
        (wan.mac, wan.mtu, wan.is_up, wan.group) == ([2, 0, 0, 0, 0, 0x99], 1400, false, 7)
    });
    run("ip link delete wan");
    router.wait_for("the tap's end", |now| !now.routes.interfaces()[1].exists());
    // Neither of these has a notification.
    run("sysctl -q net.ipv4.conf.all.src_valid_mark=1 net.ipv6.conf.lan.mtu=1300");
    router.wait_for("the sysctls", |now| {
        let settings = now.routes.interfaces()[0].settings;
        settings.src_valid_mark && settings.ipv6_mtu == Some(1300)
    });
}

#[test]
fn neighbours_are_resolved_and_kept_fresh() {
    let Some(router) = Router::start() else { return };
    // The other end of `wan` answers for these.
    run("ip link set wan-peer address 02:00:00:00:00:77
        ip address add 10.1.0.7/32 dev wan-peer
        ip address add fd00:1::7/128 dev wan-peer
        ip route delete local 10.1.0.7 table local
        ip route add local 10.1.0.7 dev lo table 9
        ip rule add iif wan-peer table 9
        sysctl -q net.ipv4.conf.all.accept_local=1 net.ipv4.neigh.wan.delay_first_probe_time=0
        sysctl -q net.ipv6.neigh.wan.delay_first_probe_time=0");
    for peer in ["10.1.0.7", "fd00:1::7"] {
        let mac = |now: &flowcache_netlink::Routing| now.routes.mac(now.routes.neighbour(1, address(peer))?);
        router.wait_for("a resolved neighbour", |now| {
            now.routes.resolve(1, address(peer));
            mac(now) == Some([2, 0, 0, 0, 0, 0x77])
        });
        // Only a probe would find that this address is wrong.
        run(&format!("ip neighbour replace {peer} dev wan lladdr 02:00:00:00:00:66 nud stale"));
        router.wait_for("the stale address", |now| mac(now) == Some([2, 0, 0, 0, 0, 0x66]));
        run("ip link set wan-peer address 02:00:00:00:00:66");
        router.wait_for("a confirmed neighbour", |now| {
            mac(now).is_some() && run(&format!("ip neighbour show {peer} dev wan")).contains("REACHABLE")
        });
        run(&format!("ip neighbour delete {peer} dev wan\nip link set wan-peer address 02:00:00:00:00:77"));
        router.wait_for("the neighbour's end", |now| mac(now).is_none());
    }
}

#[test]
fn a_request_leaves_a_permanent_neighbour_alone() {
    let Some(router) = Router::start() else { return };
    run("ip neighbour add 10.1.0.8 dev wan lladdr 02:00:00:00:00:88");
    router.wait_for("a later request", |now| {
        ["10.1.0.8", "10.1.0.9"].into_iter().for_each(|peer| now.routes.resolve(1, address(peer)));
        run("ip neighbour").contains("10.1.0.9")
    });
    assert!(run("ip neighbour show 10.1.0.8").contains("PERMANENT"));
}

#[test]
fn an_expired_route_goes_before_linux_deletes_it() {
    let Some(router) = Router::start() else { return };
    run("sysctl -q net.ipv6.route.gc_interval=1000\nip route add fd99::/16 via fd00:1::7 expires 2");
    let [source, destination] = ["fd00::7", "fd99::1"].map(|text| bits_of(address(text)));
    let query = Query { source, destination, is_ipv6: true, in_interface: 0, mark: 0 };
    router.wait_for("the route", |now| matches!(now.routes.route(&query), Route::Forward { .. }));
    router.wait_for("its end", |now| matches!(now.routes.route(&query), Route::Drop(_)));
}

#[test]
fn each_obstacle_is_named_while_it_lasts() {
    let Some(router) = Router::start() else { return };
    // None of these touches a packet between our ports.
    run("iptables-legacy -A INPUT -j DROP
        ip6tables-legacy -t mangle -L
        tc qdisc add dev other root tbf rate 1mbit burst 9k latency 1s
        tc qdisc add dev lan clsact
        tc qdisc add dev dmz root pfifo
        ip link add link other name extra type macvlan
        ip link add bridge0 type bridge
        ip rule add oif wan dport 53 table 7");
    let policy = "src 10.0.0.0/24 dst 10.1.0.0/24 dir fwd";
    let cases = [
        ("iptables-legacy -A FORWARD -j DROP", "iptables-legacy has rules in its filter", "iptables-legacy -F FORWARD"),
        ("iptables-legacy -P FORWARD DROP", "iptables-legacy has rules", "iptables-legacy -P FORWARD ACCEPT"),
        ("ip6tables-legacy -t raw -A PREROUTING -j DROP", "in its raw table", "ip6tables-legacy -t raw -F"),
        ("ip6tables-legacy -P FORWARD DROP", "ip6tables-legacy has rules", "ip6tables-legacy -P FORWARD ACCEPT"),
        (&format!("ip xfrm policy add {policy} action block"), "IPsec", &format!("ip xfrm policy delete {policy}")),
        ("ip xfrm policy setdefault fwd block", "IPsec", "ip xfrm policy setdefault fwd accept"),
        ("tc qdisc add dev wan root htb", "wan has the tc qdisc htb", "tc qdisc delete dev wan root"),
        ("tc filter add dev lan ingress u32 match u8 0 0", "lan has a tc filter", "tc filter delete dev lan ingress"),
        ("tc filter add dev lan egress u32 match u8 0 0", "lan has a tc filter", "tc filter delete dev lan egress"),
        ("ip link set dmz master bridge0", "dmz is enslaved to bridge0", "ip link set dmz nomaster"),
        ("ip link add link lan name second type macvlan", "second is a macvlan on lan", "ip link delete second"),
        ("ip rule add pref 9 dport 53 table 7", "`ip rule` 9 selects by dport", "ip rule delete pref 9"),
        ("ip -6 rule add pref 9 tos 10 table 7", "`ip -6 rule` 9 selects by tos", "ip -6 rule delete pref 9"),
        ("ip route add 10.9.0.0/16 tos 10 dev wan", "with TOS 0x10", "ip route delete 10.9.0.0/16 tos 10"),
        ("ip route add fd99::/16 from fd00::/16 dev wan", "from fd00::/16", "ip route delete fd99::/16 from fd00::/16"),
    ];
    for (make, words, undo) in cases {
        run(make);
        router.wait_for(make, |now| matches!(&now.obstacles[..], [only] if only.contains(words)));
        run(undo);
        router.wait_for(undo, |now| now.obstacles.is_empty());
    }
}

fn route_request(kind: u16, prefix: u32, length: u8, gateway: u8) -> Request {
    let header = [libc::AF_INET as u8, length, 0, 0, libc::RT_TABLE_MAIN, 0, 0, libc::RTN_UNICAST, 0, 0, 0, 0];
    let flags = if kind == libc::RTM_NEWROUTE { libc::NLM_F_CREATE | libc::NLM_F_EXCL } else { 0 };
    Request::new(kind, flags, &header)
        .attribute(libc::RTA_DST, &prefix.to_be_bytes())
        .attribute(libc::RTA_GATEWAY, &[10, 1, 0, gateway])
}

/// Distinct prefixes, most of them /24s, as in the Internet's table.
fn add_routes(count: usize) {
    let (mut socket, mut random, mut added) = (Socket::open(Protocol::Route).unwrap(), fastrand::Rng::with_seed(1), 0);
    while added < count {
        let length = [24, 24, 24, 24, 24, 24, 23, 22, 22, random.u8(16..22)][random.usize(..10)];
        let prefix = random.u32(11 << 24..224 << 24) >> (32 - length) << (32 - length);
        match socket.request(route_request(libc::RTM_NEWROUTE, prefix, length, random.u8(2..10))) {
            Ok(()) => added += 1,
            Err(error) => assert_eq!(error.raw_os_error(), Some(libc::EEXIST)),
        }
    }
}

#[test]
fn an_overrun_loses_no_route() {
    const ROUTES: usize = 60_000;
    let Some(router) = Router::start() else { return };
    let before = router.now().routes.route_count();
    router.while_stalled(|| add_routes(ROUTES));
    let drops = |line: &str| line.split_whitespace().nth(8).unwrap().parse().unwrap_or(0);
    let sockets = std::fs::read_to_string("/proc/thread-self/net/netlink").unwrap();
    assert!(sockets.lines().map(drops).sum::<u64>() > 0, "nothing overran:\n{sockets}");
    router.wait_for("every route", |now| now.routes.route_count() == before + ROUTES);
}

#[test]
#[ignore = "a measurement"]
fn measure_a_million_routes() {
    const ROUTES: usize = 1_000_000;
    let megabytes = |field: &str| {
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        let line = status.lines().find(|line| line.starts_with(field)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() / 1000
    };
    let time_lookups = |router: &Router, destinations: u32| {
        let (routes, start) = (router.now().routes, Instant::now());
        for number in 0..2_000_000 {
            let destination = ((11 << 24) + (number % destinations).wrapping_mul(0x9e37_79b9) % (213 << 24)).into();
            let query = Query { source: 0x0a00_0007, destination, is_ipv6: false, in_interface: 0, mark: 0 };
            std::hint::black_box(routes.route(&query));
        }
        let (count, time) = (routes.route_count(), start.elapsed() / 2_000_000);
        println!("{count} routes, {destinations} destinations: {time:?} for a lookup");
    };
    let Some(mut router) = Router::start() else { return };
    run("ip route add default via 10.1.0.2\nip route add 11.0.0.0/8 via 10.1.0.3");
    let total = Router::follow().now().routes.route_count() + ROUTES;
    router.wait_for("the default route", |now| now.routes.route_count() == total - ROUTES);
    time_lookups(&router, 1000);

    let start = Instant::now();
    add_routes(ROUTES);
    let added = start.elapsed();
    router.wait_for("every route", |now| now.routes.route_count() == total);
    println!("Linux took them in {added:?}, and all were followed after {:?}", start.elapsed());
    println!("{} MB at the peak", megabytes("VmHWM"));

    std::thread::sleep(Duration::from_secs(1));
    let (mut socket, mut times) = (Socket::open(Protocol::Route).unwrap(), Vec::new());
    for (kind, count) in [(libc::RTM_NEWROUTE, total + 1), (libc::RTM_DELROUTE, total)].repeat(100) {
        // Changes in quick succession are held back.
        std::thread::sleep(Duration::from_millis(20));
        let start = Instant::now();
        socket.request(route_request(kind, 0x6400_0001, 32, 2)).unwrap();
        while router.now().routes.route_count() != count {
            std::thread::sleep(Duration::from_micros(20));
        }
        times.push(start.elapsed());
    }
    times.sort();
    println!("one route's change is published after {:?} in the median, and {:?} at worst", times[100], times[199]);

    let start = Instant::now();
    router = Router::follow();
    assert_eq!(router.now().routes.route_count(), total);
    println!("read afresh in {:?}, with {} MB at the peak for both copies", start.elapsed(), megabytes("VmHWM"));
    [1000, 2_000_000].into_iter().for_each(|destinations| time_lookups(&router, destinations));
}
