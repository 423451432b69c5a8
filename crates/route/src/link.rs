//! Linux's interfaces, their addresses and their sysctls.

use std::net::IpAddr;

use ipnet::IpNet;

/// Port n, untagged, is interface n. VLAN interfaces follow. No interface has the id 255.
pub type InterfaceId = u8;

/// VLAN interfaces beyond this many interfaces are left to Linux.
pub const MAX_INTERFACES: usize = 255;

/// Linux's index of `lo`, which is where the box's own packets come from.
pub(crate) const LOOPBACK: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub address: IpAddr,
    /// The subnet, or the peer of a point-to-point address.
    pub network: IpNet,
    /// Linux's `RT_SCOPE_` number, which is 0 for a global address.
    pub scope: u8,
    /// IPv4's second address in a subnet, or IPv6's temporary one.
    pub is_secondary: bool,
    pub is_deprecated: bool,
    /// IPv6 has not yet found it to be unique.
    pub is_tentative: bool,
}

impl From<IpNet> for Address {
    /// A global address, as in `192.0.2.1/24`.
    fn from(address: IpNet) -> Self {
        let (address, network) = (address.addr(), address.trunc());
        Self { address, network, scope: 0, is_secondary: false, is_deprecated: false, is_tentative: false }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ReversePathFilter {
    #[default]
    Off,
    Strict,
    Loose,
}

/// The sysctls in force on a link, with those of `all` worked in. A pair is IPv4's and then IPv6's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkSettings {
    pub forwarding: [bool; 2],
    pub ignore_routes_with_linkdown: [bool; 2],
    pub rp_filter: ReversePathFilter,
    pub accept_local: bool,
    pub src_valid_mark: bool,
    pub route_localnet: bool,
    pub send_redirects: bool,
    pub disable_ipv6: bool,
    /// Whether IPv6's temporary addresses are preferred.
    pub use_tempaddr: bool,
    pub ipv6_mtu: Option<u16>,
}

/// Any of Linux's interfaces.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    /// Linux's index.
    pub index: u32,
    pub name: String,
    /// The port and the VLAN (0 for none), if it is a tap or a VLAN interface on one.
    pub attachment: Option<(u8, u16)>,
    pub mac: [u8; 6],
    pub mtu: u16,
    /// As set by `ip link set up`.
    pub is_up: bool,
    pub has_carrier: bool,
    pub group: u32,
    /// In Linux's order.
    pub addresses: Vec<Address>,
    pub settings: LinkSettings,
}

impl Link {
    /// A port that is up and forwards, for a gateway with no Linux behind it. Its index is [`Link::index_of_port`].
    pub fn port(port: u8, name: &str) -> Self {
        Self {
            index: Self::index_of_port(port),
            name: name.into(),
            attachment: Some((port, 0)),
            mac: [2, 0, 0, 0, 0, port],
            mtu: 1500,
            is_up: true,
            has_carrier: true,
            settings: LinkSettings { forwarding: [true; 2], ..LinkSettings::default() },
            ..Self::default()
        }
    }

    pub fn index_of_port(port: u8) -> u32 {
        LOOPBACK + 1 + u32::from(port)
    }
}

/// A link that flowcache forwards by. It reads as its [`Link`], whose index is 0 while Linux has no such interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    pub port: u8,
    /// 0 for none.
    pub vlan: u16,
    pub link: Link,
}

impl Interface {
    #[inline]
    pub fn exists(&self) -> bool {
        self.link.index != 0
    }
}

impl std::ops::Deref for Interface {
    type Target = Link;

    #[inline]
    fn deref(&self) -> &Link {
        &self.link
    }
}
