//! What a home or office expects of its gateway.

use crate::common::{count, has_programs, wait_until};
use crate::site::{CLIENT, PORTS, PUBLIC, REMOTE, Site, pings, run_all};
use crate::traffic::{Tcp, Udp};

#[test]
fn it_routes_and_translates_and_linux_forwards_nothing() {
    let drivers = "--port lan=net_pcap0,iface=eth1 --port wan=eth2 --port dmz";
    let runs = [(PORTS, "--workers 1"), (PORTS, "--workers 2"), (PORTS, "--workers 3 --trust-queues")];
    for (ports, workers) in runs.into_iter().chain(cfg!(feature = "dpdk").then_some((drivers, "--workers 2"))) {
        let Some(mut site) = Site::new() else { return };
        site.ports = ports;
        let (Site { gateway, lan, wan, dmz, .. }, process) = (&site, site.start(workers));
        let source = |client, address, server, listens| {
            let connection = Tcp::open(client, address, server, listens);
            connection.exchange(200_000);
            assert_eq!(connection.source().port(), connection.own_port(), "a free port is kept");
            connection.source().ip().to_string()
        };
        for _ in 0..3 {
            assert_eq!(source(lan, "203.0.113.2:443", wan, "203.0.113.2:443"), PUBLIC, "masquerade");
            assert_eq!(source(wan, "203.0.113.1:80", dmz, "10.0.0.10:8080"), REMOTE, "a port forward");
            assert_eq!(source(lan, "203.0.113.1:81", lan, "192.168.1.11:8081"), "192.168.1.1", "hairpin");
        }
        assert_eq!(source(lan, "203.0.113.2:3128", gateway, "0.0.0.0:2222"), CLIENT, "a redirect");
        assert_eq!(source(lan, "[2001:db8::2]:443", wan, "[2001:db8::2]:443"), "fd00:1::10", "IPv6");
        assert_eq!(source(lan, "[2001:db8::2]:444", wan, "[2001:db8::2]:444"), "2001:db8::1", "masqueraded IPv6");
        assert_eq!(source(gateway, "203.0.113.2:443", wan, "203.0.113.2:443"), PUBLIC, "from the box");
        assert_eq!(source(lan, "192.168.1.1:22", gateway, "0.0.0.0:22"), CLIENT, "a service on the box");
        assert!(Tcp::is_refused(wan, "203.0.113.1:22", gateway, "0.0.0.0:22"), "which is for lan only");
        assert!(Tcp::is_refused(wan, "[fd00:1::10]:22", lan, "[fd00:1::10]:22"));
        for ping in [REMOTE, "-s 4000 203.0.113.2", "-s 4000 2001:db8::2", "-s 4000 192.168.1.1"] {
            wait_until(ping, || pings(lan, ping));
        }
        let summary = site.finish(process);
        assert!(count(&summary["gateway"]["connections_translated"]) >= 10, "{summary}");
        assert!(count(&summary["ports"][0]["tap"]["to_linux"]) > 100, "{summary}");
    }
}

#[test]
fn merged_frames_are_translated_whole() {
    const LEN: usize = 2 << 20;
    Site::with_each(|site| {
        let Site { gateway, lan, wan, .. } = &site;
        // Linux cuts what leaves by wan and finishes its checksums, which its host then checks.
        for (host, name) in [(lan, "eth0"), (gateway, "eth1"), (wan, "eth0")] {
            host.run(&format!("ethtool -K {name} tx on tso on gso on"));
        }
        wan.run("ethtool -K eth0 rx off");
        let process = site.start("");
        let arrived = || lan.run("cat /sys/class/net/eth0/statistics/rx_packets").trim().parse::<usize>().unwrap();
        for address in ["203.0.113.2:443", "[2001:db8::2]:443"] {
            let (before, connection) = (arrived(), Tcp::open(lan, address, wan, address));
            connection.send(true, &vec![7; LEN]);
            assert!(arrived() - before < LEN / 1500 / 2, "no long frames were carried whole");
            connection.exchange(LEN / 8);
        }
        Tcp::open(lan, "192.168.1.1:22", gateway, "0.0.0.0:22").exchange(LEN / 8);
        let summary = site.finish(process);
        assert!(count(&summary["ports"][0]["sent"]) as usize > 2 * LEN / 1500, "{summary}");
    });
}

