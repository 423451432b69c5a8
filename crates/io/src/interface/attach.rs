//! Sets an interface up for a run, watches it, and leaves it as it was.

use std::io::{self, ErrorKind};
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, ensure};
use libc::{ARPHRD_ETHER, ARPHRD_LOOPBACK, IFF_RUNNING, c_int};
use rustix::net::netdevice::name_to_index;

use super::queues::{QueuePair, SocketRx, SocketTx};
use super::socket;
use super::sys::{Request, ioctl, is_up, set_up};
use crate::device::buffer::Buffer;
use crate::device::driver::{Device, Hardware, Needs, PortReport, Started};
use crate::device::intake::Intake;
use crate::device::options::Options;

/// An interface of this network namespace. Dropping it puts back what we changed.
pub struct Interface {
    index: u32,
    is_loopback: bool,
    /// As it was found.
    mtu: c_int,
    was_up: bool,
    has_new_mtu: bool,
    /// Whether we have set it up or down, and not back.
    has_new_state: bool,
    queues: Vec<Arc<QueuePair>>,
}

pub fn index_of(name: &str) -> Result<u32> {
    let index = name_to_index(UnixDatagram::unbound()?, name).ok();
    index.with_context(|| format!("there is no interface {name}; `ip link` lists them"))
}

pub fn mtu_of(name: &str) -> Result<u32> {
    Ok(Interface::find(name)?.mtu as u32)
}

/// Names the capability that was missing, if that was the trouble.
fn needs<T>(capability: &str, what: &str, result: io::Result<T>) -> Result<T> {
    let is_denied = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::PermissionDenied);
    let advice = if is_denied { format!(" without root or {capability}") } else { String::new() };
    result.with_context(|| format!("cannot {what}{advice}"))
}

/// Opens a pair of queues for each worker. `longest` is the longest frame that the rest of the run can carry.
pub fn attach<B: Buffer>(name: &str, pool: B::Pool, longest: usize, options: &Options) -> Result<Started<B>> {
    let mut interface = Interface::find(name)?;
    let (index, forwards) = (interface.index, options.forwards());
    let senders = (0..options.workers).filter(|_| forwards).map(|_| socket::sender(index)).collect();
    let senders: Vec<_> = needs("CAP_NET_RAW", "open it", senders)?;
    interface.set_up(options)?;
    // A monitor wants both halves of the host's own conversations. On a wire, what leaves is
    // ours or the host's, and must not cross. The loopback shows every frame both ways.
    let outgoing = !forwards && !interface.is_loopback;
    let receivers = socket::receivers(index, options.workers, options.promiscuous, outgoing);
    let (receivers, rings): (Vec<_>, Vec<_>) = needs("CAP_NET_RAW", "open it", receivers)?.into_iter().unzip();
    let mtu = options.mtu.map_or(interface.mtu as usize, usize::from);
    interface.queues = receivers.into_iter().map(|receiver| QueuePair::new(receiver, mtu)).collect();
    let pairs = || interface.queues.iter().cloned();
    // The datagrams of one merged frame may each have another flow inside.
    let intake = || Intake::<B>::new(pool, longest, !options.keying.decap.is_on());
    let rx = pairs().zip(rings).map(|(pair, ring)| Box::new(SocketRx::new(pair, ring, intake())) as _).collect();
    let tx = pairs().zip(senders).map(|(pair, socket)| Box::new(SocketTx::new(socket, pair)) as _).collect();
    Ok(Started { device: Box::new(interface), rx, tx, pool })
}

impl Interface {
    fn set_up(&mut self, options: &Options) -> Result<()> {
        if let Some(mtu) = options.mtu.map(c_int::from).filter(|&mtu| mtu != self.mtu) {
            needs("CAP_NET_ADMIN", &format!("set its MTU to {mtu}"), ioctl(self.index, Request::SetMtu, mtu))?;
            self.has_new_mtu = true;
        }
        if !self.was_up {
            self.set_link(true)?;
        }
        Ok(())
    }

    fn find(name: &str) -> Result<Self> {
        let index = index_of(name)?;
        let hardware = ioctl(index, Request::HardwareType, 0)? as u16;
        ensure!(matches!(hardware, ARPHRD_ETHER | ARPHRD_LOOPBACK), "{name} does not carry Ethernet frames");
        Ok(Self {
            index,
            is_loopback: hardware == ARPHRD_LOOPBACK,
            mtu: ioctl(index, Request::Mtu, 0)?,
            was_up: is_up(index)?,
            has_new_mtu: false,
            has_new_state: false,
            queues: Vec::new(),
        })
    }
}

/// For a driver that has its own sockets.
#[cfg(feature = "dpdk")]
impl Interface {
    pub fn prepare(name: &str, options: &Options) -> Result<Self> {
        let mut interface = Self::find(name)?;
        interface.set_up(options).map(|()| interface)
    }

    /// A driver that cannot say has one.
    pub fn receive_queues(&self) -> u32 {
        super::sys::receive_queues(self.index).unwrap_or(1)
    }

    /// Keeps it promiscuous until the socket closes.
    pub fn hold_promiscuous(&self) -> Result<std::os::fd::OwnedFd> {
        let socket = needs("CAP_NET_RAW", "open it", socket::sender(self.index))?;
        socket::make_promiscuous(&socket, self.index).map(|()| socket).context("cannot make it promiscuous")
    }
}

impl Device for Interface {
    /// If the kernel cannot say, the link is taken to be up.
    fn link(&self) -> Option<bool> {
        match ioctl(self.index, Request::Flags, 0) {
            Ok(flags) => Some(flags & IFF_RUNNING != 0),
            Err(error) => (error.raw_os_error() != Some(libc::ENODEV)).then_some(true),
        }
    }

    fn set_link(&mut self, up: bool) -> Result<()> {
        needs("CAP_NET_ADMIN", if up { "set it up" } else { "set it down" }, set_up(self.index, up))?;
        self.has_new_state = up != self.was_up;
        Ok(())
    }

    fn hardware(&self) -> Hardware {
        Hardware::Interface(self.index)
    }

    /// Also tells the queues of a new MTU.
    fn count(&self, report: &mut PortReport) {
        if let Ok(mtu) = ioctl(self.index, Request::Mtu, 0) {
            self.queues.iter().for_each(|pair| pair.mtu.store(mtu as usize, Relaxed));
        }
        let sum = |count: fn(&QueuePair) -> &AtomicU64| self.queues.iter().map(|pair| count(pair).load(Relaxed)).sum();
        report.received = sum(|pair| &pair.received);
        report.sent = sum(|pair| &pair.sent);
        report.missed = self.queues.iter().map(|pair| pair.missed()).sum();
        report.receive_errors = sum(|pair| &pair.receive_errors);
        report.transmit_errors = sum(|pair| &pair.transmit_errors);
        report.no_mbufs = sum(|pair| &pair.no_mbufs);
    }

    fn needs(&self, passes_link: bool) -> Needs {
        Needs { network: passes_link || self.has_new_mtu || self.has_new_state, locked_memory: false }
    }
}

impl Drop for Interface {
    /// Both calls undo one that worked, so they fail only if the interface is gone.
    fn drop(&mut self) {
        if self.has_new_mtu {
            let _ = ioctl(self.index, Request::SetMtu, self.mtu);
        }
        if self.has_new_state {
            let _ = self.set_link(self.was_up);
        }
    }
}
