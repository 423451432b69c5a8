//! Replays into ClickHouse.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use flowcache_inspect::build::{client_hello, records};
use flowcache_packet::build::connection;
use serde_json::Value;

use crate::cluster::{self, PASSWORD, statements};
use crate::common::process::Background;
use crate::common::scratch::{SAMPLE, Scratch};
use crate::common::{failed, json, wait_until};
use crate::files::csv_rows;
use crate::{HOSTILE, HOSTILE_FILE, books, count, listen, write_flows, write_gateway, write_hostile_rules};

fn totals(summary: &Value) -> [u64; 2] {
    [count(summary, "flows"), count(summary, "ip_packets")]
}

#[test]
fn two_sensors_and_two_shards_add_up_although_a_shard_was_away() {
    let Some([first, mut second]) = cluster::start() else { return };
    [&first, &second].into_iter().for_each(|server| drop(server.query("SYSTEM STOP MERGES")));
    let scratch = Scratch::new();
    write_flows(&scratch, "many.pcap", 5000);
    second.stop();
    // One reaches the shard that is left, which takes only its own part of a batch. The other reaches nothing.
    let replays = [("a", SAMPLE, &first), ("b", "many.pcap", &second)].map(|(sensor, capture, server)| {
        let settings = "table = \"flowcache.flows_all\"\nbatch = 1000\npatience = \"2m\"";
        scratch.write(sensor, format!("[output.clickhouse]\nsensor = \"{sensor}\"\n{settings}"));
        Background::start(&mut scratch.command(&[
            "replay",
            capture,
            "--json",
            "--config",
            sensor,
            "--clickhouse",
            &server.url(),
        ]))
    });
    wait_until("both have noticed", || replays.iter().all(|replay| replay.stderr().contains("trying again")));
    second.restart();
    second.query("SYSTEM STOP MERGES");
    let [a, b] = replays.map(|replay| totals(&json(&replay.finish())));
    let by_sensor = "SELECT sensor, count(), sum(pkts_toserver + pkts_toclient) FROM flowcache.flows_all GROUP BY sensor ORDER BY sensor";
    assert_eq!(first.query(by_sensor), format!("a\t{}\t{}\nb\t{}\t{}\n", a[0], a[1], b[0], b[1]));
    assert!(first.totals("flows")[0] > 2000 && second.totals("flows")[0] > 2000);
    for query in statements("queries.sql") {
        first.query(&query.replace("flowcache.flows ", "flowcache.flows_all "));
    }
}

#[test]
fn translations_names_and_health_are_as_in_csv() {
    let Some([server]) = cluster::start() else { return };
    let scratch = Scratch::new();
    let hello = records(&client_hello(b"a');--\t\\N", 32), 1000);
    scratch.write_frames("late.pcap", connection(["192.0.2.9:40000", "198.51.100.1:443"], &[(0, &hello)]));
    let flags = format!("late.pcap {} --csv csv --clickhouse {}", write_gateway(&scratch), server.url());
    scratch.replay(&[SAMPLE].into_iter().chain(flags.split(' ')).collect::<Vec<_>>());
    let columns = "flow_id,nat_src_ip,nat_src_port,nat_dest_ip,nat_dest_port,server_name,tls_version,alpn,ja4,\
        client_rtt_us,server_rtt_us,retransmissions";
    let stored = server.query(&format!("SELECT {columns} FROM flowcache.flows FORMAT CSV"));
    let stored = csv::ReaderBuilder::new().has_headers(false).from_reader(stored.as_bytes()).into_records();
    // The table has 0 for a number that is absent, and CSV keeps a spreadsheet from taking text for a formula.
    let cell = |cell: &str| if cell == "0" { String::new() } else { cell.replace(";'", ";") };
    let stored: BTreeSet<Vec<_>> = stored.map(|row| row.unwrap().iter().map(cell).collect()).collect();
    let rows = csv_rows(&scratch.path("csv"));
    assert_eq!(stored, rows.iter().map(|row| columns.split(',').map(|name| cell(&row[name])).collect()).collect());
    assert!(stored.iter().filter(|row| row[1] == "203.0.113.1" && !row[5].is_empty()).count() > 40);
    assert!(stored.iter().any(|row| row[5] == r"a');--\x09\x5cn"));
}

