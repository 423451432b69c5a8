//! The one ruleset is Linux's.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::common::process::Background;
use crate::common::scratch::Scratch;
use crate::common::wire::stop;
use crate::common::{failed, flowcache, has_programs, succeeded, wait_until};
use crate::site::{Site, run_all};
use crate::traffic::{Tcp, Udp};

#[test]
fn a_test_of_the_ip_version_holds_even_where_nft_does_not_list_it() {
    let Some(site) = Site::new() else { return };
    site.nft("insert rule inet filter forward meta nfproto ipv6 ct protocol udp drop");
    site.nft("insert rule inet filter forward meta nfproto ipv6 tcp dport 80 reject with tcp reset");
    site.nft("insert rule inet filter forward meta nfproto ipv4 tcp dport 81 reject with tcp reset");
    let (Site { lan, wan, .. }, process) = (&site, site.start(""));
    Udp::bind(lan, "192.168.1.10:0").await_way("203.0.113.2:53", &Udp::bind(wan, "203.0.113.2:53"));
    Tcp::open(lan, "203.0.113.2:80", wan, "203.0.113.2:80").exchange(10);
    assert!(Tcp::is_refused(lan, "203.0.113.2:81", wan, "203.0.113.2:81"));
    site.finish(process);
}

#[test]
fn elements_come_go_and_expire_without_a_compile() {
    Site::with_each(|site| {
        site.nft("add element inet filter banned { 192.168.1.10 timeout 3s, 192.168.1.99 timeout 1h }");
        let (Site { lan, wan, .. }, process) = (&site, site.start(""));
        let (client, server) = (Udp::bind(lan, "192.168.1.10:0"), Udp::bind(wan, "203.0.113.2:53"));
        let listed = |set| succeeded(&site.ctl(&["set", "list", set])).split_whitespace().collect::<Vec<_>>().join(" ");
        client.await_way("203.0.113.2:53", &server);
        assert_eq!(listed("banned"), "192.168.1.99", "one that was there at the start has expired");

        let steps = [
            ("add element", "banned", "{ 192.168.1.10 }", "192.168.1.10 192.168.1.99", false),
            ("delete element", "banned", "{ 192.168.1.10, 192.168.1.99 }", "", true),
            ("add element", "networks", "{ 203.0.113.0/31, 10.9.0.0/16 }", "10.9.0.0/16 203.0.113.0/31", true),
            ("add element", "networks", "{ 203.0.113.2-203.0.113.4 }", "10.9.0.0/16 203.0.113.0-203.0.113.4", false),
            ("flush set", "networks", "", "", true),
            ("add element", "services", "{ 203.0.113.2 . 53 }", "203.0.113.2 . 53", false),
            ("delete element", "services", "{ 203.0.113.2 . 53 }", "", true),
            ("add element", "verdicts", "{ 203.0.113.2 : drop }", "203.0.113.2 : drop", false),
            ("delete element", "verdicts", "{ 203.0.113.2 }", "", true),
            ("add element", "banned", "{ 192.168.1.10 timeout 2s }", "192.168.1.10", false),
        ];
        for (verb, set, elements, expected, passes) in steps {
            site.nft(&format!("{verb} inet filter {set} {elements}"));
            wait_until(&format!("{set} holds `{expected}`"), || listed(set) == expected);
            match passes {
                true => drop(client.await_way("203.0.113.2:53", &server)),
                false => assert_eq!(client.reaches("203.0.113.2:53", &server), None, "{verb} {elements}"),
            }
        }
        client.await_way("203.0.113.2:53", &server);
        assert_eq!(site.stats()["firewall"]["reloads"], 0);

        site.nft("insert rule inet filter forward udp dport 53 drop");
        wait_until("the rule is compiled", || site.stats()["firewall"]["reloads"] == 1);
        assert_eq!(client.reaches("203.0.113.2:53", &server), None);
        for words in [&["reload"][..], &["set", "add", "banned", "10.0.0.1"], &["set", "flush", "banned"]] {
            assert!(failed(&site.ctl(words), 1).contains("use nft"));
        }
        site.finish(process);
    });
}

