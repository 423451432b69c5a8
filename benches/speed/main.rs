//! Packets a second and latency: `cargo bench --features dpdk --bench speed [-- PART...]`.
//!
//! [`PARTS`] lists the parts. Contestants take turns, so
//! that a slow spell of the machine falls on all of them, and each figure is the median of its
//! runs with their range. `docs/performance.md` describes the traffic. With `BASELINE=PROGRAM`, each rate is
//! also compared with that build's.

mod bench;
mod gateway;
mod gateway_traffic;
mod inspection;
mod interfaces;
mod latency;
mod peers;
mod samples;

use anyhow::{Result, ensure};

use bench::{Bench, Run};
use samples::{Samples, in_turns};

const POLICIES: [&str; 3] = ["none", "lru", "perceptron"];
/// Tracks every connection and lets it in, for traffic that is not all to one port.
const STATEFUL: &str = "table inet bench { chain forward { type filter hook forward priority 0; policy drop
    ct state established,related accept
    ct state new accept
}
}";

type Part = fn(&Bench) -> Result<()>;
const PARTS: &[(&str, Part)] = &[
    ("peers", peers),
    ("workers", workers),
    ("traffic", traffic),
    ("scale", scale),
    ("latency", latency::run),
    ("inspection", inspection::run),
    ("interfaces", interfaces::run),
    ("nat", gateway::forwarding),
    ("nat-workers", gateway::workers),
    ("routes", gateway::routes),
    ("connections", gateway::connections),
];

fn main() -> Result<()> {
    let wanted: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    for word in &wanted {
        ensure!(PARTS.iter().any(|(name, _)| name == word), "there is no part `{word}`");
    }
    let bench = Bench::new()?;
    bench.write("stateful.nft", STATEFUL)?;
    for (name, part) in
        PARTS.iter().copied().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|word| word == name))
    {
        if matches!(name, "peers" | "workers" | "nat" | "nat-workers" | "routes") && !cfg!(feature = "dpdk") {
            println!("\n{name}: skipped, as it needs --features dpdk");
            continue;
        }
        part(&bench)?;
    }
    Ok(())
}

/// Loops `udp.pcap` on each of `queues` queues, into a null port.
fn on_dpdk(queues: usize, flags: &str) -> String {
    let files = "rx_pcap=udp.pcap,".repeat(queues);
    let ports = format!("--port net_pcap0,{files}infinite_rx=1 --port net_null0,no-rx=1");
    format!("run {ports} --rules bench.nft --mbufs 262143 --duration 4 {flags}")
}

fn forward_all(bench: &Bench, arguments: &str) -> Result<Run> {
    let run = bench.flowcache(arguments)?;
    ensure!(run.count("/dropped")? == 0.0, "the firewall dropped benchmark traffic");
    Ok(run)
}

/// Compares the default settings with the baseline's, if there is one. Each round's ratio is of two runs in a row.
fn against_baseline(bench: &Bench, arguments: &str) -> Result<()> {
    if bench.baseline.is_some() {
        let rates = in_turns(2, |contestant| match contestant {
            0 => bench.flowcache(arguments)?.count("/mpps"),
            _ => bench.baseline_rate(arguments),
        })?;
        let percent = Samples(rates[0].0.iter().zip(&rates[1].0).map(|(ours, its)| 100.0 * ours / its).collect());
        println!("  against the baseline   {} {} {percent} %", rates[0], rates[1]);
    }
    Ok(())
}

fn peers(bench: &Bench) -> Result<()> {
    println!("\nDPDK, a pcap port into a null port, one core (Mpps)");
    for (flows, packets) in [(1000, 20_000), (100_000, 200_000)] {
        bench.udp_flows(flows, packets, "udp.pcap")?;
        let has_ovs = peers::has_ovs();
        let mut stood_down = 0.0;
        let rates = in_turns(5 + usize::from(has_ovs), |contestant| match contestant {
            0..3 => {
                let run = forward_all(bench, &on_dpdk(1, &format!("--policy {}", POLICIES[contestant])))?;
                stood_down = run.share("/cache/stood_down")?;
                run.count("/mpps")
            }
            3 | 4 => peers::testpmd(bench, "udp.pcap", contestant == 4),
            _ => peers::ovs(bench, "udp.pcap"),
        })?;
        println!("{flows} flows; the predictor stood down for {:.1}% of packets", 100.0 * stood_down);
        let names = POLICIES.into_iter().chain(["testpmd", "testpmd, packed mbufs", "OVS-DPDK"]);
        names.zip(&rates).for_each(|(name, rate)| println!("  {name:<22} {rate}"));
        println!("  perceptron / testpmd         {:.2}", rates[2].median() / rates[3].median());
        println!("  perceptron / faster testpmd  {:.2}", rates[2].median() / rates[3].median().max(rates[4].median()));
        match rates.get(5) {
            Some(ovs) => println!("  perceptron / OVS-DPDK        {:.2}", rates[2].median() / ovs.median()),
            None => println!("  OVS-DPDK was left out: it needs root and the package openvswitch-switch-dpdk"),
        }
        against_baseline(bench, &on_dpdk(1, ""))?;
    }
    Ok(())
}

