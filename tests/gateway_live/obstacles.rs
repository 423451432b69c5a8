//! What flowcache does not model is Linux's to forward.

use std::os::fd::AsRawFd;

use crate::common::wire::stop;
use crate::common::{FLOWCACHE, count, has_programs, wait_until};
use crate::site::{PORTS, PUBLIC, RULES, Site, pings, run_all};
use crate::traffic::{Tcp, Udp};

const HELPER: &str = "table ip helpers { ct helper ftp { type \"ftp\" protocol tcp; }
    chain early { type filter hook prerouting priority filter; tcp dport 21 ct helper set \"ftp\"; }; }";

#[test]
fn an_obstacle_gives_linux_the_open_connections_until_it_goes() {
    if !has_programs(&["tc", "iptables-legacy"]) {
        return;
    }
    Site::with_each(|site| {
        site.nft("insert rule inet nat postrouting oifname wan masquerade fully-random");
        let (Site { gateway, lan, wan, dmz, .. }, process) = (&site, site.start(""));
        let policy = "src 172.16.0.0/24 dst 172.17.0.0/24 dir fwd";
        let obstacles = [
            ("tc qdisc add dev wan root tbf rate 1gbit burst 1m limit 1m", "tc qdisc del dev wan root", "tc"),
            (&format!("ip xfrm policy add {policy} action block"), &format!("ip xfrm policy delete {policy}"), "IPsec"),
            ("ip rule add dport 9 lookup 9", "ip rule del dport 9 lookup 9", "ip rule"),
            ("iptables-legacy -A FORWARD -d 172.16.0.1 -j DROP", "iptables-legacy -F", "iptables-legacy"),
        ];
        let server = Udp::bind(wan, "203.0.113.2:53");
        for (round, (add, remove, word)) in (1..).zip(obstacles) {
            let before = site.forwarded_by_linux();
            let connections = [
                Tcp::open(lan, "203.0.113.2:443", wan, "203.0.113.2:443"),
                Tcp::open(wan, "203.0.113.1:80", dmz, "10.0.0.10:8080"),
                Tcp::open(lan, "203.0.113.1:81", lan, "192.168.1.11:8081"),
                Tcp::open(lan, "[2001:db8::2]:443", wan, "[2001:db8::2]:443"),
            ];
            let client = Udp::bind(lan, "0.0.0.0:0");
            let translated = client.await_way("203.0.113.2:53", &server).to_string();
            wait_until("a ping crosses", || pings(lan, "203.0.113.2"));
            let exchange = || connections.iter().for_each(|connection| connection.exchange(100_000));
            exchange();
            assert_eq!(site.forwarded_by_linux(), before);

            gateway.run(add);
            wait_until("the connections are given", || {
                process.stderr().matches("open connections to Linux").count() == round
            });
            let health = site.health();
            assert!(
                health.starts_with("degraded") && health.contains(word) && process.stderr().contains(word),
                "{health}"
            );
            exchange();
            server.await_way(&translated, &client);
            assert!(site.forwarded_by_linux() > before + 500);
            let entry = gateway.run(&format!("conntrack -L -p tcp --sport {}", connections[0].own_port()));
            assert!(["ESTABLISHED", "ASSURED", "mark=7"].iter().all(|word| entry.contains(word)), "{entry}");

            gateway.run(remove);
            wait_until("flowcache forwards again", || site.health() == "ok");
            exchange();
            // Closing them is Linux's work too, and must not count against the next round.
            drop(connections);
            wait_until("they are closed", || {
                !gateway.run("conntrack -L -p tcp").replace("127.0.0.1", "").contains("ESTABLISHED src=1")
            });
            wait_until("the hosts are done", || {
                [lan, wan, dmz].iter().all(|host| host.run("ss -Ht exclude time-wait").is_empty())
            });
        }
        let left = &stop(process, "TERM")["left_to_linux"];
        assert!(count(&left["connections_given"]) >= 24 && left["connections_refused"] == 0, "{left}");
    });
}

/// Attaches a program that drops everything to lan's tcx ingress, where it stays.
#[cfg(target_arch = "x86_64")]
const ATTACH_TCX: &str = r#"
import ctypes, socket, struct
def bpf(command, fields):
    result = ctypes.CDLL(None).syscall(321, command, fields.ljust(128, b"\0"), 128)
    assert result >= 0
    return result
code = ctypes.create_string_buffer(struct.pack("BBhiBBhi", 0xB7, 0, 0, 2, 0x95, 0, 0, 0))
licence = ctypes.create_string_buffer(b"Apache-2.0")
program = bpf(5, struct.pack("IIQQ", 3, 2, ctypes.addressof(code), ctypes.addressof(licence)))
bpf(8, struct.pack("III", socket.if_nametoindex("lan"), program, 46))
"#;

#[test]
#[cfg(target_arch = "x86_64")]
fn a_tcx_program_is_not_bypassed() {
    let Some(site) = Site::new().filter(|_| has_programs(&["python3"])) else { return };
    let process = site.start("");
    wait_until("a ping crosses", || pings(&site.lan, "203.0.113.2"));
    if !site.gateway.command("python3").args(["-c", ATTACH_TCX]).status().unwrap().success() {
        return eprintln!("skipped: this kernel has no tcx");
    }
    wait_until("it is noticed", || site.health().contains("lan has a tcx program"));
    wait_until("it drops", || !pings(&site.lan, "203.0.113.2"));
    stop(process, "TERM");
}

const NFLOG: &str = "table ip logs { chain c { type filter hook forward priority 0; tcp dport 443 log group 1; }; }";

#[test]
fn a_rule_that_only_linux_can_run_takes_only_its_own_connections() {
    Site::with_each(|site| {
        let (Site { lan, wan, .. }, mut process) = (&site, site.start(""));
        site.nft(NFLOG);
        process.await_message("ulogd", 1);
        site.nft(HELPER);
        process.await_message("Linux forwards the connections that meet", 1);
        assert!(site.health().starts_with("ok\n") && site.health().contains("ct helper"), "{}", site.health());
        Tcp::open(lan, "203.0.113.2:443", wan, "203.0.113.2:443").exchange(10_000);
        assert_eq!(site.forwarded_by_linux(), 0);

        // Active FTP: the helper rewrites the command, and expects the server's connection.
        let control = Tcp::open(lan, "203.0.113.2:21", wan, "203.0.113.2:21");
        control.send(true, b"220 ready\r\n");
        control.say("USER a\r\n");
        assert_eq!(control.say("PORT 192,168,1,10,20,0\r\n"), "PORT 203,0,113,1,20,0\r\n");
        Tcp::open(wan, "203.0.113.1:5120", lan, "192.168.1.10:5120").exchange(10_000);
        assert!(site.forwarded_by_linux() > 10);

        // Here the expected connection passes through, and the forward chain would drop it as new.
        site.nft("flush chain inet nat postrouting");
        wan.run("ip route add 192.168.1.0/24 via 203.0.113.1");
        let control = Tcp::open(lan, "203.0.113.2:21", wan, "203.0.113.2:21");
        control.say("USER a\r\n");
        control.say("PORT 192,168,1,10,20,1\r\n");
        Tcp::open(wan, "192.168.1.10:5121", lan, "192.168.1.10:5121").exchange(10_000);
        assert!(Tcp::is_refused(wan, "192.168.1.10:5122", lan, "192.168.1.10:5122"));
        stop(process, "TERM");
    });
}

const DIVERSIONS: &str = r#"
table netdev diversions {
    chain early { type filter hook ingress device lan priority 0; udp dport 61 fwd ip to 10.0.0.10 device dmz; }
}
table ip diversions {
    chain raw {
        type filter hook prerouting priority raw
        udp dport 60 dup to 10.0.0.10 device dmz
        tcp dport 63 tcp flags syn notrack
    }
    chain mangle { type filter hook prerouting priority mangle; udp dport 62 tproxy to :7 meta mark set 1; }
    chain forward {
        type filter hook forward priority filter - 1
        tcp dport 63 ct state invalid,untracked synproxy mss 1460 wscale 7 timestamp sack-perm
    }
}"#;

#[test]
#[allow(unsafe_code, reason = "no crate of ours sets IP_TRANSPARENT")]
fn linux_diverts_the_packets_that_its_own_statements_ask_for() {
    let Some(site) = Site::new() else { return };
    let Site { gateway, lan, wan, dmz, .. } = &site;
    site.nft(DIVERSIONS);
    run_all(
        gateway,
        "sysctl -q net.netfilter.nf_conntrack_tcp_loose=0; ip rule add fwmark 1 table 7;
        ip route add local default dev lo table 7",
    );
    dmz.run("ip address add 203.0.113.2/32 dev lo");
    let (process, client) = (site.start(""), Udp::bind(lan, "192.168.1.10:0"));
    client.await_way("203.0.113.2:53", &Udp::bind(wan, "203.0.113.2:53"));
    assert_eq!(site.forwarded_by_linux(), 0);

    for (host, address) in [(wan, "203.0.113.2:60"), (dmz, "203.0.113.2:60"), (dmz, "203.0.113.2:61")] {
        client.await_way(address, &Udp::bind(host, address));
    }
    let (proxy, on) = (Udp::bind(gateway, "0.0.0.0:7"), 1_i32.to_ne_bytes());
    // SAFETY: Linux reads the four bytes of `on`, which outlives the call.
    let status =
        unsafe { libc::setsockopt(proxy.0.as_raw_fd(), libc::SOL_IP, libc::IP_TRANSPARENT, on.as_ptr().cast(), 4) };
    assert_eq!(status, 0);
    client.await_way("203.0.113.2:62", &proxy);
    Tcp::open(lan, "10.0.0.10:63", dmz, "10.0.0.10:63").exchange(10_000);
    assert!(
        gateway
            .run("cat /proc/net/stat/synproxy")
            .lines()
            .skip(1)
            .any(|row| row.contains(|it| ('1'..='9').contains(&it)))
    );
    assert!(["`dup`", "`fwd`", "`tproxy`", "`synproxy`"].iter().all(|word| site.health().contains(word)));
    stop(process, "TERM");
}

#[test]
fn a_connection_goes_to_linux_when_its_route_leaves_by_another_interface() {
    Site::with_each(|site| {
        site.nft("insert rule inet nat postrouting oifname wan snat ip to 203.0.113.1 fully-random");
        let (Site { gateway, lan, wan, .. }, process) = (&site, site.start(""));
        gateway.connect("backup", wan, "eth1");
        run_all(wan, "ip address add 198.51.100.1/32 dev lo; ip address add 172.16.0.2/24 dev eth1");
        run_all(gateway, "ip address add 172.16.0.1/24 dev backup; ip route add 198.51.100.0/24 via 203.0.113.2");
        wait_until("the route is known", || pings(lan, "198.51.100.1"));
        let [moved, other] = ["198.51.100.1:443", "203.0.113.2:443"].map(|server| Tcp::open(lan, server, wan, server));
        moved.exchange(10_000);
        assert_eq!((site.forwarded_by_linux(), moved.source().ip().to_string()), (0, PUBLIC.into()));

        gateway.run("ip route replace 198.51.100.0/24 via 172.16.0.2");
        wait_until("it is given", || {
            moved.exchange(10_000);
            site.stats()["left_to_linux"]["connections_given"] == 1
        });
        moved.exchange(100_000);
        assert!(site.forwarded_by_linux() > 100);
        other.exchange(10_000);
        assert_eq!(gateway.run("conntrack -L -p tcp --dport 443").lines().count(), 1);
        stop(process, "TERM");
    });
}

#[test]
fn doctor_says_beforehand_what_would_be_left_to_linux() {
    let Some(site) = Site::cabled().filter(|_| has_programs(&["tc"])) else { return };
    let doctor = || {
        let report = site.gateway.run(&format!("{FLOWCACHE} doctor --route {PORTS} --workers 1"));
        Vec::from_iter(report.lines().filter(|line| line.contains(" gateway ")).map(String::from)).join("\n")
    };
    site.gateway.run("sysctl -q net.ipv4.ip_forward=1");
    site.nft(RULES);
    assert!(doctor().starts_with("ok") && doctor().lines().count() == 1, "{}", doctor());
    site.nft(NFLOG);
    assert!(doctor().contains("ulogd"), "{}", doctor());
    site.nft(HELPER);
    run_all(&site.gateway, "ip rule add dport 9 lookup 9; tc qdisc add dev dmz root tbf rate 1gbit burst 1m limit 1m");
    let before = doctor();
    for words in ["everything: `ip rule`", "dmz has the tc qdisc tbf", "does not move", "meet nft list ruleset:"] {
        assert!(before.contains(words), "{before}");
    }
    site.gateway.run(&format!("{FLOWCACHE} taps make {PORTS}"));
    assert!(!doctor().contains(" tc "), "{}", doctor());
}
