//! Routing and masquerading, against the wire and OVS-DPDK, between two pcap ports that loop and discard what they send.

use std::fmt::Write;
use std::process::Stdio;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

use crate::bench::{Bench, FLOWCACHE, Run, stdout_of};
use crate::gateway_traffic::{self as traffic, PUBLIC};
use crate::peers;
use crate::samples::{Samples, in_turns};

const FORWARD: &str = "table inet bench { chain forward { type filter hook forward priority 0; policy drop
    ct state established,related accept
    udp dport 5001 accept
}
}
";
const NAT: &str = "table inet box {
    chain input { type filter hook input priority 0; policy drop; }
    chain postrouting { type nat hook postrouting priority 100; oifname wan masquerade; }
}
";
/// Long enough for UDP flows to mature and get their labels.
const WARM_UP: Duration = Duration::from_secs(3);
const TIMED: Duration = Duration::from_secs(3);

/// A network namespace with no link to the outside, and the routes that it is to have besides its default one.
struct Host<'a> {
    bench: &'a Bench,
    name: String,
    routes: Option<u32>,
}

/// What one live run showed.
struct Reading {
    mpps: f64,
    seconds_to_start: f64,
    megabytes: f64,
}

impl<'a> Host<'a> {
    fn new(bench: &'a Bench, routes: u32) -> Result<Self> {
        let name = format!("flowcache-bench-{}-{routes}", std::process::id());
        stdout_of(bench.command("ip", &format!("netns add {name}")).output()?)?;
        let host = Self { bench, name, routes: Some(routes) };
        host.run("sysctl -q net.ipv4.ip_forward=1 net.ipv6.conf.default.disable_ipv6=1")?;
        host.run("nft -f gateway.nft")?;
        Ok(host)
    }

    fn run(&self, line: &str) -> Result<String> {
        stdout_of(self.bench.command("ip", &format!("netns exec {} {line}", self.name)).output()?)
    }

    /// The taps outlast the first run, and keep all this.
    fn configure(&mut self) -> Result<()> {
        let Some(routes) = self.routes.take() else { return Ok(()) };
        let mut batch = String::new();
        for (tap, own, neighbour, prefix) in [
            ("lan", "10.0.0.1".into(), "10.0.0.2", "10.1.0.0/16"),
            ("wan", PUBLIC.to_string(), "203.0.113.2", "default"),
        ] {
            writeln!(batch, "link set {tap} up\naddress add {own}/24 dev {tap}")?;
            writeln!(
                batch,
                "neighbour add {neighbour} lladdr 02:00:00:00:00:02 dev {tap}\nroute add {prefix} via {neighbour}"
            )?;
        }
        (0..routes)
            .try_for_each(|number| writeln!(batch, "route add {}/24 via 203.0.113.2", traffic::network(number)))?;
        self.bench.write("batch", &batch)?;
        self.run("ip -batch batch").map(drop)
    }

    fn stats(&self) -> Result<Run> {
        self.bench.flowcache("ctl --control control.sock stats")
    }

    /// `replies` names wan's captures. All but the wire's need a gateway.
    fn measure(&mut self, replies: &str, workers: usize) -> Result<Reading> {
        let device = |number, name: &str| {
            let files: String = (0..workers).map(|queue| format!("rx_pcap={name}{queue}.pcap,")).collect();
            format!("net_pcap{number},{files}infinite_rx=1")
        };
        let mode = if replies == "wan" { "--rules wire.nft" } else { "--route" };
        let queues = if workers > 1 { format!("--workers {workers} --trust-queues") } else { String::new() };
        let ports = format!("--port lan={} --port wan={}", device(0, "lan"), device(1, replies));
        let line = format!("run {mode} {ports} {queues} --mbufs 262143 --control control.sock --duration 300");
        let mut command = self.bench.command("ip", &format!("netns exec {} {FLOWCACHE} {line}", self.name));
        let (started, child) = (Instant::now(), command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?);
        let reading = self.read(started, child.id(), mode == "--route");
        kill_process(Pid::from_child(&child), Signal::INT)?;
        stdout_of(child.wait_with_output()?).and(reading)
    }

