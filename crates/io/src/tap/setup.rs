//! Makes a gateway's taps, and takes its interfaces from the kernel.
//!
//! Every step can be repeated, so a call that was cut short is finished by the next.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use log::{info, warn};

use super::addresses::Addressing;
use super::aliases::{self, Taken, is_our_tap};
use super::links::{Change, Link, Links};
use super::sys;
use crate::device::kind::{Kind, bare_interface};
use crate::interface::isolation;

const LONGEST_NAME: usize = 15;
const ALTNAME_RETRIES: usize = 4;

pub fn check_name(name: &str) -> Result<()> {
    ensure!(
        bare_interface(name).is_some() && !name.contains('%'),
        "`{name:.64}` cannot name a tap: it takes up to {LONGEST_NAME} bytes, and must not look like a DPDK device"
    );
    Ok(())
}

pub fn are_made(names: &[String]) -> Result<bool> {
    let all = Links::open()?.all()?;
    Ok(names.iter().all(|name| all.iter().any(|link| link.name == *name && is_our_tap(link))))
}

/// Gives each port a tap of its name. Returns the `devices` as they are called now.
pub fn make(names: &[String], devices: &[String]) -> Result<Vec<String>> {
    let links = &mut Links::open()?;
    let all = links.all()?;
    let about = |name: &String| format!("port {name}");
    let found = names.iter().zip(devices).map(|(name, device)| find(&all, name, device).with_context(|| about(name)));
    let interfaces = found.collect::<Result<Vec<_>>>()?;
    for (place, (name, interface)) in names.iter().zip(&interfaces).enumerate() {
        check(name, *interface, &interfaces, place, &all).with_context(|| about(name))?;
    }
    for (tap, interface) in names.iter().zip(&interfaces).filter_map(|(tap, link)| Some((tap, (*link)?))) {
        for Link { name, .. } in interface.uppers(&all) {
            warn!("{name} is on {}, and so gets no more frames: make it anew on the tap {tap}", interface.name);
        }
    }
    // All give up their names before any tap takes one.
    let mut taken = Vec::new();
    for (name, interface) in names.iter().zip(interfaces) {
        taken.push(interface.map(|link| take(links, link, name, names)).transpose().with_context(|| about(name))?);
    }
    let finish = |((name, device), taken): ((&String, &String), Option<(Link, _)>)| {
        let tap = make_tap(links, name).with_context(|| about(name))?;
        let Some((interface, addressing)) = taken else { return Ok(device.clone()) };
        if !adopt(links, &tap, interface.address, interface.mtu)? && tap.mtu != interface.mtu {
            // A run says so if the interface cannot follow.
            let _ = links.change(&interface, Change::Mtu(tap.mtu));
        }
        if let Some(addressing) = addressing {
            // Without these, the tap might let pass what the interface did not.
            links.change(&tap, Change::Group(interface.group))?;
            copy_sysctls(&interface.name, name);
            Addressing::give(addressing, &mut links.0, &tap);
        }
        let stays = interface.name == *device || matches!(Kind::read(device), Ok(Kind::Pci(_)));
        Ok(if stays { device.clone() } else { format!("net_af_packet,iface={}", interface.name) })
    };
    names.iter().zip(devices).zip(taken).map(finish).collect()
}

/// The interface that a device names, or named before it was renamed. `None` if it is DPDK's.
fn find<'a>(all: &'a [Link], port: &str, device: &str) -> Result<Option<&'a Link>> {
    let name = match Kind::read(device)? {
        Kind::Interface(name) => name,
        // At a boot the kernel's driver still has the NIC, perhaps under the name that its tap needs.
        Kind::Pci(address) => return Ok(all.iter().find(|link| link.name == port && is_on_device(link, &address))),
        Kind::Bus | Kind::Virtual => return Ok(None),
    };
    let renamed = all.iter().find(|link| Taken::of(link).is_some_and(|taken| taken.own_name == name));
    let found = renamed.or(all.iter().find(|link| link.name == name));
    found.map(Some).with_context(|| format!("there is no interface {name}; `ip link` lists them"))
}

fn is_on_device(link: &Link, pci_address: &str) -> bool {
    let path = fs::canonicalize(Path::new("/sys/class/net").join(&link.name));
    path.is_ok_and(|path| path.iter().any(|part| part == pci_address))
}

