//! A running device's queues. Each exists once, so only one thread at a time can use it.

use std::sync::atomic::Ordering::Relaxed;

use crate::{BATCH, Batch, Mbuf, Running};

#[derive(Debug)]
pub(crate) struct Queue {
    pub port: u16,
    pub index: u16,
    pub device: Running,
}

#[derive(Debug)]
pub struct RxQueue(pub(crate) Queue);

impl RxQueue {
    /// Replaces the batch with the frames that are waiting, VLAN tags included. One whose lengths do not fit its
    /// buffers is freed, and counted as a receive error.
    #[inline]
    pub fn receive(&mut self, batch: &mut Batch) {
        batch.clear();
        // SAFETY: the queue is running and ours alone. The driver gives us `count` mbufs, at most
        // `BATCH`, and an `Mbuf` is one pointer.
        unsafe {
            let count = dpdk_sys::fc_rx_burst(self.0.port, self.0.index, batch.0.as_mut_ptr().cast(), BATCH as u16);
            batch.0.set_len(count.into());
        }
        if !batch.iter().fold(true, |are_plain, mbuf| are_plain & mbuf.is_plain()) {
            self.check_each(batch);
        }
    }

    #[cold]
    fn check_each(&self, batch: &mut Batch) {
        self.0.device.0.unsound_frames.fetch_add(batch.discard_unless(Mbuf::is_sound), Relaxed);
        batch.0.iter_mut().for_each(Mbuf::restore_vlan);
    }
}

#[derive(Debug)]
pub struct TxQueue(pub(crate) Queue);

impl TxQueue {
    /// Offers the batch to the device once. What it has no room for stays, in order. A chain that the device
    /// would take for one long buffer is freed, and counted as a transmit error.
    #[inline]
    pub fn transmit(&mut self, batch: &mut Batch) {
        let device = &self.0.device.0;
        if !device.sends_chains && batch.iter().any(Mbuf::is_chained) {
            device.unsent_chains.fetch_add(batch.discard_unless(|mbuf| !mbuf.is_chained()), Relaxed);
        }
        let (len, mbufs) = (batch.len(), batch.0.as_mut_ptr());
        // SAFETY: the queue is running and ours alone. The driver now owns the first `sent` mbufs,
        // so the rest move over them and nothing is dropped.
        unsafe {
            let sent = usize::from(dpdk_sys::fc_tx_burst(self.0.port, self.0.index, mbufs.cast(), len as u16));
            std::ptr::copy(mbufs.add(sent), mbufs, len - sent);
            batch.0.set_len(len - sent);
        }
    }
}
