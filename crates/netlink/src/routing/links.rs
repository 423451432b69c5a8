//! Reads links, with their addresses and sysctls.

use std::io;

use flowcache_route::{Address, Link, LinkSettings, ReversePathFilter};
use ipnet::IpNet;

use super::dump::{if_supported, is_ipv6, list};
use crate::message::bytes_at;
use crate::{Attribute, Attributes, Message, Request, Socket};

const HEADER: usize = 16;
const ADDRESS_HEADER: usize = 8;

const IFLA_VLAN_ID: u16 = 1;
const IFLA_VLAN_PROTOCOL: u16 = 5;
const IFLA_XDP_ATTACHED: u16 = 2;
const IFLA_INET_CONF: u16 = 1;
const IFLA_INET6_CONF: u16 = 2;
const RTEXT_FILTER_SKIP_STATS: u32 = 8;

/// A link, with what relates it to others.
struct Described {
    link: Link,
    kind: String,
    /// The link that it is stacked on, in this namespace.
    lower: Option<u32>,
    master: Option<u32>,
    /// Of an 802.1Q interface.
    vlan: Option<u16>,
    has_xdp: bool,
}

/// All links, and the obstacles among them.
pub fn read(socket: &mut Socket, taps: &[String]) -> io::Result<(Vec<Link>, Vec<String>)> {
    let all = AllSettings::read()?;
    let request = Request::new(libc::RTM_GETLINK, 0, &[0; HEADER]).u32(libc::IFLA_EXT_MASK, RTEXT_FILTER_SKIP_STATS);
    let mut links = list(socket, request, |message| describe(message, &all))?;
    links.sort_by_key(|described| described.link.index);
    let find = |links: &[Described], index| links.binary_search_by_key(&index, |described| described.link.index).ok();

    for (index, address) in list(socket, Request::new(libc::RTM_GETADDR, 0, &[0; ADDRESS_HEADER]), address)? {
        if let Some(position) = find(&links, index) {
            links[position].link.addresses.push(address);
        }
    }
    let port_of = |link: &Link| taps.iter().position(|tap| *tap == link.name).map(|port| port as u8);
    for position in 0..links.len() {
        let Described { link, lower, vlan, .. } = &links[position];
        let on_tap = || Some((port_of(&links[find(&links, (*lower)?)?].link)?, (*vlan)?));
        links[position].link.attachment = port_of(link).map(|port| (port, 0)).or_else(on_tap);
    }

    let mut obstacles = Vec::new();
    for Described { link, kind, lower, master, has_xdp, .. } in &links {
        let (name, is_ours) = (&link.name, link.attachment.is_some());
        let related = |index: &Option<u32>| Some(&links[find(&links, (*index)?)?].link);
        if kind == "vrf" {
            obstacles.push(format!("{name} is a VRF, and flowcache does not route by VRFs"));
        }
        if let Some(master) = related(master).filter(|_| is_ours) {
            obstacles.push(format!("{name} is enslaved to {}, which takes its frames before routing", master.name));
        }
        if is_ours && *has_xdp {
            obstacles.push(format!("{name} has an XDP program, which flowcache cannot run"));
        }
        if let Some(lower) = related(lower).filter(|lower| lower.attachment.is_some())
            && ["macvlan", "macvtap", "ipvlan", "ipvtap", "macsec"].contains(&kind.as_str())
        {
            obstacles
                .push(format!("{name} is a {kind} on {}, and takes some of its frames before routing", lower.name));
        }
    }
    Ok((links.into_iter().map(|described| described.link).collect(), obstacles))
}

/// Whether a link's message says that it is up, and whether it has a carrier.
pub fn state(message: &Message) -> (bool, bool) {
    let flags = message.u32_at(8) as i32;
    (flags & libc::IFF_UP != 0, flags & (libc::IFF_RUNNING | libc::IFF_LOWER_UP) != 0)
}

pub fn clamp_mtu(mtu: u32) -> u16 {
    mtu.try_into().unwrap_or(u16::MAX)
}

fn describe(message: Message, all: &AllSettings) -> Option<Described> {
    let attributes = message.attributes(HEADER);
    let number = |kind| attributes.get(kind).map(Attribute::u32);
    let within = |outer, inner| attributes.get(outer)?.nested().get(inner);
    let (is_up, has_carrier) = state(&message);
    let link = Link {
        index: message.u32_at(4),
        name: attributes.get(libc::IFLA_IFNAME)?.text().into(),
        mac: attributes.get(libc::IFLA_ADDRESS).map(Attribute::bytes).unwrap_or_default(),
        mtu: clamp_mtu(number(libc::IFLA_MTU).unwrap_or(0)),
        is_up,
        has_carrier,
        group: number(libc::IFLA_GROUP).unwrap_or(0),
        settings: all.with(attributes.get(libc::IFLA_AF_SPEC).map_or(Attributes(&[]), Attribute::nested)),
        ..Link::default()
    };
    let kind: String =
        within(libc::IFLA_LINKINFO, libc::IFLA_INFO_KIND).map(|kind| kind.text().into()).unwrap_or_default();
    let vlan = within(libc::IFLA_LINKINFO, libc::IFLA_INFO_DATA).filter(|_| kind == "vlan").and_then(|data| {
        let is_802_1q = data.nested().get(IFLA_VLAN_PROTOCOL)?.bytes() == [0x81, 0];
        data.nested().get(IFLA_VLAN_ID).map(Attribute::u16).filter(|&id| is_802_1q && id != 0)
    });
    Some(Described {
        link,
        kind,
        lower: number(libc::IFLA_LINK).filter(|_| number(libc::IFLA_LINK_NETNSID).is_none()),
        master: number(libc::IFLA_MASTER),
        vlan,
        has_xdp: within(libc::IFLA_XDP, IFLA_XDP_ATTACHED).is_some_and(|mode| mode.u8() != 0),
    })
}

