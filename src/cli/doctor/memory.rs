//! Huge pages for the mbufs, and ordinary memory for the flow tables.

use std::collections::BTreeSet;

use flowcache_io::live::Options;
use flowcache_io::live::kind::needs_huge_pages;
use flowcache_io::live::sizing::{self, Demand, MEBIBYTE};

use super::finding::Status::Problem;
use super::finding::{Finding, Run};
use super::machine::Machine;

/// What a flow takes with labels and inspection, rounded up.
const BYTES_PER_FLOW: u64 = 272;
/// What a gateway adds, with several workers.
const BYTES_PER_BINDING: u64 = 144;
const SMALL_HUGE_PAGES: &str = "hugepages-2048kB";

pub fn check(machine: &Machine, run: &Run) -> Vec<Finding> {
    let options = &run.options;
    let is_wanted =
        options.ports.iter().any(|port| needs_huge_pages(port)) && !options.eal.contains(&"--no-huge".into());
    let mut nodes: BTreeSet<_> = run.pci_addresses().map(|address| machine.numa_node(address)).collect();
    if nodes.is_empty() {
        nodes.insert(None);
    }
    let mut findings = match is_wanted || run.is_survey() {
        true => nodes.into_iter().map(|node| huge_pages(machine, run, node)).collect(),
        false => vec![Finding::ok("huge_pages", "these ports need none")],
    };
    findings.extend(tables(machine, run));
    findings
}

fn demand(run: &Run) -> Demand {
    let ports = if run.is_survey() { vec![String::new(); 2] } else { run.options.ports.clone() };
    let ample = sizing::ample_mbufs(&Options { ports, ..run.options.clone() });
    Demand { mbufs: run.options.mbufs.unwrap_or(ample as u32), room: sizing::room(run.options.mtu.unwrap_or(0)) }
}

fn huge_pages(machine: &Machine, run: &Run, node: Option<u64>) -> Finding {
    let (folder, place) = match node {
        Some(node) => (format!("sys/devices/system/node/node{node}/hugepages"), format!(" on NUMA node {node}")),
        None => ("sys/kernel/mm/hugepages".into(), String::new()),
    };
    let count = |size: &str, file: &str| machine.number(&format!("{folder}/{size}/{file}")).unwrap_or(0);
    let mebibytes = |size: &String| {
        let kibibytes: u64 = size.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        Some(count(size, "free_hugepages").saturating_mul(kibibytes) / 1024)
    };
    let free = machine.names_in(&folder).iter().filter_map(mebibytes).fold(0, u64::saturating_add);
    let needed = demand(run).huge_mebibytes();
    let who = if run.is_survey() { "two physical NICs would" } else { "these ports" };
    let message = format!("{free} MiB are free{place}, and {who} need {needed}");
    if free >= needed {
        return Finding::ok("huge_pages", message);
    }
    let pages = count(SMALL_HUGE_PAGES, "nr_hugepages").saturating_add((needed - free).div_ceil(2));
    let fix = format!("echo {pages} | sudo tee /{folder}/{SMALL_HUGE_PAGES}/nr_hugepages");
    run.severity().found("huge_pages", message, fix)
}

fn tables(machine: &Machine, run: &Run) -> Option<Finding> {
    let figure = |name| machine.field("proc/meminfo", name).first()?.parse::<u64>().ok();
    // The tables take reserved huge pages first.
    let reserved = figure("HugePages_Free").unwrap_or(0).saturating_mul(figure("Hugepagesize").unwrap_or(0));
    let free = figure("MemAvailable")?.saturating_add(reserved) / 1024;
    let per_flow = run.options.workers as u64 * (BYTES_PER_FLOW + u64::from(run.options.routes) * BYTES_PER_BINDING);
    let needed = (run.config.table.max_flows.0 * per_flow).div_ceil(MEBIBYTE);
    let message = format!("{free} MiB are available, and the flow tables need about {needed}");
    let fix = || format!("{} --max-flows {}", run.command(&[]), free / 2 * MEBIBYTE / per_flow);
    Some(if free >= needed { Finding::ok("memory", message) } else { Problem.found("memory", message, fix()) })
}