/// All that can be refused before anything is changed.
fn check(name: &str, interface: Option<&Link>, interfaces: &[Option<&Link>], place: usize, all: &[Link]) -> Result<()> {
    check_name(name)?;
    let is_among = |link: &Link, list: &[Option<&Link>]| list.iter().flatten().any(|other| other.index == link.index);
    if let Some(link) = interface {
        ensure!(!is_our_tap(link), "{} is one of flowcache's taps, and cannot be a port too", link.name);
        ensure!(link.is_ethernet, "{} does not carry Ethernet frames", link.name);
        ensure!(!link.has_master, "{} is part of a bridge or a bond: take it out, or name that as the port", link.name);
        ensure!(!is_among(link, &interfaces[..place]), "{} is another port's device too", link.name);
    }
    match all.iter().find(|link| link.name == name) {
        Some(link) if !(is_among(link, interfaces) || link.is_tap && link.is_ethernet) => {
            bail!("its tap needs the name {name}, which another interface has")
        }
        _ => Ok(()),
    }
}

/// Cuts an interface off, and renames it if one of the `taps` needs its name. The first time, it loses its addresses.
fn take(links: &mut Links, link: &Link, port: &str, taps: &[String]) -> Result<(Link, Option<Addressing>)> {
    let earlier = Taken::of(link);
    links.change(link, Change::Alias(&aliases::for_port(link, port)))?;
    let addressing = earlier.is_none().then(|| Addressing::take(&mut links.0, link)).transpose()?;
    isolation::isolate(link.index).with_context(|| format!("cannot cut {} off from the kernel", link.name))?;
    if taps.contains(&link.name) {
        // A prefix keeps it out of patterns such as `eth*`, which are now meant for the tap.
        let name = Some(format!("fc-{}", link.name)).filter(|name| name.len() <= LONGEST_NAME);
        let name = name.unwrap_or(format!("fc-{}", link.index));
        links.rename(link, &name)?;
        info!("renamed {} to {name}, since a tap needs its name", link.name);
    }
    links.change(link, Change::Up(true))?;
    Ok((links.get(link.index)?, addressing))
}

fn copy_sysctls(interface: &str, tap: &str) {
    for family in ["ipv4", "ipv6"] {
        let [from, to] = [interface, tap].map(|name| Path::new("/proc/sys/net").join(family).join("conf").join(name));
        for name in fs::read_dir(&from).into_iter().flatten().flatten().map(|entry| entry.file_name()) {
            let (value, path) = (fs::read(from.join(&name)).ok(), to.join(&name));
            if let Some(value) = value.filter(|value| fs::read(&path).ok().as_ref() != Some(value))
                && let Err(error) = fs::write(&path, value)
            {
                warn!("{} differs from that of {interface}: {error}", path.display());
            }
        }
    }
}

/// A new tap is up, but has no carrier until a run gives it one.
fn make_tap(links: &mut Links, name: &str) -> Result<Link> {
    if let Some(tap) = links.named(name).ok().filter(is_our_tap) {
        return Ok(tap);
    }
    let mut opened = sys::open(name);
    // udev gives a renamed interface its old name as an alternative one, at any moment until the tap has that name.
    for _ in 0..ALTNAME_RETRIES {
        let holds_name = |link: &Link| opened.is_err() && link.name != name && Taken::of(link).is_some();
        let Some(holder) = links.named(name).ok().filter(holds_name) else { break };
        links.change(&holder, Change::RemoveAltname(name))?;
        opened = sys::open(name);
    }
    sys::persist(&opened?).context("cannot keep its tap")?;
    let tap = links.named(name)?;
    links.change(&tap, Change::Up(true))?;
    links.change(&tap, Change::Alias(aliases::TAP))?;
    Ok(tap)
}

/// Gives a tap its device's address and MTU, once, so that what the operator sets later stays. False if it had them.
pub(super) fn adopt(links: &mut Links, tap: &Link, address: [u8; 6], mtu: u32) -> Result<bool> {
    let alias = aliases::for_tap(address);
    if tap.alias == alias {
        return Ok(false);
    }
    // Some virtual devices have no address that an interface could bear.
    if address != [0; 6] && address[0] & 1 == 0 {
        links.change(tap, Change::Address(address))?;
    }
    links.change(tap, Change::Mtu(mtu))?;
    links.change(tap, Change::Alias(&alias)).map(|()| true)
}
