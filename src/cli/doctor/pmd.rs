//! DPDK's side of a NIC: its poll mode driver, and the firmware that this loads.

use flowcache_io::dpdk::installed_drivers;
use serde::Deserialize;

use super::finding::Status::Problem;
use super::finding::{Finding, Run};
use super::machine::{Machine, PCI_DEVICES};

/// The files of a device that hold its identifiers, in the order that drivers list them.
const IDENTIFIERS: [&str; 4] = ["vendor", "device", "subsystem_vendor", "subsystem_device"];
const ANY_IDENTIFIER: u16 = 0xffff;
const DDP_FOLDERS: [&str; 2] = ["lib/firmware/updates/intel/ice/ddp", "lib/firmware/intel/ice/ddp"];

#[derive(Deserialize)]
struct Pmd {
    name: String,
    pci_ids: Vec<[u16; 4]>,
}

pub fn check(machine: &Machine, run: &Run) -> Vec<Finding> {
    let loads_others = run.options.eal.iter().any(|flag| flag.starts_with("-d") || flag.starts_with("--driver-path"));
    let is_wanted = run.pci_addresses().next().is_some() && !loads_others;
    let Some(installed) = is_wanted.then(|| installed_drivers(&machine.path(""))).flatten() else { return Vec::new() };
    let pmds: Vec<Pmd> = installed.iter().flat_map(|text| serde_json::from_str(text)).collect();
    run.pci_addresses().filter_map(|address| pmd(machine, run, address, &pmds)).collect()
}

fn pmd(machine: &Machine, run: &Run, address: &str, pmds: &[Pmd]) -> Option<Finding> {
    let read = |file| u16::from_str_radix(machine.text(&format!("{PCI_DEVICES}/{address}/{file}")).get(2..)?, 16).ok();
    let own = IDENTIFIERS.map(read);
    let [Some(vendor), Some(device), ..] = own else { return None };
    let fits = |listed: &[u16; 4]| listed.iter().zip(own).all(|(&id, own)| id == ANY_IDENTIFIER || Some(id) == own);
    Some(match pmds.iter().find(|pmd| pmd.pci_ids.iter().any(fits)) {
        None => {
            let message = format!("none of DPDK's installed drivers is for {address}, a {vendor:04x}:{device:04x}");
            Problem.found("driver", message, "sudo apt-get install librte-meta-net")
        }
        Some(pmd) if pmd.name == "net_ice" && !can_start_ice(machine, run) => {
            let message =
                format!("{address} needs Intel's DDP package, ice.pkg, which Debian has in non-free-firmware");
            Problem.found("driver", message, format!("sudo apt-get install {}", ice_package(machine)))
        }
        Some(pmd) => Finding::ok("driver", format!("DPDK drives {address} with {}", pmd.name)),
    })
}

fn ice_package(machine: &Machine) -> &'static str {
    match machine.text("etc/os-release") {
        release if release.contains("ubuntu") => "linux-firmware",
        release if release.contains("bookworm") => "firmware-misc-nonfree",
        _ => "firmware-intel-misc",
    }
}

/// The driver reads `ice.pkg` or a package named after the NIC's serial number, plain or as xz.
fn can_start_ice(machine: &Machine, run: &Run) -> bool {
    let is_serial = |serial: &str| serial.len() == 16 && serial.chars().all(|digit| digit.is_ascii_hexdigit());
    let is_package = |name: &str| {
        let stem = name.trim_end_matches(".xz").strip_suffix(".pkg").unwrap_or_default();
        stem == "ice" || stem.strip_prefix("ice-").is_some_and(is_serial)
    };
    run.options.ports.iter().any(|port| port.contains("safe-mode-support=1"))
        || DDP_FOLDERS.iter().flat_map(|folder| machine.names_in(folder)).any(|name| is_package(&name))
}
