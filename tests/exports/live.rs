//! Exports of live runs, and what goes wrong with them. Most runs read a capture once through a DPDK port.

use std::fs::{self, File};
use std::io::Read;
use std::process::{Command, Output};

use serde_json::Value;

use crate::common::pipe::{full_pipe, unread_pipe};
use crate::common::process::Background;
use crate::common::scratch::{Scratch, VERSION_1};
use crate::common::wire::{BOTH_PORTS, Wire};
use crate::common::{FLOWCACHE, failed, has_programs, has_root, json, json_lines, succeeded, wait_until};
use crate::files::csv_rows;
use crate::ipfix::{Dump, Nfcapd, free_udp_port, read_session};
use crate::{books, cluster, count, listen, write_flows};

const RUN: &str =
    "run --json --no-labels --max-flows 100k --duration 300 --config c.toml --port net_pcap0,rx_pcap=many.pcap";
/// So that records come while it runs.
const SOON: &str = "[timeouts]\nudp = \"100ms\"\n";

fn with_flows(flows: u64, config: &str) -> Scratch {
    let scratch = Scratch::new();
    write_flows(&scratch, "many.pcap", flows);
    scratch.write("c.toml", format!("{SOON}{config}"));
    scratch
}

/// Of 10,000 flows, says how many end soon. The others are TCP, and stay open until the run stops.
fn with_lasting_flows(config: &str) -> (Scratch, usize) {
    let scratch = Scratch::new();
    let recipe = ["gen", "--traffic", "new-flows", "--tcp", "0.9", "--packets", "10000", "--out", "many.pcap"];
    succeeded(&scratch.run(&recipe));
    scratch.write("c.toml", format!("{SOON}{config}"));
    let brief = succeeded(&scratch.run(&["replay", "many.pcap", "--no-labels", "--csv", "-"])).matches(",UDP,").count();
    (scratch, brief)
}

/// Starts a run through a shell, which runs `before` and leaves the process's id in `pid`.
fn start_under(wrapper: &[&str], before: &str, scratch: &Scratch) -> Background {
    let mut command = Command::new("env");
    command.args(wrapper).args(["sh", "-ec", &format!("{before}\necho $$ > pid; exec \"$0\" {RUN}"), FLOWCACHE]);
    Background::start(command.current_dir(scratch.path("")))
}

fn start(scratch: &Scratch) -> Background {
    start_under(&[], "", scratch)
}

fn stop(run: Background) -> Output {
    run.signal("TERM");
    run.finish()
}

