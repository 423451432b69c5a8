//! The kernel's side of a NIC: the driver that hands it to DPDK, the IOMMU, and who else has it.

use std::path::Path;

use super::finding::Status::{Problem, Warning};
use super::finding::{Finding, Run, quoted};
use super::machine::{Machine, PCI_DEVICES};

pub const VFIO: &str = "vfio-pci";
const UIO: &str = "uio_pci_generic";
/// They hand a device to DPDK with no protection from its DMA.
const UIO_DRIVERS: [&str; 2] = ["igb_uio", UIO];
/// DPDK works through these, so their devices stay with the kernel.
const SHARED_DRIVERS: [&str; 2] = ["mlx4_core", "mlx5_core"];
const NETWORK_CLASS: &str = "0x02";
const BRIDGE_CLASS: &str = "0x0604";
const NO_IOMMU_MODE: &str = "sys/module/vfio/parameters/enable_unsafe_noiommu_mode";

/// How DPDK reaches a NIC.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Binding {
    Vfio,
    /// By physical addresses: through UIO, or VFIO without an IOMMU.
    Physical,
    /// Through the kernel's own driver.
    Verbs,
}

impl Binding {
    pub fn of(machine: &Machine, address: &str) -> Option<Self> {
        match &machine.driver(address)?[..] {
            VFIO if has_iommu(machine) => Some(Self::Vfio),
            VFIO => Some(Self::Physical),
            driver if UIO_DRIVERS.contains(&driver) => Some(Self::Physical),
            driver => SHARED_DRIVERS.contains(&driver).then_some(Self::Verbs),
        }
    }
}

pub fn check(machine: &Machine, run: &Run) -> Vec<Finding> {
    let (iommu, wanted) = iommu(machine, run);
    let needs_vfio =
        |address| Binding::of(machine, address).is_none() || machine.driver(address).as_deref() == Some(VFIO);
    let mut findings = Vec::from_iter((run.is_survey() || run.pci_addresses().any(needs_vfio)).then_some(iommu));
    if run.is_survey() {
        findings.extend(survey(machine, wanted));
    }
    for address in run.pci_addresses() {
        findings.push(driver(machine, address, wanted));
        findings.extend([group(machine, address), holder(machine, address)].into_iter().flatten());
        findings.extend(virtual_function(machine, address).filter(|_| run.options.promiscuous));
    }
    findings
}

/// The files by which DPDK opens a NIC. Some may be missing.
pub fn device_files(machine: &Machine, address: &str) -> Vec<String> {
    let listed = |folder: &str, place: &str| {
        let names = machine.names_in(&format!("{PCI_DEVICES}/{address}/{folder}"));
        names.iter().map(|name| format!("{place}/{name}")).collect::<Vec<_>>()
    };
    match machine.iommu_group(address).filter(|_| machine.driver(address).as_deref() == Some(VFIO)) {
        Some(group) => {
            let prefix = if has_iommu(machine) { "" } else { "noiommu-" };
            vec!["dev/vfio/vfio".into(), format!("dev/vfio/{prefix}{group}")]
        }
        None => [listed("uio", "dev"), listed("infiniband_verbs", "dev/infiniband")].concat(),
    }
}