#[test]
fn a_ban_neither_waits_for_a_listing_nor_is_lost_to_it() {
    let Some(site) = Site::new() else { return };
    // flowcache's nft lists the ruleset at once, but ends only when it is let.
    let [hold, listed, real] = ["hold", "listed", "real"].map(|name| site.path(name));
    let script = format!("#!/bin/sh\n{real} \"$@\" || exit\nwhile [ -e {hold} ]; do : >{listed}; sleep 0.01; done\n");
    let slow = site.write("slow", &script);
    let replace = format!("chmod +x {slow}; cp /usr/sbin/nft {real}; mount --bind {slow} /usr/sbin/nft; exec \"$@\"");
    let (mut command, run) = (Command::new("unshare"), site.command(""));
    command.args(["--mount", "sh", "-ec", &replace, "sh"]).arg(run.get_program()).args(run.get_args());
    let process = site.await_start(Background::start(&mut command));
    let (server, reloads) = (Udp::bind(&site.wan, "203.0.113.2:53"), || site.stats()["firewall"]["reloads"].take());
    let [banned, other] = ["192.168.1.10:0", "192.168.1.11:0"].map(|address| Udp::bind(&site.lan, address));
    banned.await_way("203.0.113.2:53", &server);

    site.write("hold", "");
    site.nft("add rule inet filter forward counter");
    wait_until("the rule is listed", || std::fs::exists(&listed).unwrap());
    site.nft("add element inet filter banned { 192.168.1.10 }");
    wait_until("the ban is in the set", || succeeded(&site.ctl(&["set", "list", "banned"])).contains("192.168.1.10"));
    for compiled in [0, 1] {
        wait_until("the rules are the expected ones", || reloads() == compiled);
        other.await_way("203.0.113.2:53", &server);
        assert_eq!(banned.reaches("203.0.113.2:53", &server), None);
        let _ = std::fs::remove_file(&hold);
    }
    assert_eq!(reloads(), 1);
    site.finish(process);
}

#[test]
fn a_table_ends_with_its_owner() {
    let Some(site) = Site::new() else { return };
    let (Site { gateway, lan, wan, .. }, process) = (&site, site.start(""));
    let (client, server) = (Udp::bind(lan, "192.168.1.10:0"), Udp::bind(wan, "203.0.113.2:53"));
    client.await_way("203.0.113.2:53", &server);
    let mut owner = gateway.line("nft --interactive").stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    let table = "table ip t { flags owner; chain c { type filter hook forward priority 0; policy drop; }; }";
    writeln!(owner.stdin.as_ref().unwrap(), "{table}").unwrap();
    wait_until("the table is compiled", || site.stats()["firewall"]["reloads"] == 1);
    assert_eq!(client.reaches("203.0.113.2:53", &server), None);
    assert!(owner.wait().unwrap().success());
    client.await_way("203.0.113.2:53", &server);
    site.finish(process);
}

#[test]
fn a_ruleset_that_cannot_be_compiled_is_run_by_linux() {
    Site::with_each(|site| {
        let (Site { lan, wan, .. }, mut process) = (&site, site.start("--rule-memory 1Mi"));
        let connection = Tcp::open(lan, "203.0.113.2:443", wan, "203.0.113.2:443");
        assert_eq!(site.health(), "ok");
        let rules: String = (1000..6000).map(|port| format!("tcp dport {port} drop\n")).collect();
        site.nft(&format!("table ip big {{ chain c {{ type filter hook forward priority 1;\n{rules} }}; }}"));
        process.await_message("gave 1 open connections to Linux", 1);
        assert!(site.health().contains("Linux's ruleset cannot be compiled"), "{}", site.health());
        wait_until("the metrics say so", || site.page("/metrics").contains("flowcache_linux_forwards_everything 1"));
        assert!(!site.page("/metrics").contains("flowcache_other"), "a field has no metric of its own");
        connection.exchange(10_000);
        assert!(Tcp::is_refused(lan, "203.0.113.2:2000", wan, "203.0.113.2:2000"));

        site.nft("delete table ip big");
        process.await_message("flowcache forwards new connections again", 1);
        Tcp::open(lan, "203.0.113.2:2000", wan, "203.0.113.2:2000").exchange(10_000);
        assert_eq!(site.gateway.run("conntrack -L -p tcp --dport 2000"), "");
        stop(process, "TERM");
    });
}

