//! Ports on DPDK: [`live`] devices, and a [`replay`] through real mbufs.
//!
//! A build without the `dpdk` feature has the same entry points, which say how to get it.

#[cfg(not(feature = "dpdk"))]
mod absent;
#[cfg(not(feature = "dpdk"))]
pub use absent::{live, replay};

#[cfg(feature = "dpdk")]
mod devargs;
#[cfg(feature = "dpdk")]
mod eal;
#[cfg(feature = "dpdk")]
mod interface;
pub mod kind;
#[cfg(feature = "dpdk")]
mod layout;
#[cfg(feature = "dpdk")]
mod link;
#[cfg(feature = "dpdk")]
pub mod live;
#[cfg(feature = "dpdk")]
mod nic;
#[cfg(feature = "dpdk")]
mod offload;
pub mod port_lock;
#[cfg(feature = "dpdk")]
mod queues;
#[cfg(feature = "dpdk")]
pub mod replay;
pub mod sizing;
#[cfg(feature = "dpdk")]
mod sorter;
#[cfg(feature = "dpdk")]
mod steering;
#[cfg(test)]
#[cfg(feature = "dpdk")]
mod tests;

/// The MTUs that can be asked for: from the least that IP allows to what fits an mbuf of 16 KiB.
pub const MTUS: std::ops::RangeInclusive<u16> = 68..=16_320;

/// What a live run asks of its devices.
#[derive(Clone, Debug, Default)]
#[cfg_attr(not(feature = "dpdk"), expect(dead_code, reason = "only DPDK reads these"))]
pub struct Options {
    /// One or two devices, each an interface, a PCI address or a virtual device with its arguments.
    pub ports: Vec<String>,
    /// What reports call them.
    pub names: Vec<String>,
    pub workers: usize,
    /// The size of each NUMA node's pool. `None` works it out.
    pub mbufs: Option<u32>,
    /// The user's EAL flags, which replace ours.
    pub eal: Vec<String>,
    /// Never transmit, even with two ports.
    pub passive: bool,
    /// Every flow arrives on one queue number only, so frames need no steering.
    pub trust_queues: bool,
    /// Keys the hash that steers in software.
    pub seed: u64,
    pub keying: flowcache_packet::Keying,
    /// For a firewall, whose fragmented ICMP errors are steered whole.
    pub fragments: Option<super::fragment_queue::Settings>,
    /// `None` leaves an interface's alone, and gives a NIC jumbo frames if it can chain mbufs.
    pub mtu: Option<u16>,
    pub promiscuous: bool,
    /// Inline, takes one port's link down while the other has none.
    pub passes_link: bool,
}

impl Options {
    pub fn forwards(&self) -> bool {
        self.ports.len() == 2 && !self.passive
    }
}

/// The privileges that running ports still call for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Needs {
    /// To change a link or an interface.
    pub network: bool,
    /// To map more memory for a device.
    pub locked_memory: bool,
}

/// What was left when the devices had closed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Closing {
    /// Mbufs that never came back to their pool. Anything but 0 is a bug.
    pub mbufs_missing: u64,
    /// Frames that the devices lost, or that were still on their way between workers.
    pub nic_dropped: u64,
}

/// A live port's state, and its device's own counters since the start.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct PortReport {
    /// What the rules call it.
    pub name: String,
    pub device: String,
    pub link_up: bool,
    /// Whether we keep its link down, because the other port has none.
    pub link_held: bool,
    pub link_losses: u64,
    pub received: u64,
    pub sent: u64,
    /// Frames that found the receive queue full.
    pub missed: u64,
    /// Frames that arrived damaged.
    pub receive_errors: u64,
    /// Frames that the device took and could not send.
    pub transmit_errors: u64,
    /// How often the device found the pool empty.
    pub no_mbufs: u64,
}

impl PortReport {
    /// The frames that the device lost.
    pub fn dropped(&self) -> u64 {
        self.missed + self.receive_errors + self.transmit_errors
    }

    /// The counters that should stay 0, by their names in JSON.
    pub fn faults(&self) -> [(&'static str, u64); 5] {
        [
            ("missed", self.missed),
            ("receive_errors", self.receive_errors),
            ("transmit_errors", self.transmit_errors),
            ("no_mbufs", self.no_mbufs),
            ("link_losses", self.link_losses),
        ]
    }
}