#[test]
fn hosts_learn_the_path_and_its_mtu() {
    if !has_programs(&["traceroute"]) {
        return;
    }
    Site::with_each(|site| {
        let (Site { gateway, lan, wan, .. }, process) = (&site, site.start(""));
        for (arguments, hops) in [
            ("203.0.113.2", ["192.168.1.1", REMOTE]),
            ("-I 203.0.113.2", ["192.168.1.1", REMOTE]),
            ("2001:db8::2", ["fd00:1::1", "2001:db8::2"]),
        ] {
            wait_until("the way is known", || pings(lan, hops[1]));
            let trace = lan.run(&format!("traceroute -n -q 1 -N 1 -m 3 {arguments}"));
            assert_eq!(trace.lines().skip(1).filter_map(|hop| hop.split_whitespace().nth(1)).collect::<Vec<_>>(), hops);
        }
        gateway.run("ip link set wan mtu 1400");
        wait_until("the port follows its tap", || gateway.run("ip link show eth2").contains("mtu 1400"));
        for (address, listens) in [(REMOTE, "203.0.113.2:443"), ("2001:db8::2", "[2001:db8::2]:443")] {
            Tcp::open(lan, listens, wan, listens).send(false, &[7; 100_000]);
            assert!(lan.run(&format!("ip route get {address}")).contains("mtu 1400"));
        }
        site.finish(process);
    });
}

#[test]
fn the_box_and_a_host_that_choose_one_port_both_get_their_answers() {
    Site::with_each(|site| {
        let (Site { gateway, lan, wan, .. }, process) = (&site, site.start(""));
        let server = Udp::bind(wan, "203.0.113.2:53");
        for (port, is_box_first) in [(4000, true), (4001, false)] {
            let mut clients = [gateway, lan].map(|host| Udp::bind(host, &format!("0.0.0.0:{port}")));
            clients.rotate_left(usize::from(!is_box_first));
            let sources = clients.each_ref().map(|client| client.await_way("203.0.113.2:53", &server));
            assert!(sources[0].port() == port && sources[1].port() != port, "{sources:?}");
            for (client, source) in clients.iter().zip(sources) {
                assert_eq!(server.await_way(&source.to_string(), client).port(), 53);
            }
        }
        site.finish(process);
    });
}

#[test]
fn connections_keep_their_translations_and_marks_over_a_restart() {
    let Some(site) = Site::new() else { return };
    // The port cannot be guessed again, and the mark is needed.
    site.nft("insert rule inet nat postrouting oifname wan masquerade fully-random");
    site.nft("insert rule inet filter forward ip saddr 192.168.1.10 ct state established ct mark != 7 drop");
    let snapshot = format!("--snapshot {}", site.path("snapshot"));
    let (Site { gateway, lan, wan, dmz, .. }, mut process) = (&site, site.start(&snapshot));
    let route = "ip route add 198.51.100.0/24 via 203.0.113.2";
    gateway.run(route);
    wan.run("ip address add 198.51.100.1/32 dev lo");
    let connections = [
        Tcp::open(lan, "198.51.100.1:443", wan, "198.51.100.1:443"),
        Tcp::open(wan, "203.0.113.1:80", dmz, "10.0.0.10:8080"),
        Tcp::open(lan, "203.0.113.1:81", lan, "192.168.1.11:8081"),
        Tcp::open(lan, "192.168.1.1:22", gateway, "0.0.0.0:22"),
    ];
    for workers in [2, 3, 1] {
        connections.iter().for_each(|connection| connection.exchange(50_000));
        site.finish(process);
        // As a DHCP client does that has seen the carrier go and come.
        gateway.run("ip -4 address flush dev wan");
        process = site.start(&format!("{snapshot} --workers {workers}"));
        run_all(gateway, &format!("ip address add 203.0.113.1/24 dev wan; {route}"));
        wait_until("the address is back", || pings(lan, "198.51.100.1"));
    }
    connections.iter().for_each(|connection| connection.exchange(50_000));
    site.finish(process);
}

