//! A wire between two veths, against Linux as a router with the same rules. It needs root.

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, geteuid, kill_process};
use serde_json::Value;

use crate::bench::{Bench, FLOWCACHE, stdout_of};
use crate::samples::{Samples, rounds};

const CLIENT: &str = "10.7.0.1";
const SERVER: &str = "10.7.0.2";
/// With its headers, it fills the shortest frame.
const DATAGRAM: f64 = 18.0;
const ROWS: [&str; 4] = ["TCP (Gbit/s)", "small UDP (kpps)", "idle ping (µs)", "idle CPU (% of a core)"];

/// Each has a name, and the ports if it is flowcache.
const CONTESTANTS: &[(&str, Option<&str>)] = &[
    ("Linux", None),
    ("flowcache", Some("--port left --port right")),
    #[cfg(feature = "dpdk")]
    ("net_af_xdp", Some("--port net_af_xdp0,iface=left --port net_af_xdp1,iface=right")),
];

pub fn run(bench: &Bench) -> Result<()> {
    if !geteuid().is_root() {
        println!("\ninterfaces: skipped, as it needs root");
        return Ok(());
    }
    let mut results = vec![Vec::new(); CONTESTANTS.len()];
    for _ in 0..rounds() {
        for (&(_, ports), results) in CONTESTANTS.iter().zip(&mut results) {
            results.push(measure(bench, ports)?);
        }
    }
    println!("\nBetween veths, default flags");
    for (row, title) in ROWS.iter().enumerate() {
        println!("{title}");
        for (&(name, ports), ours) in CONTESTANTS.iter().zip(&results) {
            let figures = Samples(ours.iter().map(|round| round[row]).collect());
            let ratios = Samples(ours.iter().zip(&results[0]).map(|(ours, linux)| ours[row] / linux[row]).collect());
            match (ports, row + 1 < ROWS.len()) {
                (Some(_), true) => println!("  {name:<12} {figures}  / Linux {:.2}", ratios.median()),
                (None, false) => {}
                _ => println!("  {name:<12} {figures}"),
            }
        }
    }
    Ok(())
}

fn measure(bench: &Bench, ports: Option<&str>) -> Result<[f64; ROWS.len()]> {
    let (client, middle, server) = (Host::new("client")?, Host::new("middle")?, Host::new("server")?);
    let rules = bench.path("stateful.nft").display().to_string();
    for (host, address, interface) in [(&client, CLIENT, "left"), (&server, SERVER, "right")] {
        middle.run(&format!("ip link add {interface} up type veth peer eth0 netns {}", host.0))?;
        host.run(&format!("ip address add {address}/24 dev eth0"))?;
        host.run("ip link set eth0 up")?;
        match ports {
            None => middle.run(&format!("ip route add {address} dev {interface}"))?,
            // A veth gives XDP the checksums that its peer has left unfinished.
            Some(ports) if ports.contains("af_xdp") => host.run("ethtool -K eth0 tx off")?,
            Some(_) => continue,
        };
    }
    let wire = ports.map(|ports| middle.start(&format!("{FLOWCACHE} run {ports} --rules {rules}"))).transpose()?;
    if wire.is_none() {
        middle.run("ip address add 10.7.0.254/32 dev left")?;
        middle.run("sysctl -q net.ipv4.ip_forward=1 net.ipv4.conf.all.proxy_arp=1")?;
        middle.run(&format!("nft -f {rules}"))?;
    }
    await_that("a ping crosses", || client.run(&format!("ping -n -c 1 -W 0.2 {SERVER}")).is_ok())?;

    let _iperf = server.start("iperf3 --server")?;
    let bytes_a_second = |flags: &str| {
        await_that("iperf3 listens", || server.run("ss -Hltn").is_ok_and(|sockets| sockets.contains(":5201")))?;
        let report: Value = serde_json::from_str(&client.run(&format!("iperf3 -J -t 3 -c {SERVER} {flags}"))?)?;
        let bits = report["end"]["sum_received"]["bits_per_second"].as_f64();
        bits.map(|bits| bits / 8.0).with_context(|| format!("iperf3 failed: {}", report["error"]))
    };
    let tcp = bytes_a_second("")? * 8e-9;
    let udp = bytes_a_second(&format!("--udp --bitrate 0 --length {DATAGRAM}"))? / DATAGRAM / 1e3;

    let cpu_seconds = || wire.as_ref().map_or(Ok(0.0), Running::cpu_seconds);
    let (start, before) = (Instant::now(), cpu_seconds()?);
    let replies = client.run(&format!("ping -n -c 31 -i 0.1 {SERVER}"))?;
    let idle_cpu = 100.0 * (cpu_seconds()? - before) / start.elapsed().as_secs_f64();
    let micros = |word: &str| Some(1e3 * word.strip_prefix("time=")?.parse::<f64>().ok()?);
    Ok([tcp, udp, Samples(replies.split(' ').filter_map(micros).collect()).median(), idle_cpu])
}

fn await_that(what: &str, mut is_so: impl FnMut() -> bool) -> Result<()> {
    let deadline = Instant::now() + Duration::from_secs(30);
    loop {
        thread::sleep(Duration::from_millis(100));
        if is_so() {
            return Ok(());
        }
        ensure!(Instant::now() < deadline, "timed out waiting until {what}");
    }
}

/// A network namespace with no link to the outside.
struct Host(String);

impl Host {
    fn new(role: &str) -> Result<Self> {
        let name = format!("flowcache-bench-{}-{role}", std::process::id());
        stdout_of(Command::new("ip").args(["netns", "add", &name]).output()?).map(|_| Self(name))
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.0]).args(line.split_whitespace());
        command
    }

    fn run(&self, line: &str) -> Result<String> {
        stdout_of(self.command(line).output()?).context(line.to_owned())
    }

    fn start(&self, line: &str) -> Result<Running> {
        Ok(Running(self.command(line).stdout(Stdio::null()).stderr(Stdio::null()).spawn()?))
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let _ = Command::new("ip").args(["netns", "delete", &self.0]).status();
    }
}

/// A program that ends when this is dropped.
struct Running(Child);

impl Running {
    /// Of all its threads.
    fn cpu_seconds(&self) -> Result<f64> {
        let mut nanos = 0.0;
        for thread in fs::read_dir(format!("/proc/{}/task", self.0.id()))? {
            let times = fs::read_to_string(thread?.path().join("schedstat"))?;
            nanos += times.split(' ').next().unwrap_or_default().parse::<f64>()?;
        }
        Ok(nanos / 1e9)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = kill_process(Pid::from_child(&self.0), Signal::TERM);
        let _ = self.0.wait();
    }
}
