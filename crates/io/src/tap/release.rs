//! Removes a gateway's taps, and gives its interfaces back to the kernel.

use anyhow::{Context, Result, bail};
use log::warn;

use super::addresses::Addressing;
use super::aliases::{Taken, is_our_tap};
use super::links::{Change, Link, Links};
use super::sys;
use crate::interface::isolation;

pub struct Released {
    pub port: String,
    /// The interface that the kernel has back.
    pub interface: Option<String>,
}

/// Removes the taps of these ports, or of all, and gives their interfaces back, with the taps' addresses and routes.
pub fn release(ports: &[String]) -> Result<Vec<Released>> {
    let links = &mut Links::open()?;
    let all = links.all()?;
    let port_of = |link: &Link| match is_our_tap(link) {
        true => Some(link.name.clone()),
        false => Taken::of(link).map(|taken| taken.port.into()),
    };
    let mut known: Vec<_> = all.iter().filter_map(port_of).collect();
    if let Some(unknown) = ports.iter().find(|port| !known.contains(port)) {
        bail!("flowcache has no tap or port named {unknown:.64}");
    }
    known.retain(|port| ports.is_empty() || ports.contains(port));
    known.sort();
    known.dedup();
    let taps: Vec<_> = all.iter().filter(|link| is_our_tap(link) && known.contains(&link.name)).collect();
    // This fails while a run has one, and keeps any from starting.
    let _held = taps.iter().map(|tap| sys::open(&tap.name)).collect::<Result<Vec<_>>>()?;
    let mut kept = Vec::new();
    for tap in taps {
        kept.push((&tap.name, Addressing::take(&mut links.0, tap)?));
        links.change(tap, Change::Delete)?;
        tap.uppers(&all).for_each(|upper| warn!("{} has gone with the tap {}", upper.name, tap.name));
    }
    let mut released = Vec::new();
    for port in known {
        let mut addressing = kept.iter().position(|(name, _)| **name == port).map(|place| kept.swap_remove(place).1);
        let mut interface = None;
        for (link, taken) in all.iter().filter_map(|link| Some((link, Taken::of(link).filter(|it| it.port == port)?))) {
            if link.name != taken.own_name {
                links.rename(link, taken.own_name)?;
            }
            isolation::release(link.index).with_context(|| format!("cannot give {} back to the kernel", link.name))?;
            links.change(link, Change::Alias(taken.own_alias))?;
            addressing.take().into_iter().for_each(|addressing| addressing.give(&mut links.0, link));
            interface = Some(taken.own_name.into());
        }
        released.push(Released { port, interface });
    }
    Ok(released)
}
