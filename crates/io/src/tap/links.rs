//! Reads and changes Linux's interfaces by netlink.

use std::io::{self, ErrorKind};

use anyhow::{Context, Result};
use flowcache_netlink::{Message, Protocol, Request, Socket};
use libc::{IFLA_ADDRESS, IFLA_GROUP, IFLA_IFALIAS, IFLA_IFNAME, IFLA_INFO_KIND, IFLA_LINKINFO, IFLA_MASTER, IFLA_MTU};

const HEADER: usize = 16;
const RTM_DELLINKPROP: u16 = 109;

#[derive(Clone, Debug)]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub alias: String,
    pub is_tap: bool,
    pub is_ethernet: bool,
    /// Whether it is part of a bridge, a bond or the like.
    pub has_master: bool,
    /// The link that it is stacked on, as a VLAN interface is.
    lower: Option<u32>,
    pub address: [u8; 6],
    pub mtu: u32,
    pub group: u32,
}

impl Link {
    /// Those that are stacked on it.
    pub fn uppers<'a>(&self, all: &'a [Self]) -> impl Iterator<Item = &'a Self> {
        all.iter().filter(|link| link.lower == Some(self.index) && link.index != self.index)
    }
}

pub enum Change<'a> {
    Up(bool),
    Name(&'a str),
    Alias(&'a str),
    Address([u8; 6]),
    Mtu(u32),
    Group(u32),
    RemoveAltname(&'a str),
    Delete,
}

pub struct Links(pub Socket);

impl Links {
    pub fn open() -> Result<Self> {
        Socket::open(Protocol::Route).map(Self).context("cannot open a netlink socket")
    }

    pub fn all(&mut self) -> Result<Vec<Link>> {
        let mut links = Vec::new();
        let request = Request::new(libc::RTM_GETLINK, 0, &header(0, 0, 0));
        self.0.dump(request, |message| links.push(read(message))).context("cannot list the interfaces")?;
        Ok(links)
    }

    pub fn named(&mut self, name: &str) -> Result<Link> {
        self.ask(Request::new(libc::RTM_GETLINK, 0, &header(0, 0, 0)).text(IFLA_IFNAME, name))
            .with_context(|| format!("cannot find the interface {name}"))
    }

    pub fn get(&mut self, index: u32) -> io::Result<Link> {
        self.ask(Request::new(libc::RTM_GETLINK, 0, &header(index, 0, 0)))
    }

    fn ask(&mut self, request: Request) -> io::Result<Link> {
        let mut link = None;
        self.0.get(request, |message| link = Some(read(message)))?;
        link.ok_or(ErrorKind::NotFound.into())
    }

    /// Before Linux 6.2, only an interface that is down can be renamed.
    pub fn rename(&mut self, link: &Link, name: &str) -> Result<()> {
        self.change(link, Change::Name(name)).or_else(|_| {
            self.change(link, Change::Up(false))?;
            self.change(link, Change::Name(name)).and(self.change(link, Change::Up(true)))
        })
    }

    pub fn change(&mut self, link: &Link, change: Change) -> Result<()> {
        let request = |kind, flags, mask| Request::new(kind, 0, &header(link.index, flags, mask));
        let (set, name) = (request(libc::RTM_SETLINK, 0, 0), &link.name);
        let (request, what) = match change {
            Change::Up(up) => {
                let what = format!("set {name} {}", if up { "up" } else { "down" });
                (request(libc::RTM_SETLINK, up.into(), libc::IFF_UP as u32), what)
            }
            Change::Name(new) => (set.text(IFLA_IFNAME, new), format!("rename {name} to {new}")),
            Change::Alias(alias) => (set.attribute(IFLA_IFALIAS, alias.as_bytes()), format!("set the alias of {name}")),
            Change::Address(address) => (set.attribute(IFLA_ADDRESS, &address), format!("set the address of {name}")),
            Change::Mtu(mtu) => (set.u32(IFLA_MTU, mtu), format!("set the MTU of {name} to {mtu}")),
            Change::Group(group) => (set.u32(IFLA_GROUP, group), format!("set the group of {name}")),
            Change::RemoveAltname(other) => {
                let list = |list: Request| list.text(libc::IFLA_ALT_IFNAME, other);
                let what = format!("take the name {other} from {name}");
                (request(RTM_DELLINKPROP, 0, 0).nested(libc::IFLA_PROP_LIST, list), what)
            }
            Change::Delete => (request(libc::RTM_DELLINK, 0, 0), format!("remove {name}")),
        };
        self.0.request(request).map_err(|error| {
            let advice =
                if error.kind() == ErrorKind::PermissionDenied { " without root or CAP_NET_ADMIN" } else { "" };
            anyhow::Error::new(error).context(format!("cannot {what}{advice}"))
        })
    }
}

/// An `ifinfomsg`.
fn header(index: u32, flags: u32, changed_flags: u32) -> [u8; HEADER] {
    bytemuck::cast([0, index, flags, changed_flags])
}

fn read(message: Message) -> Link {
    let attributes = message.attributes(HEADER);
    let text = |kind| attributes.get(kind).map_or(String::new(), |attribute| attribute.text().into());
    let kind = attributes.get(IFLA_LINKINFO).and_then(|info| info.nested().get(IFLA_INFO_KIND));
    // The same attribute names a veth's peer, and a link of another namespace.
    let is_stacked =
        kind.is_some_and(|kind| kind.text() != "veth") && attributes.get(libc::IFLA_LINK_NETNSID).is_none();
    Link {
        lower: attributes.get(libc::IFLA_LINK).filter(|_| is_stacked).map(|lower| lower.u32()),
        index: message.u32_at(4),
        name: text(IFLA_IFNAME),
        alias: text(IFLA_IFALIAS),
        is_tap: kind.is_some_and(|kind| kind.text() == "tun"),
        is_ethernet: message.u16_at(2) == libc::ARPHRD_ETHER,
        has_master: attributes.get(IFLA_MASTER).is_some(),
        address: attributes.get(IFLA_ADDRESS).map_or([0; 6], |address| address.bytes()),
        mtu: attributes.get(IFLA_MTU).map_or(0, |mtu| mtu.u32()),
        group: attributes.get(IFLA_GROUP).map_or(0, |group| group.u32()),
    }
}
