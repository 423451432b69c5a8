//! Packets a second and latency: `cargo bench --features dpdk --bench speed [-- PART...]`.
//!
//! [`PARTS`] lists the parts. Contestants take turns, so that a slow spell of the machine falls on all of them, and each
//! figure is the median of its runs with their range. `docs/performance.md` describes the traffic. One contestant is the
//! [`baseline`], an earlier build of flowcache.

mod baseline;
mod bench;
mod gateway;
mod gateway_traffic;
mod inspection;
mod interfaces;
mod latency;
mod peers;
mod samples;
mod tcp;

use anyhow::{Result, ensure};

use bench::{Bench, Run};
use samples::in_turns;

const POLICIES: [&str; 3] = ["none", "lru", "perceptron"];
/// Tracks every connection and lets it in, for traffic that is not all to one port.
const STATEFUL: &str = "table inet bench { chain forward { type filter hook forward priority 0; policy drop
    ct state established,related accept
    ct state new accept
}
}";

/// The recipe for UNI1 x 32.
const DENSE: &str = "--amplify 32 uni1.pcap.zst --snap 96";

type Part = fn(&Bench) -> Result<()>;
const PARTS: &[(&str, Part)] = &[
    ("peers", peers),
    ("tcp", tcp::run),
    ("workers", workers),
    ("real", real),
    ("traffic", traffic),
    ("new-flows", new_flows),
    ("scale", scale),
    ("young", young),
    ("files", files),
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
    let names: Vec<_> = PARTS.iter().map(|&(name, _)| name).collect();
    for word in &wanted {
        ensure!(names.contains(&word.as_str()), "there is no part `{word}`: choose from {}", names.join(", "));
    }
    let bench = Bench::new()?;
    bench.write("stateful.nft", STATEFUL)?;
    for (name, part) in
        PARTS.iter().copied().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|word| word == name))
    {
        if matches!(name, "peers" | "tcp" | "workers" | "nat" | "nat-workers" | "routes") && !cfg!(feature = "dpdk") {
            println!("\n{name}: skipped, as it needs --features dpdk");
            continue;
        }
        part(&bench)?;
    }
    Ok(())
}

fn on_dpdk(queues: usize, flags: &str) -> String {
    bench::looping("udp.pcap", queues, &format!("--rules bench.nft {flags}"))
}

fn forward_all(bench: &Bench, arguments: &str) -> Result<Run> {
    let run = bench.flowcache(arguments)?;
    ensure!(run.count("/dropped")? == 0.0, "the firewall dropped benchmark traffic");
    Ok(run)
}

