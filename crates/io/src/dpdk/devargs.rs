//! What a port's name and arguments mean to DPDK.

use anyhow::{Context, Result};
use dpdk::Device;

use crate::capture::Reader;
use crate::device::driver::Needs;
use crate::device::kind::{Devargs, Kind, values};

impl Devargs {
    pub fn is_hardware(&self) -> bool {
        matches!(self.kind, Kind::Pci(_) | Kind::Bus)
    }

    /// Whether it needs memory that a device or another process can reach.
    pub fn needs_eal_memory(&self) -> bool {
        !self.is_interface() && !Device::takes_plain_memory(&self.name)
    }

    /// What its driver may still call for once it runs.
    pub fn needs(&self) -> Needs {
        let locked_memory = self.needs_eal_memory();
        Needs { network: locked_memory || self.name.starts_with("net_tap"), locked_memory }
    }

    /// Checks what the driver would explain badly.
    pub fn check(&self) -> Result<()> {
        for path in values(&self.text, "rx_pcap") {
            std::fs::metadata(path).with_context(|| format!("cannot read {path}"))?;
        }
        Ok(())
    }

    /// The mbufs that the driver keeps for itself: `infinite_rx` loads its files whole.
    pub fn preloaded_frames(&self) -> Result<u64> {
        if values(&self.text, "infinite_rx").last() != Some("1") {
            return Ok(0);
        }
        values(&self.text, "rx_pcap").map(count_frames).sum()
    }

    /// What to try when DPDK cannot open the device.
    pub fn advice(&self) -> String {
        if self.is_hardware() {
            format!("`flowcache doctor --port {}` says what is missing", self.name)
        } else if self.name.starts_with("net_af_") || self.name.starts_with("net_tap") {
            "check its arguments, and that you are root or have CAP_NET_RAW and CAP_NET_ADMIN".to_owned()
        } else {
            "check the driver's name and arguments, and that its librte-net-* package is installed".to_owned()
        }
    }
}

fn count_frames(path: &str) -> Result<u64> {
    let mut reader = Reader::open(&[path.into()])?;
    let mut count = 0;
    while reader.next_frame()?.is_some() {
        count += 1;
    }
    Ok(count)
}
