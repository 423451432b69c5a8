//! Opens the devices of a live run, and shares their queues among the workers.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use crossbeam::queue::ArrayQueue;
use flowcache_packet::{BURST, KeyHasher};

use super::distributor::Distributor;
use super::nic::Nic;
use super::port::LivePort;
use super::queues::{Input, Output, Queues};
use crate::device::buffer::Buffer;
use crate::device::driver::{PortReport, RxQueue, Started, TxQueue};
use crate::device::heap::HeapPool;
use crate::device::kind::Devargs;
use crate::device::options::{MTUS, Options};
use crate::device::sizing::{self, Demand, RING_LEN};
use crate::interface;
use crate::steering::{Rss, Steering};

/// Starts the devices, and returns a port for each worker.
pub fn open(options: &Options) -> Result<(Vec<LivePort>, Nic)> {
    let Options { workers, trust_queues, .. } = *options;
    ensure!(matches!(u16::try_from(workers), Ok(1..)), "live ports cannot serve {workers} workers");
    ensure!(
        !(options.keying.decap.is_on() && trust_queues && workers > 1),
        "--trust-queues cannot go with --decap: a device's queues follow the outer addresses"
    );
    let named = name_ports(&options.ports)?;
    let room = room(&named, options.mtu)?;
    match named.iter().find(|port| !port.is_interface()) {
        None => open_interfaces(&named, Demand::new(options, room, 0)?, options),
        #[cfg(feature = "dpdk")]
        Some(_) => {
            let (started, pools, rss) = crate::dpdk::devices::start(&named, room, options)?;
            connect(&named, started, pools, rss, options, LivePort::Dpdk)
        }
        #[cfg(not(feature = "dpdk"))]
        Some(port) => Err(crate::dpdk::absent().context(port.context())),
    }
}

fn open_interfaces(named: &[Devargs], demand: Demand, options: &Options) -> Result<(Vec<LivePort>, Nic)> {
    let pool = HeapPool::new(demand, 2 * BURST * options.workers).with_context(|| demand.refusal(None))?;
    let longest = if options.mtu.is_some() && options.forwards() { demand.room.into() } else { usize::MAX };
    let attach = |port: &Devargs| interface::attach(&port.name, pool, longest, options).with_context(|| port.context());
    let started = named.iter().map(attach).collect::<Result<_>>()?;
    connect(named, started, vec![pool], None, options, LivePort::Heap)
}

fn name_ports(texts: &[String]) -> Result<Vec<Devargs>> {
    ensure!(matches!(texts.len(), 1 | 2), "a run takes one port or two, not {}", texts.len());
    let ports = texts.iter().map(|text| Devargs::parse(text)).collect::<Result<Vec<_>>>()?;
    if let [first, second] = &ports[..] {
        ensure!(first.name != second.name, "both ports are called {}: each needs its own name or address", first.name);
    }
    Ok(ports)
}

/// A buffer holds a whole frame at the MTU that was asked for, or that an interface has.
fn room(ports: &[Devargs], asked: Option<u16>) -> Result<u16> {
    let mut longest = 0;
    for port in ports.iter().filter(|port| port.is_interface()) {
        longest = interface::mtu_of(&port.name).with_context(|| port.context())?.max(longest);
    }
    Ok(sizing::room(asked.unwrap_or(longest.min(u32::from(*MTUS.end())) as u16)))
}

/// Gives each worker its queues, and joins the workers by rings.
fn connect<B: Buffer>(
    named: &[Devargs],
    started: Vec<Started<B>>,
    pools: Vec<B::Pool>,
    rss: Option<Rss>,
    options: &Options,
    wrap: fn(Queues<B>) -> LivePort,
) -> Result<(Vec<LivePort>, Nic)> {
    let mut workers: Vec<_> = (0..options.workers).map(|_| Queues::new(pools[0])).collect();
    let port_pools: Vec<_> = started.iter().map(|started| started.pool).collect();
    let mut devices = Vec::new();
    for (number, (Started { device, rx, tx, pool }, port)) in (0..).zip(started.into_iter().zip(named)) {
        let name = options.names.get(usize::from(number)).unwrap_or(&port.name).clone();
        devices.push((device, PortReport { name, device: port.name.clone(), ..PortReport::default() }));
        share_inputs(&mut workers, number, rx);
        if options.forwards() {
            ensure!(!tx.is_empty(), "{}: it cannot transmit, so it needs --passive", port.context());
            share_outputs(&mut workers, pool, tx);
        }
    }
    if options.workers > 1 && !options.trust_queues {
        let keyed = Steering::Keyed { hasher: KeyHasher::new(options.seed), workers: options.workers };
        // RSS sees only a tunnel's outer addresses, so repeating it would spare no handoff.
        let steering = rss.filter(|_| !options.keying.decap.is_on()).map_or(keyed, |rss| Steering::Rss(Box::new(rss)));
        add_handoff(&mut workers, &port_pools, &steering, options);
    }
    let in_use = Box::new(move || pools.iter().map(|&pool| B::in_use(pool)).sum());
    Ok((workers.into_iter().map(wrap).collect(), Nic::new(devices, in_use, options.forwards() && options.passes_link)))
}

/// Queue `n` goes to worker `n`. With too few to go round, each device starts at another worker.
fn share_inputs<B: Buffer>(workers: &mut [Queues<B>], port: u8, queues: Vec<Box<dyn RxQueue<B>>>) {
    let first = if queues.len() < workers.len() { usize::from(port) * queues.len() } else { 0 };
    for (index, queue) in (first..).zip(queues) {
        workers[index % workers.len()].inputs.push((port, Input::Device(queue)));
    }
}

fn share_outputs<B: Buffer>(workers: &mut [Queues<B>], pool: B::Pool, queues: Vec<Box<dyn TxQueue<B>>>) {
    let owners = queues.len().min(workers.len());
    let rings: Vec<_> = (0..owners.min(workers.len() - owners)).map(|_| ring()).collect();
    let own = queues.into_iter().enumerate().map(|(index, queue)| Output::Device(queue, rings.get(index).cloned()));
    let borrowed = rings.iter().cycle().cloned().map(Output::Ring);
    for (worker, output) in workers.iter_mut().zip(own.chain(borrowed)) {
        worker.outputs.push((output, pool));
    }
}

/// `pools` has one for each port.
fn add_handoff<B: Buffer>(workers: &mut [Queues<B>], pools: &[B::Pool], steering: &Steering, options: &Options) {
    let rings: Vec<Vec<_>> = pools.iter().map(|_| workers.iter().map(|_| ring()).collect()).collect();
    for (index, worker) in workers.iter_mut().enumerate() {
        worker.inputs.extend((0..).zip(&rings).map(|(port, rings)| (port, Input::Ring(rings[index].clone()))));
        worker.distributor = Some(Distributor::new(index, steering.clone(), rings.clone(), pools.to_vec(), options));
    }
}

fn ring<T>() -> Arc<ArrayQueue<T>> {
    Arc::new(ArrayQueue::new(RING_LEN))
}