/// The summary of a run that has lost records to a fault that lasted.
fn summary_of_failed(output: &Output) -> Value {
    assert_eq!(output.status.code(), Some(1), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn lines(path: String) -> usize {
    fs::read(path).unwrap_or_default().iter().filter(|&&byte| byte == b'\n').count()
}

#[test]
fn files_rotate_by_size_and_only_so_many_are_kept() {
    let scratch = with_flows(1000, "[output]\nflows = \"eve\"\ncsv = \"csv\"\nrotate = { size = \"50k\", keep = 4 }");
    let run = start(&scratch);
    let names = |file: &str| ["", ".1", ".2", ".3", ".4"].map(|number| scratch.path(&format!("{file}{number}")));
    let rows = || names("csv").map(|name| lines(name).saturating_sub(1)).iter().sum::<usize>();
    wait_until("every flow is written", || rows() == 1000);
    assert_eq!(books(&json(&stop(run)), "eve"), [1000, 0, 0, 0]);
    let ids: Vec<_> = (names("csv").iter().rev().filter(|name| fs::exists(name).unwrap()))
        .flat_map(|name| csv_rows(name))
        .map(|row| row["flow_id"].clone())
        .collect();
    let kept: Vec<_> =
        names("eve").iter().rev().flat_map(json_lines).map(|record| record["flow_id"].to_string()).collect();
    assert!(ids.len() == 1000 && kept.len() > 300 && ids.ends_with(&kept));
    assert!(names("eve")[1..].iter().all(|name| (49_000..=50_000).contains(&fs::metadata(name).unwrap().len())));
    assert!(!fs::exists(scratch.path("eve.5")).unwrap());
}

#[test]
fn files_rotate_by_time_but_never_while_empty() {
    let scratch = with_flows(10, "[output]\ncsv = \"csv\"\nrotate = { every = \"300ms\" }");
    let run = start(&scratch);
    let old_rows = || [1, 2, 3].map(|number| lines(scratch.path(&format!("csv.{number}"))));
    wait_until("all has been rotated", || old_rows().map(|lines| lines.saturating_sub(1)).iter().sum::<usize>() == 10);
    json(&stop(run));
    assert!(lines(scratch.path("csv")) == 1 && !old_rows().contains(&1));
}

#[test]
fn logrotate_loses_nothing() {
    if !has_programs(&["logrotate"]) {
        return;
    }
    for how in ["nocreate\npostrotate\nkill -HUP $(cat FOLDER/pid)\nendscript", "create", "copytruncate"] {
        let (scratch, brief) = with_lasting_flows("[output]\ncsv = \"csv\"");
        let run = start(&scratch);
        wait_until("the UDP flows are written", || lines(scratch.path("csv")) == 1 + brief);
        scratch
            .write("rotation", format!("FOLDER/csv {{\nrotate 2\n{how}\n}}\n").replace("FOLDER/", &scratch.path("")));
        let arguments = ["--force", "--state", &scratch.path("state"), &scratch.path("rotation")];
        succeeded(&Command::new("logrotate").args(arguments).output().unwrap());
        wait_until("a new file has its header", || lines(scratch.path("csv")) == 1);
        let flows = count(&json(&stop(run)), "flows") as usize;
        assert_eq!(["csv.1", "csv"].map(|name| csv_rows(&scratch.path(name)).len()), [brief, flows - brief], "{how}");
    }
}

#[test]
fn a_restart_drops_only_a_torn_record() {
    let scratch = with_flows(100, "[output]\nflows = \"eve\"\ncsv = \"csv\"");
    let run = start(&scratch);
    wait_until("every flow is written", || [lines(scratch.path("eve")), lines(scratch.path("csv"))] == [100, 101]);
    run.signal("KILL");
    run.finish();
    for name in ["eve", "csv"] {
        let text = scratch.read(name);
        scratch.write(name, &text[..text.len() - 20]);
    }
    let run = start(&scratch);
    wait_until("every flow is written again", || lines(scratch.path("csv")) == 200);
    json(&stop(run));
    assert_eq!([json_lines(scratch.path("eve")).len(), csv_rows(&scratch.path("csv")).len()], [199; 2]);

    scratch.write("eve", "somebody's notes");
    scratch.write("csv", "name,amount\nrent,5");
    assert!(failed(&start(&scratch).finish(), 1).contains("cannot write csv: it holds something other"));
    assert_eq!(["eve", "csv"].map(|name| scratch.read(name)), ["somebody's notes\n", "name,amount\nrent,5"]);
}

#[test]
fn a_csv_file_of_the_first_release_keeps_its_columns_until_it_is_replaced() {
    let (scratch, brief) = with_lasting_flows("[output]\ncsv = 'csv'");
    let schema = fs::read_to_string(format!("{VERSION_1}/schema.sql")).unwrap();
    let names = schema.lines().filter_map(|line| line.strip_prefix("    ")?.split(' ').next());
    let header = format!("start,end,{}\n", names.skip(6).collect::<Vec<_>>().join(","));
    scratch.write("csv", &header);
    let mut run = start(&scratch);
    run.await_message("csv goes on without the columns nat_src_ip,", 1);
    wait_until("the UDP flows are written", || lines(scratch.path("csv")) == 1 + brief);
    fs::rename(scratch.path("csv"), scratch.path("old")).unwrap();
    run.signal("HUP");
    wait_until("a new file has its header", || lines(scratch.path("csv")) == 1);
    json(&stop(run));
    let [old, new] = ["old", "csv"].map(|name| csv_rows(&scratch.path(name)));
    assert!(scratch.read("old").starts_with(&header) && old.iter().all(|row| row["community_id"].starts_with("1:")));
    assert_eq!([old.len(), old[0].len(), new.len()], [brief, 33, 10_000 - brief]);
    assert!(scratch.read("csv").starts_with(&header.replace('\n', ",nat_src_ip,")));
}

#[test]
fn rotation_never_replaces_an_input() {
    let scratch = with_flows(1, "[firewall]\nrules = \"eve.2\"\n[output]\nflows = \"eve\"\nrotate = { size = \"1M\" }");
    scratch.write("eve.2", "table inet t { chain c { type filter hook forward priority 0; }; }");
    assert!(failed(&start(&scratch).finish(), 1).contains("cannot write eve.2: that would overwrite the input"));
}

#[test]
fn a_full_disk_costs_only_its_own_export_and_passes() {
    if !has_root() || !has_programs(&["unshare", "mount"]) {
        return;
    }
    let scratch = with_flows(10_000, "[output]\nflows = \"disk/eve\"\ncsv = \"csv\"\nqueue = 3000");
    let small_disk = "mkdir disk; mount -t tmpfs -o size=8M tmpfs disk; head -c 8000K /dev/zero > disk/ballast";
    let mut run = start_under(&["unshare", "--mount"], small_disk, &scratch);
    run.await_message("cannot write disk/eve: No space left", 1);
    run.await_message("the queue for disk/eve is full", 1);
    let on_disk = |name| format!("/proc/{}/cwd/disk/{name}", scratch.read("pid").trim());
    let mut eve = File::open(on_disk("eve")).unwrap();
    let before = lines(on_disk("eve"));
    fs::remove_file(on_disk("ballast")).unwrap();
    run.await_message("disk/eve takes records again", 1);
    let summary = json(&stop(run));
    let ([written, lost, ..], mut text) = (books(&summary, "eve"), String::new());
    eve.read_to_string(&mut text).unwrap();
    assert_eq!(text.lines().map(str::parse).collect::<Result<Vec<Value>, _>>().unwrap().len() as u64, written);
    assert!(written > before as u64 && written >= 3000 && lost > 0 && summary["flows"] == written + lost, "{summary}");
    assert_eq!(books(&summary, "csv")[0], lines(scratch.path("csv")) as u64 - 1);
}

#[test]
fn a_stalled_pipe_holds_up_neither_other_exports_nor_shutdown() {
    let (scratch, brief) = with_lasting_flows("[output]\nflows = \"pipe\"\ncsv = \"csv\"\nqueue = 2000");
    let unread = unread_pipe(scratch.path("pipe"));
    let run = start(&scratch);
    wait_until("the other export has the UDP flows", || lines(scratch.path("csv")) == 1 + brief);
    let output = stop(run);
    let (summary, message) = (summary_of_failed(&output), String::from_utf8_lossy(&output.stderr));
    let [written, lost, waiting, _] = books(&summary, "eve");
    let flows = count(&summary, "flows");
    assert_eq!((books(&summary, "csv"), lines(scratch.path("csv")) as u64), ([flows, 0, 0, 0], 1 + flows));
    assert!(written + lost == flows && lost > 9000 && waiting == 0 && summary["records_lost"] == lost, "{summary}");
    assert!(message.contains("cannot write pipe: it had stalled"), "{message}");
    drop(unread);
}

#[test]
fn a_failed_or_stalled_standard_error_holds_up_neither_rollbacks_nor_shutdown() {
    for redirection in ["exec 2> /dev/full", "exec 2> pipe"] {
        let scratch = with_flows(10, "[firewall]\nrules = 'old'\n[control]\nsocket = 'socket'");
        let rules = "table inet t { chain c { type filter hook forward priority 0; }; }";
        ["old", "new"].into_iter().for_each(|name| scratch.write(name, rules));
        let _pipe = full_pipe(scratch.path("pipe"));
        let run = start_under(&[], redirection, &scratch);
        let ctl = |words: &[&str]| scratch.run(&[&["ctl", "--control", "socket", "--json"], words].concat());
        wait_until("the socket answers", || ctl(&["stats"]).status.success());
        succeeded(&ctl(&["reload", "new", "--rollback-after", "100ms"]));
        wait_until("the old rules are back", || json(&ctl(&["stats"]))["rules_file"] == "old");
        assert_eq!(json(&stop(run))["firewall"]["reloads"], 1, "{redirection}");
    }
}

#[test]
fn a_stalled_histogram_log_does_not_hold_up_shutdown() {
    let scratch =
        with_flows(10, "[output]\ncsv = 'csv'\n[monitoring]\nhistogram_log = 'pipe'\nhistogram_interval = '10ms'");
    let _pipe = full_pipe(scratch.path("pipe"));
    let run = start(&scratch);
    wait_until("every flow is written", || lines(scratch.path("csv")) == 11);
    let output = stop(run);
    assert_eq!(summary_of_failed(&output)["flows"], 10);
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot write pipe: its reader has stalled"));
}

#[test]
fn a_full_disk_at_shutdown_costs_neither_the_summary_nor_the_other_files() {
    let scratch = with_flows(10, "[output]\ncsv = 'csv'\nhistogram = '/dev/full'\n[monitoring]\nhistograms = 'folder'");
    let run = start(&scratch);
    wait_until("every flow is written", || lines(scratch.path("csv")) == 11);
    assert_eq!(summary_of_failed(&stop(run))["flows"], 10);
    assert!(lines(scratch.path("folder/all.hgrm")) > 0);
}

#[test]
fn the_captures_of_pcap_ports_are_inputs_and_outputs_like_any_other() {
    let scratch = with_flows(10, "");
    let capture = fs::read(scratch.path("many.pcap")).unwrap();
    for (rest, status, expected) in [
        (" --flows many.pcap", 1, "would overwrite the input many.pcap"),
        (",tx_pcap=many.pcap", 1, "would overwrite the input many.pcap"),
        (",tx_pcap=out --csv out", 2, "two outputs would both go to out"),
    ] {
        let line = format!("run --no-labels --duration 0.1 --port net_pcap0,rx_pcap=many.pcap{rest}");
        assert!(failed(&scratch.run(&line.split(' ').collect::<Vec<_>>()), status).contains(expected), "{rest}");
        assert_eq!(fs::read(scratch.path("many.pcap")).unwrap(), capture);
    }
}

#[test]
fn servers_that_never_answer_hold_up_neither_the_spool_nor_shutdown() {
    let (_silent, port) = listen();
    let servers = format!("ipfix.collectors = ['tcp://127.0.0.1:{port}']\nclickhouse.url = 'http://127.0.0.1:{port}'");
    let (scratch, brief) = with_lasting_flows(&format!("[output]\ncsv = 'csv'\n{servers}\nclickhouse.spool = 'spool'"));
    let run = start(&scratch);
    wait_until("the UDP flows are written", || lines(scratch.path("csv")) == 1 + brief);
    let summary: Value = serde_json::from_slice(&stop(run).stdout).unwrap();
    assert_eq!(books(&summary, "clickhouse"), [0, 0, 0, count(&summary, "flows")]);
    assert!(summary["exports"][1]["error"].as_str().unwrap().contains("stalled"), "{summary}");
}

#[test]
fn packets_cross_while_every_export_fails() {
    let Some(wire) = Wire::new() else { return };
    let reader = unread_pipe(wire.path("pipe"));
    std::os::unix::fs::symlink("/dev/full", wire.path("flows")).unwrap();
    fs::write(wire.path("c.toml"), SOON).unwrap();
    // The firewall's namespace has no network at all.
    let exports = format!("--csv {} --ipfix tcp://127.0.0.1 --clickhouse http://127.0.0.1:8123", wire.path("pipe"));
    let mut firewall = wire.start(&format!("{BOTH_PORTS} --config {} {exports}", wire.path("c.toml")));
    drop(reader);
    wire.send_datagrams(5000..5003);
    ["No space", "Broken pipe", "cannot send to", "cannot insert"]
        .into_iter()
        .for_each(|text| firewall.await_message(text, 1));
    wire.download(1 << 20);
    let summary = summary_of_failed(&stop(firewall));
    assert_eq!(summary["dropped"], 0);
    for kind in ["eve", "csv", "ipfix", "clickhouse"] {
        assert_eq!(books(&summary, kind), [0, summary["flows"].as_u64().unwrap(), 0, 0], "{kind}");
    }
}

#[test]
fn collectors_that_start_late_get_everything() {
    if !has_programs(&["nfcapd", "nfdump", "ipfixDump"]) {
        return;
    }
    let (udp, tcp) = (free_udp_port(), listen().1);
    let collectors = format!("collectors = [\"udp://127.0.0.1:{udp}\", \"tcp://127.0.0.1:{tcp}\"]");
    let scratch = with_flows(500, &format!("[output]\ncsv = \"csv\"\n[output.ipfix]\n{collectors}"));
    let mut run = start(&scratch);
    wait_until("every flow has ended", || lines(scratch.path("csv")) == 501);
    ["cannot send to udp", "cannot send to tcp"].into_iter().for_each(|text| run.await_message(text, 1));
    let (nfcapd, listener) = (Nfcapd::start(udp), std::net::TcpListener::bind(("127.0.0.1", tcp)).unwrap());
    // Hanging up makes it connect once more.
    let (mut first, mut session) = (listener.accept().unwrap().0, Vec::new());
    first.shutdown(std::net::Shutdown::Write).unwrap();
    first.read_to_end(&mut session).unwrap();
    run.await_message("takes records again", 2);
    run.signal("TERM");
    assert_eq!(Dump::of(&session).packets() + Dump::of(&read_session(&listener)).packets(), 500);
    assert_eq!(json(&run.finish())["records_lost"], 0);
    assert_eq!(nfcapd.stop().1, [500; 2]);
}

#[test]
fn the_spool_is_bounded_and_outlasts_the_server_and_the_process() {
    let Some([mut server]) = cluster::start() else { return };
    server.stop();
    let settings =
        format!("url = \"{}\"\nspool = \"spool\"\nspool_size = \"100k\"\nbatch = 500\ninterval = \"1h\"", server.url());
    let scratch = with_flows(10_000, &format!("[output]\ncsv = \"csv\"\n[output.clickhouse]\n{settings}"));
    let run = start(&scratch);
    wait_until("every flow has ended", || lines(scratch.path("csv")) == 10_001);
    assert!(failed(&start(&scratch).finish(), 1).contains("another flowcache is using it"));
    let summary = summary_of_failed(&stop(run));
    let mut files: Vec<_> = fs::read_dir(scratch.path("spool")).unwrap().map(|entry| entry.unwrap().path()).collect();
    let spooled = 500 * files.len() as u64;
    assert_eq!(books(&summary, "clickhouse"), [0, 10_000 - spooled, 0, spooled]);
    assert!((70_000..=100_000).contains(&files.iter().map(|file| file.metadata().unwrap().len()).sum::<u64>()));

    // One batch is damaged, and one is there twice, as after a kill between its insert and its removal.
    files.sort();
    File::options().write(true).open(&files[0]).unwrap().set_len(2000).unwrap();
    fs::copy(&files[1], scratch.path("spool/9-again-500.batch")).unwrap();
    write_flows(&scratch, "many.pcap", 1);
    let mut run = start(&scratch);
    run.await_message("trying again", 1);
    server.restart();
    server.query("SYSTEM STOP MERGES");
    wait_until("the spool is sent", || fs::read_dir(scratch.path("spool")).unwrap().count() == 1);
    run.await_message(".unreadable: it is damaged", 1);
    assert_eq!(books(&json(&stop(run)), "clickhouse"), [spooled + 1, 500, 0, 0]);
    assert_eq!(server.totals("flows"), [spooled - 500 + 1; 2]);
}

#[test]
fn a_spool_of_version_1_reaches_the_server() {
    let Some([server]) = cluster::start() else { return };
    let scratch = with_flows(1, &format!("[output.clickhouse]\nurl = '{}'\nspool = 'spool'", server.url()));
    scratch.copy_files_of(&format!("{VERSION_1}/spool"), "spool");
    let run = start(&scratch);
    let is_batch = |file: std::io::Result<fs::DirEntry>| file.unwrap().path().extension() == Some("batch".as_ref());
    wait_until("the spool is sent", || !fs::read_dir(scratch.path("spool")).unwrap().any(is_batch));
    json(&stop(run));
    let rows = "SELECT count(), uniqExact(src_ip), sum(pkts_toserver) FROM flowcache.flows WHERE sensor = 'version-1'";
    assert_eq!(server.query(rows), "20\t20\t20\n");
}

#[test]
fn a_table_of_the_first_release_takes_rows_until_it_is_migrated_and_after() {
    let Some([mut server]) = cluster::start() else { return };
    let today = server.query("DESCRIBE TABLE flowcache.flows");
    server.query("DROP TABLE flowcache.flows");
    cluster::statements("../../tests/fixtures/version-1/schema.sql").iter().for_each(|sql| drop(server.query(sql)));
    let settings = format!("url = '{}'\nspool = 'spool'\ninterval = '100ms'", server.url());
    let (scratch, brief) = with_lasting_flows(&format!("[output.clickhouse]\n{settings}"));
    scratch.copy_files_of(&format!("{VERSION_1}/spool"), "spool");
    // Rows with today's columns wait in the spool, behind some without them.
    server.stop();
    let mut run = start(&scratch);
    wait_until("a batch is spooled", || fs::read_dir(scratch.path("spool")).unwrap().count() > 1);
    server.restart();
    run.await_message("flowcache.flows goes on without the columns nat_src_ip,", 1);
    wait_until("the UDP flows are inserted", || server.totals("flows")[0] == 20 + brief as u64);
    cluster::statements("migrate.sql").iter().for_each(|sql| drop(server.query(sql)));
    assert_eq!(server.query("DESCRIBE TABLE flowcache.flows"), today);
    // Only a row that leaves the column out gets this.
    server.query("ALTER TABLE flowcache.flows MODIFY COLUMN nat_dest_port UInt16 DEFAULT 7");
    assert_eq!(books(&json(&stop(run)), "clickhouse"), [10_020, 0, 0, 0]);
    let whole = server.query("SELECT count() FROM flowcache.flows WHERE proto = 'TCP' AND nat_dest_port = 0");
    assert_eq!(whole, format!("{}\n", 10_000 - brief));
}
