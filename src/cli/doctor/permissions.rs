//! Whether this user, and the packaged service, may open the ports.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;

use flowcache_io::live::kind::Kind;
use rustix::thread::CapabilitySet;

use super::binding::{Binding, device_files};
use super::finding::Status::{Problem, Warning};
use super::finding::{Finding, Run};
use super::machine::Machine;

const STATUS: &str = "proc/self/status";
const SERVICE_GROUP: &str = "flowcache";
const SERVICE_CONFIG: &str = "etc/flowcache/flowcache.toml";
const DROP_INS: &str = "etc/systemd/system/flowcache.service.d";

pub fn check(machine: &Machine, run: &Run) -> Vec<Finding> {
    let held = u64::from_str_radix(&machine.field(STATUS, "CapEff").concat(), 16).unwrap_or(0);
    let held = CapabilitySet::from_bits_retain(held);
    let mut missing: Vec<_> =
        (needed(machine, run) - held).iter_names().map(|(name, _)| format!("CAP_{name}")).collect();

    let numbers = |name| machine.field(STATUS, name).iter().flat_map(|word| word.parse()).collect::<Vec<u32>>();
    let (user, groups) = (numbers("Uid").last().copied(), [numbers("Gid"), numbers("Groups")].concat());
    let devices: BTreeSet<_> = run.pci_addresses().flat_map(|address| device_files(machine, address)).collect();
    let (devices, absent): (Vec<_>, Vec<_>) = devices.into_iter().partition(|device| machine.has(device));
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
    let absent = absent.iter().map(|device| {
        let message = format!("there is no /{device}; a container must be given it");
        Problem.found("permissions", message, format!("ls -l /{device}"))
    });
    [own].into_iter().chain(absent).chain(service(machine, run, &devices)).collect()
}

fn needed(machine: &Machine, run: &Run) -> CapabilitySet {
    let options = &run.options;
    let has_interface = run.is_survey() || run.kinds.iter().any(|kind| matches!(kind, Kind::Interface(_)));
    let changes_interface = options.mtu.is_some() || options.forwards();
    let limits = machine.text("proc/self/limits");
    let locks_freely = limits
        .lines()
        .filter_map(|line| line.strip_prefix("Max locked memory"))
        .any(|limit| limit.trim().starts_with("unlimited"));
    let mut needed = CapabilitySet::empty();
    let has_verbs = has_nic(machine, run, Binding::Verbs);
    needed.set(CapabilitySet::NET_RAW, has_interface || has_verbs);
    needed.set(CapabilitySet::NET_ADMIN, has_interface && changes_interface || has_verbs || options.routes);
    needed.set(CapabilitySet::SYS_ADMIN, has_nic(machine, run, Binding::Physical));
    needed.set(CapabilitySet::IPC_LOCK, run.pci_addresses().next().is_some() && !locks_freely);
    needed
}

fn has_nic(machine: &Machine, run: &Run, binding: Binding) -> bool {
    run.pci_addresses().any(|address| Binding::of(machine, address) == Some(binding))
}

fn may_open(machine: &Machine, file: &str, user: Option<u32>, groups: &[u32]) -> bool {
    const READ_AND_WRITE: u32 = 0o6;
    machine.path(file).metadata().is_ok_and(|file| {
        let shift = if Some(file.uid()) == user { 6 } else { 3 * u32::from(groups.contains(&file.gid())) };
        file.mode() >> shift & READ_AND_WRITE == READ_AND_WRITE
    })
}

/// The service is not root, and its unit confines it. That stops only a run from the service's own configuration.
fn service(machine: &Machine, run: &Run, devices: &[String]) -> Option<Finding> {
    let group = machine.field("etc/group", SERVICE_GROUP).concat().split(':').nth(1)?.parse().ok()?;
    let config = run.config.path.as_ref().and_then(|path| path.canonicalize().ok());
    let is_service = config.is_some() && config == machine.path(SERVICE_CONFIG).canonicalize().ok();
    let status = if is_service { Problem } else { Warning };
    if has_nic(machine, run, Binding::Physical) {
        let allows = |name: &String| machine.text(&format!("{DROP_INS}/{name}")).contains("ProtectKernelTunables=no");
        let fix = format!(
            "sudo install -D -m 644 -t /{DROP_INS} /usr/share/flowcache/no-iommu.conf && sudo systemctl daemon-reload"
        );
        return (!machine.names_in(DROP_INS).iter().any(allows))
            .then(|| status.found("permissions", "flowcache.service may not use a NIC without an IOMMU", fix));
    }
    let closed = devices.iter().find(|device| !may_open(machine, device, None, &[group]))?;
    let subsystem = if closed.starts_with("dev/vfio") { "vfio" } else { "infiniband_verbs" };
    let rule = format!(r#"SUBSYSTEM=="{subsystem}", GROUP="{SERVICE_GROUP}", MODE="0660""#);
    let fix = format!(
        "echo '{rule}' | sudo tee -a /etc/udev/rules.d/70-flowcache.rules && sudo udevadm control --reload && \
         sudo udevadm trigger --settle -s {subsystem}"
    );
    Some(status.found("permissions", format!("flowcache.service may not open /{closed}"), fix))
}
