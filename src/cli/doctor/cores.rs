//! The cores that the workers would run on.

use super::finding::Status::{Problem, Warning};
use super::finding::{Finding, Run, listed};
use super::machine::{Machine, core_list};

const CPUS: &str = "sys/devices/system/cpu";

pub fn check(machine: &Machine, run: &Run) -> Vec<Finding> {
    let allowed = core_list(&machine.field("proc/self/status", "Cpus_allowed_list").concat());
    let (wanted, workers) = (&run.config.cores, run.options.workers);
    // As a run chooses them.
    let cores: Vec<_> =
        if wanted.is_empty() { allowed.iter().rev().cycle().take(workers).copied().collect() } else { wanted.clone() };
    let node = run.pci_addresses().find_map(|address| machine.numa_node(address));
    let near = node.map(|node| core_list(&machine.text(&format!("sys/devices/system/node/node{node}/cpulist"))));
    let is_near = |core: &usize| near.as_ref().is_none_or(|near| near.is_empty() || near.contains(core));

    let mut better = one_per_physical_core(machine, allowed.iter().rev().copied().filter(is_near));
    better.truncate(workers.min(allowed.len().saturating_sub(1)).max(1));
    let fault = if let Some(core) = cores.iter().find(|core| !allowed.contains(core)) {
        Some((Problem, format!("core {core} is not among the {} that this process may use", allowed.len())))
    } else if cores.len() != workers {
        Some((Problem, format!("{} cores are named for {workers} workers", cores.len())))
    } else if workers > 1 && allowed.iter().all(|core| cores.contains(core)) {
        Some((
            Warning,
            format!("{workers} workers on {} cores leave none for the model and the exports", allowed.len()),
        ))
    } else if let Some(core) = cores.iter().find(|core| !is_near(core)) {
        Some((Warning, format!("core {core} is not on the NIC's NUMA node")))
    } else {
        let shares = one_per_physical_core(machine, cores.iter().copied()).len() < workers;
        shares.then(|| (Warning, format!("of cores {}, some are threads of one physical core", listed(&cores))))
    };
    let placement = match fault {
        Some((status, message)) => status.found("cores", message, run.command(&better)),
        None => Finding::ok("cores", format!("of {} cores, the workers get {}", allowed.len(), listed(&cores))),
    };
    [placement].into_iter().chain(governor(machine, &cores)).collect()
}

fn one_per_physical_core(machine: &Machine, cores: impl Iterator<Item = usize>) -> Vec<usize> {
    let mut chosen = Vec::new();
    for core in cores {
        let siblings = core_list(&machine.text(&format!("{CPUS}/cpu{core}/topology/thread_siblings_list")));
        if !chosen.iter().any(|other| *other == core || siblings.contains(other)) {
            chosen.push(core);
        }
    }
    chosen
}

fn governor(machine: &Machine, cores: &[usize]) -> Option<Finding> {
    let files = cores.iter().map(|core| format!("{CPUS}/cpu{core}/cpufreq/scaling_governor"));
    let slow: String = files
        .filter(|file| !["", "performance"].contains(&&machine.text(file)[..]))
        .map(|file| format!(" /{file}"))
        .collect();
    let message = "a worker's core slows down when idle, so the start of a burst may be lost";
    (!slow.is_empty()).then(|| Warning.found("cores", message, format!("echo performance | sudo tee{slow}")))
}
