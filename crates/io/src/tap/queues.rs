//! The bounded queue from the poll loops to one tap.
//!
//! Its room is shared by a dynamic threshold, as in a switch: each frame belongs
//! to a bucket, and gets in only while its bucket holds less than is still free. So a flood fills only its own
//! buckets, and a quiet one always finds room. New connections have few buckets, and may not use the last of the room.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crossbeam::queue::ArrayQueue;
use flowcache_packet::protocol::{ICMPV6, TCP};
use flowcache_packet::{Frame, KeyHasher, Keying, Packet, Part};

use super::scheduler::Scheduler;
use crate::device::buffer::{Batch, Buffer};
use crate::device::driver::TxQueue;
use crate::device::ring::Waker;
use crate::device::sizing::{STANDARD_ROOM, TO_LINUX};

/// The room that only urgent frames may use.
const RESERVE: u32 = 128;
/// ARP's questions and answers have a bucket each, as have those of ND, and then BGP. Other urgent frames share the next.
const ARP: u8 = 0;
const NEIGHBOUR_DISCOVERY: u8 = 2;
const BGP: u8 = 4;
const FIRST_HASHED: u8 = 5;
const FIRST_ORDINARY: u8 = 240;

const BGP_PORT: u16 = 179;
const NEIGHBOUR_ADVERTISEMENT: u8 = 136;

#[derive(Default)]
pub struct Counters {
    pub to_linux: AtomicU64,
    pub from_linux: AtomicU64,
    pub overflow: AtomicU64,
    pub errors: AtomicU64,
}

pub struct ToLinux<B> {
    frames: ArrayQueue<(B, u8)>,
    /// In standard buffers: the room that each bucket holds, and that all do.
    held: [AtomicU32; 256],
    all_held: AtomicU32,
    pub counters: Arc<Counters>,
}

fn weight(buffer: &impl Buffer) -> u32 {
    buffer.frame_len().div_ceil(STANDARD_ROOM.into()).max(1)
}

impl<B: Buffer> ToLinux<B> {
    pub fn new() -> Self {
        let held = [const { AtomicU32::new(0) }; 256];
        Self { frames: ArrayQueue::new(TO_LINUX), held, all_held: 0.into(), counters: Arc::default() }
    }

    fn push(&self, buffer: B, bucket: u8) -> bool {
        let (weight, held) = (weight(&buffer), &self.held[usize::from(bucket)]);
        let reserve = if bucket < FIRST_ORDINARY { 0 } else { RESERVE };
        if held.load(Relaxed) + weight + reserve + self.all_held.load(Relaxed) > TO_LINUX as u32 {
            return false;
        }
        [held, &self.all_held].iter().for_each(|count| _ = count.fetch_add(weight, Relaxed));
        self.frames.push((buffer, bucket)).map_err(|(buffer, _)| self.uncount(&buffer, bucket)).is_ok()
    }

    /// The frame whose turn it is. Those that wait on in the relay's `scheduler` keep their room.
    pub fn pop(&self, scheduler: &mut Scheduler<B>) -> Option<B> {
        std::iter::from_fn(|| self.frames.pop()).for_each(|(buffer, bucket)| scheduler.push(buffer, bucket));
        scheduler.pop().inspect(|(buffer, bucket)| self.uncount(buffer, *bucket)).map(|(buffer, _)| buffer)
    }

    pub fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    fn uncount(&self, buffer: &B, bucket: u8) {
        [&self.held[usize::from(bucket)], &self.all_held]
            .iter()
            .for_each(|count| _ = count.fetch_sub(weight(buffer), Relaxed));
    }
}

/// A worker's way to a tap.
pub struct Writer<B> {
    pub queue: Arc<ToLinux<B>>,
    pub relay: Arc<Waker>,
    pub hasher: KeyHasher,
    pub is_urgent: bool,
}

