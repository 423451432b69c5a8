//! What a gateway needs of Linux, and what it would leave to Linux.

use flowcache_io::live::kind::bare_interface;
use flowcache_runtime::gateway::{Nft, Preview, preview};

use super::finding::Status::{Problem, Warning};
use super::finding::{Finding, Run};
use super::machine::Machine;

const CHECK: &str = "gateway";
const RULES_NAMED: usize = 10;

pub fn check(machine: &Machine, run: &Run) -> Vec<Finding> {
    if !run.options.routes {
        return Vec::new();
    }
    let is_off = |name: &str| machine.number(&format!("proc/sys/net/{name}")) == Some(0);
    let mut findings = Vec::new();
    if !machine.has("dev/net/tun") {
        let message = "there is no /dev/net/tun, by which taps are made; a container must be given it";
        findings.push(Problem.found(CHECK, message, "sudo modprobe tun"));
    }
    let interfaces = machine.names_in("proc/sys/net/ipv4/conf");
    let is_ipv4_off = interfaces.iter().all(|name| is_off(&format!("ipv4/conf/{name}/forwarding")));
    if is_ipv4_off && machine.number("proc/sys/net/ipv6/conf/all/forwarding").unwrap_or(0) == 0 {
        let message = "Linux is set to forward nothing, and flowcache obeys that";
        findings.push(Warning.found(CHECK, message, "sudo sysctl net.ipv4.ip_forward=1"));
    }
    if is_off("netfilter/nf_conntrack_events") {
        let message = "Linux would forward everything: it does not announce its connections";
        findings.push(Warning.found(CHECK, message, "sudo sysctl net.netfilter.nf_conntrack_events=1"));
    }
    for name in run.options.ports.iter().filter_map(|port| bare_interface(port)) {
        let files = machine.names_in(&format!("sys/class/net/{}", machine.renamed(name).unwrap_or(name.into())));
        for upper in files.iter().filter_map(|file| file.strip_prefix("upper_")) {
            findings
                .push(warning(format!("{upper} is on {name}, and gets no frames until it is made anew on the tap")));
        }
    }
    // Files do not tell these.
    if machine.is_this_one() {
        findings.extend(match Nft::find() {
            Ok(nft) => left_to_linux(machine, run, &nft),
            Err(error) => vec![Problem.found(CHECK, format!("{error:#}"), "sudo apt-get install nftables")],
        });
    }
    findings
}

/// No one command mends it.
fn warning(message: String) -> Finding {
    Finding { status: Warning, ..Finding::ok(CHECK, message) }
}

fn left_to_linux(machine: &Machine, run: &Run, nft: &Nft) -> Vec<Finding> {
    let taps = &run.options.names;
    // Until its tap is made, a port's interface stands in for it.
    let untaken = |port| bare_interface(port).filter(|name| machine.renamed(name).is_none());
    let link = |(tap, port): (&String, _)| untaken(port).unwrap_or(tap).to_string();
    let links: Vec<_> = taps.iter().zip(run.options.ports.iter().map(String::as_str)).map(link).collect();
    let context = run.config.rules_context(true, Vec::new());
    let Preview { obstacles, rules, warnings } = match context.and_then(|context| preview(nft, &links, context)) {
        Ok(preview) => preview,
        Err(error) => {
            return vec![warning(format!("cannot tell what would be left to Linux, which takes root: {error:#}"))];
        }
    };
    if obstacles.is_empty() && rules.is_empty() && warnings.is_empty() {
        return vec![Finding::ok(CHECK, "flowcache can run all of Linux's rules and routes")];
    }
    let stays_behind = |obstacle: &str| {
        let mut interfaces = run.options.ports.iter().filter_map(|port| untaken(port));
        interfaces.any(|name| obstacle.starts_with(&format!("{name} has ")))
    };
    let obstacles = obstacles.iter().map(|obstacle| match stays_behind(obstacle) {
        true => {
            format!("{obstacle}. It does not move to the tap, and Linux forwards everything if you set it up there")
        }
        false => format!("Linux would forward everything: {obstacle}"),
    });
    let more = rules.len().checked_sub(RULES_NAMED + 1).map(|more| format!("{} more rules", more + 1));
    // A finding is one line: the place, the reason and the rule.
    let in_one_line = |rule: &String| rule.lines().take(2).map(str::trim).collect::<Vec<_>>().join(": ");
    let rules = rules.iter().take(RULES_NAMED).map(in_one_line).chain(more);
    let rules = rules.map(|rule| format!("Linux would forward the connections that meet {rule}"));
    obstacles.chain(rules).chain(warnings.into_iter().take(RULES_NAMED)).map(warning).collect()
}
