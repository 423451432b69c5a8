//! The programs that flowcache is measured against, on the same ports.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};

use crate::bench::{Bench, stdout_of};
use crate::samples::Samples;

/// Plain forwarding. With `is_packed`, its mbufs lie as flowcache's do, which is often faster.
pub fn testpmd(bench: &Bench, capture: &str, is_packed: bool) -> Result<f64> {
    let eal = "-l 0,1 --no-pci --no-huge -m 2048 --no-shconf --no-telemetry";
    let ports = format!("--vdev net_pcap0,rx_pcap={capture},infinite_rx=1 --vdev net_null0,no-rx=1");
    let memory = if is_packed { "--mp-alloc=anon --no-iova-contig" } else { "" };
    let flags = format!("--total-num-mbufs=262143 --burst=64 --no-flush-rx --stats-period=1 {memory}");
    let mut command = bench.command("timeout", &format!("-k 10 120 dpdk-testpmd {eal} {ports} -- {flags}"));
    let mut testpmd = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let lines = BufReader::new(testpmd.stdout.as_mut().context("no pipe")?).lines().map_while(Result::ok);
    let rate = |line: String| line.trim().strip_prefix("Rx-pps:")?.split_whitespace().next()?.parse::<f64>().ok();
    // The null port receives nothing, and neither does the first period.
    let rates: Vec<_> = lines.filter_map(rate).filter(|&rate| rate > 0.0).map(|rate| rate / 1e6).take(3).collect();
    bench.command("kill", &testpmd.id().to_string()).output()?;
    let complaint = String::from_utf8_lossy(&testpmd.wait_with_output()?.stderr).into_owned();
    ensure!(!rates.is_empty(), "dpdk-testpmd (package dpdk-dev) gave no rate: {complaint}");
    Ok(Samples(rates).median())
}

pub const NO_OVS: &str = "OVS-DPDK was left out: it needs root and the package openvswitch-switch-dpdk";

pub fn has_ovs() -> bool {
    Path::new("/usr/lib/openvswitch-switch-dpdk").exists()
        && Path::new("/proc/self").metadata().is_ok_and(|own| own.uid() == 0)
}

pub fn ovs(bench: &Bench, capture: &str) -> Result<f64> {
    let text = stdout_of(bench.command(bench.shared.join("tools/ovs-peer"), capture).output()?)?;
    text.trim().parse().with_context(|| format!("ovs-peer printed {text}"))
}

/// What OVS-DPDK did with a capture of TCP, while it was timed.
pub struct TcpRun {
    pub mpps: f64,
    pub packets: f64,
    pub connections: f64,
    pub dropped: f64,
}

/// Runs `ovs-peer` with its port opened to TCP in place of UDP, and reads the rules' counters around the timed part.
pub fn ovs_tcp(bench: &Bench, capture: &str) -> Result<TcpRun> {
    const DUMP: &str = "ovs-ofctl dump-flows br0";
    let mut script = fs::read_to_string(bench.shared.join("tools/ovs-peer"))?;
    for (old, new) in [
        ("table=1,udp,", "table=1,priority=0,actions=drop\ntable=1,tcp,".into()),
        ("\nbefore=", format!("\n{DUMP}\nbefore=")),
        ("\nawk ", format!("\n{DUMP}\nawk ")),
    ] {
        ensure!(script.contains(old), "ovs-peer has no line that starts with {}", old.trim());
        script = script.replace(old, &new);
    }
    bench.write("ovs-tcp", &script)?;
    fs::set_permissions(bench.path("ovs-tcp"), fs::Permissions::from_mode(0o755))?;
    let text = stdout_of(bench.command(bench.path("ovs-tcp"), capture).output()?)?;
    let packets = |line: &str| line.split_once("n_packets=")?.1.split(',').next()?.parse::<f64>().ok();
    let growth = |rule: &str| {
        let mut readings = text.lines().filter(|line| line.contains(rule)).map(packets);
        Some(readings.next_back()?? - readings.next()??)
    };
    let read = || {
        Some(TcpRun {
            mpps: text.lines().next_back()?.parse().ok()?,
            packets: growth("table=0")?,
            connections: growth("ct(commit)")?,
            dropped: growth("actions=drop")?,
        })
    };
    read().with_context(|| format!("ovs-peer printed {text}"))
}
