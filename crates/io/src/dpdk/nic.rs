//! The devices of a live run, seen from beside the workers: their links, their counters, their end.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use dpdk::{Counters, Memory, Pool, Running};
use flowcache_base::locks::lock;

use super::interface::Attached;
use super::link::{Passer, Step};
use super::queues::LivePort;
use super::{Closing, Needs, PortReport};

/// How often links and counters are read.
const INTERVAL: Duration = Duration::from_millis(100);

pub enum Handle {
    /// With what it needs in order to go on working and to close.
    Device(Running, Needs),
    Interface(Attached),
}

impl Handle {
    /// `None` once it has been removed.
    fn link(&self) -> Option<bool> {
        match self {
            Self::Device(device, _) => Some(device.has_link()),
            Self::Interface(interface) => interface.link(),
        }
    }

    fn set_link(&mut self, up: bool) -> Result<()> {
        match self {
            Self::Device(device, _) => Ok(device.set_link(up)?),
            Self::Interface(interface) => interface.set_link(up),
        }
    }

    fn counters(&self) -> Counters {
        match self {
            Self::Device(device, _) => device.counters(),
            Self::Interface(interface) => interface.counters(),
        }
    }
}

pub struct Nic {
    sides: Vec<(Handle, PortReport)>,
    pools: Vec<(Memory, Pool)>,
    passer: Option<Passer>,
    next_reading: Instant,
    /// The latest reading, for other threads.
    published: Arc<Mutex<Vec<PortReport>>>,
}

impl Nic {
    /// Each report has only its names.
    pub(super) fn new(mut sides: Vec<(Handle, PortReport)>, pools: Vec<(Memory, Pool)>, passes_link: bool) -> Self {
        sides.iter_mut().for_each(|(handle, report)| report.link_up = handle.link() == Some(true));
        let now = Instant::now();
        let passer = passes_link.then(|| Passer::new(now));
        let mut nic = Self { sides, pools, passer, next_reading: now, published: Arc::default() };
        nic.publish();
        nic
    }

    /// Gives the latest reading on any thread, and the last one after [`close`](Self::close).
    pub fn reporter(&self) -> impl Fn() -> Vec<PortReport> + Clone + Send + Sync + use<> {
        let published = self.published.clone();
        move || lock(&published).clone()
    }

    pub fn needs(&self) -> Needs {
        self.sides.iter().fold(Needs::default(), |all, (handle, _)| {
            let (network, memory) = match handle {
                Handle::Device(_, needs) => (needs.network, needs.locked_memory),
                Handle::Interface(interface) => (self.passer.is_some() || interface.is_changed(), false),
            };
            Needs { network: all.network || network, locked_memory: all.locked_memory || memory }
        })
    }

    /// Reads the links and counters when that is due, and passes on a change of link. `tell` gets
    /// a line for each event. An error means that a port is gone for good.
    pub fn tend(&mut self, now: Instant, mut tell: impl FnMut(String)) -> Result<()> {
        if now < self.next_reading {
            return Ok(());
        }
        self.next_reading = now + INTERVAL;
        for (handle, report) in &mut self.sides {
            let is_up = handle.link().with_context(|| format!("port {}: the interface was removed", report.name))?;
            if std::mem::replace(&mut report.link_up, is_up) != is_up && !report.link_held {
                report.link_losses += u64::from(!is_up);
                tell(format!("port {}: link {}", report.name, if is_up { "up" } else { "down" }));
            }
        }
        let sides = &self.sides;
        if let Some(step) =
            self.passer.as_mut().and_then(|passer| passer.step([0, 1].map(|side| sides[side].1.link_up), now))
        {
            self.take(step).into_iter().for_each(&mut tell);
        }
        self.publish();
        Ok(())
    }

    /// Returns what there is to tell about it.
    fn take(&mut self, step: Step) -> Option<String> {
        let (Step::Hold(side) | Step::Release(side)) = step;
        let other = self.sides[side ^ 1].1.name.clone();
        let (handle, report) = &mut self.sides[side];
        let holds = step == Step::Hold(side);
        if holds == report.link_held {
            return None;
        }
        if let Err(error) = handle.set_link(!holds) {
            return Some(format!("warning: port {}: its link cannot follow that of {other}: {error:#}", report.name));
        }
        (report.link_held, report.link_up) = (holds, false);
        holds.then(|| format!("port {}: held down until {other} has its link again", report.name))
    }

    fn publish(&mut self) {
        for (handle, report) in &mut self.sides {
            Counters {
                received: report.received,
                sent: report.sent,
                missed: report.missed,
                receive_errors: report.receive_errors,
                transmit_errors: report.transmit_errors,
                no_mbufs: report.no_mbufs,
            } = handle.counters();
        }
        let reports = self.sides.iter().map(|(_, report)| report.clone()).collect();
        *lock(&self.published) = reports;
    }

    /// Sends what was accepted, stops the devices, and counts the mbufs that did not come back.
    pub fn close(mut self, mut ports: Vec<LivePort>) -> Result<Closing> {
        let stranded: u64 = ports.iter_mut().map(LivePort::flush).sum();
        self.publish();
        ports.iter_mut().for_each(LivePort::discard_arrivals);
        let nic_dropped = stranded + self.sides.iter().map(|(_, report)| report.dropped()).sum::<u64>();
        drop((ports, self.sides));
        Ok(Closing { mbufs_missing: self.pools.iter().map(|(_, pool)| u64::from(pool.in_use())).sum(), nic_dropped })
    }
}
