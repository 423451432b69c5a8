//! What DPDK's AF_XDP driver leaves undone, on an interface that stays the kernel's.

use std::os::fd::OwnedFd;

use anyhow::{Context, Result, ensure};
use dpdk::Pool;

use super::driver::DpdkDevice;
use crate::device::driver::{Device, Hardware, Needs, PortReport};
use crate::device::kind::{Devargs, is_af_xdp, values};
use crate::device::options::Options;
use crate::interface::Interface;

/// As many as the driver gives the kernel to fill. It does not count the frames that find a shorter ring full.
pub const DESCRIPTORS: u16 = 2048;

/// The room of the run's mbufs. The driver takes them to lie end to end, and a NIC needs each within one page.
pub fn room(ports: &[Devargs], needed: u16) -> Result<u16> {
    let Some(port) = ports.iter().find(|port| is_af_xdp(&port.text)) else { return Ok(needed) };
    ensure!(needed <= Pool::page_room(), "{}: it needs an MTU of at most 3008 on every port", port.context());
    Ok(Pool::page_room())
}

/// The mbufs that its rings can hold: those to fill, those to send, and those that have been sent.
pub fn held_mbufs(port: &Devargs) -> u64 {
    if is_af_xdp(&port.text) { 3 * u64::from(DESCRIPTORS) * u64::from(queue_count(port)) } else { 0 }
}

fn queue_count(port: &Devargs) -> u32 {
    values(&port.text, "queue_count").last().and_then(|count| count.parse().ok()).unwrap_or(1)
}

/// The port's interface. The driver never reads its link, and would leave it promiscuous.
pub struct Link {
    interface: Interface,
    _promiscuous: Option<OwnedFd>,
}

impl Link {
    /// `None` for a port of another driver.
    pub fn prepare(port: &Devargs, options: &Options) -> Result<Option<Self>> {
        if !is_af_xdp(&port.text) {
            return Ok(None);
        }
        let name = values(&port.text, "iface").last().context("it needs iface=NAME")?;
        let interface = Interface::prepare(name, options)?;
        let (queues, bound) = (interface.receive_queues(), queue_count(port));
        ensure!(
            bound >= queues || values(&port.text, "start_queue").next().is_some(),
            "{name} receives on {queues} queues, and frames on all but {bound} would be missed: add \
             queue_count={queues}, or give it fewer with `ethtool -L`"
        );
        let promiscuous = options.promiscuous.then(|| interface.hold_promiscuous()).transpose()?;
        Ok(Some(Self { interface, _promiscuous: promiscuous }))
    }
}

pub struct XdpDevice(pub DpdkDevice, pub Link);

impl Device for XdpDevice {
    fn link(&self) -> Option<bool> {
        self.1.interface.link()
    }

    fn set_link(&mut self, up: bool) -> Result<()> {
        self.1.interface.set_link(up)
    }

    fn hardware(&self) -> Hardware {
        self.1.interface.hardware()
    }

    fn count(&self, report: &mut PortReport) {
        self.0.count(report);
    }

    /// To detach its program.
    fn needs(&self, _passes_link: bool) -> Needs {
        Needs { network: true, locked_memory: false }
    }
}