fn has_iommu(machine: &Machine) -> bool {
    !machine.names_in("sys/class/iommu").is_empty()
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

fn survey(machine: &Machine, wanted: Option<&str>) -> Vec<Finding> {
    let describe = |address: String| {
        let names: String = interfaces_of(machine, &address).iter().map(|name| format!(" ({name})")).collect();
        let driver = machine.driver(&address).unwrap_or("no driver".into());
        Finding::ok("driver", format!("the NIC {address}{names} has {driver}"))
    };
    let wanted = wanted.unwrap_or(VFIO);
    let module = match machine.has(&format!("sys/bus/pci/drivers/{wanted}")) {
        true => Finding::ok("driver", format!("{wanted} is loaded")),
        false => {
            let message = format!("{wanted}, which most physical NICs need, is not loaded");
            Warning.found("driver", message, format!("sudo modprobe {wanted}"))
        }
    };
    let nics = machine.names_in(PCI_DEVICES).into_iter().filter(|address| is_of_class(machine, address, NETWORK_CLASS));
    nics.map(describe).chain([module]).collect()
}

fn driver(machine: &Machine, address: &str, wanted: Option<&str>) -> Finding {
    if !is_of_class(machine, address, NETWORK_CLASS) {
        return Problem.found("driver", format!("there is no NIC at {address}"), "dpdk-devbind.py --status-dev net");
    }
    let driver = machine.driver(address).unwrap_or("no driver".into());
    // Physical addresses mean nothing behind an IOMMU that translates them.
    let is_translated = machine.text(&format!("{PCI_DEVICES}/{address}/iommu_group/type")).starts_with("DMA");
    match Binding::of(machine, address) {
        Some(Binding::Physical) if is_translated => {}
        Some(Binding::Verbs) if device_files(machine, address).is_empty() => {
            let fix = format!("sudo modprobe --all ib_uverbs {}", driver.replace("_core", "_ib"));
            return Problem.found("driver", format!("{address} has {driver}, but no verbs device"), fix);
        }
        Some(_) => return Finding::ok("driver", format!("{address} has {driver}, which DPDK can use")),
        None => {}
    }
    let Some(wanted) = wanted else {
        // Binding would fail, and leave the NIC with no driver at all.
        let message = format!("{address} has {driver}, and needs {VFIO}, which cannot take it yet");
        return Finding { status: Problem, ..Finding::ok("driver", message) };
    };
    let names = interfaces_of(machine, address);
    let risk = names.iter().find(|name| machine.has_default_route(name));
    let risk = risk.map(|name| format!(". Beware: as {name}, it has this machine's default route")).unwrap_or_default();
    let release: String = names.iter().map(|name| format!("sudo ip link set dev {} down && ", quoted(name))).collect();
    let fix = format!("sudo modprobe {wanted} && {release}sudo dpdk-devbind.py --bind {wanted} {address}");
    Problem.found("driver", format!("{address} has {driver}, and needs {wanted}{risk}"), fix)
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

/// Only root sees the files of other users' processes.
fn holder(machine: &Machine, address: &str) -> Option<Finding> {
    let file =
        device_files(machine, address).pop().filter(|_| Binding::of(machine, address) != Some(Binding::Verbs))?;
    let file = Path::new("/").join(file);
    let holds = |pid: &u32| {
        let descriptors = machine.path(&format!("proc/{pid}/fd")).read_dir().into_iter().flatten().flatten();
        descriptors.flat_map(|descriptor| descriptor.path().read_link()).any(|target| target == file)
    };
    let pid = machine.names_in("proc").iter().flat_map(|name| name.parse()).find(holds)?;
    let fix = match machine.text(&format!("proc/{pid}/cgroup")).ends_with("/flowcache.service") {
        true => "sudo systemctl stop flowcache".into(),
        false => format!("sudo kill {pid}"),
    };
    let name = machine.text(&format!("proc/{pid}/comm"));
    Some(Problem.found("port", format!("{address} is in use by {name}, process {pid}"), fix))
}

/// Intel's physical functions tell an untrusted one that it is promiscuous, so a run cannot find that out.
fn virtual_function(machine: &Machine, address: &str) -> Option<Finding> {
    let parent = machine.link(&format!("{PCI_DEVICES}/{address}/physfn"))?;
    let folder = format!("{PCI_DEVICES}/{parent}");
    let links = machine.names_in(&folder);
    let own = links.iter().find(|link| machine.link(&format!("{folder}/{link}")).as_deref() == Some(address))?;
    let (number, name) = (own.strip_prefix("virtfn")?, interfaces_of(machine, &parent).pop()?);
    let message =
        format!("{address} is a virtual function, which passes other addresses' frames only if it is trusted");
    let fix = format!("sudo ip link set dev {} vf {} trust on spoofchk off", quoted(&name), quoted(number));
    Some(Warning.found("port", message, fix))
}

/// Also says which driver a NIC can be bound to as things are.
fn iommu(machine: &Machine, run: &Run) -> (Finding, Option<&'static str>) {
    if has_iommu(machine) {
        return (Finding::ok("iommu", "the IOMMU is on"), Some(VFIO));
    }
    if machine.text(NO_IOMMU_MODE) == "Y" {
        return (Finding::ok("iommu", "VFIO runs without an IOMMU, so a NIC can reach all memory"), Some(VFIO));
    }
    let (processor, boot) = (machine.text("proc/cpuinfo"), machine.text("proc/cmdline"));
    let (message, fix) = if processor.split_whitespace().any(|flag| flag == "hypervisor") {
        let kernel = machine.text(&format!("boot/config-{}", machine.text("proc/sys/kernel/osrelease")));
        if !machine.has(NO_IOMMU_MODE) && !kernel.contains("CONFIG_VFIO_NOIOMMU=y") {
            let message = format!("this virtual machine has no IOMMU, so a NIC needs {UIO}, and can reach all memory");
            return (Finding::ok("iommu", message), Some(UIO));
        }
        let fix = format!("sudo modprobe vfio && echo 1 | sudo tee /{NO_IOMMU_MODE}");
        ("this virtual machine has no IOMMU, so VFIO must trust a NIC with all memory", fix)
    } else if processor.contains("GenuineIntel") && !boot.contains("intel_iommu=on") {
        let line = r#"GRUB_CMDLINE_LINUX="$GRUB_CMDLINE_LINUX intel_iommu=on iommu=pt""#;
        let fix = format!("echo '{line}' | sudo tee /etc/default/grub.d/iommu.cfg && sudo update-grub");
        ("the IOMMU is off, and VFIO needs it; reboot after this", fix)
    } else {
        let fix = "sudo systemctl reboot --firmware-setup".into();
        ("the IOMMU is off in the firmware (VT-d, AMD-Vi), and VFIO needs it", fix)
    };
    (run.severity().found("iommu", message, fix), None)
}
