//! The routes of a replay that is a gateway, which come of its sides and its own addresses.

use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use flowcache_io::port_map::PortMap;
use flowcache_route::{LOCAL_TABLE, Link, MAIN_TABLE, Placement, Rib, RouteEntry, RouteKind, Routes};
use ipnet::IpNet;

/// One `SIDE=ADDRESS,…` of the command line or configuration. An address with a length brings its subnet's route.
#[derive(Clone, Debug, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct SideAddresses {
    side: String,
    addresses: Vec<IpNet>,
}

impl FromStr for SideAddresses {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (side, addresses) =
            text.split_once('=').ok_or(format!("`{text}` names no side: write one, as in wan=203.0.113.1"))?;
        let parse = |address: &str| {
            let parsed = address.parse().or_else(|_| address.parse::<IpAddr>().map(IpNet::from));
            parsed.map_err(|_| format!("`{address}` is not an address, such as 203.0.113.1 or 2001:db8::1/64"))
        };
        let addresses = addresses.split(',').map(str::trim).map(parse).collect::<Result<_, _>>()?;
        Ok(Self { side: side.trim().into(), addresses })
    }
}

impl TryFrom<String> for SideAddresses {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

/// Each side is an interface with no limit on size, and so is the port that has no name.
pub fn routes(sides: &PortMap, own: &[SideAddresses]) -> Result<Arc<Routes>> {
    let names = sides.names().iter().map(String::as_str).chain([""]);
    let mut links: Vec<_> =
        (0..).zip(names).map(|(port, name)| Link { mtu: u16::MAX, ..Link::port(port, name) }).collect();
    let (mut rib, mut prefixes) = (Rib::new(links.len()), sides.prefixes());
    for SideAddresses { side, addresses } in own {
        let port = sides.names().iter().position(|name| name == side);
        let port = port.with_context(|| format!("--address names {side}, but no --side does"))?;
        for &address in addresses {
            links[port].addresses.push(address.into());
            prefixes.push((address.trunc(), port as u8));
            let local = RouteEntry { kind: RouteKind::Local, ..RouteEntry::unicast(links[port].index, None) };
            rib.tables().add(LOCAL_TABLE, address.addr().into(), local, Placement::Last)?;
        }
    }
    for (port, name) in (0..).zip(sides.names()) {
        ensure!(
            prefixes.iter().any(|&(_, by)| by == port),
            "a gateway routes by address, so the side {name} needs a prefix or `rest` too, as in {name}=10.0.0.0/8"
        );
    }
    for (prefix, port) in prefixes {
        rib.tables().add(MAIN_TABLE, prefix, RouteEntry::unicast(Link::index_of_port(port), None), Placement::Last)?;
    }
    rib.set_links(links);
    Ok(rib.snapshot())
}
