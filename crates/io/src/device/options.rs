//! The settings of a live run's devices.

/// The MTUs that can be asked for: from the least that IP allows to what fits an mbuf of 16 KiB.
pub const MTUS: std::ops::RangeInclusive<u16> = 68..=16_320;

/// What a live run asks of its devices.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Up to [`MAX_PORTS`](crate::MAX_PORTS) devices, each an interface, a PCI address or a virtual device with its arguments.
    pub ports: Vec<String>,
    /// What reports call them.
    pub names: Vec<String>,
    pub workers: usize,
    /// The size of each NUMA node's pool. `None` works it out.
    pub mbufs: Option<u32>,
    /// The user's EAL flags, which replace ours.
    pub eal: Vec<String>,
    /// Never transmit, even with several ports.
    pub passive: bool,
    /// Every flow arrives on one queue number only, so frames need no steering.
    pub trust_queues: bool,
    /// Keys the hash that steers in software.
    pub seed: u64,
    pub keying: flowcache_packet::Keying,
    /// For a firewall, whose fragmented ICMP errors are steered whole.
    pub fragments: Option<crate::fragment_queue::Settings>,
    /// `None` leaves each device its own.
    pub mtu: Option<u16>,
    pub promiscuous: bool,
    /// Inline, takes one port's link down while the other has none.
    pub passes_link: bool,
    /// Whether this is a gateway, and then each port's tap, once it is open.
    pub routes: bool,
    pub taps: Vec<std::sync::Arc<std::os::fd::OwnedFd>>,
}

impl Options {
    pub fn forwards(&self) -> bool {
        self.routes || self.ports.len() > 1 && !self.passive
    }

    /// Whether workers pass frames to each other. A gateway's do even if it trusts its queues, for the replies of NAT.
    pub fn has_handoff(&self) -> bool {
        self.workers > 1 && (self.routes || !self.trust_queues)
    }
}
