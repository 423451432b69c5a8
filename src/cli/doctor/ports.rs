//! Interfaces, NICs, their drivers and the IOMMU.

use flowcache_io::live::kind::{Kind, device_name};

use super::finding::Status::{Problem, Warning};
use super::finding::{Finding, Run, quoted};
use super::machine::{Machine, PCI_DEVICES};

pub const VFIO: &str = "vfio-pci";
/// They hand a device to DPDK with no protection from its DMA.
const UIO_DRIVERS: [&str; 2] = ["igb_uio", "uio_pci_generic"];
/// DPDK works through these, so their devices stay with the kernel.
const SHARED_DRIVERS: [&str; 2] = ["mlx4_core", "mlx5_core"];
const NETWORK_CLASS: &str = "0x02";
const BRIDGE_CLASS: &str = "0x0604";
const NO_IOMMU_MODE: &str = "sys/module/vfio/parameters/enable_unsafe_noiommu_mode";

pub fn check(machine: &Machine, run: &Run) -> Vec<Finding> {
    let mut findings = if run.is_survey() { survey(machine) } else { Vec::new() };
    for port in &run.options.ports {
        match Kind::read(port) {
            Ok(Kind::Interface(name)) => findings.push(interface(machine, &name, run.options.forwards())),
            Ok(Kind::Pci(address)) => {
                findings.extend([driver(machine, &address)].into_iter().chain(group(machine, &address)))
            }
            Ok(_) => findings.push(Finding::ok("port", format!("{} is left to DPDK to check", device_name(port)))),
            Err(error) => findings.push(Problem.found("port", format!("{port}: {error}"), "ip -brief link")),
        }
    }
    let needs_vfio = |address| {
        !machine.driver(address).is_some_and(|driver| [UIO_DRIVERS, SHARED_DRIVERS].concat().contains(&&driver[..]))
    };
    if run.is_survey() || run.pci_addresses().any(needs_vfio) {
        findings.push(iommu(machine, run));
    }
    findings
}

fn is_of_class(machine: &Machine, address: &str, class: &str) -> bool {
    machine.text(&format!("{PCI_DEVICES}/{address}/class")).starts_with(class)
}

/// A virtio device keeps its interfaces one folder further down.
fn interfaces_of(machine: &Machine, address: &str) -> Vec<String> {
    let device = format!("{PCI_DEVICES}/{address}");
    let inner = machine.names_in(&device).into_iter().filter(|name| name.starts_with("virtio"));
    inner.chain([".".into()]).flat_map(|folder| machine.names_in(&format!("{device}/{folder}/net"))).collect()
}

fn survey(machine: &Machine) -> Vec<Finding> {
    let describe = |address: String| {
        let names: String = interfaces_of(machine, &address).iter().map(|name| format!(" ({name})")).collect();
        let driver = machine.driver(&address).unwrap_or("no driver".into());
        Finding::ok("driver", format!("the NIC {address}{names} has {driver}"))
    };
    let vfio = match machine.has(&format!("sys/bus/pci/drivers/{VFIO}")) {
        true => Finding::ok("driver", "vfio-pci is loaded"),
        false => {
            Warning.found("driver", "vfio-pci, which most physical NICs need, is not loaded", "sudo modprobe vfio-pci")
        }
    };
    let nics = machine.names_in(PCI_DEVICES).into_iter().filter(|address| is_of_class(machine, address, NETWORK_CLASS));
    nics.map(describe).chain([vfio]).collect()
}

fn has_default_route(machine: &Machine, name: &str) -> bool {
    machine.text("proc/net/route").lines().any(|route| route.split_whitespace().take(2).eq([name, "00000000"]))
}