/// Compares the default settings with the baseline's, if there is one.
fn against_baseline(bench: &Bench, arguments: &str) -> Result<()> {
    if let Some(baseline) = bench.baseline()? {
        let rates = in_turns(2, |contestant| match contestant {
            0 => bench.flowcache(arguments)?.count("/mpps"),
            _ => bench.run(baseline, arguments)?.count("/mpps"),
        })?;
        println!("  against the baseline   {} {} {:.2}", rates[0], rates[1], rates[0].median() / rates[1].median());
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
            None => println!("  {}", peers::NO_OVS),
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

fn policy_heading(bench: &Bench, title: &str) -> Result<()> {
    let baseline = if bench.baseline()?.is_some() { "  baseline             / baseline" } else { "" };
    println!("\nVirtual NIC, one core, {title} (Mpps)");
    let [none, lru, perceptron] = POLICIES;
    println!("{:<22} {none:<20} {lru:<20} {perceptron:<20} / none  lru hits  its hits  stood down{baseline}", "");
    Ok(())
}

/// Replays under each policy and on the baseline, prints the row, and returns the default policy's rate.
fn policy_row(bench: &Bench, name: &str, arguments: &str) -> Result<f64> {
    let (baseline, replay) = (bench.baseline()?, format!("replay {arguments} --preload"));
    let mut shares = [[0.0; 2]; 3];
    let rates = in_turns(3 + usize::from(baseline.is_some()), |contestant| {
        if let (3, Some(baseline)) = (contestant, baseline) {
            return bench.run(baseline, &replay)?.count("/mpps");
        }
        let run = bench.flowcache(&format!("{replay} --policy {}", POLICIES[contestant]))?;
        ensure!(run.count("/table/evicted")? == 0.0, "the table is too small for {name}");
        shares[contestant] = [100.0 * run.share("/cache/hits")?, 100.0 * run.share("/cache/stood_down")?];
        run.count("/mpps")
    })?;
    let ([_, [lru_hits, _], [hits, stood_down]], rate) = (shares, rates[2].median());
    let (columns, ratio) = (format!("{} {} {}", rates[0], rates[1], rates[2]), rate / rates[0].median());
    let earlier = rates.get(3).map_or(String::new(), |its| format!("  {its} {:>10.2}", rate / its.median()));
    println!("{name:<22} {columns} {ratio:>6.2} {lru_hits:>8.2}% {hits:>8.2}% {stood_down:>10.1}%{earlier}");
    Ok(rate)
}

fn real(bench: &Bench) -> Result<()> {
    policy_heading(bench, "a real trace, and 32 copies of it overlaid")?;
    policy_row(bench, "UNI1, monitor", "uni1.pcap.zst --loop 40")?;
    policy_row(bench, "UNI1", "uni1.pcap.zst --loop 40 --rules stateful.nft")?;
    bench.generate(DENSE, "traffic.pcap")?;
    policy_row(bench, "UNI1 x 32", "traffic.pcap --rules stateful.nft")?;
    policy_row(bench, "UNI1 x 32, guarded.nft", "traffic.pcap --rules guarded.nft").map(drop)
}

fn traffic(bench: &Bench) -> Result<()> {
    policy_heading(bench, "made-up traffic")?;
    for (name, blend) in [("TCP, Zipf", "--tcp 1"), ("TCP and IPv6, Zipf", "--tcp 0.8 --ipv6 0.5")] {
        let recipe = format!("--traffic zipf --flows 100k {blend} --size 60-1514 --packets 10M --snap 96");
        bench.generate(&recipe, "traffic.pcap")?;
        policy_row(bench, name, "traffic.pcap --rules stateful.nft")?;
    }
    Ok(())
}

fn new_flows(bench: &Bench) -> Result<()> {
    policy_heading(bench, "every packet opens a flow")?;
    bench.generate("--traffic new-flows --packets 5M --snap 96", "traffic.pcap")?;
    policy_row(bench, "only new flows", "traffic.pcap --max-flows 5M --rules stateful.nft").map(drop)
}

/// Times 20 million packets in random order. Young flows have had a packet each way before that, so they are being
/// labelled. Settled ones have had 16 packets or more, on average.
fn open_flows(bench: &Bench, flows: u64, are_young: bool) -> Result<f64> {
    const TIMED: u64 = 20_000_000;
    let packets = 2 * flows + TIMED;
    bench.generate(&format!("--traffic even --flows {flows} --packets {packets}"), "traffic.pcap")?;
    let (age, passes) =
        if are_young { ("young", 1) } else { ("settled", (16 * flows + TIMED).div_ceil(packets).max(2)) };
    let flags = format!("--loop {passes} --warm-up {} --max-flows {}", passes * packets - TIMED, flows.max(1_000_000));
    policy_row(bench, &format!("{flows} {age}"), &format!("traffic.pcap --rules bench.nft {flags}"))
}

fn scale(bench: &Bench) -> Result<()> {
    policy_heading(bench, "packets spread evenly over settled flows")?;
    let rates = [1000, 100_000, 1_000_000, 10_000_000].into_iter().map(|flows| open_flows(bench, flows, false));
    let rates = rates.collect::<Result<Vec<_>>>()?;
    println!("10 million flows / 100,000: {:.2}", rates[3] / rates[1]);
    Ok(())
}

/// Fewer flows are young for too short a time to matter.
fn young(bench: &Bench) -> Result<()> {
    policy_heading(bench, "packets spread evenly over young flows")?;
    [1_000_000, 10_000_000].into_iter().try_for_each(|flows| open_flows(bench, flows, true).map(drop))
}

/// The files were just written or read, so they are in the page cache.
fn files(bench: &Bench) -> Result<()> {
    println!("\nA monitor's replay, one worker (Mpps)\n{:<22} {:<20} {:<20} ratio", "", "from the file", "preloaded");
    let row = |name: &str, input: &str| {
        let rates =
            in_turns(2, |way| bench.flowcache(&format!("replay {input} {}", ["", "--preload"][way]))?.count("/mpps"))?;
        println!("{name:<22} {} {} {:>5.2}", rates[0], rates[1], rates[0].median() / rates[1].median());
        Ok(())
    };
    let even = "--traffic even --flows 1000 --packets 10M";
    for (name, recipe) in [("UNI1 x 32", DENSE), ("1000 flows", even)] {
        bench.generate(recipe, "traffic.pcap")?;
        row(name, "traffic.pcap")?;
    }
    row("UNI1, compressed", "uni1.pcap.zst --loop 20")
}
