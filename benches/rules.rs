//! Loading and matching large rulesets: `cargo bench --bench rules`.
//!
//! Each ClassBench set in $FLOWCACHE_SHARED/data/rules is turned into nftables text. One capture,
//! in which every packet starts a flow, is replayed under the set's first 10 rules and under all of
//! them. Every rule and the policy accept, so the two runs differ only in the search for a rule.

use std::fmt::Write;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

const SETS: [&str; 3] = ["acl1_10k", "fw1_10k", "ipc1_1k"];
const PACKETS: usize = 500_000;
const RUNS: usize = 5;
const FEW_RULES: usize = 10;
const MISSES: usize = 10_000;
const ICMP: u32 = 1;
const TCP: u32 = 6;
const UDP: u32 = 17;

/// Source, destination, source port, destination port and protocol.
type Header = [u32; 5];
/// The least and most of each. ClassBench's last column, of TCP flags, is left out.
type Rule = [(u32, u32); 5];

const ANYTHING: Rule = [(0, u32::MAX), (0, u32::MAX), (0, 65_535), (0, 65_535), (0, 255)];

fn main() -> Result<()> {
    let shared = env::var_os("FLOWCACHE_SHARED").map_or(PathBuf::from("../shared"), PathBuf::from);
    let directory = tempfile::tempdir()?;
    println!("set       rules  load s  headers from  Mpps, {FEW_RULES} rules  Mpps, all  ratio");
    for name in SETS {
        let path = shared.join("data/rules").join(name);
        let text = fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let rules: Option<Vec<Rule>> = text.lines().map(parse_rule).collect();
        let mut rules = rules.with_context(|| format!("{} is not a ClassBench set", path.display()))?;
        // The policy stands for a set's closing catch-all.
        rules.retain(|rule| *rule != ANYTHING);
        measure(name, &rules, directory.path())?;
    }
    let million = directory.path().join("million.nft");
    fs::write(&million, million_addresses())?;
    println!("a set of a million addresses loads in {:.2} s", load_seconds(&million)?);
    Ok(())
}

fn measure(name: &str, rules: &[Rule], directory: &Path) -> Result<()> {
    let [few, all, capture] = ["few.nft", "all.nft", "new-flows.pcap"].map(|file| directory.join(file));
    fs::write(&few, ruleset(&rules[..FEW_RULES.min(rules.len())]))?;
    fs::write(&all, ruleset(rules))?;
    let (load, mut random) = (load_seconds(&all)?, Rng::with_seed(1));
    let hits: Vec<_> = (0..PACKETS).map(|at| draw(&rules[at % rules.len()], &mut random)).collect();
    let (misses, source) = misses(rules, &mut random);
    let misses: Vec<_> = misses.into_iter().cycle().take(PACKETS).collect();
    let both = [&hits[..PACKETS / 2], &misses[..PACKETS / 2]].concat();
    for (source, mut headers) in [("the rules", hits), (source, misses), ("both", both)] {
        random.shuffle(&mut headers);
        fs::write(&capture, pcap(&headers))?;
        // The runs take turns, so that a slow spell of the machine falls on both.
        let runs = (0..RUNS).map(|_| Ok([mpps(&capture, &few)?, mpps(&capture, &all)?])).collect::<Result<Vec<_>>>()?;
        let [few, all] = [0, 1].map(|which| median(runs.iter().map(|run| run[which]).collect()));
        println!("{name:<9} {:>5} {load:>7.2}  {source:<12} {few:>15.2} {all:>10.2} {:>6.2}", rules.len(), all / few);
    }
    Ok(())
}

fn parse_rule(line: &str) -> Option<Rule> {
    let prefix = |text: &str| {
        let network: ipnet::Ipv4Net = text.parse().ok()?;
        Some((network.network().to_bits(), network.broadcast().to_bits()))
    };
    let range = |text: &str| text.split_once(" : ").and_then(|(low, high)| low.parse().ok().zip(high.parse().ok()));
    let protocol = |text: &str| match text.strip_prefix("0x")?.split_once('/')? {
        (_, "0x00") => Some(ANYTHING[4]),
        (number, _) => u32::from_str_radix(number, 16).ok().map(|number| (number, number)),
    };
    let mut columns = line.strip_prefix('@')?.split('\t');
    let mut next = || columns.next();
    Some([prefix(next()?)?, prefix(next()?)?, range(next()?)?, range(next()?)?, protocol(next()?)?])
}

fn chain(sets: &str, rules: &str) -> String {
    let start = "type filter hook forward priority filter; policy accept;\nct state established,related accept";
    format!("table ip bench {{\n{sets}chain forward {{\n{start}\n{rules}}}\n}}\n")
}

