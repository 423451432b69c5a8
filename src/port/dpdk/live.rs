//! Opens the devices of a live run, shares their queues among the workers, and closes them.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use crossbeam::queue::ArrayQueue;
use dpdk::{Batch, Device, Eal, Info, Memory, Pool, Running, RxQueue, Setup, TxQueue};

use super::devargs::{Devargs, STANDARD_ROOM};
use super::eal::{self, Demand};
use super::layout::Layout;
pub use super::queues::LivePort;
use super::queues::{Handover, Input, Output, Sorter};
use super::steering::{Rss, Steering};
use super::{Closing, Options};
use crate::packet::{BURST, KeyHasher};
use crate::port::Port;

const DESCRIPTORS: u16 = 1024;
/// The frames that may wait in one inbox or relay.
const HANDOVER_LEN: usize = 4096;
const JUMBO_MTU: u16 = 9000;

/// The devices and pools of a live run.
pub struct Nic {
    devices: Vec<Running>,
    pools: Vec<(Memory, Pool)>,
}

/// A device with its plan, before it starts.
struct Found {
    device: Device,
    info: Info,
    layout: Layout,
}

/// Starts the devices, and returns a port for each worker.
pub fn open(options: &Options) -> Result<(Vec<LivePort>, Nic)> {
    let workers = u16::try_from(options.workers).ok().filter(|&workers| workers > 0);
    let workers = workers.with_context(|| format!("DPDK cannot serve {} workers", options.workers))?;
    let named = name_ports(&options.ports)?;
    let demand = demand(&named, options)?;
    let eal = eal::start(&named, demand, &options.eal)?;
    let found = named.iter().map(|port| find(eal, port, workers, options.trust_queues).with_context(|| about(port)));
    let found = found.collect::<Result<Vec<_>>>()?;

    let shortest_table = found.iter().filter(|found| found.layout.rss).map(|found| found.info.rss_table_len).min();
    let rss = shortest_table.map(|len| Rss::new(len, workers));
    // What comes in by one device must fit through the other.
    let jumbo_mtu = found.iter().map(|found| found.info.chained_mtu).min().flatten().map(|mtu| mtu.min(JUMBO_MTU));
    let plain = !named.iter().any(Devargs::needs_eal_memory);
    let forwards = named.len() == 2 && !options.passive;

    let mut nic = Nic { devices: Vec::new(), pools: Vec::new() };
    let mut ports: Vec<_> = (0..workers).map(|_| LivePort::new(eal)).collect();
    for (side, (found, port)) in (0..).zip(found.into_iter().zip(&named)) {
        let pool = nic.pool(eal, if plain { Memory::Plain } else { Memory::Eal(found.info.numa_node) }, demand)?;
        let (running, rx, tx) = found.start(pool, jumbo_mtu, rss.as_ref()).with_context(|| about(port))?;
        nic.devices.push(running);
        share_inputs(&mut ports, side, rx);
        if forwards {
            ensure!(!tx.is_empty(), "{}: it cannot transmit, so it needs --passive", about(port));
            share_outputs(&mut ports, pool, tx);
        }
    }
    if workers > 1 && !options.trust_queues {
        let keyed = Steering::Keyed { hasher: KeyHasher::new(options.seed), workers: options.workers };
        connect_workers(&mut ports, named.len(), &rss.map_or(keyed, |rss| Steering::Rss(Box::new(rss))));
    }
    Ok((ports, nic))
}

fn about(port: &Devargs) -> String {
    format!("port {}", port.name)
}

fn name_ports(texts: &[String]) -> Result<Vec<Devargs>> {
    ensure!(matches!(texts.len(), 1 | 2), "a run takes one port or two, not {}", texts.len());
    let name = |text: &String| {
        let mut port = Devargs::parse(text).with_context(|| format!("port {text}"))?;
        port.complete().with_context(|| about(&port))?;
        Ok(port)
    };
    let ports = texts.iter().map(name).collect::<Result<Vec<_>>>()?;
    if let [first, second] = &ports[..] {
        ensure!(first.name != second.name, "both ports are called {}: each needs its own name or address", first.name);
    }
    Ok(ports)
}

/// By default, enough mbufs for every queue to be full at once.
fn demand(ports: &[Devargs], options: &Options) -> Result<Demand> {
    let preloaded: u64 =
        ports.iter().map(|port| port.preloaded_frames().with_context(|| about(port))).sum::<Result<_>>()?;
    let (workers, sides) = (options.workers as u64, ports.len() as u64);
    let least = preloaded + (workers + 1) * u64::from(Pool::HELD_PER_THREAD) + workers * 2 * BURST as u64;
    let handovers = if workers > 1 && !options.trust_queues { 2 * HANDOVER_LEN as u64 } else { 0 };
    let ample = least + workers * sides * (2 * u64::from(DESCRIPTORS) + handovers);
    let mbufs = options.mbufs.map_or(ample, u64::from);
    ensure!(mbufs >= least, "--mbufs {mbufs} is too few: these ports and workers need {least}, and {ample} is ample");
    Ok(Demand {
        mbufs: mbufs.try_into().with_context(|| format!("these ports need {mbufs} mbufs, more than a pool holds"))?,
        room: ports.iter().map(Devargs::room).max().unwrap_or(STANDARD_ROOM),
    })
}

