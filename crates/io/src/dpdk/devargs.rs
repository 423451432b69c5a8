//! A port as the user names it: a device, then its driver's `key=value` arguments.

use std::fmt;

use anyhow::{Context, Result};
use dpdk::Device;

use super::Needs;
use super::kind::{Kind, device_name, needs_huge_pages};
use crate::capture::Reader;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Devargs {
    pub name: String,
    pub kind: Kind,
    arguments: Vec<String>,
}

impl Devargs {
    pub fn parse(text: &str) -> Result<Self> {
        let kind = Kind::read(text)?;
        let name = match &kind {
            Kind::Interface(name) | Kind::Pci(name) => name.clone(),
            Kind::Bus | Kind::Virtual => device_name(text).to_owned(),
        };
        let arguments = text.split(',').skip(1).map(str::trim).filter(|part| !part.is_empty());
        Ok(Self { name, kind, arguments: arguments.map(str::to_owned).collect() })
    }

    pub fn is_hardware(&self) -> bool {
        matches!(self.kind, Kind::Pci(_) | Kind::Bus)
    }

    pub fn is_interface(&self) -> bool {
        matches!(self.kind, Kind::Interface(_))
    }

    /// Whether it needs memory that a device or another process can reach.
    pub fn needs_eal_memory(&self) -> bool {
        !self.is_interface() && !Device::copies_frames(&self.name)
    }

    pub fn needs_huge_pages(&self) -> bool {
        needs_huge_pages(&self.to_string()) && !self.is_interface()
    }

    /// What its driver may still call for once it runs.
    pub fn needs(&self) -> Needs {
        let locked_memory = self.needs_eal_memory();
        Needs { network: locked_memory || self.name.starts_with("net_tap"), locked_memory }
    }

    fn values(&self, key: &str) -> impl Iterator<Item = &str> {
        let pairs = self.arguments.iter().filter_map(|argument| argument.split_once('='));
        pairs.filter(move |(name, _)| *name == key).map(|(_, value)| value)
    }

    fn value(&self, key: &str) -> Option<&str> {
        self.values(key).last()
    }

    /// Checks what the driver would explain badly.
    pub fn check(&self) -> Result<()> {
        for path in self.values("rx_pcap") {
            std::fs::metadata(path).with_context(|| format!("cannot read {path}"))?;
        }
        Ok(())
    }

    /// The mbufs that the driver keeps for itself: `infinite_rx` loads its files whole.
    pub fn preloaded_frames(&self) -> Result<u64> {
        if self.value("infinite_rx") != Some("1") {
            return Ok(0);
        }
        self.values("rx_pcap").map(count_frames).sum()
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

impl fmt::Display for Devargs {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.name)?;
        self.arguments.iter().try_for_each(|argument| write!(f, ",{argument}"))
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