fn ruleset(rules: &[Rule]) -> String {
    let mut text = String::new();
    for rule in rules {
        for field in [0, 1, 4, 2, 3].into_iter().filter(|&field| rule[field] != ANYTHING[field]) {
            let ((low, high), name) =
                (rule[field], ["ip saddr", "ip daddr", "th sport", "th dport", "ip protocol"][field]);
            _ = match field {
                0 | 1 => write!(text, "{name} {}/{} ", Ipv4Addr::from(low), (low ^ high).leading_zeros()),
                _ if low == high => write!(text, "{name} {low} "),
                _ => write!(text, "{name} {low}-{high} "),
            };
        }
        text += "counter accept\n";
    }
    chain("", &text)
}

fn million_addresses() -> String {
    // An odd multiplier scatters the numbers and repeats none.
    let addresses: String =
        (0..1_000_000u32).map(|n| format!("{},\n", Ipv4Addr::from(n.wrapping_mul(2_654_435_761)))).collect();
    chain(&format!("set blocked {{\ntype ipv4_addr\nelements = {{\n{addresses}}}\n}}\n"), "ip saddr @blocked drop\n")
}

/// A header inside a rule. Where any protocol will do, it is TCP or UDP.
fn draw(rule: &Rule, random: &mut Rng) -> Header {
    let mut header = rule.map(|(low, high)| random.u32(low..=high));
    if rule[4] == ANYTHING[4] {
        header[4] = if random.bool() { TCP } else { UDP };
    }
    header
}

/// Headers that match no rule. If the rules leave next to none, headers from anywhere.
fn misses(rules: &[Rule], random: &mut Rng) -> (Vec<Header>, &'static str) {
    let holds = |rule: &Rule, header: &Header| {
        rule.iter().zip(header).all(|((low, high), value)| (low..=high).contains(&value))
    };
    let anywhere: Vec<_> = (0..10 * MISSES).map(|_| draw(&ANYTHING, random)).collect();
    let is_miss = |header: &Header| !rules.iter().any(|rule| holds(rule, header));
    let misses: Vec<_> = anywhere.iter().copied().filter(is_miss).take(MISSES).collect();
    if misses.len() * 10 >= MISSES { (misses, "no rule") } else { (anywhere, "anywhere") }
}

/// A header that comes again gets another VLAN, so that it starts another flow.
fn pcap(headers: &[Header]) -> Vec<u8> {
    let mut file: Vec<u8> =
        [0xa1b2_c3d4u32, 0x0004_0002, 0, 0, 65_535, 1].into_iter().flat_map(u32::to_le_bytes).collect();
    let mut vlans = std::collections::HashMap::new();
    for (microsecond, header) in (0..).zip(headers) {
        let has_ports = matches!(header[4], TCP | UDP);
        let key = if has_ports { *header } else { [header[0], header[1], 0, 0, header[4]] };
        let frame = frame(header, *vlans.entry(key).and_modify(|vlan| *vlan = *vlan % 4094 + 1).or_insert(1));
        file.extend(
            [1_700_000_000, microsecond, frame.len() as u32, frame.len() as u32].map(u32::to_le_bytes).as_flattened(),
        );
        file.extend(frame);
    }
    file
}

fn frame(&[source, destination, from, to, protocol]: &Header, vlan: u16) -> Vec<u8> {
    let ports = (from << 16 | to).to_be_bytes();
    let mut transport = match protocol {
        TCP => [&ports[..], &[0, 0, 0, 1, 0, 0, 0, 0, 0x50, 0x02, 0xff, 0xff]].concat(),
        UDP => [&ports[..], &[0, 20]].concat(),
        ICMP => vec![8],
        _ => Vec::new(),
    };
    transport.resize(20, 0);
    let ethernet = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x81, 0];
    let ip = [8, 0, 0x45, 0, 0, 40, 0, 0, 0, 0, 64, protocol as u8, 0, 0];
    [&ethernet[..], &vlan.to_be_bytes(), &ip, &source.to_be_bytes(), &destination.to_be_bytes(), &transport].concat()
}

fn run(command: &mut Command) -> Result<Vec<u8>> {
    let output = command.output()?;
    ensure!(output.status.success(), "{command:?} failed: {}", String::from_utf8_lossy(&output.stderr));
    Ok(output.stdout)
}

fn flowcache() -> Command {
    Command::new(env!("CARGO_BIN_EXE_flowcache"))
}

/// The whole of `flowcache check`, start-up included.
fn load_seconds(rules: &Path) -> Result<f64> {
    let time = |_| {
        let start = Instant::now();
        run(flowcache().arg("check").arg(rules)).map(|_| start.elapsed().as_secs_f64())
    };
    (0..RUNS).map(time).collect::<Result<_>>().map(median)
}

fn mpps(capture: &Path, rules: &Path) -> Result<f64> {
    let output = run(flowcache().arg("replay").arg(capture).arg("--rules").arg(rules).args(["--preload", "--json"]))?;
    let summary: serde_json::Value = serde_json::from_slice(&output)?;
    let flows = summary["flows"].as_u64().context("the summary has no `flows`")?;
    ensure!(flows as usize >= PACKETS * 99 / 100, "only {flows} of {PACKETS} packets started a flow");
    summary["mpps"].as_f64().context("the summary has no `mpps`")
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
