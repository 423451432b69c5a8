//! The workers' queues, on devices that are lists in memory.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::queue::SegQueue;
use flowcache_packet::{BURST, Burst, build};

use super::open::connect;
use super::{LivePort, Needs, Nic, Options, PortReport};
use crate::device::buffer::{Batch, Buffer};
use crate::device::driver::{Device, Hardware, RxQueue, Started, TxQueue};
use crate::device::heap::{HeapBuffer, HeapPool};
use crate::device::sizing::Demand;
use crate::port::{Closing, Poll, Port};

#[derive(Clone)]
struct Cable {
    pool: HeapPool,
    arriving: Arc<SegQueue<Vec<u8>>>,
    sent: Arc<SegQueue<Vec<u8>>>,
}

impl Device for Cable {
    fn link(&self) -> Option<bool> {
        Some(true)
    }

    fn set_link(&mut self, _up: bool) -> anyhow::Result<()> {
        Ok(())
    }

    fn hardware(&self) -> Hardware {
        Hardware::Nic([0; 6])
    }

    fn count(&self, _report: &mut PortReport) {}

    fn needs(&self, _passes_link: bool) -> Needs {
        Needs::default()
    }
}

impl RxQueue<HeapBuffer> for Cable {
    fn receive(&mut self, batch: &mut Batch<HeapBuffer>) {
        let frames = std::iter::from_fn(|| self.arriving.pop()).take(BURST);
        *batch = frames.map(|frame| HeapBuffer::copy(self.pool, &frame).unwrap()).collect();
    }
}

impl TxQueue<HeapBuffer> for Cable {
    fn offer(&mut self, batch: &mut Batch<HeapBuffer>) {
        batch.drain(..).for_each(|buffer| self.sent.push(buffer.bytes().to_vec()));
    }
}

/// Devices of these numbers, each with one queue either way.
fn open(numbers: &[u8], workers: usize) -> (Vec<Cable>, Vec<LivePort>, Nic) {
    let pool = HeapPool::new(Demand { mbufs: 4096, room: 2048 }, 1).unwrap();
    let cables: Vec<_> =
        numbers.iter().map(|_| Cable { pool, arriving: Arc::default(), sent: Arc::default() }).collect();
    let started = numbers.iter().zip(&cables).map(|(&number, cable)| {
        let end = || Box::new(cable.clone());
        (number, PortReport::default(), Started { device: end(), rx: vec![end()], tx: vec![end()], pool })
    });
    let options = Options { ports: vec![String::new(); numbers.len()], workers, ..Options::default() };
    let (ports, nic) = connect(started.collect(), vec![pool], None, &options, LivePort::Heap).unwrap();
    (cables, ports, nic)
}

#[test]
fn a_frame_for_a_sleeping_worker_wakes_it() {
    let (cables, mut ports, nic) = open(&[0, 1], 2);
    // Worker 0 reads the first device, and hands some of these over.
    (0..32).for_each(|host| cables[0].arriving.push(build::udp(&format!("10.0.0.{host}:1"), "10.0.1.1:2", 0)));
    let [reader, sleeper] = &mut ports[..] else { unreachable!() };
    let (start, patience) = (Instant::now(), Duration::from_secs(60));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            std::thread::sleep(Duration::from_millis(50));
            reader.recv(1)
        });
        while sleeper.recv(1) == Poll::Idle {
            sleeper.wait(patience);
        }
    });
    assert!(start.elapsed() < patience);
    ports.iter_mut().for_each(|port| port.send(0));
    assert_eq!(nic.close(ports).unwrap().mbufs_missing, 0);
}

#[test]
fn each_frame_leaves_by_its_own_port_in_order() {
    const NUMBERS: [u8; 6] = [0, 1, 2, 31, 32, 63];
    const DROP: u8 = 255;
    for (workers, choices) in [(1, 1), (1, 7), (3, 7)] {
        let (cables, mut ports, nic) = open(&NUMBERS, workers);
        let (mut random, mut expected) = (fastrand::Rng::with_seed(1), vec![Vec::new(); NUMBERS.len()]);
        // A frame ends in its way in, its way out and its number. Each way in has one pair of hosts.
        for number in 0..1500_u16 {
            let (from, to) = (random.usize(..NUMBERS.len()), random.usize(..choices));
            let trailer = [[NUMBERS[from], NUMBERS.get(to).copied().unwrap_or(DROP)], number.to_be_bytes()];
            let frame = [&build::udp(&format!("10.0.0.{from}:1"), "10.0.1.1:2", 0), trailer.as_flattened()].concat();
            expected.get_mut(to).into_iter().for_each(|frames| frames.push(frame.clone()));
            cables[from].arriving.push(frame);
        }
        for turn in 0..300 * workers {
            let port = &mut ports[turn % workers];
            if port.recv(1) == Poll::Burst {
                let (mut burst, mut out_ports, mut accepted) = (Burst::new(), [DROP; BURST], 0);
                port.frames(&mut burst);
                for (index, frame) in burst.into_iter().enumerate() {
                    let &[from, to, _, _] = frame.bytes.last_chunk().unwrap();
                    assert_eq!(frame.in_port, from);
                    (out_ports[index], accepted) = (to % 64, accepted | u64::from(to != DROP) << index);
                }
                port.send_to(accepted, &out_ports);
            }
        }
        for (cable, mut expected) in cables.iter().zip(expected) {
            let mut sent: Vec<_> = std::iter::from_fn(|| cable.sent.pop()).collect();
            [&mut sent, &mut expected]
                .into_iter()
                .for_each(|frames| frames.sort_by_key(|frame| frame[frame.len() - 4]));
            assert!(sent == expected);
        }
        assert_eq!(nic.close(ports).unwrap(), Closing::default());
    }
}