/// Passes one request on, and says whether it was an insert. An insert's reply is never passed back.
fn lose_reply(mut client: &TcpStream, port: u16) -> bool {
    let (mut reader, mut head) = (BufReader::new(client), String::new());
    while !head.ends_with("\r\n\r\n") {
        assert_ne!(reader.read_line(&mut head).unwrap(), 0);
    }
    let len = head.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap().parse().unwrap();
    let mut server = TcpStream::connect(("127.0.0.1", port)).unwrap();
    server.write_all(head.replacen("\r\n", "\r\nConnection: close\r\n", 1).as_bytes()).unwrap();
    std::io::copy(&mut reader.take(len), &mut server).unwrap();
    let (mut reply, is_insert) = (Vec::new(), head.contains("INSERT"));
    server.read_to_end(&mut reply).unwrap();
    if !is_insert {
        client.write_all(&reply).unwrap();
    }
    is_insert
}

#[test]
fn a_lost_reply_or_a_half_done_insert_makes_no_duplicates() {
    let Some([server]) = cluster::start() else { return };
    server.query("CREATE TABLE flowcache.plain AS flowcache.flows ENGINE = MergeTree ORDER BY time");
    let (scratch, (listener, port)) = (Scratch::new(), listen());
    scratch.write("c.toml", "[output.clickhouse]\ntable = \"flowcache.plain\"\nbatch = 100\ninterval = \"1h\"");
    let url = format!("http://127.0.0.1:{port}");
    let replay = Background::start(&mut scratch.command(&[
        "replay",
        SAMPLE,
        "--json",
        "--config",
        "c.toml",
        "--clickhouse",
        &url,
    ]));
    listener.set_nonblocking(true).unwrap();
    let (mut inserts, mut since_insert) = (0, 0);
    wait_until("three batches have been inserted, one twice, and looked up", || {
        let Ok((client, _)) = listener.accept() else { return false };
        (inserts, since_insert) =
            if lose_reply(&client, server.port) { (inserts + 1, 0) } else { (inserts, since_insert + 1) };
        if (inserts, since_insert) == (1, 0) {
            server.query("ALTER TABLE flowcache.plain DELETE WHERE batch_row % 3 = 0");
            wait_until("a third of the first batch is gone", || server.totals("plain")[0] == 66);
        }
        (inserts, since_insert) == (4, 1)
    });
    assert_eq!(server.totals("plain"), totals(&json(&replay.finish())));
}

#[test]
fn https_and_credentials_and_hostile_text() {
    let Some([server]) = cluster::start() else { return };
    let scratch = Scratch::new();
    write_hostile_rules(&scratch);
    scratch.write("password", format!("\u{feff}{PASSWORD}\r\n"));
    let url = format!("https://127.0.0.1:{}", server.secure_port);
    let trusted = format!("ca_file = {:?}", server.folder.path("ca.crt"));
    let replay = |settings: &str| {
        let fixed = "user = \"writer\"\npassword_file = \"password\"\nsensor = \"a\\tb'\\\\\"";
        scratch.write("c.toml", format!("[output.clickhouse]\n{fixed}\n{settings}"));
        scratch.command(&[
            "replay",
            SAMPLE,
            "--json",
            "--rules",
            HOSTILE_FILE,
            "--config",
            "c.toml",
            "--clickhouse",
            &url,
        ])
    };
    let message = failed(&replay("").output().unwrap(), 1);
    assert!(message.contains("certificate"), "{message}");
    let message = failed(&replay(&trusted).env("FLOWCACHE_CLICKHOUSE_PASSWORD", "hunter2").output().unwrap(), 1);
    assert!(message.contains("Wrong password") && !message.contains("hunter2"), "{message}");
    let message = failed(&replay(&format!("{trusted}\ntable = \"absent\"")).output().unwrap(), 1);
    assert!(message.contains("absent doesn't exist"), "{message}");

    let summary = json(&replay(&trusted).output().unwrap());
    assert_eq!(books(&summary, "clickhouse"), [count(&summary, "flows"), 0, 0, 0]);
    assert_eq!(server.totals("flows"), totals(&summary));
    let query =
        "SELECT sensor, rule, rule_comment FROM flowcache.flows WHERE dest_port = 22 LIMIT 1 FORMAT JSONEachRow";
    let row: Value = server.query(query).parse().unwrap();
    assert_eq!(
        [&row["sensor"], &row["rule"], &row["rule_comment"]],
        ["a\tb'\\", &format!("{HOSTILE_FILE}:2"), HOSTILE]
    );
    assert_eq!(
        server.query("SELECT count() FROM flowcache.flows WHERE toUInt32(time) != intDiv(end_us, 1000000)"),
        "0\n"
    );
    for query in statements("queries.sql") {
        let of_any_time = query.replace("now() - 86400", "toDateTime(1)").replace("10.0.0.5", "2001:db8::12");
        assert_ne!(server.query(&of_any_time), "", "{query}");
    }
}
