//! What a port's text names, as far as that can be told without DPDK.

use std::path::PathBuf;

use anyhow::{Context, Result};

/// Virtual devices that share their memory with a back end, or stand for hardware.
const HUGE_PAGE_DRIVERS: [&str; 5] =
    ["virtio_user", "net_virtio_user", "net_bonding", "net_failsafe", "net_vdev_netvsc"];
/// Linux's limit on the length of an interface's name.
const INTERFACE_NAME: usize = 15;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    /// An interface of the kernel's, by its name.
    Interface(String),
    /// A PCI address, with its domain.
    Pci(String),
    /// Hardware on another bus.
    Bus,
    /// One of DPDK's virtual devices.
    Virtual,
}

impl Kind {
    pub fn read(port: &str) -> Result<Self> {
        Self::of(port).context(match device_name(port) {
            "" => "it names no device",
            name if name.starts_with("net_af_packet") => "it needs iface=NAME",
            _ => "it is not an interface, such as eth0, a PCI address, such as 0000:3b:00.0, or a virtual device",
        })
    }

    fn of(port: &str) -> Option<Self> {
        let name = device_name(port);
        let starts = |prefixes: &[&str]| prefixes.iter().any(|prefix| name.starts_with(prefix));
        if let Some(address) = pci_address(name) {
            Some(Self::Pci(address))
        } else if starts(&["auxiliary:", "vmbus:"]) {
            Some(Self::Bus)
        } else if starts(&["net_af_packet"]) {
            values(port, "iface").last().and_then(Self::interface)
        } else if starts(&["net_", "virtio_user"]) {
            Some(Self::Virtual)
        } else {
            Self::interface(port.trim())
        }
    }

    fn interface(name: &str) -> Option<Self> {
        let is_odd = |letter: char| letter.is_whitespace() || letter.is_control() || "/:,".contains(letter);
        let is_name =
            (1..=INTERFACE_NAME).contains(&name.len()) && !name.contains(is_odd) && !matches!(name, "." | "..");
        is_name.then(|| Self::Interface(name.into()))
    }
}

/// A port as the user names it: a device, then its driver's `key=value` arguments.
pub(crate) struct Devargs {
    pub name: String,
    pub kind: Kind,
    /// The whole, as DPDK wants it.
    #[cfg(feature = "dpdk")]
    pub text: String,
}

impl Devargs {
    pub fn parse(text: &str) -> Result<Self> {
        let kind = Kind::read(text).with_context(|| format!("port {text}"))?;
        let name = match &kind {
            Kind::Interface(name) | Kind::Pci(name) => name,
            Kind::Bus | Kind::Virtual => device_name(text),
        };
        Ok(Self {
            #[cfg(feature = "dpdk")]
            text: [name].into_iter().chain(arguments(text)).collect::<Vec<_>>().join(","),
            name: name.to_owned(),
            kind,
        })
    }

    pub fn is_interface(&self) -> bool {
        matches!(self.kind, Kind::Interface(_))
    }

    /// How an error about it starts.
    pub fn context(&self) -> String {
        format!("port {}", self.name)
    }
}

/// The interface of a port that is written as nothing but its name.
pub fn bare_interface(port: &str) -> Option<&str> {
    matches!(Kind::of(port), Some(Kind::Interface(name)) if name == port).then_some(port)
}

pub fn needs_huge_pages(port: &str) -> bool {
    match Kind::of(port) {
        Some(Kind::Pci(_) | Kind::Bus) => true,
        Some(Kind::Virtual) => {
            HUGE_PAGE_DRIVERS.iter().any(|driver| device_name(port).starts_with(driver))
                || port.contains(",zero-copy=yes")
        }
        Some(Kind::Interface(_)) | None => false,
    }
}

pub fn is_af_xdp(port: &str) -> bool {
    Kind::of(port) == Some(Kind::Virtual) && device_name(port).starts_with("net_af_xdp")
}

/// What stands before the driver's arguments.
pub fn device_name(port: &str) -> &str {
    let name = port.split(',').next().unwrap_or_default().trim();
    name.strip_prefix("pci:").or(name.strip_prefix("vdev:")).unwrap_or(name)
}

/// The files that the pcap driver's `rx_pcap` or `tx_pcap` arguments name.
pub fn capture_files(ports: &[String], key: &str) -> impl Iterator<Item = PathBuf> {
    ports.iter().flat_map(move |port| values(port, key)).map(PathBuf::from)
}

/// The names of the kernel's interfaces that a port uses, itself or through a driver such as pcap, af_xdp or tap.
pub fn interfaces(port: &str) -> Vec<String> {
    const KEYS: [&str; 5] = ["iface", "rx_iface", "rx_iface_in", "tx_iface", "remote"];
    match Kind::of(port) {
        Some(Kind::Interface(name)) => vec![name],
        Some(Kind::Virtual) => KEYS.iter().flat_map(|key| values(port, key)).map(str::to_owned).collect(),
        _ => Vec::new(),
    }
}

/// Those of them that a port shares with the kernel, as opposed to a tap, whose other end the kernel is.
pub fn shared_interfaces(port: &str) -> Vec<String> {
    if device_name(port).starts_with("net_tap") || device_name(port).contains("virtio_user") {
        return Vec::new();
    }
    interfaces(port)
}

fn arguments(port: &str) -> impl Iterator<Item = &str> {
    port.split(',').skip(1).map(str::trim).filter(|argument| !argument.is_empty())
}

pub(crate) fn values<'a>(port: &'a str, key: &str) -> impl Iterator<Item = &'a str> {
    arguments(port).filter_map(move |argument| argument.strip_prefix(key)?.strip_prefix('='))
}

/// A PCI address as DPDK and Linux spell it.
fn pci_address(text: &str) -> Option<String> {
    let (slot, function) = text.split_once('.')?;
    let fields = slot.split(':').chain([function]).map(|field| u32::from_str_radix(field, 16).ok());
    match fields.collect::<Option<Vec<_>>>()?[..] {
        [bus, device, function] => Some(format!("0000:{bus:02x}:{device:02x}.{function:x}")),
        [domain, bus, device, function] => Some(format!("{domain:04x}:{bus:02x}:{device:02x}.{function:x}")),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ports_are_told_apart_by_their_text() {
        let interface = |name: &str| Some(Kind::Interface(name.into()));
        for (port, kind) in [
            ("eth0", interface("eth0")),
            ("bad.10", interface("bad.10")),
            ("net_af_packet0,iface=net_a,qpairs=2", interface("net_a")),
            ("pci:3B:00.1,mprq_en=1", Some(Kind::Pci("0000:3b:00.1".into()))),
            ("vmbus:f8615163", Some(Kind::Bus)),
            ("net_pcap0,iface=eth0", Some(Kind::Virtual)),
            ("net_af_packet0", None),
            ("eth0,qpairs=2", None),
            ("../eth0", None),
            ("3b:00", None),
            ("", None),
        ] {
            assert_eq!(Kind::of(port), kind, "{port}");
        }
        assert_eq!(["eth0", "net_af_packet0,iface=eth0"].map(bare_interface), [Some("eth0"), None]);
    }
}
