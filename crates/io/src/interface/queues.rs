//! An interface's queues: packet sockets that copy frames into buffers and out of them.

use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrayvec::ArrayVec;
use flowcache_base::memory::{filled, touched};

use super::offload::{self, Offloads, VNET_HEADER};
use super::sys;
use crate::device::buffer::{Batch, Buffer, LONGEST_FRAME};
use crate::device::driver::{RxQueue, TxQueue};

/// The frames that one call takes from the kernel.
const SLOTS: usize = 32;
/// A frame must have room to get its VLAN tag back.
const SLOT_LEN: usize = VNET_HEADER + LONGEST_FRAME - 4;

/// One worker's receiving socket, and its counts both ways. Aligned so that no two share a cache line.
#[repr(align(128))]
pub struct QueuePair {
    receiver: OwnedFd,
    pub received: AtomicU64,
    pub sent: AtomicU64,
    pub receive_errors: AtomicU64,
    pub transmit_errors: AtomicU64,
    pub no_mbufs: AtomicU64,
    missed: AtomicU64,
}

impl QueuePair {
    pub fn new(receiver: OwnedFd) -> Arc<Self> {
        let [received, sent, receive_errors, transmit_errors, no_mbufs, missed] = Default::default();
        Arc::new(Self { receiver, received, sent, receive_errors, transmit_errors, no_mbufs, missed })
    }

    /// The frames that found the socket's queue full. The kernel counts from 0 after each reading.
    pub fn missed(&self) -> u64 {
        let new = sys::packet_option(&self.receiver, libc::PACKET_STATISTICS).map_or(0, |[_, drops]| drops.into());
        self.missed.fetch_add(new, Relaxed) + new
    }
}

pub struct SocketRx<B: Buffer> {
    pair: Arc<QueuePair>,
    pool: B::Pool,
    /// The longest frame that the rest of the run can carry.
    longest: usize,
    slots: Box<[u8]>,
    /// The length and the VLAN tag of the message in each slot.
    messages: ArrayVec<(usize, [u16; 2]), SLOTS>,
    /// The message, and its segment, that come next.
    next: usize,
    segment: usize,
    restored: Vec<u8>,
}

impl<B: Buffer> SocketRx<B> {
    pub fn new(pair: Arc<QueuePair>, pool: B::Pool, longest: usize) -> Self {
        let (slots, restored) = (filled(0, SLOTS * SLOT_LEN), touched(LONGEST_FRAME));
        Self { pair, pool, longest, slots, messages: ArrayVec::new(), next: 0, segment: 0, restored }
    }

    fn refill(&mut self) {
        self.next = 0;
        self.messages.clear();
        let result = sys::receive(&self.pair.receiver, self.slots.chunks_exact_mut(SLOT_LEN), |len, details| {
            let is_tagged = details.tp_status & libc::TP_STATUS_VLAN_VALID != 0;
            self.messages.push((len, if is_tagged { [details.tp_vlan_tpid, details.tp_vlan_tci] } else { [0; 2] }));
        });
        // Any other error stands for a frame that is lost.
        if result.is_err_and(|error| !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::NetworkDown)) {
            self.pair.receive_errors.fetch_add(1, Relaxed);
        }
    }
}

impl<B: Buffer> RxQueue<B> for SocketRx<B> {
    /// While the pool is empty, the frames wait on.
    fn receive(&mut self, batch: &mut Batch<B>) {
        B::truncate(batch, 0);
        if self.next == self.messages.len() {
            self.refill();
        }
        while !batch.is_full()
            && let Some(&(len, vlan)) = self.messages.get(self.next)
        {
            let mut is_last = true;
            let message = self.slots[self.next * SLOT_LEN..][..SLOT_LEN].get(..len);
            let frame = message.and_then(<[u8]>::split_first_chunk).map(|(header, bytes)| {
                let offloads = Offloads::read(header, vlan);
                if offloads == Offloads::default() {
                    return bytes;
                }
                is_last = offload::restore(offloads, bytes, self.segment, &mut self.restored);
                &self.restored
            });
            match frame.filter(|frame| frame.len() <= self.longest).map(|frame| B::copy(self.pool, frame)) {
                Some(Some(buffer)) => batch.push(buffer),
                Some(None) => {
                    self.pair.no_mbufs.fetch_add(1, Relaxed);
                    break;
                }
                None => drop(self.pair.receive_errors.fetch_add(1, Relaxed)),
            }
            (self.next, self.segment) = if is_last { (self.next + 1, 0) } else { (self.next, self.segment + 1) };
        }
        self.pair.received.fetch_add(batch.len() as u64, Relaxed);
    }
}

pub struct SocketTx {
    socket: OwnedFd,
    pair: Arc<QueuePair>,
    /// A chained frame, in one piece.
    gathered: Vec<u8>,
}

impl SocketTx {
    pub fn new(socket: OwnedFd, pair: Arc<QueuePair>) -> Self {
        Self { socket, pair, gathered: touched(LONGEST_FRAME) }
    }
}

impl<B: Buffer> TxQueue<B> for SocketTx {
    /// A frame that can never be sent is freed, and counted as a transmit error.
    fn offer(&mut self, batch: &mut Batch<B>) {
        let (mut sent, mut failed) = (0, 0);
        while let rest @ [first, ..] = &batch[sent + failed..] {
            let result = if first.needs_gathering() {
                self.gathered.clear();
                first.gather(&mut self.gathered);
                sys::send(&self.socket, [&self.gathered[..]].into_iter())
            } else {
                sys::send(&self.socket, rest.iter().take_while(|buffer| !buffer.is_chained()).map(B::bytes))
            };
            match result {
                Ok(count @ 1..) => sent += count,
                Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS)) => break,
                _ => failed += 1,
            }
        }
        B::keep(batch, u64::MAX.unbounded_shl((sent + failed) as u32));
        self.pair.sent.fetch_add(sent as u64, Relaxed);
        self.pair.transmit_errors.fetch_add(failed as u64, Relaxed);
    }
}
