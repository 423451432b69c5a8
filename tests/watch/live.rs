//! Live runs on a DPDK port that reads the sample once: Prometheus, the dashboard, and a stuck worker.

use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::common::pipe::full_pipe;
use crate::common::process::Background;
use crate::common::scratch::{Scratch, sample_bytes};
use crate::common::{FLOWCACHE, has_programs, has_root, json, succeeded, wait_until};
use crate::http::{Served, get};
use crate::{HOSTILE, RULES, scratch_with_rules};

const SAMPLE_PACKETS: f64 = 3640.0;

/// The process's id is left in the file `id`.
fn run(scratch: &Scratch, flags: &[&str]) -> Served {
    scratch.write("sample.pcap", sample_bytes());
    let mut command = Command::new("sh");
    command.current_dir(scratch.path(".")).args(["-c", "echo $$ > id && exec \"$@\"", "sh", FLOWCACHE, "run"]);
    let served =
        Served::start(command.args(["--port", "tap=net_pcap0,rx_pcap=sample.pcap", "--duration", "300"]).args(flags));
    wait_until("the sample is through", || served.samples()["packets_total"] == SAMPLE_PACKETS);
    served
}

struct Prometheus {
    _process: Background,
    address: String,
}

impl Prometheus {
    fn scrape(scratch: &Scratch, targets: [&str; 2]) -> Self {
        let job = format!("{{job_name: flowcache, scrape_interval: 1s, static_configs: [{{targets: {targets:?}}}]}}");
        scratch.write("prometheus.yml", format!("scrape_configs: [{job}]"));
        let mut command = Command::new("prometheus");
        command.args(["--config.file", &scratch.path("prometheus.yml"), "--web.listen-address", "127.0.0.1:0"]);
        let mut process = Background::start(command.args(["--storage.tsdb.path", &scratch.path("data")]));
        wait_until("Prometheus is ready", || {
            process.assert_running();
            ["ready to receive", "Listening on"].iter().all(|line| process.stderr().contains(line))
        });
        let log = process.stderr();
        let listening = log.lines().find(|line| line.contains("Listening on")).unwrap();
        let address = listening.split_whitespace().find_map(|word| word.strip_prefix("address=")).unwrap().into();
        Self { _process: process, address }
    }

    fn query(&self, query: &str) -> Vec<Value> {
        let encoded: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let (status, body) = get(&self.address, &format!("/api/v1/query?query={encoded}"));
        assert_eq!(status, 200, "{query}: {body}");
        body.parse::<Value>().unwrap()["data"]["result"].as_array().unwrap().clone()
    }

    fn values(&self, query: &str) -> Vec<f64> {
        self.query(query).iter().map(|series| series["value"][1].as_str().unwrap().parse().unwrap()).collect()
    }
}

/// The live run has the ports and comes to rest, and the replay beside it keeps the rates above zero.
#[test]
fn prometheus_answers_every_query_of_the_dashboard_and_agrees_with_the_summary() {
    if !has_programs(&["prometheus", "promtool", "kill"]) {
        return;
    }
    let scratch = scratch_with_rules();
    let live = run(&scratch, &["--rules", RULES, "--flows", "live-flows", "--snapshot", "snapshot"]);
    let replay = Served::replay(&scratch);
    let prometheus = Prometheus::scrape(&scratch, [&live.address, &replay.address]);
    let dashboard: Value = include_str!("../../configs/grafana.json").parse().unwrap();
    for panel in dashboard["panels"].as_array().unwrap() {
        for target in panel["targets"].as_array().unwrap() {
            let query = target["expr"].as_str().unwrap().replace("$instance", ".*").replace("$__rate_interval", "1m");
            wait_until(&format!("{query} has a value"), || {
                prometheus.values(&query).iter().any(|value| value.is_finite())
            });
        }
    }
    assert!(dashboard["panels"].as_array().unwrap().iter().any(|panel| panel["title"] == "Packets on the fast path"));
    assert_eq!(dashboard["templating"]["list"][1]["query"], "label_values(flowcache_info, instance)");
    assert_eq!(prometheus.values("count(count by (instance) (flowcache_info))"), [2.0]);
    let rule = &prometheus.query("flowcache_rule_packets_total{line='4'}")[0]["metric"];
    assert!(rule["comment"] == HOSTILE && rule["file"] == RULES, "{rule}");
    live.check_with_promtool(&scratch);

    let of_live = format!("{{instance='{}', cause=~'|rule'}}", live.address);
    let total = |name| prometheus.values(&format!("sum(flowcache_{name}{of_live})"));
    // Fragments that are still held would add to the flows and the other drops at the end.
    let pairs = [
        ("packets_total", "/packets"),
        ("bytes_total", "/bytes"),
        ("accepted_packets_total", "/accepted"),
        ("dropped_packets_total", "/drops/rule"),
        ("fast_path_packets_total", "/fast_path"),
        ("cache_hits_total", "/cache/hits"),
        ("latency_seconds_count", "/latency_ns/count"),
        ("rule_statement_packets_total", "/firewall/counters/0/packets"),
        ("port_received_packets_total", "/ports/0/received"),
    ];
    let scraped = pairs.map(|(name, _)| total(name));
    live.process.signal("TERM");
    let summary = json(&live.process.finish());
    assert_eq!(scraped, pairs.map(|(_, field)| vec![summary.pointer(field).unwrap().as_f64().unwrap()]));
}

#[test]
fn a_stuck_worker_fails_the_health_route_and_then_ends_the_process() {
    if !has_root() || !has_programs(&["python3"]) {
        return;
    }
    let scratch = Scratch::new();
    scratch.write("run.json", "the run before");
    let served = run(&scratch, &["--workers", "2", "--record", "run.json", "--histogram-log", "log"]);
    wait_until("it has saved", || {
        ["run.json.1", "log"].iter().all(|name| std::fs::exists(scratch.path(name)).unwrap())
    });
    let stop_worker = || {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/watch/stop-thread.py");
        let mut holder =
            Background::start(Command::new("python3").args([script, scratch.read("id").trim(), "worker-1"]));
        wait_until("the health route fails", || {
            holder.assert_running();
            served.get("/health") == (503, "worker-1 is stuck\n".into())
        });
        holder
    };
    let holder = stop_worker();
    assert_eq!(served.get("/metrics").0, 503);
    drop(holder);
    wait_until("it is healthy again", || served.get("/health").0 == 200);
    assert_eq!(served.samples()["packets_total"], SAMPLE_PACKETS);

    let (stopped, _holder) = (Instant::now(), stop_worker());
    let ended = served.process.finish();
    assert_eq!(ended.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&ended.stderr).ends_with("error: the worker-1 thread is stuck\n"));
    assert!(stopped.elapsed() >= Duration::from_secs(10));
    assert_eq!(scratch.read("run.json.1"), "the run before");
    for file in ["run.json", "log"] {
        assert!(succeeded(&scratch.run(&["report", file, "--out", "-"])).contains("Over time"));
    }
}

#[test]
fn a_run_that_only_waits_for_its_exports_is_not_healthy() {
    let scratch = Scratch::new();
    let _pipe = full_pipe(scratch.path("pipe"));
    let served = run(&scratch, &["--flows", "pipe", "--no-labels"]);
    served.process.signal("TERM");
    wait_until("the health route fails", || served.get("/health") == (503, "shutting down\n".into()));
}
