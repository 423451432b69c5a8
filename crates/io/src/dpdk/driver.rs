//! DPDK's mbufs, queues and devices, as the live port sees them.

use anyhow::Result;
use dpdk::{Counters, Failure, Mbuf, Pool, Running};

use crate::device::buffer::{Batch, Buffer};
use crate::device::driver::{Device, Hardware, Needs, PortReport, RxQueue, TxQueue};
use crate::device::sizing::HELD_PER_THREAD;

const _: () = assert!(HELD_PER_THREAD == Pool::HELD_PER_THREAD);

impl Buffer for Mbuf {
    type Pool = Pool;

    #[inline]
    fn copy(pool: Pool, frame: &[u8]) -> Option<Self> {
        pool.copy(frame)
    }

    fn in_use(pool: Pool) -> u64 {
        pool.in_use().into()
    }

    fn register_thread(pool: Pool) {
        pool.eal.register_thread();
    }

    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        self.bytes()
    }

    fn move_start(&mut self, growth: isize) -> bool {
        self.move_start(growth)
    }

    #[inline(always)]
    fn bytes_mut(&mut self) -> &mut [u8] {
        self.bytes_mut()
    }

    #[inline(always)]
    fn first_line(&self) -> *const u8 {
        self.header_address()
    }

    #[inline(always)]
    fn frame_len(&self) -> u32 {
        self.frame_len()
    }

    fn gather(&self, out: &mut Vec<u8>) {
        self.gather(out);
    }

    #[inline]
    fn truncate(mbufs: &mut Batch<Self>, len: usize) {
        Self::truncate(mbufs, len);
    }
}

impl RxQueue<Mbuf> for dpdk::RxQueue {
    fn receive(&mut self, batch: &mut Batch<Mbuf>) {
        self.receive(batch);
    }
}

impl TxQueue<Mbuf> for dpdk::TxQueue {
    #[inline]
    fn offer(&mut self, batch: &mut Batch<Mbuf>) {
        self.offer(batch);
    }
}

pub struct DpdkDevice(pub Running, pub Needs);

impl Device for DpdkDevice {
    fn link(&self) -> Option<bool> {
        Some(self.0.has_link())
    }

    fn set_link(&mut self, up: bool) -> Result<()> {
        Ok(self.0.set_link(up)?)
    }

    fn failure(&self) -> Option<&'static str> {
        self.0.failure().map(|failure| match failure {
            Failure::Reset => "the device was reset, and must be set up anew",
            Failure::Removed => "the device is being removed",
        })
    }

    fn hardware(&self) -> Hardware {
        Hardware::Nic(self.0.address())
    }

    fn count(&self, report: &mut PortReport) {
        // A reading that fails leaves the last one, since a count that fell would be taken for a new start.
        if let Ok(Counters { received, sent, missed, receive_errors, transmit_errors, no_mbufs }) = self.0.counters() {
            let rest = std::mem::take(report);
            *report = PortReport { received, sent, missed, receive_errors, transmit_errors, no_mbufs, ..rest };
        }
    }

    fn needs(&self, _passes_link: bool) -> Needs {
        self.1
    }
}
