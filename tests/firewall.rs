//! Testing rules against a capture, as an operator does in CI.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use common::process::Background;
use common::scratch::{SAMPLE, Scratch};
use common::{failed, json_lines, succeeded, wait_until};
use serde_json::{Value, json};

const WEB: &str = "ct state established,related accept\ntcp dport { 80, 443 } counter accept comment \"web <\\\\>\"\nudp dport 9 accept";

/// A datagram is one hit, as in Linux, and the sample has two of two fragments each way.
const EXTRA_FRAGMENTS: u64 = 2;

/// Writes a ruleset whose own rules start on line 2.
fn write_rules(scratch: &Scratch, name: &str, rules: &str) {
    scratch.write(
        name,
        format!("table inet t {{ chain c {{ type filter hook forward priority 0; policy drop\n{rules}\n}}\n}}\n"),
    );
}

fn with_rules(rules: &str) -> Scratch {
    let scratch = Scratch::new();
    write_rules(&scratch, "new.nft", rules);
    scratch
}

fn hits(summary: &Value, line: u64) -> u64 {
    let rules = summary["firewall"]["rules"].as_array().unwrap();
    rules.iter().find(|rule| rule["line"] == line).unwrap()["packets"].as_u64().unwrap()
}

#[test]
fn hits_records_and_written_packets_agree() {
    let scratch = with_rules(WEB);
    let summary =
        scratch.replay(&[SAMPLE, "--rules", "new.nft", "--workers", "2", "--flows", "flows", "--write", "out.pcap"]);
    assert_eq!([&summary["dropped"], &summary["drops"]["rule"]], [hits(&summary, 1) + 2 * EXTRA_FRAGMENTS; 2]);
    assert_eq!(summary["firewall"]["counters"][0]["packets"], hits(&summary, 3));
    let passed = scratch.replay(&["out.pcap"]);
    assert_eq!(
        (&passed["packets"], &passed["ip_packets"]),
        (&summary["accepted"], &json!(hits(&summary, 2) + hits(&summary, 3)))
    );
    let records = json_lines(scratch.path("flows"));
    assert_eq!(
        summary["dropped"],
        records.iter().map(|record| record["firewall"]["pkts_dropped"].as_u64().unwrap()).sum::<u64>()
    );
    let to_port = |port: u16| records.iter().find(|record| record["dest_port"] == port).unwrap();
    assert_eq!([&to_port(443)["flow"]["action"], &to_port(22)["flow"]["action"]], ["accept", "drop"]);
    assert_eq!([&to_port(443)["firewall"]["rule"]["line"], &to_port(22)["firewall"]["rule"]["line"]], [3, 1]);
}

/// Explaining sends every packet by the slow path, so this also holds the fast path to it.
#[test]
fn explaining_changes_no_record_of_real_traffic() {
    let Some(trace) = common::shared("data/traces/uni1.pcap.zst") else { return };
    let scratch = with_rules("ct state established,related accept\nct state new th dport != 445 accept");
    let run = |flags: &[&str]| {
        let usual = [trace.to_str().unwrap(), "--rules", "new.nft", "--seed", "1", "--flows", "flows"];
        (scratch.replay(&[&usual, flags].concat())["firewall"].clone(), scratch.read("flows"))
    };
    assert!(run(&[]) == run(&["--explain", "frame 1"]));
}

#[test]
fn the_summary_lists_rules_that_were_never_hit() {
    let text = succeeded(&with_rules(WEB).run(&["replay", SAMPLE, "--rules", "new.nft"]));
    let (hit, never) = text.split_once("Never hit").unwrap();
    assert!(hit.contains("new.nft:2  ct state established,related accept"), "{text}");
    assert_eq!(never.trim(), "new.nft:4  udp dport 9 accept");
}

#[test]
fn a_dry_run_drops_nothing_and_says_what_it_would_have() {
    let scratch = with_rules(WEB);
    let real = scratch.replay(&[SAMPLE, "--rules", "new.nft"]);
    let dry = scratch.replay(&[SAMPLE, "--rules", "new.nft", "--dry-run", "--write", "out.pcap", "--flows", "flows"]);
    assert_eq!([&dry["accepted"], &scratch.replay(&["out.pcap"])["packets"], &dry["dropped"]], [3640, 3640, 0]);
    assert_eq!(dry["firewall"]["would_drop"]["rule"], real["dropped"]);
    let ssh = json_lines(scratch.path("flows")).into_iter().find(|record| record["dest_port"] == 22).unwrap();
    assert_eq!([&ssh["flow"]["action"], &ssh["firewall"]["action"]], ["accept", "drop"]);
}