#[test]
fn a_neighbour_that_linux_gave_up_on_is_found_again_under_steady_traffic() {
    let Some(site) = Site::new() else { return };
    let (Site { gateway, lan, wan, .. }, process) = (&site, site.start(""));
    gateway.run("sysctl -q net.ipv4.neigh.wan.retrans_time_ms=100");
    let (client, server) = (Udp::bind(lan, "0.0.0.0:0"), Udp::bind(wan, "0.0.0.0:53"));
    wait_until("Linux gives up", || {
        assert_eq!(client.reaches("203.0.113.3:53", &server), None);
        gateway.run("ip -s neighbour show 203.0.113.3").contains("FAILED")
    });
    wan.run("ip address add 203.0.113.3/24 dev eth0");
    client.await_way("203.0.113.3:53", &server);
    site.finish(process);
}

#[test]
fn connections_last_as_long_as_linux_is_set_to_keep_them() {
    let Some(site) = Site::new() else { return };
    site.gateway.run("sysctl -q net.netfilter.nf_conntrack_udp_timeout=1");
    let (Site { lan, wan, .. }, process) = (&site, site.start(""));
    let (client, server) = (Udp::bind(lan, "0.0.0.0:0"), Udp::bind(wan, "203.0.113.2:53"));
    let translated = client.await_way("203.0.113.2:53", &server);
    std::thread::sleep(std::time::Duration::from_millis(1100));
    assert_eq!(server.reaches(translated, &client), None);
    site.finish(process);
}

#[test]
fn windows_are_not_checked_if_linux_is_set_to_be_liberal() {
    for liberal in [0, 1] {
        let Some(site) = Site::new() else { return };
        site.gateway.run(&format!("sysctl -q net.netfilter.nf_conntrack_tcp_be_liberal={liberal}"));
        let (Site { lan, wan, .. }, process) = (&site, site.start(""));
        let connection = Tcp::open(lan, "203.0.113.2:443", wan, "203.0.113.2:443");
        // Its segments leave far outside the window, and the gateway's rules drop what is invalid.
        let ahead = |quarter: u32| {
            let start = quarter << 30;
            format!("tcp sequence & 0xc0000000 == {start} tcp sequence set {} accept;", start.wrapping_add(3 << 29))
        };
        let shift: String = (0..4).map(ahead).collect();
        lan.run(&format!("nft table ip t {{ chain c {{ type filter hook output priority 0; {shift} }}; }}"));
        wan.run("nft table ip t { chain c { type filter hook input priority 0; tcp flags psh counter; }; }");
        connection.write("far");
        let has_arrived = || !wan.run("nft list ruleset").contains("packets 0");
        wait_until("it is judged", || has_arrived() || count(&site.stats()["dropped"]) > 0);
        assert_eq!(has_arrived(), liberal == 1);
        site.finish(process);
    }
}

#[test]
fn each_connection_of_a_multipath_route_is_masqueraded_to_its_own_uplink() {
    Site::with_each(|site| {
        let Site { gateway, lan, wan, dmz, .. } = &site;
        site.nft("add rule inet nat postrouting oifname dmz masquerade");
        gateway.run("sysctl -q net.ipv4.conf.all.rp_filter=1");
        gateway.run("ip route add default nexthop via 203.0.113.2 nexthop via 10.0.0.10");
        let process = site.start("");
        let servers = [wan, dmz].map(|host| {
            host.run("ip route add local 198.51.100.0/24 dev lo");
            Udp::bind(host, "0.0.0.0:53")
        });
        let client = Udp::bind(lan, "192.168.1.10:0");
        let uplink = |number: u8| {
            let (address, mut way) = (format!("198.51.100.{number}:53"), None);
            wait_until("it arrives", || {
                way = (0..2).find_map(|at| Some((at, client.reaches(&address, &servers[at])?)));
                way.is_some()
            });
            let (at, source) = way.unwrap();
            assert_eq!(source.ip().to_string(), [PUBLIC, "10.0.0.1"][at]);
            at
        };
        let first: Vec<_> = (1..=8).map(uplink).collect();
        assert!(first.contains(&0) && first.contains(&1), "{first:?}");
        assert_eq!(Vec::from_iter((1..=8).map(uplink)), first);
        gateway.run("ip link set dmz down");
        for number in 1..=8 {
            let source = client.await_way(&format!("198.51.100.{number}:53"), &servers[0]);
            assert_eq!(source.ip().to_string(), PUBLIC);
        }
        site.finish(process);
    });
}
