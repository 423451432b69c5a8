//! What must hold for any traffic.

use super::*;

pub const RULES: &str = "table inet t {
    chain marks { type filter hook prerouting priority mangle
        ct state new udp dport 81 ct mark set 1
        ct mark 1 meta mark set 2
    }
    chain pre { type nat hook prerouting priority dstnat
        ip daddr 203.0.113.1 th dport 80 dnat ip to 10.2.0.8
        ip daddr 203.0.113.1 meta l4proto tcp th dport 81 ip ttl 64 dnat ip to 10.0.0.5:80
        ip daddr 203.0.113.1 meta l4proto tcp th dport 81 dnat ip to 10.0.0.6:80
    }
    chain through { type filter hook forward priority filter; policy drop
        ct direction reply ip saddr 10.0.0.6 tcp sport 80 drop
        meta mark 2 oifname dmz counter drop
        ct state established,related accept
        ct status dnat accept
        iifname != wan accept
    }
    chain post { type nat hook postrouting priority srcnat
        oifname wan masquerade
        iifname lan oifname lan masquerade
    }
}";

/// It reads nothing of a connection, so wildcard verdicts can stand for its walks.
pub const BY_TUPLES: &str = "table inet t {
    chain early { type filter hook prerouting priority raw
        ip saddr 198.51.100.10 tcp flags & (fin | rst) != 0 counter drop
    }
    chain marks { type filter hook prerouting priority mangle
        ip saddr 10.0.0.6 udp dport 81 meta mark set 2
    }
    chain pre { type nat hook prerouting priority dstnat
        iifname wan ip daddr 203.0.113.1 th dport 80 counter dnat ip to 10.2.0.8
    }
    chain through { type filter hook forward priority filter; policy drop
        ip daddr 10.0.0.6 th sport 81 counter drop
        ip daddr 10.2.0.8 counter
        meta mark 2 oifname dmz counter drop
        tcp flags syn counter
        ct state established,related counter accept
        th dport 80 counter accept
        iifname != wan accept
    }
    chain post { type nat hook postrouting priority srcnat
        oifname wan ip saddr 10.2.0.8 counter snat ip to 203.0.113.1
        oifname wan counter masquerade
    }
    chain late { type filter hook postrouting priority 200
        iifname dmz ip saddr 203.0.113.1 counter
    }
}";

/// Each with its port. Every client has source ports of its own, so NAT has no choice to make.
const HOSTS: [(u8, &str); 6] = [
    (LAN, "10.0.0.5"),
    (LAN, "10.0.0.6"),
    (DMZ, "10.2.0.8"),
    (WAN, "198.51.100.9"),
    (WAN, "198.51.100.10"),
    (WAN, "203.0.113.1"),
];

/// Hosts that open connections, answer some of what they get, and send strays, while routes change. Gives all that left.
fn converse(router: &mut Router, seed: u64) -> Sent {
    let (mut random, mut all, mut received) = (fastrand::Rng::with_seed(seed), Sent::new(), Sent::new());
    for _ in 0..4000 {
        router.now += random.u64(..SECOND / 20);
        if random.u32(..400) == 0 {
            let (interface, via) = if random.bool() { (DMZ, "10.2.0.8") } else { (WAN, "203.0.113.254") };
            router.route("198.51.100.10/32", RouteEntry::unicast(Link::index_of_port(interface), Some(address(via))));
        }
        let flags = [SYN, SYN | ACK, ACK, ACK, ACK, ACK, RST | ACK, FIN | ACK][random.usize(..8)];
        let earlier = random.choice(received.iter().rev().take(12)).filter(|_| random.u32(..8) != 0);
        let (in_port, frame) = if let Some((port, bytes)) = earlier {
            let packet = parse(bytes);
            let (from, to) = (packet.destination(), packet.source());
            match packet.key.protocol() {
                _ if random.u32(..20) == 0 => (*port, error(&from.address.to_string(), &to.address.to_string(), bytes)),
                flowcache_packet::protocol::TCP => (*port, tcp(&end(from), &end(to), flags, 1, 1, 0)),
                _ => (*port, udp(&end(from), &end(to), random.usize(..40))),
            }
        } else {
            let (client, server) = (random.usize(..5), HOSTS[random.usize(..6)].1);
            let from = format!("{}:{}", HOSTS[client].1, 2000 + 10 * client + random.usize(..2));
            let to = format!("{server}:{}", random.u16(80..82));
            let frame = if random.bool() { tcp(&from, &to, SYN, 0, 0, 0) } else { udp(&from, &to, 5) };
            (HOSTS[client].0, with_ttl(frame, [1, 60, 64, 64][random.usize(..4)]))
        };
        let sent = router.send(in_port, frame);
        let has_ports = |(way, bytes): &&(u8, Vec<u8>)| *way < TAPS && parse(bytes).key.has_transport_ports();
        received.extend(sent.iter().filter(has_ports).cloned());
        all.extend(sent);
        router.workers.iter_mut().for_each(|engine| engine.events().for_each(drop));
    }
    all
}

