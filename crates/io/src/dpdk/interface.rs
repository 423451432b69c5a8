//! A Linux interface as a port: its sockets feed and drain mbufs as a device's queues do.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, ensure};
use crossbeam::utils::CachePadded;
use dpdk::{BATCH, Batch, Counters, Interface, InterfaceState, LONGEST_ARRIVAL, Missed, Pool, Receiver, Sender};
use flowcache_base::memory::touched;

use super::offload;

/// How an interface is to be used.
#[derive(Clone, Copy)]
pub struct Usage {
    pub pool: Pool,
    pub queues: usize,
    pub mtu: Option<u16>,
    pub promiscuous: bool,
    pub forwards: bool,
    /// The longest frame that the rest of the run can carry.
    pub longest: usize,
}

/// An interface in use. Dropping it puts back what we changed.
pub struct Attached {
    interface: Interface,
    found: InterfaceState,
    has_new_mtu: bool,
    /// Whether we last set it up or down, if we did.
    set_up: Option<bool>,
    missed: Vec<Arc<Missed>>,
    tallies: Vec<Tally>,
}

/// One queue's counts.
#[derive(Default)]
struct Counts {
    received: AtomicU64,
    sent: AtomicU64,
    receive_errors: AtomicU64,
    transmit_errors: AtomicU64,
    no_mbufs: AtomicU64,
}

type Tally = Arc<CachePadded<Counts>>;

/// Finds an interface that carries Ethernet frames.
pub fn find(name: &str) -> Result<(Interface, InterfaceState)> {
    let absent = || format!("there is no interface {name}; `ip link` lists them");
    let interface = Interface::find(name).ok().with_context(absent)?;
    let state = interface.state()?.with_context(absent)?;
    ensure!(state.is_ethernet || state.is_loopback, "{name} does not carry Ethernet frames");
    Ok((interface, state))
}

/// Names the capability that was missing, if that was the trouble.
fn needs<T>(capability: &str, what: &str, result: io::Result<T>) -> Result<T> {
    let is_denied = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::PermissionDenied);
    let advice = if is_denied { format!(" without root or {capability}") } else { String::new() };
    result.with_context(|| format!("cannot {what}{advice}"))
}

pub fn attach(name: &str, usage: Usage) -> Result<(Attached, Vec<Inflow>, Vec<Outflow>)> {
    let (interface, found) = find(name)?;
    let tallies: Vec<Tally> = (0..usage.queues).map(|_| Tally::default()).collect();
    let outflow = |tally: &Tally| Ok(Outflow { sender: interface.sender()?, tally: tally.clone() });
    let outflows = needs("CAP_NET_RAW", "open it", tallies.iter().filter(|_| usage.forwards).map(outflow).collect())?;

    let mut attached = Attached { interface, found, has_new_mtu: false, set_up: None, missed: Vec::new(), tallies };
    if let Some(mtu) = usage.mtu.map(u32::from).filter(|&mtu| mtu != found.mtu) {
        needs("CAP_NET_ADMIN", &format!("set its MTU to {mtu}"), interface.set_mtu(mtu))?;
        attached.has_new_mtu = true;
    }
    if !found.is_up {
        attached.set_link(true)?;
    }
    // A monitor wants both halves of the host's own conversations. On a wire, what leaves is
    // ours or the host's, and must not cross. The loopback shows every frame both ways.
    let outgoing = !usage.forwards && !found.is_loopback;
    let receivers = needs("CAP_NET_RAW", "open it", interface.receivers(usage.queues, usage.promiscuous, outgoing))?;
    attached.missed = receivers.iter().map(Receiver::missed).collect();
    let inflow = |(receiver, tally): (_, &Tally)| {
        let (tally, restored) = (tally.clone(), touched(LONGEST_ARRIVAL + 4));
        Inflow { receiver, tally, pool: usage.pool, longest: usage.longest, next: 0, segment: 0, restored }
    };
    let inflows = receivers.into_iter().zip(&attached.tallies).map(inflow).collect();
    Ok((attached, inflows, outflows))
}

