//! Signals at awkward moments: while a run starts, while it is slow or blocked, and while it shuts down.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod common;

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Output};

use common::pipe::full_pipe;
use common::process::Background;
use common::scratch::Scratch;
use common::{FLOWCACHE, count, json, json_lines, succeeded, wait_until};

const RULES: &str = "table inet t { chain c { type filter hook forward priority 0; }; }";
const REPLAY: &str = "replay in.pcap";
#[cfg(feature = "dpdk")]
const RUN: &str = "run --port net_pcap0,rx_pcap=in.pcap --no-control --duration 300";
#[cfg(feature = "dpdk")]
const COMMANDS: [&str; 2] = ["replay in.pcap --rate 1", RUN];
#[cfg(not(feature = "dpdk"))]
const COMMANDS: [&str; 1] = ["replay in.pcap --rate 1"];

fn with_flows(flows: u32) -> Scratch {
    let scratch = Scratch::new();
    succeeded(&scratch.run(&["gen", "--traffic", "new-flows", "--packets", &flows.to_string(), "--out", "in.pcap"]));
    scratch
}

/// The line may end in a redirection.
fn start(scratch: &Scratch, line: &str) -> Background {
    let line = format!("exec \"$0\" {line} --json --no-labels --max-flows 10k");
    Background::start(Command::new("sh").args(["-c", &line, FLOWCACHE]).current_dir(scratch.path("")))
}

fn await_thread(process: &mut Background, name: &str) {
    wait_until(&format!("it has a {name} thread"), || {
        process.assert_running();
        let threads = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap().flatten();
        threads.filter_map(|thread| fs::read_to_string(thread.path().join("comm")).ok()).any(|comm| comm.trim() == name)
    });
}

fn stop(process: Background) -> Output {
    process.signal("TERM");
    process.finish()
}

/// Starts a command that goes on reading its rules until the returned pipe is closed.
fn start_reading_rules(scratch: &Scratch, command: &str) -> (Background, File) {
    succeeded(&Command::new("mkfifo").arg(scratch.path("rules")).output().unwrap());
    let (process, mut pipe) = (start(scratch, &format!("{command} --rules rules")), None);
    wait_until("it opens its rules", || {
        use std::os::unix::fs::OpenOptionsExt;
        pipe = File::options().write(true).custom_flags(libc::O_NONBLOCK).open(scratch.path("rules")).ok();
        pipe.is_some()
    });
    (process, pipe.unwrap())
}

#[test]
fn a_sighup_during_the_start_loads_the_rules_that_came_meanwhile() {
    for command in COMMANDS {
        let scratch = with_flows(300);
        let (mut process, mut pipe) = start_reading_rules(&scratch, command);
        fs::rename(scratch.file("new", RULES.replace("0; ", "0; counter comment \"new\"; ")), scratch.path("rules"))
            .unwrap();
        process.signal("HUP");
        pipe.write_all(RULES.as_bytes()).unwrap();
        drop(pipe);
        process.await_message("reloaded rules", 1);
        let firewall = &json(&stop(process))["firewall"];
        assert!(firewall["reloads"] == 1 && firewall["rules"].to_string().contains("\"new\""), "{firewall}");
    }
}

#[test]
fn a_stop_during_the_start_ends_it_at_once_and_leaves_nothing() {
    for command in COMMANDS {
        let scratch = with_flows(1);
        let (process, _pipe) = start_reading_rules(&scratch, &format!("{command} --flows eve --snapshot state"));
        assert_eq!(stop(process).status.signal(), Some(libc::SIGTERM));
        assert_eq!(fs::read_dir(scratch.path("")).unwrap().count(), 2);
    }
}

#[test]
fn sighups_during_shutdown_cost_no_record() {
    for command in COMMANDS {
        let scratch = with_flows(3000);
        let mut process = start(&scratch, &format!("{command} --flows eve --rules {}", scratch.file("rules", RULES)));
        await_thread(&mut process, "rules");
        process.signal("TERM");
        // Until it is waited for, even a process that has ended takes signals.
        (0..50).for_each(|_| process.signal("HUP"));
        assert_eq!(count(&json(&process.finish())["flows"]), json_lines(scratch.path("eve")).len() as u64);
    }
}

#[test]
fn a_slow_replay_stops_short_of_what_its_reader_has_queued() {
    const FLOWS: u32 = 4000;
    let scratch = with_flows(FLOWS);
    // Flows time out from one pass to the next, and each new one meets every table.
    scratch.write("c.toml", "[timeouts]\nudp = '1us'");
    let table =
        |number| RULES.replace("inet t", &format!("inet t{number}")).replace("0; ", "0; udp dport 0 drop; ") + "\n";
    scratch.write("rules", (0..8000).map(table).collect::<String>());
    let through_dpdk = cfg!(feature = "dpdk").then_some("--workers 2 --nic dpdk");
    for how in ["", "--workers 3", "--rate 1"].into_iter().chain(through_dpdk) {
        let mut process =
            start(&scratch, &format!("{REPLAY} --config c.toml --rules rules --loop 1000 --flows eve {how}"));
        await_thread(&mut process, "rules");
        let output = stop(process);
        let summary = json(&output);
        assert!(String::from_utf8_lossy(&output.stderr).contains("stopped by a signal"));
        // The reader keeps eight passes ahead.
        assert!(count(&summary["packets"]) < u64::from(8 * FLOWS), "{how}: {}", summary["packets"]);
        let records = json_lines(scratch.path("eve"));
        let recorded: u64 = records.iter().map(|record| count(&record["flow"]["pkts_toserver"])).sum();
        assert_eq!(recorded, count(&summary["packets"]), "{how}");
    }
}

#[test]
fn a_stop_does_not_wait_for_ever_for_an_output_that_takes_nothing() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", silent.local_addr().unwrap());
    let mut lines = vec![
        (format!("{REPLAY} --flows pipe"), "pipe"),
        (format!("{REPLAY} --write pipe --workers 2"), "pipe"),
        (format!("{REPLAY} --log pipe --rules rules"), "pipe"),
        (format!("{REPLAY} --record pipe"), "pipe"),
        (format!("{REPLAY} --clickhouse {url}"), &url),
        (format!("{REPLAY} > pipe"), "standard output"),
        (format!("{REPLAY} --rules rules --explain udp 2> pipe"), ""),
    ];
    lines.extend(COMMANDS.iter().map(|command| (format!("{command} > pipe"), "standard output")));
    let signalled = |(line, name): &(String, &str)| {
        let scratch = with_flows(100);
        scratch.write("rules", RULES.replace("0; ", "0; log; "));
        let (pipe, mut process) = (full_pipe(scratch.path("pipe")), start(&scratch, line));
        await_thread(&mut process, "stop");
        process.signal("TERM");
        (process, name.to_string(), scratch, pipe)
    };
    for (process, name, _scratch, _pipe) in lines.iter().map(signalled).collect::<Vec<_>>() {
        let output = process.finish();
        let message = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(1), "{name}: {message}");
        assert!(name.is_empty() || message.contains(&name) && message.contains("had stalled"), "{name}: {message}");
    }
}
