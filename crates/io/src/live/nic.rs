//! The devices of a live run, seen from beside the workers: their links, their counters, their end.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use flowcache_base::locks::lock;

use super::link::{LinkPropagation, Step};
use super::port::LivePort;
use super::stall::StallDetector;
use crate::device::driver::{Device, Needs, PortReport};
use crate::interface::isolation::Isolation;
use crate::port::Closing;
use crate::tap::Relay;

/// How often links and counters are read.
const INTERVAL: Duration = Duration::from_millis(100);

/// Counts the buffers that are not in their pools.
type InUse = Box<dyn Fn() -> u64 + Send>;

type Watched = (Box<dyn Device>, PortReport, StallDetector);

pub struct Nic {
    devices: Vec<Watched>,
    /// After the devices, so that the kernel gets an interface back only once its link is as it was.
    pub(super) isolations: Vec<Isolation>,
    /// A gateway's, which is to be taken and run.
    pub relay: Option<Box<dyn Relay>>,
    in_use: InUse,
    propagation: Option<LinkPropagation>,
    next_reading: Instant,
    /// The latest reading, for other threads.
    published: Arc<Mutex<Vec<PortReport>>>,
}

impl Nic {
    /// Each report has only its names.
    pub(super) fn new(mut devices: Vec<Watched>, in_use: InUse, passes_link: bool) -> Self {
        devices.iter_mut().for_each(|(device, report, _)| report.link_up = device.link() == Some(true));
        let now = Instant::now();
        let propagation = passes_link.then(|| LinkPropagation::new(now));
        let (isolations, published) = Default::default();
        let mut nic = Self { devices, isolations, relay: None, in_use, propagation, next_reading: now, published };
        nic.count();
        nic.publish();
        nic
    }

    /// Gives the latest reading on any thread, and the last one after [`close`](Self::close).
    pub fn reporter(&self) -> impl Fn() -> Vec<PortReport> + Clone + Send + Sync + use<> {
        let published = self.published.clone();
        move || lock(&published).clone()
    }

    pub fn needs(&self) -> Needs {
        let each = || self.devices.iter().map(|(device, ..)| device.needs(self.propagation.is_some()));
        Needs {
            network: !self.isolations.is_empty() || each().any(|needs| needs.network),
            locked_memory: each().any(|needs| needs.locked_memory),
        }
    }

    /// Reads the links and counters when that is due, and passes on a change of link. `tell` gets
    /// a line for each event. An error means that a port is gone for good.
    pub fn poll_links(&mut self, now: Instant, mut tell: impl FnMut(String)) -> Result<()> {
        if now < self.next_reading {
            return Ok(());
        }
        self.next_reading = now + INTERVAL;
        for (device, report, _) in &mut self.devices {
            if let Some(failure) = device.failure() {
                bail!("port {}: {failure}", report.name);
            }
            let is_up = device.link().with_context(|| format!("port {}: the interface was removed", report.name))?;
            if std::mem::replace(&mut report.link_up, is_up) != is_up && !report.link_held {
                report.link_losses += u64::from(!is_up);
                tell(format!("port {}: link {}", report.name, if is_up { "up" } else { "down" }));
            }
        }
        let devices = &self.devices;
        if let Some(step) = self
            .propagation
            .as_mut()
            .and_then(|propagation| propagation.step([0, 1].map(|port| devices[port].1.link_up), now))
        {
            self.take(step).into_iter().for_each(&mut tell);
        }
        self.count();
        for (_, report, stall) in &mut self.devices {
            let is_stalled = stall.is_stalled(report, now);
            match (std::mem::replace(&mut report.stalled, is_stalled), is_stalled) {
                (false, true) => tell(format!("warning: port {}: it has a link, but has stopped sending", report.name)),
                (true, false) if report.link_up => tell(format!("port {}: it sends again", report.name)),
                _ => {}
            }
        }
        self.publish();
        Ok(())
    }

    /// Returns what there is to tell about it.
    fn take(&mut self, step: Step) -> Option<String> {
        let (Step::Hold(port) | Step::Release(port)) = step;
        let other = self.devices[port ^ 1].1.name.clone();
        let (device, report, _) = &mut self.devices[port];
        let holds = step == Step::Hold(port);
        if holds == report.link_held {
            return None;
        }
        if let Err(error) = device.set_link(!holds) {
            return Some(format!("warning: port {}: its link cannot follow that of {other}: {error:#}", report.name));
        }
        (report.link_held, report.link_up) = (holds, false);
        holds.then(|| format!("port {}: held down until {other} has its link again", report.name))
    }

    fn count(&mut self) {
        self.devices.iter_mut().for_each(|(device, report, _)| device.count(report));
    }

    fn publish(&self) {
        let reports = self.devices.iter().map(|(_, report, _)| report.clone()).collect();
        *lock(&self.published) = reports;
    }

    /// Sends what was accepted, stops the devices, and counts the buffers that did not come back.
    pub fn close(mut self, mut ports: Vec<LivePort>) -> Result<Closing> {
        let stranded: u64 = ports.iter_mut().map(LivePort::flush).sum();
        self.count();
        self.publish();
        ports.iter_mut().for_each(LivePort::discard_arrivals);
        let nic_dropped = stranded + self.devices.iter().map(|(_, report, _)| report.dropped()).sum::<u64>();
        drop((ports, self.devices));
        Ok(Closing { mbufs_missing: (self.in_use)(), nic_dropped })
    }
}
