//! A replay through DPDK: the virtual NIC's frames cross a ring port in real mbufs, and the
//! accepted ones leave by a null port.
//!
//! Bursts stay exactly as the virtual NIC made them. A ring keeps order, so what an mbuf has no
//! field for (time, number, wire length, link and port) waits beside it. A frame that outgrows an
//! mbuf crosses as a chain, and is put together again for the engine.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Error, Result, ensure};
use dpdk::{Device, Eal, Mbuf, Memory, Pool, Running, RxQueue, Setup, TxQueue};
use flowcache_packet::{Burst, Frame, Nanos};

use super::eal;
use crate::device::buffer::{Batch, Buffer};
use crate::device::driver::TxQueue as _;
use crate::device::sizing::{Demand, STANDARD_ROOM};
use crate::port::{Closing, Losses, Poll, Port};

/// The queues of one ring device.
const RING_QUEUES: usize = 16;
/// A worker's first pool. It holds a burst of any standard or jumbo frames.
const FIRST_POOL: u32 = 511;
/// As many mbufs as the EAL has room to keep track of, over all workers.
const MOST_MBUFS: u32 = 1 << 22;

/// The devices of a replay.
pub struct Rings(Vec<Running>);

pub struct RingPort<'a> {
    inner: Box<dyn Port + 'a>,
    loopback: Loopback,
    /// Why a burst could not cross. From then on frames go around DPDK, and closing reports it.
    failure: Option<Error>,
}

/// One worker's way through DPDK.
struct Loopback {
    buffers: Buffers,
    into_ring: TxQueue,
    from_ring: RxQueue,
    sink: TxQueue,
    batch: Batch<Mbuf>,
    /// For each mbuf, its frame without the bytes, and their place in `gathered` if it is chained.
    details: Vec<(Frame<'static>, Option<Range<usize>>)>,
    gathered: Vec<u8>,
    refused: u64,
}

/// Pools that grow when a burst of huge frames needs it: a replay may allocate, but not lose.
struct Buffers {
    eal: Eal,
    current: Pool,
    current_len: u32,
    outgrown: Vec<Pool>,
}

/// Puts DPDK between each worker and its port.
pub fn wrap<'a>(inner: Vec<impl Port + 'a>) -> Result<(Vec<RingPort<'a>>, Rings)> {
    let eal = eal::start(&[], Demand { mbufs: MOST_MBUFS, room: STANDARD_ROOM }, &[])?;
    let buffers = inner.iter().map(|_| Buffers::new(eal)).collect::<Result<Vec<_>>>()?;
    let (mut devices, mut queues) = (Vec::new(), Vec::new());
    for group in buffers.chunks(RING_QUEUES) {
        let (ring, from_ring, into_ring) = start(eal, "net_ring", group)?;
        let (null, _, sinks) = start(eal, "net_null", group)?;
        devices.extend([ring, null]);
        queues.extend(into_ring.into_iter().zip(from_ring).zip(sinks));
    }
    let loopbacks = buffers.into_iter().zip(queues).map(|(buffers, ((into_ring, from_ring), sink))| {
        let (batch, details, gathered) = (Batch::new(), Vec::new(), Vec::new());
        Loopback { buffers, into_ring, from_ring, sink, batch, details, gathered, refused: 0 }
    });
    let ports = inner.into_iter().zip(loopbacks).map(|(inner, loopback)| RingPort {
        inner: Box::new(inner),
        loopback,
        failure: None,
    });
    Ok((ports.collect(), Rings(devices)))
}

/// Starts a device with a pair of queues for each of a group of workers.
fn start(eal: Eal, driver: &str, group: &[Buffers]) -> Result<(Running, Vec<RxQueue>, Vec<TxQueue>)> {
    static DEVICES: AtomicU32 = AtomicU32::new(0);
    let name = format!("{driver}_r{}", DEVICES.fetch_add(1, Ordering::Relaxed));
    let setup = Setup::new(group[0].current, group.len() as u16, 1024);
    Device::create(eal, &name)
        .and_then(|device| device.start(setup))
        .with_context(|| format!("cannot start DPDK's {driver} driver, which `apt-get install libdpdk-dev` brings"))
}

