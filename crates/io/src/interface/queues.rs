//! An interface's queues: packet sockets that copy frames into buffers and out of them.

use std::io::IoSliceMut;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use arrayvec::ArrayVec;
use flowcache_base::memory::{filled, touched};
use flowcache_packet::BURST;
use rustix::io::Errno;
use rustix::net::{RecvAncillaryBuffer, RecvFlags, recvmsg};

use super::rx_ring::{Place, RxRing, Slot};
use super::sys;
use crate::device::buffer::{Batch, Buffer, LONGEST_FRAME};
use crate::device::driver::{RxQueue, TxQueue};
use crate::device::intake::{Intake, IntakeCounts};
use crate::device::merged::Merged;
use crate::device::offload::{Offloads, VNET_HEADER};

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
    /// The interface's, as of the latest reading.
    pub mtu: AtomicUsize,
}

impl QueuePair {
    pub fn new(receiver: OwnedFd, mtu: usize) -> Arc<Self> {
        let [received, sent, receive_errors, transmit_errors, no_mbufs, missed] = Default::default();
        Arc::new(Self { receiver, received, sent, receive_errors, transmit_errors, no_mbufs, missed, mtu: mtu.into() })
    }

    /// The frames that found the socket's queue full. The kernel counts from 0 after each reading.
    pub fn missed(&self) -> u64 {
        let new = sys::packet_option(&self.receiver, libc::PACKET_STATISTICS).map_or(0, |[_, drops]| drops.into());
        self.missed.fetch_add(new, Relaxed) + new
    }

    /// Takes the first frame of the socket's queue, and puts its VLAN tag back. Returns what is left to do, and its length.
    fn dequeue(&self, offloads: Offloads, room: &mut [u8]) -> Option<(Offloads, usize)> {
        let mut header = [0; VNET_HEADER];
        let mut parts = [IoSliceMut::new(&mut header), IoSliceMut::new(&mut room[offloads.tag_len()..])];
        let mut read = || recvmsg(&self.receiver, &mut parts, &mut RecvAncillaryBuffer::default(), RecvFlags::TRUNC);
        // That the interface has been down is told once, ahead of the frames.
        let message = (0..3).map(|_| read()).find(|result| !matches!(result, Err(Errno::NETDOWN)));
        let len = message.and_then(Result::ok).and_then(|message| message.bytes.checked_sub(VNET_HEADER));
        let len = len.map(|len| len + offloads.tag_len()).filter(|&len| len <= room.len());
        self.receive_errors.fetch_add(len.is_none().into(), Relaxed);
        len.map(|len| (offloads.put_tag(room), len))
    }
}

pub struct SocketRx<B: Buffer> {
    ring: RxRing,
    pair: Arc<QueuePair>,
    intake: Intake<B>,
    /// A frame from the socket's queue that is being cut, with what [`QueuePair::dequeue`] said of it.
    long: Box<[u8]>,
    cutting: Option<(Offloads, usize)>,
}

impl<B: Buffer> SocketRx<B> {
    pub fn new(pair: Arc<QueuePair>, ring: RxRing, intake: Intake<B>) -> Self {
        Self { ring, pair, intake, long: filled(0, LONGEST_FRAME), cutting: None }
    }

    /// Takes the next frame, or as much of it as there is room for. False if the batch should end here.
    fn take_next(&mut self, batch: &mut Batch<B>) -> bool {
        if let Some((offloads, len)) = self.cutting {
            return self.cutting.take_if(|_| self.intake.cut(offloads, &self.long[..len], batch)).is_some();
        }
        let Some(Slot { offloads, frame }) = self.ring.peek() else { return false };
        match frame {
            Place::Here(bytes) if self.intake.cut(offloads, bytes, batch) => {}
            Place::Here(_) => return false,
            Place::Missed => drop(self.pair.missed.fetch_add(1, Relaxed)),
            Place::Queued => {
                self.ring.advance();
                return self.take_queued(offloads, batch);
            }
        }
        self.ring.advance();
        true
    }

    /// A merged frame ends its batch, so that it is sent on while the processor's cache still has it.
    fn take_queued(&mut self, offloads: Offloads, batch: &mut Batch<B>) -> bool {
        let Some(mut buffer) = self.intake.long_buffer(offloads) else {
            self.cutting = self.pair.dequeue(offloads, &mut self.long);
            return true;
        };
        let Some((offloads, len)) = self.pair.dequeue(offloads, buffer.bytes_mut()) else { return true };
        if self.intake.keep_whole(offloads, &mut buffer, len) {
            batch.push(buffer);
            return false;
        }
        self.long[..len].copy_from_slice(&buffer.bytes()[..len]);
        self.cutting = Some((offloads, len));
        true
    }
}

impl<B: Buffer> RxQueue<B> for SocketRx<B> {
    /// While the pool is empty, the frames wait on.
    fn receive(&mut self, batch: &mut Batch<B>) {
        B::truncate(batch, 0);
        // Frames that are lost do not fill the batch, and a flood of them must not keep the worker here.
        (0..2 * BURST).all(|_| !batch.is_full() && self.take_next(batch));
        let IntakeCounts { packets, too_long, no_mbufs } = std::mem::take(&mut self.intake.counts);
        if packets | too_long | no_mbufs != 0 {
            self.pair.received.fetch_add(packets, Relaxed);
            self.pair.receive_errors.fetch_add(too_long, Relaxed);
            self.pair.no_mbufs.fetch_add(no_mbufs, Relaxed);
        }
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.pair.receiver.as_fd())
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
        let headers: ArrayVec<_, BURST> = batch.iter_mut().map(B::vnet_header).collect();
        let mut done = 0;
        while let rest @ [first, ..] = &batch[done..] {
            let result = if first.needs_gathering() {
                self.gathered.clear();
                first.gather(&mut self.gathered);
                sys::send(&self.socket, [[&headers[done][..], &self.gathered]].into_iter())
            } else {
                let unchained = rest.iter().take_while(|buffer| !buffer.is_chained());
                sys::send(
                    &self.socket,
                    unchained.zip(&headers[done..]).map(|(buffer, header)| [header, buffer.bytes()]),
                )
            };
            let (count, counter) = match result {
                Ok(count @ 1..) => (count, &self.pair.sent),
                Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::ENOBUFS)) => break,
                _ => (1, &self.pair.transmit_errors),
            };
            counter.fetch_add(rest[..count].iter().map(B::packets).sum(), Relaxed);
            done += count;
        }
        B::keep(batch, u64::MAX.unbounded_shl(done as u32));
    }

    /// Linux does not hold the packets of a merged frame to the MTU.
    fn takes(&self, merged: Merged) -> bool {
        merged.fits(self.pair.mtu.load(Relaxed))
    }
}
