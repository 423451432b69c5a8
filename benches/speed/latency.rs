//! Latency at half load: quiet, with reloads, and with mass expiry as well.

use std::net::Ipv4Addr;

use anyhow::{Result, ensure};

use crate::bench::{Bench, Run};
use crate::samples::{Samples, rounds};

const LISTED: u32 = 1000;
/// One stall of the machine decides a run's p99.99, so these medians need more runs than a rate's.
const MORE_ROUNDS: usize = 3;

/// The text of a ruleset after some number of reloads. No two in a row are the same.
type Editions = fn(u32) -> String;

const CASES: [(&str, Editions); 3] = [
    ("established packets first; each reload opens another port", |edition| {
        chain("", &format!("tcp dport {} ct state new accept", 1024 + edition))
    }),
    ("a block list first; each reload changes one address", |edition| chain(&block_list(edition), "")),
    ("a block list first; each reload changes every address", |edition| chain(&block_list(edition * LISTED), "")),
];

/// The rules of the other benchmarks, with one more before or after them.
fn chain(first: &str, last: &str) -> String {
    format!(
        "table inet bench {{ chain forward {{ type filter hook forward priority 0; policy drop
            {first}
            ct state established,related accept
            udp dport 5001 ct state new accept
            {last}
        }}
        }}"
    )
}

/// Addresses from all over, but for those that the traffic may use.
fn block_list(first: u32) -> String {
    let scattered = (first..).map(|number| Ipv4Addr::from_bits(fastrand::Rng::with_seed(number.into()).u32(..)));
    let unused = scattered.filter(|address| !matches!(address.octets(), [198, 18 | 19, ..] | [100, 64..128, ..]));
    let list: Vec<_> = unused.take(LISTED as usize).map(|address| address.to_string()).collect();
    format!("ip saddr {{ {} }} drop", list.join(", "))
}

/// A tenth of the packets open flows that are never answered. The rules change ten times a second, except in a quiet run.
/// With expiry, those flows also end a second's worth at a time.
pub fn run(bench: &Bench) -> Result<()> {
    // The timed part outlasts the time for which aging may yield, so no expiry can be put off until after it.
    let recipe = "--traffic even --flows 100k --mix new-flows --share 0.1 --rate 5M --packets 40M";
    bench.generate(recipe, "traffic.pcap")?;
    bench.write("expiring.toml", "[timeouts]\nudp = 1")?;
    CASES.into_iter().try_for_each(|(name, editions)| compare(bench, name, editions))
}

fn expiries(run: &Run) -> Result<f64> {
    Ok(run.count("/flows")? - run.count("/table/flows_at_end")?)
}

fn compare(bench: &Bench, name: &str, editions: Editions) -> Result<()> {
    // The lasting flows all began together, so at 2 s they all become streams together. The warm-up covers that.
    let replay = "replay traffic.pcap --preload --rules changing.nft --max-flows 6M --warm-up 13M";
    let write_rules = |edition| bench.write("changing.nft", &editions(edition));
    write_rules(0)?;
    let due = expiries(&bench.flowcache(&format!("{replay} --config expiring.toml"))?)?;
    let (mut unpaced, mut quiet, mut reloaded, mut disturbed) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for _ in 0..MORE_ROUNDS * rounds() {
        write_rules(0)?;
        // A shared machine's speed drifts, so each round finds its own half load.
        let top = bench.beside(replay, |_| Ok(false))?;
        let paced = format!("{replay} --rate {:.0}", top.count("/mpps")? * 1e6 / 2.0);
        unpaced.push(top);
        quiet.push(bench.beside(&paced, |_| Ok(false))?);
        for (runs, flags) in [(&mut reloaded, ""), (&mut disturbed, "--config expiring.toml")] {
            let run = bench.beside(&format!("{paced} {flags}"), |turn| write_rules(turn).map(|()| true))?;
            ensure!(run.count("/dropped")? + run.count("/firewall/reloads_failed")? == 0.0, "the rules are amiss");
            ensure!(run.count("/firewall/reloads")? > 0.0, "no reload took place");
            runs.push(run);
        }
    }
    let top_speed = samples(&unpaced, |run| run.count("/mpps"))?;
    println!("\nLatency at half load (µs): {name}\n{:<8} {top_speed} Mpps", "unpaced");
    println!("{:<8} {:<28} {:<28} {:<8} {:<28} ratio", "", "quiet", "with reloads", "ratio", "with expiry too");
    for (name, field) in [("p50", "p50"), ("p99", "p99"), ("p99.99", "p9999")] {
        let micros = |run: &Run| Ok(run.count(&format!("/latency_ns/{field}"))? / 1e3);
        let quiet = samples(&quiet, micros)?;
        let against_quiet = |runs: &[Run]| {
            samples(runs, micros).map(|its| format!("{:<28} {:<8.2}", its.to_string(), its.median() / quiet.median()))
        };
        println!("{name:<8} {:<28} {} {}", quiet.to_string(), against_quiet(&reloaded)?, against_quiet(&disturbed)?);
    }
    let reloads = samples(&disturbed, |run| run.count("/firewall/reloads"))?.median();
    let expired = samples(&disturbed, expiries)?.median();
    println!("A run with expiry had {reloads} reloads, and made {expired} of the {due} expiries that came due.");
    // The last wave may still be under way at the end.
    if expired < 0.85 * due {
        println!("The worker was too busy for the rest and put them off, so these ratios flatter it.");
    }
    Ok(())
}

fn samples(runs: &[Run], figure: impl Fn(&Run) -> Result<f64>) -> Result<Samples> {
    runs.iter().map(figure).collect::<Result<_>>().map(Samples)
}
