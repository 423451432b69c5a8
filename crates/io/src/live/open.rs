//! Opens the devices of a live run, and shares their queues among the workers.

use anyhow::{Context, Result, ensure};
use flowcache_packet::{BURST, KeyHasher, TAPS, URGENT_TAPS};

use super::distributor::Distributor;
use super::nic::Nic;
use super::port::LivePort;
use super::queues::{Input, Output, Queues};
use super::stall::StallDetector;
use crate::device::buffer::Buffer;
use crate::device::driver::{PortReport, RxQueue, Started, TxQueue};
use crate::device::heap::HeapPool;
use crate::device::kind::{Devargs, Kind, shared_interfaces};
use crate::device::options::{MTUS, Options};
use crate::device::ring::{Ring, Waker};
use crate::device::sizing::{self, Demand};
use crate::interface::{self, isolation::Isolation};
use crate::port::MAX_PORTS;
use crate::steering::{Rss, Steering};
use crate::tap::{self, Relay, Taps};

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
    let isolations = if options.forwards() { isolate(options) } else { Vec::new() };
    let (ports, mut nic) = start(&named, room, options)?;
    nic.isolations = isolations;
    Ok((ports, nic))
}

/// Keeps from the kernel what comes in by a wire's ports. A wire that lacks the means still filters what crosses it.
fn isolate(options: &Options) -> Vec<Isolation> {
    // A gateway's interfaces were cut off when their taps were made, and stay so after the run.
    let ports =
        options.ports.iter().filter(|port| !(options.routes && matches!(Kind::read(port), Ok(Kind::Interface(_)))));
    let mut names: Vec<_> = ports.flat_map(|port| shared_interfaces(port)).collect();
    names.dedup();
    // A driver has its own words for an interface that does not exist.
    let isolate = |name: &String| match Isolation::new(interface::index_of(name).ok()?) {
        Ok(isolation) => Some(isolation),
        Err(error) => {
            let needs =
                "That takes CAP_NET_ADMIN, the modules sch_ingress and cls_bpf, and tc's first ingress priority";
            log::warn!("this host can be reached through {name}, which cannot be cut off from it: {error}. {needs}");
            None
        }
    };
    names.iter().filter_map(isolate).collect()
}