fn interface(machine: &Machine, name: &str, is_inline: bool) -> Finding {
    const ETHERNET: u64 = 1;
    const LOOPBACK: u64 = 772;
    let (folder, word) = (format!("sys/class/net/{name}"), quoted(name));
    if !machine.has(&folder) {
        Problem.found("port", format!("there is no interface {name}"), "ip -brief link")
    } else if !matches!(machine.number(&format!("{folder}/type")), Some(ETHERNET | LOOPBACK)) {
        Problem.found("port", format!("{name} does not carry Ethernet frames"), "ip -brief link")
    } else if let Some(master) = machine.link(&format!("{folder}/master")).filter(|_| is_inline) {
        let message = format!("{name} belongs to {master}, so the kernel passes its frames on unfiltered");
        Problem.found("port", message, format!("sudo ip link set dev {word} nomaster"))
    } else if is_inline && has_default_route(machine, name) {
        let message = format!("{name} has this machine's default route, which an inline port loses with its link");
        Warning.found("port", message, format!("ip route show dev {word}"))
    } else if matches!(&machine.text(&format!("{folder}/operstate"))[..], "up" | "unknown") {
        Finding::ok("port", format!("{name} has its link"))
    } else {
        Warning.found("port", format!("{name} is down, or has no cable"), format!("sudo ip link set dev {word} up"))
    }
}

fn driver(machine: &Machine, address: &str) -> Finding {
    if !is_of_class(machine, address, NETWORK_CLASS) {
        return Problem.found("driver", format!("there is no NIC at {address}"), "dpdk-devbind.py --status-dev net");
    }
    let driver = machine.driver(address).unwrap_or("no driver".into());
    if [&[VFIO][..], &UIO_DRIVERS, &SHARED_DRIVERS].concat().contains(&&driver[..]) {
        return Finding::ok("driver", format!("{address} has {driver}, which DPDK can use"));
    }
    let names = interfaces_of(machine, address);
    let risk = names.iter().find(|name| has_default_route(machine, name));
    let risk = risk.map(|name| format!(". Beware: as {name}, it has this machine's default route")).unwrap_or_default();
    let release: String = names.iter().map(|name| format!("sudo ip link set dev {} down && ", quoted(name))).collect();
    let fix = format!("sudo modprobe {VFIO} && {release}sudo dpdk-devbind.py --bind {VFIO} {address}");
    Problem.found("driver", format!("{address} has {driver}, and needs {VFIO}{risk}"), fix)
}

/// VFIO opens a device only if the kernel drives nothing else in its group.
fn group(machine: &Machine, address: &str) -> Option<Finding> {
    let is_in_the_way = |other: &String| {
        other != address
            && !is_of_class(machine, other, BRIDGE_CLASS)
            && machine.driver(other).is_some_and(|driver| driver != VFIO && driver != "pci-stub")
    };
    let group = machine.iommu_group(address).filter(|_| machine.driver(address).as_deref() == Some(VFIO))?;
    let members = machine.names_in(&format!("sys/kernel/iommu_groups/{group}/devices"));
    let others = members.into_iter().filter(is_in_the_way).map(|other| quoted(&other)).collect::<Vec<_>>().join(" ");
    let message = format!("{address} shares IOMMU group {group} with {others}, which the kernel must give up too");
    (!others.is_empty())
        .then(|| Problem.found("iommu", message, format!("sudo dpdk-devbind.py --bind {VFIO} {others}")))
}

fn iommu(machine: &Machine, run: &Run) -> Finding {
    if !machine.names_in("sys/class/iommu").is_empty() {
        return Finding::ok("iommu", "the IOMMU is on");
    }
    if machine.text(NO_IOMMU_MODE) == "Y" {
        return Finding::ok("iommu", "VFIO runs without an IOMMU, so a NIC can reach all memory");
    }
    let (processor, boot) = (machine.text("proc/cpuinfo"), machine.text("proc/cmdline"));
    let (message, fix) = if processor.split_whitespace().any(|flag| flag == "hypervisor") {
        let fix = format!("sudo modprobe vfio && echo 1 | sudo tee /{NO_IOMMU_MODE}");
        ("this virtual machine has no IOMMU, so VFIO must trust a NIC with all memory", fix)
    } else if processor.contains("GenuineIntel") && !boot.contains("intel_iommu=on") {
        let line = r#"GRUB_CMDLINE_LINUX="$GRUB_CMDLINE_LINUX intel_iommu=on iommu=pt""#;
        let fix = format!("echo '{line}' | sudo tee /etc/default/grub.d/iommu.cfg && sudo update-grub");
        ("the IOMMU is off, and VFIO needs it; reboot after this", fix)
    } else {
        (
            "the IOMMU is off in the firmware (VT-d, AMD-Vi), and VFIO needs it",
            "sudo systemctl reboot --firmware-setup".into(),
        )
    };
    run.severity().found("iommu", message, fix)
}