fn find(eal: Eal, port: &Devargs, workers: u16, trust_queues: bool) -> Result<Found> {
    let device = match port.with_long_ring().map(|devargs| Device::create(eal, &devargs)) {
        Some(Ok(device)) => Ok(device),
        _ if port.is_virtual() => Device::create(eal, &port.to_string()),
        _ => Device::find(eal, &port.name),
    };
    let device = device.with_context(|| format!("cannot open it ({})", port.advice()))?;
    let info = device.info()?;
    Ok(Found { layout: Layout::new(&info, workers, trust_queues)?, device, info })
}

impl Found {
    fn start(
        self,
        pool: Pool,
        jumbo_mtu: Option<u16>,
        rss: Option<&Rss>,
    ) -> Result<(Running, Vec<RxQueue>, Vec<TxQueue>)> {
        let Layout { rx_queues, tx_queues, .. } = self.layout;
        let rss = rss.filter(|_| self.layout.rss);
        let rss_key = rss.map(|_| Rss::key(self.info.rss_key_len));
        let setup = Setup { pool, rx_queues, tx_queues, descriptors: DESCRIPTORS, jumbo_mtu, rss_key };
        let (running, rx, tx) = self.device.start(setup).map_err(|error| {
            let advice = if error.kind() == std::io::ErrorKind::OutOfMemory { " (try more --mbufs)" } else { "" };
            anyhow::Error::new(error).context(format!("cannot start it{advice}"))
        })?;
        if let Some(rss) = rss {
            // Some virtual functions may not change their table. That costs only handovers.
            let _ = running.set_rss_table(&rss.table(self.info.rss_table_len));
        }
        Ok((running, rx, tx))
    }
}

/// Queue `n` goes to worker `n`. With too few to go round, each device starts at another worker.
fn share_inputs(ports: &mut [LivePort], side: u8, queues: Vec<RxQueue>) {
    let first = if queues.len() < ports.len() { usize::from(side) * queues.len() } else { 0 };
    for (index, queue) in (first..).zip(queues) {
        ports[index % ports.len()].inputs.push((side, Input::Device(queue)));
    }
}

fn share_outputs(ports: &mut [LivePort], pool: Pool, queues: Vec<TxQueue>) {
    let owners = queues.len().min(ports.len());
    let relays: Vec<_> = (0..owners.min(ports.len() - owners)).map(|_| handover()).collect();
    let own = queues.into_iter().enumerate().map(|(index, queue)| Output::Device(queue, relays.get(index).cloned()));
    let borrowed = relays.iter().cycle().cloned().map(Output::Relay);
    for (port, output) in ports.iter_mut().zip(own.chain(borrowed)) {
        port.outputs.push((output, pool));
    }
}

fn connect_workers(ports: &mut [LivePort], sides: usize, steering: &Steering) {
    let inboxes: Vec<Vec<_>> = (0..sides).map(|_| ports.iter().map(|_| handover()).collect()).collect();
    for (worker, port) in ports.iter_mut().enumerate() {
        port.inputs.extend((0..).zip(&inboxes).map(|(side, inboxes)| (side, Input::Inbox(inboxes[worker].clone()))));
        port.sorter = Some(Sorter { steering: steering.clone(), worker, inboxes: inboxes.clone() });
    }
}

fn handover() -> Handover {
    Arc::new(ArrayQueue::new(HANDOVER_LEN))
}

impl Nic {
    /// Devices on one NUMA node share a pool.
    fn pool(&mut self, eal: Eal, memory: Memory, demand: Demand) -> Result<Pool> {
        if let Some(&(_, pool)) = self.pools.iter().find(|(held, _)| *held == memory) {
            return Ok(pool);
        }
        let pool = Pool::new(eal, demand.mbufs, demand.room, memory).with_context(|| {
            let advice = match memory {
                Memory::Plain => format!("They need {} MiB", demand.mebibytes()),
                Memory::Eal(_) => eal::huge_page_advice(demand),
            };
            format!("there is no memory for {} mbufs. {advice}, or ask for fewer with --mbufs", demand.mbufs)
        })?;
        self.pools.push((memory, pool));
        Ok(pool)
    }

    /// Sends what was accepted, stops the devices, and counts the mbufs that did not come back.
    pub fn close(self, mut ports: Vec<LivePort>) -> Result<Closing> {
        let mut nic_dropped: u64 = ports.iter_mut().map(drain).sum();
        nic_dropped += self.devices.iter().map(Running::dropped).sum::<u64>();
        drop((ports, self.devices));
        Ok(Closing { mbufs_missing: self.pools.iter().map(|(_, pool)| u64::from(pool.in_use())).sum(), nic_dropped })
    }
}

/// Empties a worker's queues. Returns the frames that we had taken from a device and now lose.
fn drain(port: &mut LivePort) -> u64 {
    let refused_before = port.losses().transmit_full;
    while port.serve_relays() {}
    let mut lost = port.losses().transmit_full - refused_before;
    let mut batch = Batch::default();
    for (_, input) in &mut port.inputs {
        match input {
            Input::Inbox(inbox) => lost += inbox.len() as u64,
            // A ring device would keep its mbufs, and a busy one never runs dry.
            Input::Device(queue) => (0..=usize::from(DESCRIPTORS) / BURST).for_each(|_| queue.receive(&mut batch)),
        }
    }
    lost
}
