//! Figures, flows and reloads.

use serde_json::Value;

use crate::common::scratch::Scratch;
use crate::common::{failed, json_lines, succeeded, wait_until};
use crate::{Server, capture, ruleset};

fn ports(flows: &[Value]) -> Vec<u64> {
    flows.iter().map(|flow| flow["dest_port"].as_u64().unwrap()).collect()
}

fn dropping(host: u8) -> String {
    ruleset("", &format!("ip saddr 10.0.0.{host} drop"))
}

#[test]
fn rule_hits_are_live_and_exact_across_reloads() {
    let server = Server::start(Some(&ruleset("counter seen {}", "counter name seen\nudp dport 1002 drop")), &[]);
    let mut last = [0; 3];
    for _ in 0..5 {
        server.assert_drops_only(&[2]);
        let stats = server.json(&["stats"]);
        let firewall = &stats["firewall"];
        let now = [&stats["packets"], &firewall["counters"][0]["packets"], &firewall["rules"][1]["packets"]];
        let now = now.map(|count| count.as_u64().unwrap());
        assert!(now[1] >= now[0] && now.iter().zip(last).all(|(&now, last)| now > last), "{last:?}, then {now:?}");
        last = now;
        server.ctl(&["reload"]);
    }
    let text = server.ctl(&["stats"]);
    assert!(
        text.contains("Rule hits") && text.contains("udp dport 1002 drop") && text.contains("Open flows"),
        "{text}"
    );
    let (summary, _) = server.stop();
    let firewall = &summary["firewall"];
    assert_eq!(firewall["counters"][0]["packets"], summary["packets"]);
    assert_eq!((&firewall["rules"][1]["packets"], &firewall["reloads"]), (&summary["dropped"], &5.into()));
}

#[test]
fn flows_are_chosen_sorted_and_cut_short() {
    let server = Server::start(Some(&dropping(3)), &[]);
    wait_until("the order is settled", || server.json(&["stats"])["packets"].as_u64() > Some(200));
    assert_eq!(ports(&server.flows(&[])), [1004, 1003, 1002, 1001]);
    for (sort, first) in [("packets", 1001), ("age", 1001), ("drops", 1003), ("rate", 1004)] {
        assert_eq!(ports(&server.flows(&["--sort", sort, "--limit", "1"])), [first], "{sort}");
    }
    assert_eq!(ports(&server.flows(&["src", "10.0.0.2", "or", "dropped"])), [1003, 1002]);
    assert_eq!(ports(&server.flows(&["src 10.0.0.100"])), [0; 0]);
    let text = server.ctl(&["flows", "--limit", "2"]);
    assert!(text.contains("10.0.0.3:5000") && text.contains("drop rules.nft:4") && text.ends_with("2 of 4 flows\n"));
    assert!(failed(&server.try_ctl(&["flows", "prot", "53"]), 2).contains("`prot`"));
    assert!(failed(&server.try_ctl(&["kill"]), 2).contains("FILTER"));
    server.refuses(&["kill", "not frame 1"], "packets, not flows");
    server.refuses(&["flows", "--limit", "1M"], "at most 100000");
}

#[test]
fn the_greatest_of_many_flows_are_found() {
    let folder = Scratch::new();
    let flows = (1..=6000).map(|port| (1 + (port % 50) as u8, port, 1, 1 + port * 7 % 1201));
    folder.write("in.pcap", capture(flows.chain([(99, 1, 2, 0)])));
    let replay = "replay in.pcap --rate 5000 --loop 1000 --no-labels --control socket";
    let process = crate::Background::start(&mut folder.command(&crate::flags_after(replay, &[])));
    let server = Server { process, folder };
    wait_until("all flows are open", || String::from_utf8_lossy(&server.try_ctl(&["flows"]).stdout).contains("6,001"));
    let oldest = server.flows(&["--sort", "age", "--limit", "100", "src port 51-6000"]);
    assert!(oldest.iter().map(|flow| flow["src_port"].as_u64().unwrap()).eq(51..151));
    let largest = server.flows(&["--limit", "5"]);
    assert!(
        largest
            .iter()
            .all(|flow| flow["bytes_toserver"].as_u64().unwrap() / flow["pkts_toserver"].as_u64().unwrap() > 600)
    );
    assert_eq!(server.flows(&["--limit", "100k"]).len(), 6001);
}

