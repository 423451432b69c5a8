//! Works out the EAL's flags from the ports, and starts it.

use std::io::ErrorKind;

use anyhow::{Error, Result};
use dpdk::Eal;

use super::memory::huge_page_advice;
use crate::device::kind::{Devargs, needs_huge_pages};
use crate::device::sizing::{Demand, MEBIBYTE};

/// Flags of the user's that only make sense with huge pages.
const HUGE_PAGE_FLAGS: [&str; 5] =
    ["--huge-dir", "--huge-unlink", "--in-memory", "--socket-mem", "--single-file-segments"];

pub fn start(ports: &[Devargs], demand: Demand, user: &[String]) -> Result<Eal> {
    let flags = flags(ports, demand, user);
    Eal::start(&flags, !has_any(user, &["--log-level"])).map_err(|error| {
        // The EAL reports a lack of huge pages as one of these.
        let lacks_memory = matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::OutOfMemory);
        let advice = match lacks_memory && !has_any(&flags, &["--no-huge"]) {
            true => format!(". {}", huge_page_advice(demand)),
            false => String::new(),
        };
        Error::new(error).context(format!("cannot start DPDK with `{}`{advice}", flags.join(" ")))
    })
}

/// Ours, less those that the user's replace, then the user's.
pub fn flags(ports: &[Devargs], demand: Demand, user: &[String]) -> Vec<String> {
    let mut flags = Vec::new();
    let mut add = |ours: &str, unless: &[&str]| {
        if !has_any(user, unless) {
            flags.extend(ours.split(' ').map(str::to_owned));
        }
    };
    // Workers are our own threads, so the EAL gets no core but its main one.
    add(&format!("--lcores 0@{}", Eal::first_cpu()), &["--lcores", "-l", "-c"]);
    add("--log-level warning", &["--log-level"]);
    add("--no-telemetry", &["--telemetry", "--no-telemetry"]);

    let wants_huge_pages = ports.iter().any(|port| !port.is_interface() && needs_huge_pages(&port.text))
        || has_any(user, &HUGE_PAGE_FLAGS);
    if wants_huge_pages && !has_any(user, &["--no-huge"]) {
        add("--in-memory", &["--in-memory", "--file-prefix", "--huge-dir", "--huge-unlink", "--legacy-mem"]);
    } else {
        add("--no-huge", &["--no-huge"]);
        add("--no-shconf", &["--no-shconf", "--file-prefix"]);
        add(&format!("-m {}", small_page_mebibytes(ports, demand)), &["-m"]);
    }

    let mut hardware = ports.iter().filter(|port| port.is_hardware()).peekable();
    if hardware.peek().is_none() {
        add("--no-pci", &["--no-pci", "-a", "--allow", "-b", "--block"]);
    }
    hardware.for_each(|port| add(&format!("-a {}", port.text), &["-b", "--block"]));
    flags.extend_from_slice(user);
    flags
}

/// Untouched memory costs nothing, so this is generous.
fn small_page_mebibytes(ports: &[Devargs], demand: Demand) -> u64 {
    const RING_BYTES_PER_MBUF: u64 = 64;
    let rings = u64::from(demand.mbufs) * RING_BYTES_PER_MBUF / MEBIBYTE;
    // On small pages DPDK leaves the end of each page empty.
    let mbufs = if ports.iter().any(Devargs::needs_eal_memory) { 2 * demand.mebibytes() } else { 0 };
    64 + rings + mbufs
}

/// Whether one of `names` is among the flags, with or without a value attached.
fn has_any(flags: &[String], names: &[&str]) -> bool {
    let is = |flag: &str, name: &str| match flag.strip_prefix(name) {
        Some(rest) => !name.starts_with("--") || rest.is_empty() || rest.starts_with('='),
        None => false,
    };
    flags.iter().any(|flag| names.iter().any(|name| is(flag, name)))
}