impl Rings {
    /// Stops the devices, and counts the mbufs that did not come back.
    pub fn close(self, mut ports: Vec<RingPort>) -> Result<Closing> {
        if let Some(failure) = ports.iter_mut().find_map(|port| port.failure.take()) {
            return Err(failure);
        }
        let counters = self.0.iter().flat_map(Running::counters);
        let nic_dropped = counters.map(|device| device.missed + device.receive_errors + device.transmit_errors).sum();
        let pools: Vec<_> = ports.iter().flat_map(|port| port.loopback.buffers.pools()).collect();
        drop((ports, self.0));
        Ok(Closing { mbufs_missing: pools.iter().map(|pool| u64::from(pool.in_use())).sum(), nic_dropped })
    }
}

impl Port for RingPort<'_> {
    fn recv(&mut self, now: Nanos) -> Poll {
        let poll = self.inner.recv(now);
        if poll == Poll::Burst && self.failure.is_none() {
            let mut burst = Burst::new();
            self.inner.frames(&mut burst);
            self.failure = self.loopback.carry(&burst).err();
        }
        poll
    }

    fn frames<'a>(&'a self, burst: &mut Burst<'a>) {
        if self.failure.is_some() {
            return self.inner.frames(burst);
        }
        let Loopback { batch, details, gathered, .. } = &self.loopback;
        burst.extend(batch.iter().zip(details).map(|(mbuf, (frame, place))| Frame {
            bytes: place.clone().map_or(mbuf.bytes(), |place| &gathered[place]),
            ..*frame
        }));
    }

    fn frame_mut(&mut self, index: usize) -> Option<&mut [u8]> {
        self.loopback.batch.get_mut(index).map(Mbuf::bytes_mut)
    }

    fn send(&mut self, accepted: u64) {
        Mbuf::keep(&mut self.loopback.batch, accepted);
        self.loopback.refused += self.loopback.sink.transmit(&mut self.loopback.batch);
        self.inner.send(accepted);
    }

    fn inject(&mut self, out_port: u8, bytes: &[u8]) -> bool {
        let mut batch = Batch::new();
        match self.loopback.buffers.copy(bytes) {
            Ok(mbuf) => batch.push(mbuf),
            Err(error) => self.failure = Some(error),
        }
        self.loopback.sink.transmit(&mut batch) == 0 && self.inner.inject(out_port, bytes)
    }

    fn worker_of(&self, addresses: [u128; 2]) -> Option<usize> {
        self.inner.worker_of(addresses)
    }

    fn losses(&self) -> Losses {
        let inner = self.inner.losses();
        Losses { transmit_full: inner.transmit_full + self.loopback.refused, ..inner }
    }
}

impl Loopback {
    /// Sends a burst into the ring, and receives it into `batch`.
    fn carry(&mut self, burst: &[Frame]) -> Result<()> {
        self.buffers.eal.register_thread();
        self.batch.clear();
        for frame in burst {
            self.batch.push(self.buffers.copy(frame.bytes)?);
        }
        self.into_ring.transmit(&mut self.batch);
        self.from_ring.receive(&mut self.batch);
        ensure!(self.batch.len() == burst.len(), "DPDK's ring returned {} of {} frames", self.batch.len(), burst.len());

        self.details.clear();
        self.gathered.clear();
        for (mbuf, frame) in self.batch.iter().zip(burst) {
            let place = mbuf.is_chained().then(|| {
                let start = self.gathered.len();
                mbuf.gather(&mut self.gathered);
                start..self.gathered.len()
            });
            self.details.push((Frame { bytes: &[], ..*frame }, place));
        }
        Ok(())
    }
}

impl Buffers {
    fn new(eal: Eal) -> Result<Self> {
        Ok(Self { eal, current: plain_pool(eal, FIRST_POOL)?, current_len: FIRST_POOL, outgrown: Vec::new() })
    }

    fn copy(&mut self, frame: &[u8]) -> Result<Mbuf> {
        loop {
            if let Some(mbuf) = self.current.copy(frame) {
                return Ok(mbuf);
            }
            let longest = usize::from(STANDARD_ROOM) * usize::from(u16::MAX);
            ensure!(frame.len() <= longest, "a frame of {} bytes is too long for a chain of mbufs", frame.len());
            self.current_len = 2 * self.current_len + 1;
            self.outgrown.push(std::mem::replace(&mut self.current, plain_pool(self.eal, self.current_len)?));
        }
    }

    fn pools(&self) -> impl Iterator<Item = Pool> {
        self.outgrown.iter().copied().chain([self.current])
    }
}

fn plain_pool(eal: Eal, mbufs: u32) -> Result<Pool> {
    Pool::new(eal, mbufs, STANDARD_ROOM, Memory::Plain).with_context(|| format!("there is no memory for {mbufs} mbufs"))
}