/// An urgent frame goes by its connection. Any other goes by the service that it asks for, as its source may be forged.
fn bucket(frame: &Frame, is_urgent: bool, hasher: &KeyHasher) -> u8 {
    let packet = Packet::of(frame, Keying::default());
    let (key, hashed) =
        (&packet.key, |hash: u64| FIRST_HASHED + (hash % u64::from(FIRST_ORDINARY - FIRST_HASHED)) as u8);
    let [from, to] =
        [packet.flipped, !packet.flipped].map(|end| if key.has_transport_ports() { key.port(end) } else { 0 });
    match (packet.part, key.protocol(), packet.transport_bytes(frame.bytes).first()) {
        _ if !is_urgent => FIRST_ORDINARY | hasher.hash_pair(to.into(), key.protocol().into()) as u8,
        (Part::None, ..) => match frame.bytes.get(12..).unwrap_or_default() {
            [0x81, 0, _, _, 8, 6, arp @ ..] | [8, 6, arp @ ..] => ARP + u8::from(arp.get(7) == Some(&2)),
            [0x81, 0, _, _, high, low, ..] | [high, low, ..] => hashed(hasher.hash_pair((*high).into(), (*low).into())),
            _ => FIRST_HASHED,
        },
        (Part::Whole, ICMPV6, Some(&kind @ 133..=137)) => {
            NEIGHBOUR_DISCOVERY + u8::from(kind == NEIGHBOUR_ADVERTISEMENT)
        }
        (_, TCP, _) if from == BGP_PORT || to == BGP_PORT => BGP,
        _ => hashed(hasher.hash(key)),
    }
}

impl<B: Buffer> TxQueue<B> for Writer<B> {
    fn offer(&mut self, batch: &mut Batch<B>) {
        self.transmit(batch);
    }

    fn transmit(&mut self, batch: &mut Batch<B>) -> u64 {
        let mut refused = 0;
        for buffer in batch.drain(..) {
            let bucket = bucket(&buffer.frame(0, 0), self.is_urgent, &self.hasher);
            refused += u64::from(!self.queue.push(buffer, bucket));
        }
        if refused > 0 {
            self.queue.counters.overflow.fetch_add(refused, Relaxed);
        }
        self.relay.wake();
        refused
    }
}

#[cfg(test)]
mod tests {
    use flowcache_packet::build;

    use super::*;
    use crate::device::heap::{HeapBuffer, HeapPool};
    use crate::device::sizing::Demand;

    #[test]
    fn no_other_traffic_shares_the_buckets_of_arp_and_bgp() {
        let of = |bytes: &[u8], is_urgent| bucket(&Frame::new(bytes, 0), is_urgent, &KeyHasher::new(1));
        let arp = |link: &[u8], operation| [&[2; 12], link, &[0, 1, 8, 0, 6, 4, 0, operation], &[0; 20]].concat();
        let tcp =
            |from: u16, to: u16| build::tcp(&format!("10.0.0.9:{from}"), &format!("10.0.0.2:{to}"), 0x10, 0, 0, 0);
        let own = [arp(&[8, 6], 1), arp(&[0x81, 0, 0, 7, 8, 6], 2), tcp(179, 4000), tcp(4000, 179)];
        assert_eq!(own.map(|frame| of(&frame, true)), [ARP, ARP + 1, BGP, BGP]);
        // A new connection to BGP's port, damaged IP, other link protocols and other connections.
        assert!(of(&tcp(4000, 179), false) >= FIRST_ORDINARY);
        let others = [arp(&[8, 0], 2), arp(&[0x88, 0x64], 2), vec![0; 5]]
            .into_iter()
            .chain((200..2000).map(|port| tcp(port, 22)));
        others.for_each(|frame| assert!((FIRST_HASHED..FIRST_ORDINARY).contains(&of(&frame, true))));
    }

    #[test]
    fn floods_leave_room_for_every_quiet_bucket() {
        let pool = HeapPool::new(Demand { mbufs: 2 * TO_LINUX as u32, room: STANDARD_ROOM }, 1).unwrap();
        let queue = ToLinux::<HeapBuffer>::new();
        let push = |bucket| queue.push(HeapBuffer::copy(pool, &[bucket; 60]).unwrap(), bucket);
        // Nothing is taken out, as when Linux is stuck: every new service is flooded, and two known connections.
        let flooded = (FIRST_ORDINARY..=u8::MAX).chain([7, 8]);
        let admitted: usize = flooded.map(|bucket| (0..TO_LINUX).filter(|_| push(bucket)).count()).sum();
        assert!(admitted > TO_LINUX * 3 / 4 && admitted < TO_LINUX, "{admitted}");
        assert!((0..8).all(|_| push(ARP) && push(100)));

        let mut scheduler = Scheduler::new();
        assert_eq!(std::iter::from_fn(|| queue.pop(&mut scheduler)).count(), admitted + 16);
        assert!(queue.held.iter().chain([&queue.all_held]).all(|held| held.load(Relaxed) == 0));
    }
}
