//! The one type that a poll loop sees, whichever kind of buffer the run has. The kind is looked at once for each burst.

use std::time::Duration;

use flowcache_packet::frame_change::FrameChanges;
use flowcache_packet::{BURST, Burst, Nanos};

use super::queues::Queues;
use crate::device::heap::HeapBuffer;
use crate::port::{Losses, Poll, Port};

#[allow(clippy::large_enum_variant, reason = "a worker has one, and reads it for every burst")]
pub enum LivePort {
    Heap(Queues<HeapBuffer>),
    #[cfg(feature = "dpdk")]
    Dpdk(Queues<dpdk::Mbuf>),
}

macro_rules! delegate {
    ($port:ident.$($call:tt)*) => {
        match $port {
            Self::Heap(queues) => queues.$($call)*,
            #[cfg(feature = "dpdk")]
            Self::Dpdk(queues) => queues.$($call)*,
        }
    };
}

impl LivePort {
    /// What a summary calls the run's NIC.
    pub fn driver(&self) -> &'static str {
        if matches!(self, Self::Heap(_)) { "linux" } else { "dpdk" }
    }

    pub(super) fn flush(&mut self) -> u64 {
        delegate!(self.flush())
    }

    pub(super) fn discard_arrivals(&mut self) {
        delegate!(self.discard_arrivals())
    }
}

impl Port for LivePort {
    fn recv(&mut self, now: Nanos) -> Poll {
        delegate!(self.recv(now))
    }

    fn frames<'a>(&'a self, burst: &mut Burst<'a>) {
        delegate!(self.frames(burst))
    }

    fn frame_mut(&mut self, index: usize) -> Option<&mut [u8]> {
        delegate!(self.frame_mut(index))
    }

    fn apply(&mut self, accepted: u64, changes: &FrameChanges) -> u64 {
        delegate!(self.apply(accepted, changes))
    }

    fn send(&mut self, accepted: u64) {
        delegate!(self.send(accepted))
    }

    fn send_to(&mut self, accepted: u64, out_ports: &[u8; BURST]) {
        delegate!(self.send_to(accepted, out_ports))
    }

    fn cut(&mut self) {
        delegate!(self.cut())
    }

    fn inject(&mut self, out_port: u8, bytes: &[u8]) -> bool {
        delegate!(self.inject(out_port, bytes))
    }

    fn wakes_on_arrival(&self) -> bool {
        delegate!(self.wakes_on_arrival())
    }

    fn wait(&self, longest: Duration) {
        delegate!(self.wait(longest))
    }

    fn losses(&self) -> Losses {
        delegate!(self.losses())
    }

    fn worker_of(&self, addresses: [u128; 2]) -> Option<usize> {
        delegate!(self.worker_of(addresses))
    }
}