#[test]
fn the_fast_path_and_the_cached_verdicts_change_nothing() {
    for (seed, rules) in (0..6).zip([RULES, BY_TUPLES].iter().cycle()) {
        let [mut usual, mut uncached] = [(); 2].map(|()| Router::new(1, rules));
        usual.start_with(1, rules, Settings { is_lossless: false, ..settings() });
        // A limit, which each packet spends from, keeps every verdict out of the cache.
        uncached.start(1, &rules.replace("priority mangle", "priority mangle\nlimit rate 1/second"));
        assert!(converse(&mut usual, seed) == converse(&mut uncached, seed), "seed {seed}");
        let counters = |router: &mut Router| router.workers[0].firewall().unwrap().rules.evaluator.counters();
        assert_eq!(counters(&mut usual), counters(&mut uncached), "seed {seed}");
        let (counts, slow) = (usual.counts(), |counts: &Counts| counts.slow_path.iter().sum::<u64>());
        assert!(counts.gateway.translated > 30 && slow(&counts) < counts.packets * 3 / 4, "{counts:?}");
        assert_eq!((slow(&uncached.counts()), usual.allocations), (counts.packets, 0));
    }
}

#[test]
fn any_number_of_workers_sends_the_same_packets() {
    // Only a clash leaves a port to chance.
    let without_ports = |sent: Sent| -> Vec<_> {
        let outline =
            |(way, bytes): (u8, Vec<u8>)| (way, parse(&bytes).source().address, parse(&bytes).destination().address);
        sent.into_iter().map(outline).collect()
    };
    for seed in 0..2 {
        let [one, three] = [1, 3].map(|workers| without_ports(converse(&mut Router::new(workers, RULES), seed)));
        assert!(one == three, "seed {seed}");
    }
}

#[test]
fn a_flood_of_new_connections_ends_no_established_one_and_keeps_no_port() {
    let rules = nat_rules("", "", MASQUERADE);
    let mut router = Router::new(2, &rules);
    router.start_with(2, &rules, Settings { max_flows: 64, wants_records: false, ..settings() });
    router.send(LAN, tcp(HOST, REMOTE, SYN, 100, 0, 0));
    router.send(WAN, tcp(REMOTE, PUBLIC, SYN | ACK, 500, 101, 0));
    router.send(LAN, tcp(HOST, REMOTE, ACK, 101, 501, 0));
    for (client, port) in
        ["10.0.0.6", "10.0.0.5"].into_iter().flat_map(|client| (5000..6000).map(move |port| (client, port)))
    {
        router.now += 1000;
        let (_, sent) = router.one(LAN, tcp(&format!("{client}:{port}"), REMOTE, SYN, 1, 0, 0));
        assert!(sent.source().port == port || client == "10.0.0.5", "{port}");
    }
    router.forwards(WAN, tcp(REMOTE, PUBLIC, ACK, 501, 101, 9), LAN, tcp(REMOTE, HOST, ACK, 501, 101, 9));
    router.idle(200 * SECOND);
    for port in 5000..6000 {
        assert_eq!(router.one(DMZ, tcp(&format!("10.2.0.8:{port}"), REMOTE, SYN, 1, 0, 0)).1.source().port, port);
    }
}
