//! Elements that expire, and those that packets add.

use crate::common::scratch::Scratch;
use crate::common::wait_until;
use crate::{Server, capture, ruleset};

const FLAGS: [&str; 4] = ["--snapshot", "state", "--rules", "rules.nft"];

#[test]
fn an_added_element_expires_and_keeps_its_time_over_a_reload() {
    let rules =
        ruleset("set blocked { type ipv4_addr; flags interval, timeout; auto-merge; }", "ip saddr @blocked drop");
    let server = Server::start(Some(&rules), &[]);
    server.assert_drops_only(&[]);
    server.ctl(&["set", "add", "blocked", "10.0.0.1", "timeout", "1h", "10.0.0.2 timeout 1h expires 30m", "10.0.0.4"]);
    server.assert_drops_only(&[1, 2, 4]);
    server.ctl(&["set", "add", "blocked", "10.0.0.2/31", "timeout 300ms"]);
    server.ctl(&["reload"]);
    wait_until("the shortest has expired", || !server.ctl(&["set", "list", "blocked"]).contains("10.0.0.3"));
    server.assert_drops_only(&[1, 2, 4]);
    let listing = server.ctl(&["set", "list", "blocked"]);
    let starts = ["10.0.0.1 timeout 1h expires 59m", "10.0.0.2 timeout 1h expires 29m", "10.0.0.4"];
    assert!(
        listing.lines().count() == 3 && listing.lines().zip(starts).all(|(it, start)| it.starts_with(start)),
        "{listing}"
    );
    server.refuses(&["set", "delete", "blocked", "10.0.0.3"], "no such element");
    server.refuses(&["set", "add", "blocked", "10.0.0.3", "timeout", "soon"], "not a time");
}

#[test]
fn what_packets_have_added_holds_for_all_workers_until_it_is_deleted() {
    let rules = |size: u32, rule: &str| {
        let set = format!("set banned {{ type ipv4_addr; timeout 1h; size {size}; counter; }}");
        ruleset(&set, &format!("ip saddr @banned drop\n{rule} add @banned {{ ip saddr }}"))
    };
    let server = Server::start(Some(&rules(10, "udp dport { 1002, 1003 }")), &FLAGS[..2]);
    wait_until("two are banned", || server.json(&["set", "list"])[0]["elements"] == 2);
    // First the table is shared, and then copied.
    for size in [10, 20] {
        server.folder.write("rules.nft", rules(size, "udp dport 9"));
        server.ctl(&["reload"]);
        server.assert_drops_only(&[2, 3]);
    }
    let listing = server.ctl(&["set", "list", "banned"]);
    assert!(listing.starts_with("10.0.0.2 timeout 1h expires 59m") && !listing.contains("packets 1 "), "{listing}");
    server.ctl(&["set", "delete", "banned", "10.0.0.2"]);
    server.ctl(&["set", "add", "banned", "10.0.0.4"]);
    server.assert_drops_only(&[3, 4]);

    let server = Server::start_in(server.stop().1, &FLAGS);
    server.assert_drops_only(&[3, 4]);
    server.ctl(&["reload", "--reset-sets"]);
    server.assert_drops_only(&[]);
}

#[test]
fn timeouts_and_quotas_go_by_the_capture_and_outlast_a_restart() {
    let folder = Scratch::new();
    let objects = "set early { type ipv4_addr; timeout 100ms; elements = { 10.0.0.1 }; }\nquota q { over 1400 bytes; }";
    folder.write("rules.nft", ruleset(objects, "ip saddr @early drop\nudp dport 2 quota name q drop"));
    folder.write("in.pcap", capture([(1, 1, 1, 0); 300].into_iter().chain([(2, 1, 2, 0); 30])));
    let dropped = || folder.replay(&[&["in.pcap", "--workers", "2"], &FLAGS[..]].concat())["dropped"].clone();
    assert_eq!(dropped(), 100);
    folder.write("in.pcap", capture([(2, 1, 2, 0); 30]));
    assert_eq!(dropped(), 10, "50 packets of 28 bytes fit");
}
