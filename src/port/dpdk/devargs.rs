//! A port as the user names it: a device, then its driver's `key=value` arguments.

use std::fmt;

use anyhow::{Context, Result, bail};
use dpdk::Device;

use crate::port::capture::Reader;

/// Holds a standard frame with any usual stack of tags and labels.
pub const STANDARD_ROOM: u16 = 2048;
/// What af_packet puts in a ring slot besides the IP packet, rounded up.
const AF_PACKET_OVERHEAD: u32 = 128;
const AF_PACKET_MAX_SLOT: u32 = 1 << 15;
/// The driver's own 512 slots overflow within one TCP window.
const AF_PACKET_LONG_RING: &str = "framecnt=4096";
/// Virtual devices that share their memory with a back end, or stand for hardware.
const HUGE_PAGE_DRIVERS: [&str; 5] =
    ["virtio_user", "net_virtio_user", "net_bonding", "net_failsafe", "net_vdev_netvsc"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Devargs {
    pub name: String,
    arguments: Vec<String>,
}

impl Devargs {
    pub fn parse(text: &str) -> Result<Self> {
        let mut parts = text.split(',').map(str::trim).filter(|part| !part.is_empty());
        let name = parts.next().context("it names no device")?;
        let name = name.strip_prefix("pci:").or(name.strip_prefix("vdev:")).unwrap_or(name);
        let name = pci_address(name).unwrap_or_else(|| name.to_owned());
        let port = Self { name, arguments: parts.map(str::to_owned).collect() };
        let on_a_bus = pci_address(&port.name).is_some() || has_prefix(&port.name, &["auxiliary:", "vmbus:"]);
        if !port.is_virtual() && !on_a_bus {
            let interface = if dpdk::interface_mtu(&port.name).is_some() { &port.name } else { "NAME" };
            bail!(
                "it is neither a PCI address, such as 0000:3b:00.0, nor a virtual device. \
                 For a kernel interface, write net_af_packet0,iface={interface}"
            );
        }
        Ok(port)
    }

    pub fn is_virtual(&self) -> bool {
        has_prefix(&self.name, &["net_", "virtio_user"])
    }

    /// Whether it needs memory that a device or another process can reach.
    pub fn needs_eal_memory(&self) -> bool {
        !Device::copies_frames(&self.name)
    }

    pub fn needs_huge_pages(&self) -> bool {
        !self.is_virtual() || has_prefix(&self.name, &HUGE_PAGE_DRIVERS) || self.value("zero-copy") == Some("yes")
    }

    fn values(&self, key: &str) -> impl Iterator<Item = &str> {
        let pairs = self.arguments.iter().filter_map(|argument| argument.split_once('='));
        pairs.filter(move |(name, _)| *name == key).map(|(_, value)| value)
    }

    fn value(&self, key: &str) -> Option<&str> {
        self.values(key).last()
    }

    /// Checks what the driver would explain badly, and fills in the sizes that the user left out.
    pub fn complete(&mut self) -> Result<()> {
        for path in self.values("rx_pcap") {
            std::fs::metadata(path).with_context(|| format!("cannot read {path}"))?;
        }
        if !self.name.starts_with("net_af_packet") {
            return Ok(());
        }
        let interface = self.value("iface").context("it needs iface=NAME")?;
        let mtu = dpdk::interface_mtu(interface)
            .with_context(|| format!("there is no interface {interface}; `ip link` lists them"))?;
        if self.value("framesz").or(self.value("blocksz")).is_none() {
            let slot = (mtu + AF_PACKET_OVERHEAD).next_power_of_two().clamp(STANDARD_ROOM.into(), AF_PACKET_MAX_SLOT);
            self.arguments.extend([format!("framesz={slot}"), format!("blocksz={}", 2 * slot)]);
        }
        Ok(())
    }

    /// Better arguments, which fail where the limit on locked memory is low.
    pub fn with_long_ring(&self) -> Option<String> {
        let applies = self.name.starts_with("net_af_packet") && self.value("framecnt").is_none();
        applies.then(|| format!("{self},{AF_PACKET_LONG_RING}"))
    }

    /// The bytes that one mbuf must hold. af_packet cannot chain, so it needs a whole ring slot.
    pub fn room(&self) -> u16 {
        self.value("framesz").and_then(|size| size.parse().ok()).unwrap_or(0).max(STANDARD_ROOM)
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
        if !self.is_virtual() {
            let name = &self.name;
            format!(
                "check `dpdk-devbind.py --status`; most NICs need `dpdk-devbind.py --bind vfio-pci {name}` and root"
            )
        } else if has_prefix(&self.name, &["net_af_", "net_tap"]) {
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

fn has_prefix(name: &str, prefixes: &[&str]) -> bool {
    prefixes.iter().any(|prefix| name.starts_with(prefix))
}

/// A PCI address as DPDK spells it, with its domain.
fn pci_address(text: &str) -> Option<String> {
    let (slot, function) = text.split_once('.')?;
    let fields = slot.split(':').chain([function]).map(|field| u32::from_str_radix(field, 16).ok());
    match fields.collect::<Option<Vec<_>>>()?[..] {
        [bus, device, function] => Some(format!("0000:{bus:02x}:{device:02x}.{function:x}")),
        [domain, bus, device, function] => Some(format!("{domain:04x}:{bus:02x}:{device:02x}.{function:x}")),
        _ => None,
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