    fn read(&mut self, started: Instant, pid: u32, is_gateway: bool) -> Result<Reading> {
        while self.stats().is_err() {
            ensure!(started.elapsed() < Duration::from_secs(60), "flowcache did not start");
            sleep(Duration::from_millis(50));
        }
        let seconds_to_start = started.elapsed().as_secs_f64();
        if is_gateway {
            self.configure()?;
        }
        sleep(WARM_UP);
        let before = self.stats()?;
        sleep(TIMED);
        let after = self.stats()?;
        let grown = |pointer| Ok::<_, anyhow::Error>(after.count(pointer)? - before.count(pointer)?);
        // The ports offer packets without end, so the queues between workers overflow, as a NIC's would.
        let unsent = grown("/drops/transmit_full")?;
        ensure!(grown("/dropped")? == grown("/drops/handover_full")? + unsent, "benchmark traffic was dropped");
        ensure!(
            !is_gateway || grown("/gateway/to_linux")? + grown("/gateway/unresolved")? == 0.0,
            "it was not all routed"
        );
        let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
        let megabytes = peak.context("there is no VmHWM")?.parse::<f64>()? * 1024.0 / 1e6;
        Ok(Reading { mpps: (grown("/accepted")? - unsent) / grown("/seconds")? / 1e6, seconds_to_start, megabytes })
    }

    fn ovs(&self) -> Result<f64> {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/speed/ovs-gateway");
        Ok(self.run(&format!("{script} lan0.pcap nat0.pcap"))?.trim().parse()?)
    }
}

impl Drop for Host<'_> {
    fn drop(&mut self) {
        let _ = self.bench.command("ip", &format!("netns delete {}", self.name)).status();
    }
}

fn write_rules(bench: &Bench) -> Result<()> {
    bench.write("wire.nft", FORWARD)?;
    bench.write("gateway.nft", &format!("{FORWARD}{NAT}"))
}

fn print_rates(names: &[&str], rates: &[Samples]) {
    names.iter().zip(rates).for_each(|(name, rate)| println!("  {name:<22} {rate}"));
    for (name, rate) in names.iter().zip(rates).skip(1) {
        println!("  {:<38} {:.2}", format!("{} / {name}", names[0]), rates[0].median() / rate.median());
    }
}

pub fn forwarding(bench: &Bench) -> Result<()> {
    write_rules(bench)?;
    let mut host = Host::new(bench, 10)?;
    println!("\nRouted and masqueraded, between DPDK's pcap ports, one core (Mpps)");
    for flows in [1000, 100_000] {
        traffic::two_way(bench, flows, 1)?;
        let rates = in_turns(2 + usize::from(peers::has_ovs()), |contestant| match contestant {
            0 | 1 => Ok(host.measure(["nat", "wan"][contestant], 1)?.mpps),
            _ => host.ovs(),
        })?;
        println!("{flows} flows");
        print_rates(&["gateway", "wire", "OVS-DPDK"], &rates);
    }
    Ok(())
}

pub fn workers(bench: &Bench) -> Result<()> {
    write_rules(bench)?;
    let mut host = Host::new(bench, 10)?;
    let rates = in_turns(2, |contestant| {
        traffic::two_way(bench, 1000, 2 - contestant as u32)?;
        Ok(host.measure("nat", 2 - contestant)?.mpps)
    })?;
    println!("\nRouted and masqueraded, 1,000 flows, a queue for each worker (Mpps)");
    print_rates(&["two workers", "one"], &rates);
    Ok(())
}

pub fn routes(bench: &Bench) -> Result<()> {
    write_rules(bench)?;
    traffic::two_way(bench, 100_000, 1)?;
    let mut hosts = [Host::new(bench, 1_000_000)?, Host::new(bench, 10)?];
    hosts.iter_mut().try_for_each(|host| host.measure("nat", 1).map(drop))?;
    let mut readings = [Vec::new(), Vec::new()];
    let rates = in_turns(2, |contestant| {
        let reading = hosts[contestant].measure("nat", 1)?;
        readings[contestant].push([reading.seconds_to_start, reading.megabytes]);
        Ok(reading.mpps)
    })?;
    println!("\nRouted and masqueraded, 100,000 flows, one core (Mpps)");
    print_rates(&["a million routes", "ten"], &rates);
    let [seconds, megabytes] = [0, 1].map(|figure| {
        Samples(readings[0].iter().zip(&readings[1]).map(|(many, few)| many[figure] - few[figure]).collect())
    });
    println!("  the million add {seconds} s to the start, and {megabytes} MB");
    Ok(())
}

pub fn connections(bench: &Bench) -> Result<()> {
    write_rules(bench)?;
    traffic::first_packets(bench, 3_000_000)?;
    let replay = "replay new.pcap --preload --max-flows 3M --side lan=10.0.0.0/8 --side wan=rest";
    let rates = in_turns(2, |contestant| {
        let gateway = format!("--rules gateway.nft --address wan={PUBLIC}");
        let run = bench.flowcache(&format!("{replay} {}", [&gateway, "--rules wire.nft"][contestant]))?;
        ensure!(run.count("/accepted")? == run.count("/flows")?, "not every packet opened a connection");
        run.count("/mpps")
    })?;
    println!("\nVirtual NIC, one core, only new connections (millions a second)");
    print_rates(&["masqueraded", "wire"], &rates);
    Ok(())
}
