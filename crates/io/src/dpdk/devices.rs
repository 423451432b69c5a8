//! Starts the EAL and the devices of a run that has one of DPDK's.

use anyhow::{Context, Result, ensure};
use dpdk::{Device, Eal, Info, Mbuf, Memory, Pool, Setup};

use super::driver::DpdkDevice;
use super::eal;
use super::layout::Layout;
use crate::device::driver::Started;
use crate::device::kind::Devargs;
use crate::device::options::Options;
use crate::device::sizing::{DESCRIPTORS, Demand};
use crate::interface;
use crate::steering::Rss;

const JUMBO_MTU: u16 = 9000;

/// One of DPDK's devices with its plan, before it starts.
struct Found {
    device: Device,
    info: Info,
    layout: Layout,
}

/// The devices, their distinct pools, and the RSS that any of them was given.
type Devices = (Vec<Started<Mbuf>>, Vec<Pool>, Option<Rss>);

/// An interface among the ports copies its frames to mbufs.
pub fn start(named: &[Devargs], room: u16, options: &Options) -> Result<Devices> {
    let workers = options.workers as u16;
    let preloaded =
        |port: &Devargs| port.check().and_then(|()| port.preloaded_frames()).with_context(|| port.context());
    let demand = Demand::new(options, room, named.iter().map(preloaded).sum::<Result<_>>()?)?;
    let eal = eal::start(named, demand, &options.eal)?;
    let find = |port: &Devargs| find(eal, port, workers, options.trust_queues).with_context(|| port.context());
    let found = named.iter().map(|port| (!port.is_interface()).then(|| find(port)).transpose());
    let found = found.collect::<Result<Vec<_>>>()?;

    let devices = || found.iter().flatten();
    let shortest_table = devices().filter(|found| found.layout.rss).map(|found| found.info.rss_table_len).min();
    let rss = shortest_table.map(|len| Rss::new(len, workers));
    // What comes in by one port must fit through the other.
    let chains = options.mtu.is_none() && devices().all(|found| found.info.chains);
    let mtu = options.mtu.or(devices().map(|found| found.info.max_mtu.min(JUMBO_MTU)).min().filter(|_| chains));
    let longest = if chains || !options.forwards() { usize::MAX } else { demand.room.into() };
    let plain = !named.iter().any(Devargs::needs_eal_memory);

    let (mut started, mut pools) = (Vec::new(), Vec::new());
    for (found, port) in found.into_iter().zip(named) {
        let node = found.as_ref().and_then(|found| found.info.numa_node.try_into().ok());
        let pool = share_pool(&mut pools, eal, if plain { Memory::Plain } else { Memory::Eal(node) }, demand)?;
        let setup = Setup { mtu, chains, promiscuous: options.promiscuous, ..Setup::new(pool, workers, DESCRIPTORS) };
        let device = match found {
            Some(found) => found.start(port, setup, rss.as_ref()),
            None => interface::attach(&port.name, pool, longest, options),
        };
        started.push(device.with_context(|| port.context())?);
    }
    Ok((started, pools, rss))
}

fn find(eal: Eal, port: &Devargs, workers: u16, trust_queues: bool) -> Result<Found> {
    let device = if port.is_hardware() { Device::find(eal, &port.name) } else { Device::create(eal, &port.text) };
    let device = device.with_context(|| format!("cannot open it ({})", port.advice()))?;
    let info = device.info()?;
    Ok(Found { layout: Layout::new(&info, workers, trust_queues)?, device, info })
}

impl Found {
    fn start(self, port: &Devargs, setup: Setup, rss: Option<&Rss>) -> Result<Started<Mbuf>> {
        let (Layout { rx_queues, tx_queues, .. }, most) = (self.layout, self.info.max_mtu);
        ensure!(setup.mtu.is_none_or(|mtu| mtu <= most), "its MTU can be at most {most}");
        let (pool, rss) = (setup.pool, rss.filter(|_| self.layout.rss));
        let setup = Setup { rx_queues, tx_queues, rss_key: rss.map(|_| Rss::key(self.info.rss_key_len)), ..setup };
        let (running, rx, tx) = self.device.start(setup).map_err(|error| {
            let advice = if error.kind() == std::io::ErrorKind::OutOfMemory { " (try more --mbufs)" } else { "" };
            anyhow::Error::new(error).context(format!("cannot start it{advice}"))
        })?;
        if let Some(rss) = rss {
            // Some virtual functions may not change their table. That costs only handoffs.
            let _ = running.set_rss_table(&rss.table(self.info.rss_table_len));
        }
        let rx = rx.into_iter().map(|queue| Box::new(queue) as _).collect();
        let tx = tx.into_iter().map(|queue| Box::new(queue) as _).collect();
        Ok(Started { device: Box::new(DpdkDevice(running, port.needs())), rx, tx, pool })
    }
}

/// Devices on one NUMA node share a pool.
fn share_pool(pools: &mut Vec<Pool>, eal: Eal, memory: Memory, demand: Demand) -> Result<Pool> {
    if let Some(&pool) = pools.iter().find(|pool| pool.memory() == memory) {
        return Ok(pool);
    }
    let pool = Pool::new(eal, demand.mbufs, demand.room, memory)
        .with_context(|| demand.refusal((memory != Memory::Plain).then(|| eal::huge_page_advice(demand))))?;
    pools.push(pool);
    Ok(pool)
}
