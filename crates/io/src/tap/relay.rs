//! Moves frames between the taps and their queues, a few of each tap in turn.

use std::io::IoSlice;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use flowcache_packet::{BURST, KeyHasher};

use super::queues::{ToLinux, Writer};
use super::scheduler::Scheduler;
use crate::device::buffer::{Buffer, LONGEST_FRAME};
use crate::device::driver::TxQueue;
use crate::device::offload::VNET_HEADER;
use crate::device::ring::{Ring, Waker};
use crate::device::sizing::FROM_LINUX;

/// After any work, the relay looks again this soon without being woken. That bounds the poll loops' system calls.
const NAP: Duration = Duration::from_micros(20);
const LONGEST_WAIT: Duration = Duration::from_millis(50);

pub trait Relay: Send {
    /// Moves some frames, or waits a moment for them. A thread of its own calls this until the run ends.
    fn turn(&mut self);
}

pub struct Tap<B: Buffer> {
    pub(super) descriptor: Arc<OwnedFd>,
    pub(super) to_linux: Arc<ToLinux<B>>,
    scheduler: Scheduler<B>,
    from_linux: Arc<Ring<B>>,
    pool: B::Pool,
    relay: Arc<Waker>,
}

pub struct Taps<B: Buffer> {
    taps: Vec<Tap<B>>,
    waker: Arc<Waker>,
    bytes: Vec<u8>,
    was_busy: bool,
}

impl<B: Buffer> Taps<B> {
    pub fn new() -> std::io::Result<Self> {
        let bytes = Vec::with_capacity(VNET_HEADER + LONGEST_FRAME);
        Ok(Self { taps: Vec::new(), waker: Waker::new()?, bytes, was_busy: false })
    }

    pub fn add(&mut self, descriptor: Arc<OwnedFd>, pool: B::Pool, from_linux: Arc<Ring<B>>) -> &Tap<B> {
        let (to_linux, scheduler, relay) = (ToLinux::new().into(), Scheduler::new(), self.waker.clone());
        self.taps.push(Tap { descriptor, to_linux, scheduler, from_linux, pool, relay });
        &self.taps[self.taps.len() - 1]
    }
}

impl<B: Buffer> Relay for Taps<B> {
    fn turn(&mut self) {
        let moved: usize = self.taps.iter_mut().map(|tap| tap.write(&mut self.bytes) + tap.read(&mut self.bytes)).sum();
        let was_busy = std::mem::replace(&mut self.was_busy, moved > 0);
        if moved > 0 {
            return;
        }
        if was_busy || !self.taps.iter().all(Tap::has_room) {
            return std::thread::sleep(NAP);
        }
        let has_work = || self.taps.iter().any(|tap| !tap.to_linux.is_empty());
        self.waker.wait(self.taps.iter().map(|tap| tap.descriptor.as_fd()), has_work, LONGEST_WAIT);
    }
}

impl<B: Buffer> Tap<B> {
    /// A worker's way to it.
    pub fn writer(&self, is_urgent: bool, seed: u64) -> Box<dyn TxQueue<B>> {
        let (queue, relay) = (self.to_linux.clone(), self.relay.clone());
        Box::new(Writer { queue, relay, hasher: KeyHasher::new(seed), is_urgent })
    }

    /// While its worker is behind, frames are left to Linux's own queue, which counts what it loses.
    fn has_room(&self) -> bool {
        self.from_linux.len() < FROM_LINUX
    }

    /// Returns how many frames it moved. A tap that is down refuses them.
    fn write(&mut self, gathered: &mut Vec<u8>) -> usize {
        let counters = &self.to_linux.counters;
        let write = |buffer: B| {
            let mut frame = buffer.bytes();
            if buffer.needs_gathering() {
                gathered.clear();
                buffer.gather(gathered);
                frame = gathered;
            }
            let parts = [IoSlice::new(&[0; VNET_HEADER]), IoSlice::new(frame)];
            let is_written = rustix::io::writev(&self.descriptor, &parts).is_ok();
            if is_written { &counters.to_linux } else { &counters.errors }.fetch_add(1, Relaxed);
        };
        std::iter::from_fn(|| self.to_linux.pop(&mut self.scheduler)).take(BURST).map(write).count()
    }

    /// We offer no offloads, so Linux sends whole frames with their checksums.
    fn read(&self, bytes: &mut Vec<u8>) -> usize {
        let counters = &self.to_linux.counters;
        let read = || {
            self.has_room().then(|| bytes.clear())?;
            rustix::io::read(&self.descriptor, rustix::buffer::spare_capacity(bytes)).ok()?;
            let buffer = bytes.get(VNET_HEADER..).and_then(|frame| B::copy(self.pool, frame));
            let is_queued = buffer.is_some_and(|buffer| self.from_linux.push_one(buffer).is_ok());
            Some(if is_queued { &counters.from_linux } else { &counters.errors }.fetch_add(1, Relaxed))
        };
        std::iter::from_fn(read).take(BURST).count()
    }
}
