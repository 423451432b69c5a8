//! Starts the EAL and the devices of a run that has one of DPDK's.

use std::io::ErrorKind;

use anyhow::{Context, Error, Result};
use dpdk::{Device, Eal, Info, Mbuf, Memory, Pool, Running, Setup};
use log::warn;

use super::af_xdp::{self, Link, XdpDevice};
use super::driver::DpdkDevice;
use super::layout::{Layout, Wanted};
use super::{eal, memory};
use crate::device::driver::{self, Started};
use crate::device::kind::Devargs;
use crate::device::options::Options;
use crate::device::sizing::{DESCRIPTORS, Demand, MEBIBYTE};
use crate::interface;
use crate::steering::{Rss, SYMMETRIC_PATTERN};

/// One of DPDK's devices with its plan, before it starts.
struct Found {
    device: Device,
    info: Info,
    layout: Layout,
}

/// The devices, their distinct pools, and the RSS that software can repeat.
type Devices = (Vec<Started<Mbuf>>, Vec<Pool>, Option<Rss>);

/// An interface among the ports copies its frames to mbufs.
pub fn start(named: &[Devargs], room: u16, options: &Options) -> Result<Devices> {
    let workers = options.workers as u16;
    let room = af_xdp::room(named, room)?;
    let preloaded = |port: &Devargs| {
        let frames = port.check().and_then(|()| port.preloaded_frames());
        frames.map(|frames| frames + af_xdp::held_mbufs(port)).with_context(|| port.context())
    };
    let demand = Demand::new(options, room, named.iter().map(preloaded).sum::<Result<_>>()?)?;
    let has_hardware = named.iter().any(Devargs::is_hardware);
    if has_hardware {
        memory::check_lock_limit(demand.mebibytes() * MEBIBYTE, demand)?;
    }
    let eal = eal::start(named, demand, &options.eal)?;
    let wanted = Wanted { workers, trust_queues: options.trust_queues, mtu: options.mtu, room };
    let find = |port: &Devargs| find(eal, port, wanted).with_context(|| port.context());
    let found = named.iter().map(|port| (!port.is_interface()).then(|| find(port)).transpose());
    let found = found.collect::<Result<Vec<_>>>()?;

    let devices = || found.iter().flatten();
    let hashes = || devices().filter_map(|found| found.layout.rss);
    let rss = hashes().map(|hash| hash.table_len).min().map(|len| Rss::new(len, workers));
    let is_repeatable = hashes().any(|hash| hash.is_by_addresses());
    // What comes in by one port must fit through the others.
    let chains = devices().any(|found| found.layout.chains);
    let all_send_chains = chains && devices().all(|found| found.info.chains);
    let longest = if all_send_chains || !options.forwards() { usize::MAX } else { demand.room.into() };
    let plain = !named.iter().any(Devargs::needs_eal_memory);

    let (mut started, mut pools) = (Vec::new(), Vec::new());
    for (found, port) in found.into_iter().zip(named) {
        let node = found.as_ref().and_then(|found| found.info.numa_node.try_into().ok());
        let pool = share_pool(&mut pools, eal, if plain { Memory::Plain } else { Memory::Eal(node) }, demand)?;
        let device = match found {
            Some(found) => found.start(port, pool, chains, rss.as_ref(), options),
            None => interface::attach(&port.name, pool, longest, options),
        };
        started.push(device.with_context(|| port.context())?);
    }
    if has_hardware {
        memory::check_lock_limit(eal.memory(), demand)?;
    }
    Ok((started, pools, rss.filter(|_| is_repeatable)))
}

fn find(eal: Eal, port: &Devargs, wanted: Wanted) -> Result<Found> {
    let device = if port.is_hardware() { Device::find(eal, &port.name) } else { Device::create(eal, &port.text) };
    let device = device.map_err(|error| match error.raw_os_error() {
        // DPDK passes over such a device without a word.
        Some(libc::ENODEV) if port.is_hardware() => {
            Error::msg("no driver of DPDK's took it: it is absent or not bound, or its librte-net-* package is missing")
        }
        _ => error.into(),
    });
    let device = device.with_context(|| format!("cannot open it ({})", port.advice()))?;
    let info = device.info()?;
    Ok(Found { layout: Layout::new(&info, wanted)?, device, info })
}

