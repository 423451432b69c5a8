//! The metrics server, with good clients and bad, beside a slow replay.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

use crate::common::process::Background;
use crate::common::scratch::{SAMPLE, Scratch};
use crate::common::{failed, has_programs, succeeded, wait_until};
use crate::{RULES, scratch_with_rules};

/// A flowcache that serves metrics on a port of the system's choice.
pub struct Served {
    pub process: Background,
    pub address: String,
}

impl Served {
    pub fn start(command: &mut Command) -> Self {
        let (mut process, mut address) = (Background::start(command.args(["--json", "--metrics", "0"])), None);
        wait_until("it says where it listens", || {
            process.assert_running();
            let said = process.stderr();
            address = said.split_once("http://").and_then(|(_, rest)| Some(rest.split_once("/metrics")?.0.to_owned()));
            address.is_some()
        });
        let served = Self { process, address: address.unwrap() };
        assert!(served.address.starts_with("127.0.0.1:"));
        assert_eq!(served.get("/health"), (200, "ok\n".into()));
        served
    }

    /// Slow enough for the workers to sleep between packets.
    pub fn replay(scratch: &Scratch) -> Self {
        let pace = ["--rate", "400", "--loop", "30", "--workers", "2"];
        Self::start(scratch.command(&["replay", SAMPLE, "--rules", RULES, "--flows", "flows"]).args(pace))
    }

    pub fn get(&self, path: &str) -> (u16, String) {
        get(&self.address, path)
    }

    /// Each series' value, by its name and labels.
    pub fn samples(&self) -> BTreeMap<String, f64> {
        let (status, page) = self.get("/metrics");
        assert_eq!(status, 200);
        let samples = page.lines().filter_map(|line| line.strip_prefix("flowcache_")?.rsplit_once(' '));
        samples.map(|(series, value)| (series.into(), value.parse().unwrap())).collect()
    }

    pub fn check_with_promtool(&self, scratch: &Scratch) {
        let page = self.get("/metrics").1;
        assert!(!page.contains("flowcache_other"), "src/export/metrics/families.rs lacks a field:\n{page}");
        scratch.write("page", page);
        let page = std::fs::File::open(scratch.path("page")).unwrap();
        let checked = Command::new("promtool").args(["check", "metrics"]).stdin(page).output().unwrap();
        assert_eq!(succeeded(&checked) + &String::from_utf8_lossy(&checked.stderr), "");
    }
}

fn send(address: &str, bytes: &[u8]) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).and(stream.write_all(bytes)).unwrap();
    stream
}

/// The status and the body.
fn response(mut stream: TcpStream) -> (u16, String) {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    (text[9..12].parse().unwrap(), text.split_once("\r\n\r\n").unwrap().1.into())
}

pub fn get(address: &str, path: &str) -> (u16, String) {
    response(send(address, format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()))
}

#[test]
fn promtool_accepts_the_page_and_no_counter_goes_down_across_a_reload() {
    if !has_programs(&["promtool", "kill"]) {
        return;
    }
    let scratch = scratch_with_rules();
    let served = Served::replay(&scratch);
    let mut last = served.samples();
    let mut follow_until = |series: &str| {
        wait_until(series, || {
            let now = served.samples();
            for (name, before) in &last {
                let is_counter = ["_total", "_bucket", "_sum", "_count"].iter().any(|suffix| name.contains(suffix));
                assert!(!is_counter || now[name] >= *before, "{name}");
            }
            last = now;
            last.iter().any(|(name, &value)| name.starts_with(series) && value > 0.0)
        });
    };
    follow_until(r#"rule_packets_total{file="<img src=x>\"\\.nft",line="4""#);
    scratch.write(RULES, format!("\n{}", scratch.read(RULES)));
    served.process.signal("HUP");
    follow_until("reloads_total");
    follow_until(r#"rule_packets_total{file="<img src=x>\"\\.nft",line="5""#);
    served.check_with_promtool(&scratch);
}

#[test]
fn bad_clients_are_bounded_and_hold_up_nobody() {
    let scratch = scratch_with_rules();
    let served = Served::replay(&scratch);
    let ask = |bytes: &[u8]| response(send(&served.address, bytes));
    assert_eq!(ask(b"HEAD /metrics?x=1 HTTP/1.1\r\n\r\n"), (200, String::new()));
    assert_eq!(served.get("/absent").0, 404);
    assert_eq!(ask(b"POST /metrics HTTP/1.1\r\nContent-Length: 999999999999\r\n\r\nx").0, 405);
    assert_eq!(ask(b"\x16\x03\x01\x02\x00").0, 400);
    assert_eq!(ask(&[b"GET /", &[b'x'; 100_000][..]].concat()).0, 431);
    assert_eq!(ask(format!("GET / HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(65)).as_bytes()).0, 431);

    // Silent ones, ones that stop halfway, and ones that never read, beyond the 64 that it holds.
    let requests = ["", "GET /metr", "GET /metrics HTTP/1.1\r\n\r\n"];
    let mut crowd: Vec<_> = (0..120).map(|index| send(&served.address, requests[index % 3].as_bytes())).collect();
    assert_eq!(served.get("/health").0, 200);
    assert!(served.samples().contains_key("packets_total"));
    assert_eq!(crowd[0].read(&mut [0]).unwrap(), 0, "the oldest is closed without an answer");

    // Dripping bytes buys no time.
    let slow = send(&served.address, b"GET /");
    slow.set_nonblocking(true).unwrap();
    wait_until("the slow client is answered", || (&slow).write(b"x").is_err() || slow.peek(&mut [0]).is_ok());
    slow.set_nonblocking(false).unwrap();
    assert_eq!(response(slow).0, 408);

    let taken = scratch.run(&["replay", SAMPLE, "--metrics", &served.address]);
    assert!(failed(&taken, 1).contains(&format!("cannot serve metrics on {}: Address already", served.address)));
    let _idler = send(&served.address, b"");
    served.process.signal("TERM");
    succeeded(&served.process.finish());
}