impl Attached {
    /// `None` once the interface has been removed. If the kernel cannot say, the link is taken to be up.
    pub fn link(&self) -> Option<bool> {
        self.interface.state().map_or(Some(true), |state| state.map(|state| state.has_link))
    }

    pub fn set_link(&mut self, up: bool) -> Result<()> {
        needs("CAP_NET_ADMIN", if up { "set it up" } else { "set it down" }, self.interface.set_up(up))?;
        self.set_up = Some(up);
        Ok(())
    }

    /// Whether there is something to put back at the end.
    pub fn is_changed(&self) -> bool {
        self.has_new_mtu || self.set_up.is_some_and(|up| up != self.found.is_up)
    }

    pub fn counters(&self) -> Counters {
        let sum = |count: fn(&Counts) -> &AtomicU64| self.tallies.iter().map(|tally| count(tally).load(Relaxed)).sum();
        Counters {
            received: sum(|counts| &counts.received),
            sent: sum(|counts| &counts.sent),
            missed: self.missed.iter().map(|missed| missed.total()).sum(),
            receive_errors: sum(|counts| &counts.receive_errors),
            transmit_errors: sum(|counts| &counts.transmit_errors),
            no_mbufs: sum(|counts| &counts.no_mbufs),
        }
    }
}

impl Drop for Attached {
    /// Both calls undo one that worked, so they fail only if the interface is gone.
    fn drop(&mut self) {
        if self.has_new_mtu {
            let _ = self.interface.set_mtu(self.found.mtu);
        }
        if self.set_up.is_some_and(|up| up != self.found.is_up) {
            let _ = self.interface.set_up(self.found.is_up);
        }
    }
}

/// One receive queue.
pub struct Inflow {
    receiver: Receiver,
    tally: Tally,
    pool: Pool,
    longest: usize,
    /// The arrival in hand, and its segment, that come next.
    next: usize,
    segment: usize,
    restored: Vec<u8>,
}

impl Inflow {
    /// Replaces the batch with the frames that are waiting. While the pool is empty, they wait on.
    pub fn receive(&mut self, batch: &mut Batch) {
        batch.clear();
        if self.receiver.frame(self.next).is_none() {
            self.next = 0;
            if self.receiver.receive().is_err() {
                self.tally.receive_errors.fetch_add(1, Relaxed);
            }
        }
        while batch.len() < BATCH
            && let Some((arrival, bytes)) = self.receiver.frame(self.next)
        {
            let mut is_last = true;
            let frame = bytes.map(|bytes| {
                if offload::is_as_on_the_wire(arrival) {
                    return bytes;
                }
                is_last = offload::restore(arrival, bytes, self.segment, &mut self.restored);
                &self.restored
            });
            match frame.filter(|frame| frame.len() <= self.longest).map(|frame| self.pool.copy(frame)) {
                Some(Some(mbuf)) => batch.push(mbuf),
                Some(None) => {
                    self.tally.no_mbufs.fetch_add(1, Relaxed);
                    break;
                }
                None => drop(self.tally.receive_errors.fetch_add(1, Relaxed)),
            }
            (self.next, self.segment) = if is_last { (self.next + 1, 0) } else { (self.next, self.segment + 1) };
        }
        self.tally.received.fetch_add(batch.len() as u64, Relaxed);
    }
}

/// One transmit queue.
pub struct Outflow {
    sender: Sender,
    tally: Tally,
}

impl Outflow {
    /// Offers the batch once. What the kernel has no room for stays, in order.
    pub fn transmit(&mut self, batch: &mut Batch) {
        let (sent, failed) = self.sender.transmit(batch);
        self.tally.sent.fetch_add(sent, Relaxed);
        self.tally.transmit_errors.fetch_add(failed, Relaxed);
    }
}