#[test]
fn explain_gives_state_rule_and_verdict_in_frame_order() {
    let output =
        with_rules(WEB).run(&["replay", SAMPLE, "--rules", "new.nft", "--workers", "2", "--explain", "tcp port 443"]);
    let text = succeeded(&output);
    let lines: Vec<_> = text.lines().collect();
    assert!(lines[0].contains(":443 [S]") && lines[1].starts_with("  new -> accept by new.nft:3: tcp dport"), "{text}");
    assert!(lines[2].contains(" [S.]") && lines[3].starts_with("  established -> accept by new.nft:2"), "{text}");
    let numbers = lines.iter().filter_map(|line| line.strip_prefix("frame ")?.split_once(':')?.0.parse::<u64>().ok());
    assert!(numbers.is_sorted() && !text.contains(":53 "));
}

#[test]
fn compare_lists_exactly_the_flows_that_change() {
    let scratch = with_rules(&format!("{WEB}\ntcp dport ssh accept"));
    write_rules(&scratch, "old.nft", WEB);
    write_rules(&scratch, "same.nft", "tcp dport { 22, 80, 443 } accept\nct state established,related accept");
    assert_eq!(
        scratch.replay(&[SAMPLE, "--rules", "new.nft", "--compare", "same.nft", "--flows", "flows"])["changed"],
        json!([])
    );
    let output = scratch.run(&["replay", SAMPLE, "--rules", "new.nft", "--compare", "old.nft", "--json"]);
    let summary: Value = serde_json::from_slice(&output.stdout).unwrap();
    let changed = summary["changed"].as_array().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_eq!(
        changed.len(),
        json_lines(scratch.path("flows")).iter().filter(|record| record["dest_port"] == 22).count()
    );
    assert_eq!(
        [&changed[0]["old"]["verdict"], &changed[0]["new"]["verdict"], &changed[0]["new"]["rule"]["file"]],
        ["drop", "accept", "new.nft"]
    );
}

#[test]
fn sides_say_where_packets_come_in() {
    let scratch = with_rules("iifname lan oifname wan accept");
    let message = failed(&scratch.run(&["replay", SAMPLE, "--rules", "new.nft", "--side", "lan=192.0.2.10"]), 1);
    assert!(message.contains("new.nft:2:21") && message.contains("--side wan="), "{message}");
    let summary = scratch.replay(&[
        SAMPLE,
        "--rules",
        "new.nft",
        "--side",
        "wan=rest",
        "--side",
        "lan=192.0.2.10",
        "--flows",
        "flows",
    ]);
    let sent = |record: &Value| match (record["src_ip"] == "192.0.2.10", record["dest_ip"] == "192.0.2.10") {
        (true, _) => record["flow"]["pkts_toserver"].as_u64(),
        (_, true) => record["flow"]["pkts_toclient"].as_u64(),
        _ => None,
    };
    assert_eq!(
        hits(&summary, 2) + EXTRA_FRAGMENTS,
        json_lines(scratch.path("flows")).iter().filter_map(sent).sum::<u64>()
    );
    assert!(hits(&summary, 2) > 100);
}

#[test]
fn a_hosts_own_chains_run_only_when_asked() {
    let scratch = Scratch::new();
    scratch.write("host.nft", "table inet t {\nchain in { type filter hook input priority 0; tcp dport 22 drop; }\n}");
    let output = scratch.run(&["replay", SAMPLE, "--rules", "host.nft", "--json"]);
    assert!(String::from_utf8_lossy(&output.stderr).contains("--host") && common::json(&output)["dropped"] == 0);
    assert!(scratch.replay(&[SAMPLE, "--rules", "host.nft", "--host", "192.0.2.80"])["dropped"].as_u64() > Some(0));
}

#[test]
fn logs_labels_and_non_ip_frames() {
    let scratch = with_rules("ct label tls log prefix \"seen \" drop\naccept");
    let summary = scratch.replay(&[SAMPLE, "--rules", "new.nft", "--log", "log", "--non-ip", "drop"]);
    let (logged, count) = (scratch.read("log").lines().count() as u64, |value: &Value| value.as_u64().unwrap());
    assert!(logged > 0 && scratch.read("log").contains(" seen "));
    assert_eq!(logged + count(&summary["firewall"]["logs_suppressed"]), hits(&summary, 2));
    assert_eq!(summary["drops"]["not_ip"], count(&summary["packets"]) - count(&summary["ip_packets"]));
}

#[test]
fn rules_that_are_not_understood_stop_everything() {
    let scratch = with_rules("tcp dport 80 frobnicate");
    for command in [&["check", "new.nft"][..], &["replay", SAMPLE, "--rules", "new.nft"]] {
        let message = failed(&scratch.run(command), 1);
        assert!(message.contains("new.nft:2:14") && message.contains("^^^"), "{message}");
    }
}