/// Whether flowcache runs these or leaves them to Linux is its own choice.
#[test]
fn no_way_of_dropping_a_packet_is_bypassed() {
    let Some(site) = Site::new() else { return };
    let (Site { gateway, lan, wan, .. }, process) = (&site, site.start(""));
    let (server, own) = (Udp::bind(wan, "203.0.113.2:53"), Udp::bind(gateway, "0.0.0.0:7"));
    let set = "set s { type ipv4_addr; flags dynamic; }; chain i { type filter hook input priority -1; udp dport 7 add @s { ip saddr }; };";
    let load = |text: &str| {
        let compiles = || ["reloads", "reloads_failed"].map(|count| site.stats()["firewall"][count].take());
        let before = compiles();
        site.nft(text);
        wait_until("it is compiled", || compiles() != before);
    };
    for (family, objects, hook, rule) in [
        ("netdev", "", "ingress device lan priority 0", "udp dport 53 drop"),
        ("netdev", "", "egress device wan priority 0", "udp dport 53 drop"),
        ("inet", "", "ingress device lan priority 0", "udp dport 53 drop"),
        ("ip", "", "prerouting priority -500", "udp dport 53 drop"),
        ("ip", "", "postrouting priority 500", "ip saddr 203.0.113.1 udp dport 53 drop"),
        ("ip", "", "forward priority 0", "iif lan oif wan meta iifkind tun udp dport 53 drop"),
        ("ip", "", "forward priority 0", "ip daddr 203.0.113.2 udp dport set 54"),
        ("ip", "quota q { over 1 bytes };", "forward priority 0", "quota name q drop"),
        ("ip", set, "forward priority 0", "ip saddr @s drop"),
    ] {
        // An open connection and a new one.
        let [old, new] = [(); 2].map(|()| Udp::bind(lan, "192.168.1.10:0"));
        old.await_way("203.0.113.2:53", &server);
        load(&format!("table {family} t {{ {objects} chain c {{ type filter hook {hook}; {rule}; }}; }}"));
        old.await_way("192.168.1.1:7", &own);
        wait_until(&format!("`{hook}; {rule}` is in force"), || old.reaches("203.0.113.2:53", &server).is_none());
        // A connection also loses packets while it is handed over.
        assert!([&new, &new, &old].iter().all(|client| client.reaches("203.0.113.2:53", &server).is_none()), "{rule}");
        load(&format!("delete table {family} t"));
    }
    stop(process, "TERM");
}

#[test]
fn rules_of_iptables_nft_run_or_go_to_linux() {
    let Some(site) = Site::new().filter(|_| has_programs(&["iptables-nft"])) else { return };
    let Site { gateway, lan, wan, .. } = &site;
    run_all(
        gateway,
        "nft flush ruleset; iptables-nft -t nat -A POSTROUTING -o wan -j MASQUERADE; iptables-nft -P FORWARD DROP;
        iptables-nft -A FORWARD -p tcp --dport 80 -m string --string secret --algo bm -j DROP;
        iptables-nft -A FORWARD -m conntrack --ctstate ESTABLISHED -j ACCEPT; iptables-nft -A FORWARD -i eth2 -j DROP;
        iptables-nft -A FORWARD -i lan -p tcp -m multiport --dports 80,443 -j ACCEPT",
    );
    let process = site.start("");
    assert!(process.stderr().contains("names eth2, where no packet meets it now: load rules that name the tap wan"));
    Tcp::open(lan, "203.0.113.2:443", wan, "203.0.113.2:443").exchange(10_000);
    assert!(Tcp::is_refused(lan, "203.0.113.2:22", wan, "203.0.113.2:22"));
    assert_eq!(site.forwarded_by_linux(), 0);

    let inspected = Tcp::open(lan, "203.0.113.2:80", wan, "203.0.113.2:80");
    inspected.exchange(10_000);
    inspected.write("secret");
    wait_until("Linux drops it", || {
        !gateway.run("nft list chain ip filter FORWARD").contains("string counter packets 0")
    });
    assert!(site.health().contains("xt match"), "{}", site.health());
    stop(process, "TERM");
}

