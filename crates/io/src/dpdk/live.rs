//! Opens the devices of a live run, and shares their queues among the workers.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use crossbeam::queue::ArrayQueue;
use dpdk::{Device, Eal, Info, Memory, Pool, Setup};

use super::devargs::Devargs;
use super::eal;
use super::interface::{self, Usage};
use super::layout::Layout;
use super::nic::Handle;
pub use super::nic::Nic;
pub use super::queues::LivePort;
use flowcache_packet::KeyHasher;

use super::queues::{Handover, Input, Output, Rx, Tx};
use super::sizing::{self, DESCRIPTORS, Demand, HANDOVER_LEN};
use super::sorter::Sorter;
use super::steering::{Rss, Steering};
use super::{MTUS, Options, PortReport};

const JUMBO_MTU: u16 = 9000;

const _: () = assert!(sizing::HELD_PER_THREAD == Pool::HELD_PER_THREAD);

/// One of DPDK's devices with its plan, before it starts.
struct Found {
    device: Device,
    info: Info,
    layout: Layout,
}

type Started = (Handle, Vec<Rx>, Vec<Tx>);

/// Starts the devices, and returns a port for each worker.
pub fn open(options: &Options) -> Result<(Vec<LivePort>, Nic)> {
    let workers = u16::try_from(options.workers).ok().filter(|&workers| workers > 0);
    let workers = workers.with_context(|| format!("DPDK cannot serve {} workers", options.workers))?;
    let decaps = options.keying.decap.is_on();
    ensure!(
        !(decaps && options.trust_queues && workers > 1),
        "--trust-queues cannot go with --decap: a device's queues follow the outer addresses"
    );
    let named = name_ports(&options.ports)?;
    let demand = demand(&named, options)?;
    let eal = eal::start(&named, demand, &options.eal)?;
    let find = |port: &Devargs| find(eal, port, workers, options.trust_queues).with_context(|| about(port));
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

    let (mut sides, mut pools, mut side_pools) = (Vec::new(), Vec::new(), Vec::new());
    let mut ports: Vec<_> = (0..workers).map(|_| LivePort::new(eal)).collect();
    for (side, (found, port)) in (0..).zip(found.into_iter().zip(&named)) {
        let node = found.as_ref().and_then(|found| found.info.numa_node);
        let pool = share_pool(&mut pools, eal, if plain { Memory::Plain } else { Memory::Eal(node) }, demand)?;
        let setup = Setup { mtu, chains, promiscuous: options.promiscuous, ..Setup::new(pool, workers, DESCRIPTORS) };
        let started = match found {
            Some(found) => found.start(port, setup, rss.as_ref()),
            None => attach(port, pool, longest, options),
        };
        let (handle, rx, tx) = started.with_context(|| about(port))?;
        let name = options.names.get(usize::from(side)).unwrap_or(&port.name).clone();
        sides.push((handle, PortReport { name, device: port.name.clone(), ..PortReport::default() }));
        side_pools.push(pool);
        share_inputs(&mut ports, side, rx);
        if options.forwards() {
            ensure!(!tx.is_empty(), "{}: it cannot transmit, so it needs --passive", about(port));
            share_outputs(&mut ports, pool, tx);
        }
    }
    if workers > 1 && !options.trust_queues {
        let keyed = Steering::Keyed { hasher: KeyHasher::new(options.seed), workers: options.workers };
        // RSS sees only a tunnel's outer addresses, so repeating it would spare no handover.
        let steering = rss.filter(|_| !decaps).map_or(keyed, |rss| Steering::Rss(Box::new(rss)));
        connect_workers(&mut ports, &side_pools, &steering, options);
    }
    Ok((ports, Nic::new(sides, pools, options.forwards() && options.passes_link)))
}

fn about(port: &Devargs) -> String {
    format!("port {}", port.name)
}

fn name_ports(texts: &[String]) -> Result<Vec<Devargs>> {
    ensure!(matches!(texts.len(), 1 | 2), "a run takes one port or two, not {}", texts.len());
    let name = |text: &String| {
        let port = Devargs::parse(text).with_context(|| format!("port {text}"))?;
        port.check().with_context(|| about(&port))?;
        Ok(port)
    };
    let ports = texts.iter().map(name).collect::<Result<Vec<_>>>()?;
    if let [first, second] = &ports[..] {
        ensure!(first.name != second.name, "both ports are called {}: each needs its own name or address", first.name);
    }
    Ok(ports)
}

/// An mbuf holds a whole frame at the MTU that was asked for, or that an interface has.
fn room(ports: &[Devargs], asked: Option<u16>) -> Result<u16> {
    let mut longest = 0;
    for port in ports.iter().filter(|port| port.is_interface()) {
        longest = interface::find(&port.name).with_context(|| about(port))?.1.mtu.max(longest);
    }
    Ok(sizing::room(asked.unwrap_or(longest.min(u32::from(*MTUS.end())) as u16)))
}

