//! The ports' names, and those of them that are Linux interfaces.

use flowcache_io::live::kind::{Kind, device_name};

use super::finding::Status::{Problem, Warning};
use super::finding::{Finding, Run, quoted};
use super::machine::Machine;

pub fn check(machine: &Machine, run: &Run) -> Vec<Finding> {
    let check = |port: &String| match Kind::read(port) {
        Ok(Kind::Interface(name)) => Some(interface(machine, &machine.renamed(&name).unwrap_or(name), run)),
        Ok(Kind::Pci(_)) => None,
        Ok(_) => Some(Finding::ok("port", format!("{} is left to DPDK to check", device_name(port)))),
        Err(error) => Some(Problem.found("port", format!("{port}: {error}"), "ip -brief link")),
    };
    run.options.ports.iter().filter_map(check).collect()
}

fn interface(machine: &Machine, name: &str, run: &Run) -> Finding {
    const ETHERNET: u64 = 1;
    const LOOPBACK: u64 = 772;
    let is_inline = run.options.forwards();
    let (folder, word) = (format!("sys/class/net/{name}"), quoted(name));
    if !machine.has(&folder) {
        Problem.found("port", format!("there is no interface {name}"), "ip -brief link")
    } else if !matches!(machine.number(&format!("{folder}/type")), Some(ETHERNET | LOOPBACK)) {
        Problem.found("port", format!("{name} does not carry Ethernet frames"), "ip -brief link")
    } else if let Some(master) = machine.link(&format!("{folder}/master")).filter(|_| is_inline) {
        let message = format!("{name} belongs to {master}, so the kernel passes its frames on unfiltered");
        Problem.found("port", message, format!("sudo ip link set dev {word} nomaster"))
    } else if is_inline && !run.options.routes && machine.has_default_route(name) {
        let message = format!("{name} has this machine's default route, which an inline port loses with its link");
        Warning.found("port", message, format!("ip route show dev {word}"))
    } else if matches!(&machine.text(&format!("{folder}/operstate"))[..], "up" | "unknown") {
        Finding::ok("port", format!("{name} has its link"))
    } else {
        Warning.found("port", format!("{name} is down, or has no cable"), format!("sudo ip link set dev {word} up"))
    }
}
