//! Sets that packets change, on either side.

use crate::common::wire::stop;
use crate::common::{failed, succeeded, wait_until};
use crate::site::Site;
use crate::traffic::Udp;

const RULES: &str = r#"
table inet state {
    set scanners { type ipv4_addr; flags dynamic, timeout; timeout 1h; }
    set pairs { type inet_service . ipv4_addr . inet_proto; flags dynamic; }
    set own { type ipv4_addr; flags dynamic, timeout; }
    set rates { type ipv4_addr; flags dynamic; }
    chain input {
        type filter hook input priority filter - 1;
        udp dport 23 add @scanners { ip saddr } drop
        udp dport 24 update @own { ip saddr timeout 1s limit rate 1/second }
        udp dport 56 add @rates { ip saddr limit rate over 1/day burst 2 packets } drop
    }
    chain forward {
        type filter hook forward priority filter - 1;
        ip saddr @scanners drop
        udp dport 23 add @scanners { ip saddr } add @pairs { udp dport . ip daddr . ip protocol } drop
        udp dport 24 delete @scanners { ip saddr & 255.255.255.254 } drop
        udp dport 54 meter flood { ip saddr limit rate over 1/day burst 2 packets } drop
        udp dport 55 ct state new ct count over 2 drop
        udp dport 56 add @rates { ip saddr limit rate over 1/day burst 2 packets } drop
        udp dport 57 quota over 80 bytes drop
    }
}
"#;

#[test]
fn a_ban_from_either_side_holds_on_both() {
    Site::with_each(|site| {
        site.nft(RULES);
        let (Site { lan, wan, .. }, process) = (&site, site.start(""));
        let [client, neighbour] = ["192.168.1.10:0", "192.168.1.11:0"].map(|address| Udp::bind(lan, address));
        let server = Udp::bind(wan, "203.0.113.2:53");
        let passes = || client.reaches("203.0.113.2:53", &server).is_some();
        let in_linux = |set: &str| site.gateway.run(&format!("nft list set inet state {set}"));
        client.await_way("203.0.113.2:53", &server);

        client.reaches("192.168.1.1:23", &server);
        wait_until("Linux's ban is ours", || {
            succeeded(&site.ctl(&["set", "list", "scanners"])).contains("192.168.1.10")
        });
        assert!(!passes());
        site.nft("delete element inet state scanners { 192.168.1.10 }");
        client.await_way("203.0.113.2:53", &server);

        client.reaches("203.0.113.2:23", &server);
        assert!(!passes(), "our own ban holds at once");
        wait_until("our ban is Linux's", || in_linux("scanners").contains("192.168.1.10"));
        wait_until("so is a concatenation", || in_linux("pairs").contains("23 . 203.0.113.2 . udp"));
        neighbour.reaches("203.0.113.2:24", &server);
        client.await_way("203.0.113.2:53", &server);
        wait_until("Linux has deleted it too", || !in_linux("scanners").contains("192.168.1.10"));

        client.reaches("192.168.1.1:24", &server);
        site.nft("add element inet state own { 10.9.9.9 timeout 1s }; delete element inet state own { 10.9.9.9 }");
        assert!(failed(&site.ctl(&["set", "list", "own"]), 1).contains("nft list set"));
        site.nft("add element inet state scanners { 192.168.1.10 timeout 2s }");
        wait_until("nft's ban holds", || !passes());
        client.await_way("203.0.113.2:53", &server);
        assert_eq!(site.stats()["firewall"]["reloads"], 0);
        assert_eq!(site.forwarded_by_linux(), 0);
        stop(process, "TERM");
    });
}

#[test]
fn a_set_that_linux_cannot_see_is_emptied_too() {
    const LIMIT: &str = "flush ruleset; table ip t { set s { type ipv4_addr; flags dynamic; }
        chain c { type filter hook prerouting priority 0; udp dport 54 add @s { ip saddr limit rate 1/day }; }; }";
    Site::with_each(|site| {
        site.nft(LIMIT);
        let (Site { lan, wan, .. }, process) = (&site, site.start(""));
        let (client, server) = (Udp::bind(lan, "192.168.1.10:0"), Udp::bind(wan, "203.0.113.2:54"));
        let is_held = || succeeded(&site.ctl(&["set", "list", "s"])).contains("192.168.1.10");
        let empties = |how: &str, empty: &dyn Fn()| {
            client.await_way("203.0.113.2:54", &server);
            wait_until("our copy has the client", || client.arrives("203.0.113.2:54", &server) && is_held());
            empty();
            wait_until(how, || !is_held());
        };
        empties("ctl set delete", &|| _ = succeeded(&site.ctl(&["set", "delete", "s", "192.168.1.10"])));
        empties("ctl set flush", &|| _ = succeeded(&site.ctl(&["set", "flush", "s"])));
        empties("a reload", &|| site.nft(LIMIT));
        empties("nft flush set, of a key that Linux has too", &|| {
            site.nft("add element ip t s { 192.168.1.10 }");
            site.nft("flush set ip t s");
        });
        assert!(failed(&site.ctl(&["set", "add", "s", "10.0.0.1"]), 1).contains("use nft"));
        stop(process, "TERM");
    });
}

#[test]
fn limits_by_source_outlast_a_compile() {
    Site::with_each(|site| {
        site.nft(RULES);
        let (Site { lan, wan, .. }, process) = (&site, site.start(""));
        Udp::bind(lan, "192.168.1.10:0").await_way("203.0.113.2:53", &Udp::bind(wan, "203.0.113.2:53"));
        let servers = [54, 55, 57].map(|port| format!("203.0.113.2:{port}")).map(|to| (Udp::bind(wan, &to), to));
        let send = |(server, to): &(Udp, String)| Udp::bind(lan, "192.168.1.10:0").arrives(to, server);
        assert!(servers.iter().chain(&servers).all(send));
        site.nft("add rule inet state forward udp dport 1 drop");
        wait_until("the rule is compiled", || site.stats()["firewall"]["reloads"] == 1);
        for (server, to) in &servers {
            assert_eq!(Udp::bind(lan, "192.168.1.10:0").reaches(to, server), None, "{to}");
        }

        // Both sides spend from one bucket, so Linux has both.
        let (client, server) = (Udp::bind(lan, "192.168.1.10:0"), Udp::bind(wan, "203.0.113.2:56"));
        client.reaches("192.168.1.1:56", &server);
        assert!(client.arrives("203.0.113.2:56", &server));
        assert_eq!(client.reaches("203.0.113.2:56", &server), None);
        assert!(site.health().contains("add @rates"));
        stop(process, "TERM");
    });
}
