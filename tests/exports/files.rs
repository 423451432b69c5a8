//! A replay's files.

use std::collections::HashMap;

use crate::common::scratch::{SAMPLE, Scratch};
use crate::common::{failed, json_lines};
use crate::{HOSTILE, HOSTILE_FILE, books, count, write_flows, write_hostile_rules};

pub fn csv_rows(path: &str) -> Vec<HashMap<String, String>> {
    csv::Reader::from_path(path).unwrap().deserialize().map(Result::unwrap).collect()
}

#[test]
fn csv_and_eve_agree_and_hostile_text_stays_text() {
    let scratch = Scratch::new();
    write_hostile_rules(&scratch);
    let summary =
        scratch.replay(&[SAMPLE, "--rules", HOSTILE_FILE, "--flows", "eve", "--csv", "csv", "--workers", "2"]);
    let (records, rows) = (json_lines(scratch.path("eve")), csv_rows(&scratch.path("csv")));
    assert_eq!([books(&summary, "eve"), books(&summary, "csv")], [[count(&summary, "flows"), 0, 0, 0]; 2]);
    assert_eq!([records.len() as u64, rows.len() as u64], [count(&summary, "flows"); 2]);
    for (record, row) in records.iter().zip(&rows) {
        for (column, field) in [
            ("flow_id", "/flow_id"),
            ("proto", "/proto"),
            ("src_port", "/src_port"),
            ("icmp_type", "/icmp_type"),
            ("pkts_toclient", "/flow/pkts_toclient"),
            ("bytes_toserver", "/flow/bytes_toserver"),
            ("tcp_state", "/tcp/state"),
            ("app", "/app/label"),
            ("action", "/firewall/action"),
            ("pkts_dropped", "/firewall/pkts_dropped"),
            ("community_id", "/community_id"),
            ("server_name", "/server_name"),
            ("tls_version", "/tls/version"),
            ("alpn", "/tls/alpn"),
            ("ja4", "/tls/ja4"),
            ("client_rtt_us", "/tcp/client_rtt_us"),
            ("server_rtt_us", "/tcp/server_rtt_us"),
            ("retransmissions", "/tcp/retransmissions"),
        ] {
            let value = record.pointer(field).map_or(String::new(), |value| value.to_string().replace('"', ""));
            assert_eq!(row[column], value, "{column} of {record}");
        }
    }
    let index = rows.iter().position(|row| row["dest_port"] == "22").unwrap();
    let rule = &records[index]["firewall"]["rule"];
    assert_eq!([&rule["comment"], &rule["file"]], [HOSTILE, HOSTILE_FILE]);
    assert_eq!(rows[index]["rule_comment"], format!("'{}", HOSTILE.replace("; --", ";' --")));
    assert_eq!(rows[index]["rule"], "'@a\"b\u{fffd}c\u{fffd}d.nft:2");
}

#[test]
fn a_replay_waits_for_a_small_queue() {
    let scratch = Scratch::new();
    write_flows(&scratch, "many.pcap", 30_000);
    scratch.write("small.toml", "[output]\nqueue = 1000\ncsv = \"csv\"\n");
    let summary = scratch.replay(&["many.pcap", "--config", "small.toml", "--no-labels"]);
    assert_eq!(books(&summary, "csv"), [30_000, 0, 0, 0]);
    assert_eq!(scratch.read("csv").lines().count(), 30_001);
}

#[test]
fn one_failed_export_fails_the_replay_and_keeps_every_earlier_result() {
    let scratch = Scratch::new();
    scratch.write("eve", "earlier");
    let replay = |csv| scratch.command(&["replay", SAMPLE, "--flows", "eve", "--csv", csv]);
    assert!(failed(&replay("/dev/full").output().unwrap(), 1).contains("cannot write /dev/full: No space"));
    let (_, closed) = std::io::pipe().unwrap();
    assert!(failed(&replay("-").stdout(closed).output().unwrap(), 1).contains("standard output: Broken pipe"));
    assert_eq!(scratch.read("eve"), "earlier");
    assert_eq!(std::fs::read_dir(scratch.path("")).unwrap().count(), 1);
}

