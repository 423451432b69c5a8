//! A port together with its tap, which shows the port's link and shares its MTU.

use std::cell::RefCell;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::Result;
use log::warn;

use super::links::{Change, Links};
use super::queues::Counters;
use super::relay::Tap;
use super::{setup, sys};
use crate::device::buffer::Buffer;
use crate::device::driver::{Device, Hardware, Needs, PortReport, TapReport};

const STANDARD_MTU: u16 = 1500;
/// Starting a NIC resets its link. A tap that has kept its carrier over a restart waits this long for it, since a DHCP
/// client would give up its lease.
const LINK_PATIENCE: Duration = Duration::from_secs(15);

/// The device, with the tap of this name kept like it.
pub fn follow<B: Buffer>(port: Box<dyn Device>, tap: &Tap<B>, name: &str, mtu: Option<u16>) -> Result<Box<dyn Device>> {
    let follower = Follower::new(name, tap.descriptor.clone(), port.hardware(), mtu)?.into();
    Ok(Box::new(Tapped { port, follower, counters: tap.to_linux.counters.clone() }))
}

struct Tapped {
    port: Box<dyn Device>,
    follower: RefCell<Follower>,
    counters: Arc<Counters>,
}

/// Keeps a tap and its port alike.
struct Follower {
    links: Links,
    descriptor: Arc<OwnedFd>,
    name: String,
    hardware: Hardware,
    has_carrier: Option<bool>,
    start: Instant,
    /// As they were last seen.
    tap_mtu: u32,
    port_mtu: u32,
}

impl Follower {
    fn new(name: &str, descriptor: Arc<OwnedFd>, hardware: Hardware, asked_mtu: Option<u16>) -> Result<Self> {
        let mut links = Links::open()?;
        let (address, port_mtu) = match hardware {
            Hardware::Interface(index) => links.get(index).map(|link| (link.address, link.mtu))?,
            Hardware::Nic(address) => (address, asked_mtu.unwrap_or(STANDARD_MTU).into()),
        };
        let tap = links.named(name)?;
        if !setup::adopt(&mut links, &tap, address, port_mtu)? && asked_mtu.is_some() {
            links.change(&tap, Change::Mtu(port_mtu))?;
        }
        let (name, start) = (tap.name, Instant::now());
        Ok(Self { links, descriptor, name, hardware, has_carrier: None, start, tap_mtu: port_mtu, port_mtu })
    }

    fn follow(&mut self, has_link: bool) {
        let Ok(tap) = self.links.named(&self.name) else { return };
        let awaits_link = self.has_carrier.is_none() && !has_link && self.start.elapsed() < LINK_PATIENCE;
        if self.has_carrier != Some(has_link) && !awaits_link && sys::set_carrier(&self.descriptor, has_link).is_ok() {
            self.has_carrier = Some(has_link);
        }
        let is_tap_changed = std::mem::replace(&mut self.tap_mtu, tap.mtu) != tap.mtu;
        let followed = match self.hardware {
            Hardware::Nic(_) if is_tap_changed && tap.mtu > self.port_mtu => {
                Err(anyhow::anyhow!("its NIC takes {} bytes; restart with --mtu {}", self.port_mtu, tap.mtu))
            }
            Hardware::Nic(_) => Ok(()),
            Hardware::Interface(index) => {
                let Ok(port) = self.links.get(index) else { return };
                let is_port_changed = std::mem::replace(&mut self.port_mtu, port.mtu) != port.mtu;
                match port.mtu == tap.mtu {
                    false if is_tap_changed => self.links.change(&port, Change::Mtu(tap.mtu)),
                    false if is_port_changed => self.links.change(&tap, Change::Mtu(port.mtu)),
                    _ => Ok(()),
                }
            }
        };
        followed.unwrap_or_else(|error| warn!("port {}: its MTU differs from its tap's: {error:#}", tap.name));
    }
}

impl Device for Tapped {
    fn link(&self) -> Option<bool> {
        self.port.link().inspect(|&has_link| self.follower.borrow_mut().follow(has_link))
    }

    fn failure(&self) -> Option<&'static str> {
        let Follower { descriptor, name, .. } = &*self.follower.borrow();
        self.port.failure().or((!sys::is_attached(descriptor, name)).then_some("its tap was removed or renamed"))
    }

    fn set_link(&mut self, up: bool) -> Result<()> {
        self.port.set_link(up)
    }

    fn hardware(&self) -> Hardware {
        self.port.hardware()
    }

    fn count(&self, report: &mut PortReport) {
        self.port.count(report);
        let Counters { to_linux, from_linux, overflow, errors } = &*self.counters;
        let [to_linux, from_linux, overflow, errors] =
            [to_linux, from_linux, overflow, errors].map(|count| count.load(Relaxed));
        report.tap = Some(TapReport { to_linux, from_linux, overflow, errors });
    }

    /// A gateway reads Linux's ruleset and connections for as long as it runs.
    fn needs(&self, passes_link: bool) -> Needs {
        Needs { network: true, ..self.port.needs(passes_link) }
    }
}
