//! The control socket, `ctl` and `top`, against running replays and ports.
#![allow(clippy::unwrap_used, reason = "a helper fails its test by panicking")]

mod commands;
#[path = "../common/mod.rs"]
mod common;
mod listings;
#[cfg(feature = "dpdk")]
mod live;
mod reloads;
mod saved_sets;
mod sets;
mod socket;
mod timeouts;
mod top;

use std::process::Output;

use common::process::Background;
use common::scratch::Scratch;
use common::{failed, json, succeeded, wait_until};
use serde_json::Value;

/// A capture of UDP datagrams to 10.0.0.100, a millisecond apart: the last byte of the sender's
/// address, the source and destination ports, and the payload's length.
fn capture(datagrams: impl IntoIterator<Item = (u8, u16, u16, u16)>) -> Vec<u8> {
    let mut bytes = [0xa1b2_c3d4_u32, 0x4_0002, 0, 0, 65_535, 1].map(u32::to_le_bytes).concat();
    for (index, (host, from, to, len)) in (0..).zip(datagrams) {
        let header = [1_700_000_000 + index / 1000, index % 1000 * 1000, 42 + u32::from(len), 42 + u32::from(len)];
        bytes.extend(header.map(u32::to_le_bytes).concat());
        bytes.extend([2, 0, 0, 0, 0, 100, 2, 0, 0, 0, 0, host, 8, 0]);
        let words = [0x4500, 28 + len, 0, 0, 0x4011, 0, 0x0a00, host.into(), 0x0a00, 100, from, to, 8 + len, 0];
        bytes.extend(words.map(u16::to_be_bytes).concat());
        bytes.resize(bytes.len() + usize::from(len), b'x');
    }
    bytes
}

/// Four flows. Host N sends to port 1000 + N; the first has the most packets, and the last the most bytes.
fn four_flows() -> Vec<u8> {
    let round = [(1, 10), (1, 10), (1, 10), (2, 200), (3, 300), (4, 1000)];
    capture(round.repeat(50).into_iter().map(|(host, len)| (host, 5000, 1000 + u16::from(host), len)))
}

fn ruleset(objects: &str, rules: &str) -> String {
    format!(
        "table inet t {{\n{objects}\nchain c {{ type filter hook forward priority 0; policy accept\n{rules}\n}}\n}}\n"
    )
}

/// A replay that goes on until it is stopped, and its folder.
struct Server {
    process: Background,
    folder: Scratch,
}

impl Server {
    fn start(rules: Option<&str>, flags: &[&str]) -> Self {
        let folder = Scratch::new();
        folder.write("in.pcap", four_flows());
        rules.inspect(|rules| folder.write("rules.nft", rules));
        Self::start_in(folder, &[flags, if rules.is_some() { &["--rules", "rules.nft"] } else { &[] }].concat())
    }

    fn start_in(folder: Scratch, flags: &[&str]) -> Self {
        let replay = "replay in.pcap --realtime --loop 1000 --max-flows 10k --workers 2 --json --control socket";
        let mut process = Background::start(&mut folder.command(&flags_after(replay, flags)));
        wait_until("the socket answers", || {
            process.assert_running();
            folder.run(&["ctl", "--control", "socket", "stats"]).status.success()
        });
        Self { process, folder }
    }

    fn try_ctl(&self, arguments: &[&str]) -> Output {
        self.folder.run(&[&["ctl", "--control", "socket"], arguments].concat())
    }

    #[track_caller]
    fn ctl(&self, arguments: &[&str]) -> String {
        succeeded(&self.try_ctl(arguments))
    }

    #[track_caller]
    fn refuses(&self, arguments: &[&str], cause: &str) {
        let message = failed(&self.try_ctl(arguments), 1);
        assert!(message.contains(cause), "{message}");
    }

    #[track_caller]
    fn json(&self, arguments: &[&str]) -> Value {
        json(&self.try_ctl(&[arguments, &["--json"]].concat()))
    }

    fn flows(&self, arguments: &[&str]) -> Vec<Value> {
        self.json(&[&["flows"], arguments].concat())["flows"].as_array().unwrap().clone()
    }

    /// Checks that from now on every packet of these hosts is dropped, and none of the others'.
    #[track_caller]
    fn assert_drops_only(&self, hosts: &[u64]) {
        let counts = || {
            let mut counts = [(0, 0); 4];
            for flow in self.flows(&[]) {
                let count = |field: &str| flow[field].as_u64().unwrap();
                counts[count("dest_port") as usize - 1001] = (count("pkts_toserver"), count("pkts_dropped"));
            }
            counts
        };
        let (before, mut after) = (counts(), counts());
        wait_until("every host has sent more", || {
            after = counts();
            before.iter().zip(after).all(|(before, after)| after.0 > before.0)
        });
        for (host, (before, after)) in (1..).zip(before.iter().zip(after)) {
            assert_eq!(after.1 - before.1, if hosts.contains(&host) { after.0 - before.0 } else { 0 }, "host {host}");
        }
    }

    /// Returns the summary.
    #[track_caller]
    fn stop(self) -> (Value, Scratch) {
        self.process.signal("TERM");
        (json(&self.process.finish()), self.folder)
    }
}

fn flags_after<'a>(line: &'a str, flags: &[&'a str]) -> Vec<&'a str> {
    line.split(' ').chain(flags.iter().copied()).collect()
}