#[test]
fn rules_with_no_chain_that_applies_never_take_over() {
    let scratch = with_rules("log prefix \"seen \"");
    let replay = ["replay", SAMPLE, "--rules", "new.nft", "--loop", "1000", "--rate", "1k", "--json"];
    let firewall = Background::start(&mut scratch.command(&replay));
    wait_until("packets flow", || firewall.stderr().contains("seen "));
    let texts = ["", "flush ruleset", "table t { chain i { type filter hook input priority 0; }; }"];
    for (index, text) in texts.into_iter().enumerate() {
        scratch.write("new.nft", text);
        firewall.signal("HUP");
        wait_until("the reload is refused", || firewall.stderr().matches("the old rules stay").count() > index);
        let message = failed(&scratch.run(&["run", "--port", "net_null0", "--duration", "1", "--rules", "new.nft"]), 1);
        assert!(message.contains(if text.is_empty() { "is empty" } else { "no base chain applies" }), "{message}");
        assert_eq!(scratch.run(&["check", "new.nft"]).status.success(), !text.is_empty());
    }
    firewall.signal("INT");
    let summary = common::json(&firewall.finish());
    assert_eq!([&summary["firewall"]["reloads"], &summary["firewall"]["reloads_failed"]], [0, 3]);
}

#[test]
fn sighup_leaves_a_monitor_running() {
    let replay = ["replay", SAMPLE, "--loop", "1000000", "--rate", "100k", "--flows", "/dev/stderr", "--json"];
    let monitor = Background::start(std::process::Command::new(common::FLOWCACHE).args(replay));
    wait_until("flows are reported", || monitor.stderr().contains("flow_id"));
    monitor.signal("HUP");
    monitor.signal("INT");
    assert!(common::json(&monitor.finish())["flows"].as_u64() > Some(0));
}

#[test]
fn a_drop_before_tracking_is_explained_without_a_state() {
    let scratch = Scratch::new();
    scratch.write("raw.nft", "table inet t { chain c { type filter hook prerouting priority raw; drop; }; }");
    let text = succeeded(&scratch.run(&["replay", SAMPLE, "--rules", "raw.nft", "--explain", "tcp port 22"]));
    assert_eq!(text.lines().nth(1), Some("  drop by raw.nft:1: drop"));
}

#[test]
fn the_way_out_needs_more_than_a_vlan_among_three_sides() {
    let scratch = with_rules("oifname wan accept");
    let replay = |more: &[&str]| {
        let two = ["replay", SAMPLE, "--rules", "new.nft", "--side", "wan=rest", "--side", "dmz=vlan:20"];
        scratch.run(&[&two, more].concat())
    };
    succeeded(&replay(&[]));
    let message = failed(&replay(&["--side", "lan=10.0.0.0/8"]), 1);
    assert!(message.contains("new.nft:2:1") && message.contains("--side dmz="), "{message}");
    succeeded(&replay(&["--side", "lan=10.0.0.0/8", "--side", "dmz=10.9.0.0/16"]));
}

#[test]
fn no_output_replaces_an_included_file() {
    let scratch = with_rules("accept");
    write_rules(&scratch, "old.nft", "include \"defines.nft\"");
    scratch.write("defines.nft", "define web = 80");
    for rules in [&["--rules", "old.nft"][..], &["--rules", "new.nft", "--compare", "old.nft"]] {
        let message = failed(&scratch.run(&[&["replay", SAMPLE, "--flows", "defines.nft"], rules].concat()), 1);
        assert!(message.contains("overwrite the input"), "{message}");
        assert_eq!(scratch.read("defines.nft"), "define web = 80");
    }
}

#[test]
fn a_closed_pipe_ends_only_the_explanations() {
    let (scratch, (reader, closed)) = (with_rules(WEB), std::io::pipe().unwrap());
    drop(reader);
    let replay = ["replay", SAMPLE, "--rules", "new.nft", "--explain", "all", "--flows", "flows"];
    succeeded(&scratch.command(&replay).stdout(closed).output().unwrap());
    scratch.replay(&[SAMPLE, "--rules", "new.nft", "--flows", "all"]);
    assert_eq!(json_lines(scratch.path("flows")).len(), json_lines(scratch.path("all")).len());
}

#[test]
fn the_office_example_fits_the_sample() {
    let rules = concat!(env!("CARGO_MANIFEST_DIR"), "/configs/office.nft");
    let lan = "lan=192.0.2.0/27,2001:db8::/123";
    let summary = Scratch::new().replay(&[SAMPLE, "--rules", rules, "--side", lan, "--side", "wan=rest"]);
    assert!(summary["accepted"].as_u64() > Some(3000) && summary["drops"]["reject"].as_u64() > Some(0), "{summary}");
}