impl Found {
    fn start(
        self,
        port: &Devargs,
        pool: Pool,
        chains: bool,
        rss: Option<&Rss>,
        options: &Options,
    ) -> Result<Started<Mbuf>> {
        let Layout { rx_queues, tx_queues, mtu, rss: hash, .. } = self.layout;
        let link = Link::prepare(port, options)?;
        let setup = Setup {
            pool,
            rx_queues,
            tx_queues,
            descriptors: if link.is_some() { af_xdp::DESCRIPTORS } else { DESCRIPTORS },
            mtu: Some(mtu),
            chains: chains && self.info.chains,
            rss: hash.map(|hash| dpdk::Rss { types: hash.types, key: SYMMETRIC_PATTERN }),
        };
        let (running, rx, tx) = self.device.start(setup).map_err(|error| {
            let advice = if error.kind() == ErrorKind::OutOfMemory { " (try more --mbufs)" } else { "" };
            Error::new(error).context(format!("cannot start it{advice}"))
        })?;
        if let Some((rss, hash)) = rss.zip(hash) {
            let table: Vec<_> = rss.table(hash.table_len).iter().map(|worker| worker % rx_queues).collect();
            // Some virtual functions may not change their table. That costs only handoffs.
            let _ = running.set_rss_table(&table);
        }
        let device: Box<dyn driver::Device> = match (DpdkDevice(running, port.needs()), link) {
            (device, Some(link)) => Box::new(XdpDevice(device, link)),
            (device, None) => set_address_filter(&device.0, port, options).map(|()| Box::new(device))?,
        };
        let rx = rx.into_iter().map(|queue| Box::new(queue) as _).collect();
        let tx = tx.into_iter().map(|queue| Box::new(queue) as _).collect();
        Ok(Started { device, rx, tx, pool })
    }
}

/// The widest mode is set last, since on a virtual function each replaces the one before.
fn set_address_filter(running: &Running, port: &Devargs, options: &Options) -> Result<()> {
    // A virtual device with no such mode has no address filter either.
    let refusal = |result: std::io::Result<()>| {
        result.err().filter(|error| port.is_hardware() || error.raw_os_error() != Some(libc::ENOTSUP))
    };
    if !options.promiscuous {
        refusal(running.set_promiscuous(false)).map_or(Ok(()), Err).context("cannot end promiscuous mode")?;
    }
    let multicast = refusal(running.accept_all_multicast());
    if let Some(error) = options.promiscuous.then(|| refusal(running.set_promiscuous(true))).flatten() {
        let refused = "it refuses promiscuous mode, and would miss frames for other addresses. A virtual function must \
                       be trusted (`ip link set dev PF vf N trust on`); `--promiscuous off` does without the mode";
        if options.forwards() {
            return Err(Error::new(error).context(refused));
        }
        warn!("{}: {refused}: {error}", port.context());
    } else if let Some(error) = multicast {
        warn!("{}: it refuses all-multicast mode, and may miss IPv6's neighbour discovery: {error}", port.context());
    }
    Ok(())
}

/// Devices on one NUMA node share a pool.
fn share_pool(pools: &mut Vec<Pool>, eal: Eal, memory: Memory, demand: Demand) -> Result<Pool> {
    if let Some(&pool) = pools.iter().find(|pool| pool.memory() == memory) {
        return Ok(pool);
    }
    let pool = Pool::new(eal, demand.mbufs, demand.room, memory)
        .with_context(|| demand.refusal((memory != Memory::Plain).then(|| memory::huge_page_advice(demand))))?;
    pools.push(pool);
    Ok(pool)
}