#[test]
fn a_killed_flow_has_its_record_and_starts_afresh() {
    let server = Server::start(None, &["--flows", "flows.jsonl"]);
    server.assert_drops_only(&[]);
    assert_eq!(server.ctl(&["kill", "port", "1002"]), "killed 1 flow\n");
    assert_eq!(server.json(&["kill", "tcp"])["killed"], 0);
    server.assert_drops_only(&[]);
    server.refuses(&["reload"], "without --rules");
    let (summary, folder) = server.stop();
    let records = json_lines(folder.path("flows.jsonl"));
    assert_eq!((&records[0]["dest_port"], &records[0]["flow"]["reason"]), (&1002.into(), &"killed".into()));
    assert_eq!((records.len(), &summary["flows"]), (5, &5.into()));
    assert_eq!(summary["packets"], records.iter().map(|it| it["flow"]["pkts_toserver"].as_u64().unwrap()).sum::<u64>());
}

#[test]
fn a_reload_tells_the_client_its_errors_and_warnings() {
    let server = Server::start(Some(&dropping(1)), &[]);
    server.folder.write("bad.nft", ruleset("", "tcp dport banana drop"));
    server.refuses(&["reload", "bad.nft"], "bad.nft:4:11: `banana`");
    server.folder.write("open.nft", "table inet t {}");
    server.refuses(&["reload", "open.nft"], "every packet would pass");
    succeeded(&std::process::Command::new("mkfifo").arg(server.folder.path("pipe")).output().unwrap());
    for command in ["reload", "model", "snapshot"] {
        server.refuses(&[command, "pipe"], "not a regular file");
    }
    server.assert_drops_only(&[1]);

    server.folder.write("other.nft", dropping(2) + "table ip u { chain i { type filter hook input priority 0; }; }");
    let output = server.try_ctl(&["reload", "other.nft"]);
    assert!(
        succeeded(&output).ends_with("other.nft\n") && String::from_utf8_lossy(&output.stderr).contains("is ignored")
    );
    server.assert_drops_only(&[2]);
    server.folder.write("other.nft", dropping(3));
    server.ctl(&["reload"]);
    server.assert_drops_only(&[3]);
    assert_eq!(server.stop().0["firewall"]["reloads_failed"], 3);
}

#[test]
fn rules_roll_back_to_the_last_that_were_confirmed_whatever_their_file_says() {
    let server = Server::start(Some(&dropping(1)), &[]);
    let reload = |host, flags: &[&str]| {
        server.folder.write("rules.nft", dropping(host));
        server.json(&[&["reload"], flags].concat())["rollback_in_seconds"].as_f64()
    };
    server.refuses(&["confirm"], "no reload is waiting");
    assert!(reload(2, &["--rollback-after", "1h"]) > Some(3000.0));
    server.ctl(&["confirm"]);
    assert_eq!(server.json(&["stats"]).get("rollback_in_seconds"), None);

    reload(3, &["--rollback-after", "1h"]);
    server.assert_drops_only(&[3]);
    assert!(reload(4, &[]).is_some(), "a plain reload confirms nothing");
    reload(4, &["--rollback-after", "200ms"]);
    wait_until("the rules roll back", || server.process.stderr().contains("rolled back to"));
    server.assert_drops_only(&[2]);
    server.refuses(&["confirm"], "has rolled back");
}

#[test]
fn a_snapshot_goes_where_the_client_says_but_over_no_input() {
    let server = Server::start(Some(&dropping(1)), &[]);
    assert_eq!(server.json(&["snapshot", "state"])["file"], server.folder.path("state"));
    assert!(std::fs::metadata(server.folder.path("state")).unwrap().len() > 0);
    server.refuses(&["snapshot", "rules.nft"], "rules.nft");
    assert_eq!(server.folder.read("rules.nft"), dropping(1));
}