#[test]
fn a_closed_standard_error_changes_no_outcome() {
    let scratch = Scratch::new();
    for (arguments, status) in [
        (&["replay", SAMPLE, "--no-labels", "--flows", "-", "--metrics", "0", "--record", "r"][..], 0),
        (&["report", "r", "--out", "page"], 0),
        (&["gen", "--traffic", "new-flows", "--packets", "10", "--out", "made"], 0),
        (&["replay", "absent"], 1),
    ] {
        let (_, closed) = std::io::pipe().unwrap();
        let output = scratch.command(arguments).stderr(closed).output().unwrap();
        assert_eq!(output.status.code(), Some(status), "{arguments:?}");
    }
}

#[test]
fn mistakes_are_named_before_any_packet_moves() {
    let scratch = Scratch::new();
    scratch.write("secret", "hunter2");
    std::fs::hard_link(scratch.path("secret"), scratch.path("twin")).unwrap();
    std::os::unix::fs::symlink("unmade", scratch.path("link")).unwrap();
    let server = "[output.clickhouse]\nurl = \"https://127.0.0.1:1\"\n";
    for (config, arguments, status, expected) in [
        ("", &["--flows", "same", "--csv", "./same"][..], 2, "two outputs would both go to"),
        ("", &["--flows", "link", "--csv", "unmade"], 2, "both go to unmade"),
        ("", &["--flows", "secret", "--log", "twin"], 2, "both go to twin"),
        ("", &["--flows", "/dev/stdout", "--json"], 2, "both go to /dev/stdout"),
        ("", &["--flows", "r.partial", "--record", "r"], 2, "both go to r.partial"),
        ("", &["--flows", "all.hgrm", "--histograms", "."], 2, "both go to ./all.hgrm"),
        (
            "[classifier]\nstrategy = \"chatcache\"\nchatcache.index = \"i\"",
            &["--flows", "i"],
            2,
            "two outputs would both go to",
        ),
        ("", &["--flows", "absent/\x1b[2J"], 1, "cannot write absent/\u{fffd}[2J"),
        ("", &["--csv", "c.toml"], 1, "would overwrite the input"),
        ("", &["--ipfix", "127.0.0.1:4739"], 2, "udp://HOST:PORT"),
        ("", &["--clickhouse", "http://me:hunter2@127.0.0.1:1"], 2, "no credentials"),
        ("", &["--clickhouse", "http://127.0.0.1:1/?password=hunter2"], 2, "no credentials"),
        ("", &["--clickhouse", "http://me:hunter2/@127.0.0.1:1"], 2, "no credentials"),
        ("", &["--clickhouse", "http://me:hunter2"], 2, "http://HOST:PORT"),
        ("[output.rotate]\nsize = \"1M\"", &["--flows", "f", "--csv", "f.7"], 2, "both go to f.7"),
        ("[output.rotate]\nkeep = 0", &[], 1, "keep is 0"),
        ("[output.ipfix]\ncolectors = []", &[], 1, "did you mean `collectors`"),
        ("[output.clickhouse]\npassword = \"hunter2\"", &[], 1, "did you mean `password_file`"),
        ("[output.clickhouse]\ntable = \"a; DROP TABLE b\"", &[], 1, "table must be"),
        (&format!("{server}password_file = \"absent\""), &[], 1, "cannot read absent"),
        (&format!("{server}ca_file = \"secret\""), &[], 1, "holds no certificate"),
        (&format!("{server}password_file = \"secret\""), &["--csv", "secret"], 1, "would overwrite the input"),
    ] {
        scratch.write("c.toml", config);
        let message = failed(
            &scratch.run(&[&["replay", SAMPLE, "--no-labels", "--config", "c.toml"], arguments].concat()),
            status,
        );
        assert!(message.contains(expected) && !message.contains("hunter2"), "{message}");
    }
}