fn workers(bench: &Bench) -> Result<()> {
    bench.udp_flows(1000, 20_000, "udp.pcap")?;
    let arguments = |workers| on_dpdk(workers, &format!("--workers {workers} --trust-queues"));
    let rates = in_turns(2, |contestant| forward_all(bench, &arguments(contestant + 1))?.count("/mpps"))?;
    println!("\nDPDK, 1,000 flows, a queue for each worker (Mpps)");
    println!("  one {}  two {}  ratio {:.2}", rates[0], rates[1], rates[1].median() / rates[0].median());
    against_baseline(bench, &arguments(2))
}

fn policy_heading(title: &str) {
    println!("\nVirtual NIC, one core, {title} (Mpps)");
    let [none, lru, perceptron] = POLICIES;
    println!("{:<22} {none:<20} {lru:<20} {perceptron:<20} / none  lru hits  its hits  stood down", "");
}

/// Replays under each policy, prints the row, and returns the default policy's rate.
fn policy_row(bench: &Bench, name: &str, arguments: &str) -> Result<f64> {
    let mut shares = [[0.0; 2]; 3];
    let rates = in_turns(3, |policy| {
        let run = bench.flowcache(&format!("replay {arguments} --preload --policy {}", POLICIES[policy]))?;
        ensure!(run.count("/table/evicted")? == 0.0, "the table is too small for {name}");
        shares[policy] = [100.0 * run.share("/cache/hits")?, 100.0 * run.share("/cache/stood_down")?];
        run.count("/mpps")
    })?;
    let [_, [lru_hits, _], [hits, stood_down]] = shares;
    let (columns, ratio) =
        (rates.iter().map(Samples::to_string).collect::<Vec<_>>().join(" "), rates[2].median() / rates[0].median());
    println!("{name:<22} {columns} {ratio:>6.2} {lru_hits:>8.2}% {hits:>8.2}% {stood_down:>10.1}%");
    against_baseline(bench, &format!("replay {arguments} --preload"))?;
    Ok(rates[2].median())
}

fn traffic(bench: &Bench) -> Result<()> {
    policy_heading("kinds of traffic");
    policy_row(bench, "UNI1, monitor", "uni1.pcap.zst --loop 40")?;
    policy_row(bench, "UNI1", "uni1.pcap.zst --loop 40 --rules stateful.nft")?;
    let mixes = [
        ("UNI1 x 64 (derived)", "--amplify 64 uni1.pcap.zst", "1M"),
        ("TCP, Zipf", "--traffic zipf --flows 100k --tcp 1 --size 60-1514 --packets 10M", "1M"),
        ("TCP and IPv6, Zipf", "--traffic zipf --flows 100k --tcp 0.8 --ipv6 0.5 --size 60-1514 --packets 10M", "1M"),
        ("only new flows", "--traffic new-flows --packets 5M", "5M"),
    ];
    for (name, recipe, flows) in mixes {
        bench.generate(&format!("{recipe} --snap 96"), "traffic.pcap")?;
        policy_row(bench, name, &format!("traffic.pcap --max-flows {flows} --rules stateful.nft"))?;
    }
    Ok(())
}

/// Each row times 20 million packets in random order. Young flows have had a packet each way before
/// that, so they are being labelled. Settled ones have had 16 packets or more, on average.
fn scale(bench: &Bench) -> Result<()> {
    const TIMED: u64 = 20_000_000;
    policy_heading("packets spread evenly over open flows");
    let mut rates = Vec::new();
    for flows in [1000, 100_000, 1_000_000, 10_000_000u64] {
        let packets = 2 * flows + TIMED;
        bench.generate(&format!("--traffic even --flows {flows} --packets {packets}"), "traffic.pcap")?;
        let row = |name: &str, passes: u64| {
            let flags =
                format!("--loop {passes} --warm-up {} --max-flows {}", passes * packets - TIMED, flows.max(1_000_000));
            policy_row(bench, &format!("{flows} {name}"), &format!("traffic.pcap --rules bench.nft {flags}"))
        };
        let settled = row("settled", (16 * flows + TIMED).div_ceil(packets).max(2))?;
        // A few flows are young for too short a time to matter.
        rates.push([settled, if flows < 1_000_000 { settled } else { row("young", 1)? }]);
    }
    let [settled, young] = [0, 1].map(|age| rates[3][age] / rates[1][age]);
    println!("10 million flows / 100,000: {settled:.2}, or {young:.2} while the 10 million are young");
    Ok(())
}