/// An address, and its link's index.
pub fn address(message: Message) -> Option<(u32, Address)> {
    is_ipv6(&message)?;
    let attributes = message.attributes(ADDRESS_HEADER);
    let get = |kind| attributes.get(kind).and_then(Attribute::address);
    let (local, peer) = (get(libc::IFA_LOCAL), get(libc::IFA_ADDRESS));
    let has = |flags: u32| u32::from(message.u8_at(2)) & flags != 0;
    let address = Address {
        address: local.or(peer)?,
        network: IpNet::new(peer.or(local)?, message.u8_at(1)).ok()?.trunc(),
        scope: message.u8_at(3),
        is_secondary: has(libc::IFA_F_SECONDARY),
        is_deprecated: has(libc::IFA_F_DEPRECATED | libc::IFA_F_OPTIMISTIC),
        is_tentative: has(libc::IFA_F_TENTATIVE) && !has(libc::IFA_F_OPTIMISTIC),
    };
    Some((message.u32_at(4), address))
}

/// IPv4's sysctls that `all` adds to, each with its `IPV4_DEVCONF_` number.
const IPV4_SYSCTLS: [(&str, usize); 6] = [
    ("send_redirects", 6),
    ("rp_filter", 8),
    ("accept_local", 23),
    ("src_valid_mark", 24),
    ("route_localnet", 26),
    ("ignore_routes_with_linkdown", 29),
];

// IPv6's `DEVCONF_` numbers.
const MTU6: usize = 2;
const USE_TEMPADDR: usize = 10;
const DISABLE_IPV6: usize = 26;
const IGNORE_ROUTES_WITH_LINKDOWN: usize = 39;
const FORCE_FORWARDING: usize = 59;

/// The sysctls under `conf/all`, of which netlink tells only some.
struct AllSettings {
    ipv4: [i32; IPV4_SYSCTLS.len()],
    forwards_ipv6: bool,
}

impl AllSettings {
    fn read() -> io::Result<Self> {
        let read = |path: &str| std::fs::read_to_string(path).map(|text| text.trim().parse().unwrap_or(0));
        let mut ipv4 = [0; IPV4_SYSCTLS.len()];
        for (value, (name, _)) in ipv4.iter_mut().zip(IPV4_SYSCTLS) {
            let path = format!("/proc/sys/net/ipv4/conf/all/{name}");
            *value = read(&path).map_err(|error| io::Error::new(error.kind(), format!("{path}: {error}")))?;
        }
        Ok(Self {
            ipv4,
            forwards_ipv6: if_supported(read("/proc/sys/net/ipv6/conf/all/forwarding"))?.unwrap_or(0) != 0,
        })
    }

    fn with(&self, families: Attributes) -> LinkSettings {
        let array = |family: i32, kind| Some(families.get(family as u16)?.nested().get(kind)?.value);
        let (ipv4, ipv6) = (array(libc::AF_INET, IFLA_INET_CONF), array(libc::AF_INET6, IFLA_INET6_CONF));
        let get =
            |array: Option<&[u8]>, index: usize| i32::from_ne_bytes(bytes_at(array.unwrap_or_default(), 4 * index));
        let [send_redirects, rp_filter, accept_local, src_valid_mark, route_localnet, ignore_linkdown] =
            std::array::from_fn(|position| self.ipv4[position].max(get(ipv4, IPV4_SYSCTLS[position].1 - 1)));
        LinkSettings {
            forwarding: [get(ipv4, 0) != 0, self.forwards_ipv6 || get(ipv6, FORCE_FORWARDING) != 0],
            ignore_routes_with_linkdown: [ignore_linkdown != 0, get(ipv6, IGNORE_ROUTES_WITH_LINKDOWN) != 0],
            rp_filter: match rp_filter {
                0 => ReversePathFilter::Off,
                1 => ReversePathFilter::Strict,
                _ => ReversePathFilter::Loose,
            },
            accept_local: accept_local != 0,
            src_valid_mark: src_valid_mark != 0,
            route_localnet: route_localnet != 0,
            send_redirects: send_redirects != 0,
            disable_ipv6: ipv6.is_none() || get(ipv6, DISABLE_IPV6) != 0,
            use_tempaddr: get(ipv6, USE_TEMPADDR) >= 2,
            ipv6_mtu: ipv6.map(|_| clamp_mtu(get(ipv6, MTU6) as u32)),
        }
    }
}
