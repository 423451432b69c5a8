//! Whether this user, and the packaged service, may open the ports.

use std::os::unix::fs::MetadataExt;

use flowcache_io::live::kind::Kind;
use rustix::thread::CapabilitySet;

use super::finding::Status::Warning;
use super::finding::{Finding, Run};
use super::machine::Machine;
use super::ports::VFIO;

const STATUS: &str = "proc/self/status";
const SERVICE_GROUP: &str = "flowcache";

pub fn check(machine: &Machine, run: &Run) -> Vec<Finding> {
    let held = u64::from_str_radix(&machine.field(STATUS, "CapEff").concat(), 16).unwrap_or(0);
    let held = CapabilitySet::from_bits_retain(held);
    let mut missing: Vec<_> =
        (needed(machine, run) - held).iter_names().map(|(name, _)| format!("CAP_{name}")).collect();

    let numbers = |name| machine.field(STATUS, name).iter().flat_map(|word| word.parse()).collect::<Vec<u32>>();
    let (user, groups) = (numbers("Uid").last().copied(), [numbers("Gid"), numbers("Groups")].concat());
    let devices = vfio_devices(machine, run);
    let closed = devices
        .iter()
        .filter(|device| !held.contains(CapabilitySet::DAC_OVERRIDE) && !may_open(machine, device, user, &groups));
    missing.extend(closed.map(|device| format!("access to /{device}")));

    let own = match missing.is_empty() {
        true => Finding::ok("permissions", "this user may open the ports"),
        false => {
            let drop = if run.config.live.user.is_some() { "" } else { r#" --user "$USER""# };
            let fix = format!("sudo {}{drop}", run.command(&[]));
            run.severity().found("permissions", format!("this user lacks {}", missing.join(" and ")), fix)
        }
    };
    [own].into_iter().chain(devices.iter().filter_map(|device| service(machine, device))).collect()
}

fn needed(machine: &Machine, run: &Run) -> CapabilitySet {
    let options = &run.options;
    let has_interface = run.is_survey() || run.kinds.iter().any(|kind| matches!(kind, Kind::Interface(_)));
    let changes_interface = options.mtu.is_some() || options.forwards() && options.passes_link;
    let limits = machine.text("proc/self/limits");
    let locks_freely = limits
        .lines()
        .filter_map(|line| line.strip_prefix("Max locked memory"))
        .any(|limit| limit.trim().starts_with("unlimited"));
    let mut needed = CapabilitySet::empty();
    needed.set(CapabilitySet::NET_RAW, has_interface);
    needed.set(CapabilitySet::NET_ADMIN, has_interface && changes_interface);
    needed.set(CapabilitySet::IPC_LOCK, run.pci_addresses().next().is_some() && !locks_freely);
    needed
}

fn vfio_devices(machine: &Machine, run: &Run) -> Vec<String> {
    let bound = run.pci_addresses().filter(|address| machine.driver(address).as_deref() == Some(VFIO));
    let groups = bound.filter_map(|address| machine.iommu_group(address));
    let files = groups.flat_map(|group| [format!("dev/vfio/{group}"), format!("dev/vfio/noiommu-{group}")]);
    let mut devices: Vec<_> = files.filter(|file| machine.has(file)).collect();
    devices.dedup();
    devices
}

fn may_open(machine: &Machine, file: &str, user: Option<u32>, groups: &[u32]) -> bool {
    const READ_AND_WRITE: u32 = 0o6;
    machine.path(file).metadata().is_ok_and(|file| {
        let shift = if Some(file.uid()) == user { 6 } else { 3 * u32::from(groups.contains(&file.gid())) };
        file.mode() >> shift & READ_AND_WRITE == READ_AND_WRITE
    })
}

/// The service is not root, so its group needs the device.
fn service(machine: &Machine, device: &str) -> Option<Finding> {
    let group = machine.field("etc/group", SERVICE_GROUP).concat().split(':').nth(1)?.parse().ok()?;
    let rule = format!(r#"SUBSYSTEM=="vfio", GROUP="{SERVICE_GROUP}", MODE="0660""#);
    let fix = format!("echo '{rule}' | sudo tee /etc/udev/rules.d/70-flowcache.rules && sudo udevadm trigger -s vfio");
    (!may_open(machine, device, None, &[group]))
        .then(|| Warning.found("permissions", format!("flowcache.service may not open /{device}"), fix))
}