#[test]
fn settings_that_a_gateway_cannot_have_are_refused() {
    for (arguments, why) in [
        ("--port a=x --rules /dev/null", "nft -f"),
        ("--port a=x --passive", "--passive cannot go with --route"),
        ("--port a=x --dry-run", "cannot go with --route"),
        ("--port a=x --host 10.0.0.1", "cannot go with --route"),
        ("--port a=x --decap", "--decap cannot go with --route"),
        ("--port net_null0", "needs a name for its tap"),
        ("--port sixteen-bytes-16=x", "cannot name a tap"),
    ] {
        let words: Vec<_> = ["run", "--route"].into_iter().chain(arguments.split(' ')).collect();
        let message = failed(&flowcache(&words), 2);
        assert!(message.contains(why), "{message}");
    }
}

#[test]
fn a_configuration_is_checked_against_its_own_mode() {
    let scratch = Scratch::new();
    let check = |live: &str, rules: &str| {
        scratch.write("config.toml", format!("[live]\n{live}\n[firewall]\n{rules}"));
        flowcache(&["check", &scratch.path("config.toml")])
    };
    scratch.write("nat.nft", "table ip t { chain c { type nat hook postrouting priority 100; masquerade; }; }");
    let (gateway, rules) = ("route = true\nports = ['a=x', 'b=y', 'c=z']", "rules = 'nat.nft'");
    assert!(succeeded(&check(gateway, "")).contains("ok; a gateway runs Linux's ruleset"));
    let refused = check(gateway, rules);
    assert!(!refused.status.success() && String::from_utf8_lossy(&refused.stderr).contains("nft -f"));
    assert!(failed(&check("ports = ['a=x', 'b=y']", rules), 1).contains("gateway"));
    assert!(failed(&check("ports = ['a=x', 'b=y', 'c=z']", ""), 1).contains("--route"));
}

/// Prints how long after the start of `nft add element` the last datagram of an open connection was sent that got through.
#[test]
#[ignore = "it measures time"]
fn time_to_ban() {
    let Some(site) = Site::new() else { return };
    let (Site { gateway, lan, wan, .. }, process) = (&site, site.start(""));
    let (client, server) = (Udp::bind(lan, "192.168.1.10:0"), Udp::bind(wan, "203.0.113.2:53"));
    let mut held = 0;
    for (elements, is_listing) in [(0, false), (100_000, false), (100_000, true)] {
        for first in (held..elements).step_by(10_000) {
            let addresses =
                (first..first + 10_000).map(|n| std::net::Ipv4Addr::from_bits(0x0b00_0000 + 2 * n).to_string());
            site.nft(&format!("add element inet filter banned {{ {} }}", addresses.collect::<Vec<_>>().join(",")));
        }
        held = elements;
        let measure = |_| {
            wait_until("it has caught up", || {
                succeeded(&site.ctl(&["set", "list", "banned"])).lines().count() == held as usize
            });
            client.await_way("203.0.113.2:53", &server);
            let reloads = || site.stats()["firewall"]["reloads"].take();
            let before = reloads();
            if is_listing {
                site.nft("add rule inet filter input counter");
            }
            let mut nft = gateway
                .line("nft add element inet filter banned { 192.168.1.10 }")
                .stdin(Stdio::null())
                .spawn()
                .unwrap();
            let (start, mut last) = (Instant::now(), Duration::ZERO);
            while start.elapsed() < Duration::from_secs(20) && client.reaches("203.0.113.2:53", &server).is_some() {
                last = start.elapsed();
                std::thread::sleep(Duration::from_micros(200));
            }
            assert!(nft.wait().unwrap().success());
            wait_until("the listing has ended", || !is_listing || reloads() != before);
            site.nft("delete element inet filter banned { 192.168.1.10 }");
            last
        };
        let mut times: Vec<_> = (0..20).map(measure).collect();
        times.sort();
        let (median, longest, when) = (times[10], times[19], if is_listing { ", during a listing" } else { "" });
        writeln!(std::io::stderr(), "{elements} elements{when}: median {median:?}, longest {longest:?}").unwrap();
    }
    site.finish(process);
}