fn start(named: &[Devargs], room: u16, options: &Options) -> Result<(Vec<LivePort>, Nic)> {
    match named.iter().find(|port| !port.is_interface()) {
        None => open_interfaces(named, Demand::new(options, room, 0)?, options),
        #[cfg(feature = "dpdk")]
        Some(_) => {
            let (started, pools, rss) = crate::dpdk::devices::start(named, room, options)?;
            connect(numbered(named, started, options), pools, rss, options, LivePort::Dpdk)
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
    connect(numbered(named, started, options), vec![pool], None, options, LivePort::Heap)
}

fn name_ports(texts: &[String]) -> Result<Vec<Devargs>> {
    ensure!(matches!(texts.len(), 1..=MAX_PORTS), "a run takes 1 to {MAX_PORTS} ports, not {}", texts.len());
    let ports = texts.iter().map(|text| Devargs::parse(text)).collect::<Result<Vec<_>>>()?;
    for (index, Devargs { name, .. }) in ports.iter().enumerate() {
        let is_new = ports[..index].iter().all(|earlier| earlier.name != *name);
        ensure!(is_new, "two ports are called {name}: each needs its own name or address");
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

/// A device with the number that its frames go by, and a report that has only its names. Numbers may leave gaps.
pub(super) type Numbered<B> = (u8, PortReport, Started<B>);

fn numbered<B: Buffer>(named: &[Devargs], started: Vec<Started<B>>, options: &Options) -> Vec<Numbered<B>> {
    let describe = |(number, (started, port)): (u8, (_, &Devargs))| {
        let name = options.names.get(usize::from(number)).unwrap_or(&port.name).clone();
        (number, PortReport { name, device: port.name.clone(), ..PortReport::default() }, started)
    };
    (0..).zip(started.into_iter().zip(named)).map(describe).collect()
}

/// Gives each worker its queues, and joins the workers by rings.
pub(super) fn connect<B: Buffer>(
    mut started: Vec<Numbered<B>>,
    pools: Vec<B::Pool>,
    rss: Option<Rss>,
    options: &Options,
    wrap: fn(Queues<B>) -> LivePort,
) -> Result<(Vec<LivePort>, Nic)> {
    let mut workers =
        (0..options.workers).map(|_| Ok(Queues::new(pools[0], Waker::new()?))).collect::<Result<Vec<_>>>()?;
    let mut port_pools: Vec<_> = started.iter().map(|(number, _, started)| (*number, started.pool)).collect();
    let relay = options.routes.then(|| add_taps(&mut workers, &mut started, options)).transpose()?;
    if options.routes {
        port_pools.extend(started.iter().map(|(number, _, started)| (TAPS + number, started.pool)));
    }
    let mut devices = Vec::new();
    for (number, report, Started { device, rx, tx, pool }) in started {
        let (stall, tx) = StallDetector::attach(tx);
        share_inputs(&mut workers, number, rx);
        if options.forwards() {
            ensure!(!tx.is_empty(), "port {}: it cannot transmit, so it needs --passive", report.device);
            share_outputs(&mut workers, number, pool, tx);
        }
        devices.push((device, report, stall));
    }
    if options.has_handoff() {
        let keyed = Steering::Keyed { hasher: KeyHasher::new(options.seed), workers: options.workers };
        // RSS sees only a tunnel's outer addresses, so repeating it would spare no handoff.
        let steering = rss.filter(|_| !options.keying.decap.is_on()).map_or(keyed, |rss| Steering::Rss(Box::new(rss)));
        add_handoff(&mut workers, &port_pools, &steering, options);
    }
    let in_use = Box::new(move || pools.iter().map(|&pool| B::in_use(pool)).sum());
    let passes_link = options.passes_link && options.forwards() && devices.len() == 2;
    let mut nic = Nic::new(devices, in_use, passes_link);
    nic.relay = relay;
    Ok((workers.into_iter().map(wrap).collect(), nic))
}

/// Gives each port its tap, which one worker reads and all write.
fn add_taps<B: Buffer>(
    workers: &mut [Queues<B>],
    ports: &mut Vec<Numbered<B>>,
    options: &Options,
) -> Result<Box<dyn Relay>> {
    let mut taps = Taps::new()?;
    for (port, report, started) in std::mem::take(ports) {
        let reader = &mut workers[usize::from(port) % workers.len()];
        let from_linux = Ring::new(&reader.waker);
        reader.inputs.push((TAPS + port, Input::Linux(from_linux.clone())));
        let tap = taps.add(options.taps[usize::from(port)].clone(), started.pool, from_linux);
        for worker in workers.iter_mut() {
            for (first, is_urgent) in [(TAPS, false), (URGENT_TAPS, true)] {
                worker.add_output(
                    first + port,
                    Output::Device(tap.writer(is_urgent, options.seed), None),
                    started.pool,
                );
            }
        }
        let device = tap::follow(started.device, tap, &report.name, options.mtu);
        let device = device.with_context(|| format!("port {}", report.name))?;
        ports.push((port, report, Started { device, ..started }));
    }
    Ok(Box::new(taps))
}

/// Queue `n` goes to worker `n`. With too few to go round, each device starts at another worker.
fn share_inputs<B: Buffer>(workers: &mut [Queues<B>], port: u8, queues: Vec<Box<dyn RxQueue<B>>>) {
    let first = if queues.len() < workers.len() { usize::from(port) * queues.len() } else { 0 };
    for (index, queue) in (first..).zip(queues) {
        workers[index % workers.len()].inputs.push((port, Input::Device(queue)));
    }
}

fn share_outputs<B: Buffer>(workers: &mut [Queues<B>], port: u8, pool: B::Pool, queues: Vec<Box<dyn TxQueue<B>>>) {
    let owners = queues.len().min(workers.len());
    let rings: Vec<_> = (0..owners.min(workers.len() - owners)).map(|owner| Ring::new(&workers[owner].waker)).collect();
    let own = queues.into_iter().enumerate().map(|(index, queue)| Output::Device(queue, rings.get(index).cloned()));
    let borrowed = rings.iter().cycle().cloned().map(Output::Ring);
    for (worker, output) in workers.iter_mut().zip(own.chain(borrowed)) {
        worker.add_output(port, output, pool);
    }
}

/// `ports` has each port's number and pool.
fn add_handoff<B: Buffer>(workers: &mut [Queues<B>], ports: &[(u8, B::Pool)], steering: &Steering, options: &Options) {
    let (mut rings, mut pools) = (vec![Vec::new(); 2 * MAX_PORTS], vec![ports[0].1; 2 * MAX_PORTS]);
    for &(port, pool) in ports {
        (rings[usize::from(port)], pools[usize::from(port)]) =
            (workers.iter().map(|worker| Ring::new(&worker.waker)).collect(), pool);
    }
    for (index, worker) in workers.iter_mut().enumerate() {
        let own = |&(port, _): &(u8, _)| (port, Input::Ring(rings[usize::from(port)][index].clone()));
        worker.inputs.extend(ports.iter().map(own));
        worker.distributor = Some(Distributor::new(index, steering.clone(), rings.clone(), pools.clone(), options));
    }
}