fn demand(ports: &[Devargs], options: &Options) -> Result<Demand> {
    let preloaded: u64 =
        ports.iter().map(|port| port.preloaded_frames().with_context(|| about(port))).sum::<Result<_>>()?;
    let (least, ample) = (preloaded + sizing::least_mbufs(options), preloaded + sizing::ample_mbufs(options));
    let mbufs = options.mbufs.map_or(ample, u64::from);
    ensure!(mbufs >= least, "--mbufs {mbufs} is too few: these ports and workers need {least}, and {ample} is ample");
    Ok(Demand {
        mbufs: mbufs.try_into().with_context(|| format!("these ports need {mbufs} mbufs, more than a pool holds"))?,
        room: room(ports, options.mtu)?,
    })
}

fn find(eal: Eal, port: &Devargs, workers: u16, trust_queues: bool) -> Result<Found> {
    let device =
        if port.is_hardware() { Device::find(eal, &port.name) } else { Device::create(eal, &port.to_string()) };
    let device = device.with_context(|| format!("cannot open it ({})", port.advice()))?;
    let info = device.info()?;
    Ok(Found { layout: Layout::new(&info, workers, trust_queues)?, device, info })
}

fn attach(port: &Devargs, pool: Pool, longest: usize, options: &Options) -> Result<Started> {
    let &Options { workers, mtu, promiscuous, .. } = options;
    let usage = Usage { pool, queues: workers, mtu, promiscuous, forwards: options.forwards(), longest };
    let (attached, inflows, outflows) = interface::attach(&port.name, usage)?;
    let rx = inflows.into_iter().map(|inflow| Rx::Interface(Box::new(inflow))).collect();
    Ok((Handle::Interface(attached), rx, outflows.into_iter().map(Tx::Interface).collect()))
}

impl Found {
    fn start(self, port: &Devargs, setup: Setup, rss: Option<&Rss>) -> Result<Started> {
        let (Layout { rx_queues, tx_queues, .. }, most) = (self.layout, self.info.max_mtu);
        ensure!(setup.mtu.is_none_or(|mtu| mtu <= most), "its MTU can be at most {most}");
        let rss = rss.filter(|_| self.layout.rss);
        let setup = Setup { rx_queues, tx_queues, rss_key: rss.map(|_| Rss::key(self.info.rss_key_len)), ..setup };
        let (running, rx, tx) = self.device.start(setup).map_err(|error| {
            let advice = if error.kind() == std::io::ErrorKind::OutOfMemory { " (try more --mbufs)" } else { "" };
            anyhow::Error::new(error).context(format!("cannot start it{advice}"))
        })?;
        if let Some(rss) = rss {
            // Some virtual functions may not change their table. That costs only handovers.
            let _ = running.set_rss_table(&rss.table(self.info.rss_table_len));
        }
        let (rx, tx) = (rx.into_iter().map(Rx::Device).collect(), tx.into_iter().map(Tx::Device).collect());
        Ok((Handle::Device(running, port.needs()), rx, tx))
    }
}

/// Queue `n` goes to worker `n`. With too few to go round, each device starts at another worker.
fn share_inputs(ports: &mut [LivePort], side: u8, queues: Vec<Rx>) {
    let first = if queues.len() < ports.len() { usize::from(side) * queues.len() } else { 0 };
    for (index, queue) in (first..).zip(queues) {
        ports[index % ports.len()].inputs.push((side, Input::Device(queue)));
    }
}

fn share_outputs(ports: &mut [LivePort], pool: Pool, queues: Vec<Tx>) {
    let owners = queues.len().min(ports.len());
    let relays: Vec<_> = (0..owners.min(ports.len() - owners)).map(|_| handover()).collect();
    let own = queues.into_iter().enumerate().map(|(index, queue)| Output::Device(queue, relays.get(index).cloned()));
    let borrowed = relays.iter().cycle().cloned().map(Output::Relay);
    for (port, output) in ports.iter_mut().zip(own.chain(borrowed)) {
        port.outputs.push((output, pool));
    }
}

/// `pools` has one for each side.
fn connect_workers(ports: &mut [LivePort], pools: &[Pool], steering: &Steering, options: &Options) {
    let inbox = |_| Arc::new(ArrayQueue::new(HANDOVER_LEN));
    let inboxes: Vec<Vec<_>> = pools.iter().map(|_| ports.iter().map(inbox).collect()).collect();
    for (worker, port) in ports.iter_mut().enumerate() {
        port.inputs.extend((0..).zip(&inboxes).map(|(side, inboxes)| (side, Input::Inbox(inboxes[worker].clone()))));
        port.sorter = Some(Sorter::new(worker, steering.clone(), inboxes.clone(), pools.to_vec(), options));
    }
}

fn handover() -> Handover {
    Arc::new(ArrayQueue::new(HANDOVER_LEN))
}

/// Devices on one NUMA node share a pool.
fn share_pool(pools: &mut Vec<(Memory, Pool)>, eal: Eal, memory: Memory, demand: Demand) -> Result<Pool> {
    if let Some(&(_, pool)) = pools.iter().find(|(held, _)| *held == memory) {
        return Ok(pool);
    }
    let pool = Pool::new(eal, demand.mbufs, demand.room, memory).with_context(|| {
        let advice = match memory {
            Memory::Plain => format!("They need {} MiB", demand.mebibytes()),
            Memory::Eal(_) => eal::huge_page_advice(demand),
        };
        format!("there is no memory for {} mbufs. {advice}, or ask for fewer with --mbufs", demand.mbufs)
    })?;
    pools.push((memory, pool));
    Ok(pool)
}
