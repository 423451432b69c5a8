//! A running device's queues. Each exists once, so only one thread at a time can use it.

use crate::{BATCH, Batch, Running};

#[derive(Debug)]
pub(crate) struct Queue {
    pub port: u16,
    pub index: u16,
    pub _device: Running,
}

#[derive(Debug)]
pub struct RxQueue(pub(crate) Queue);

impl RxQueue {
    /// Replaces the batch with the frames that are waiting, VLAN tags included.
    #[inline]
    pub fn receive(&mut self, batch: &mut Batch) {
        batch.clear();
        // SAFETY: the queue is running and ours alone. The driver gives us `count` mbufs, at most
        // `BATCH`, and an `Mbuf` is one pointer.
        unsafe {
            let count = dpdk_sys::fc_rx_burst(self.0.port, self.0.index, batch.0.as_mut_ptr().cast(), BATCH as u16);
            batch.0.set_len(count.into());
        }
        batch.0.iter_mut().for_each(|mbuf| mbuf.restore_vlan());
    }
}

#[derive(Debug)]
pub struct TxQueue(pub(crate) Queue);

impl TxQueue {
    /// Offers the batch to the device once. What it has no room for stays, in order.
    #[inline]
    pub fn transmit(&mut self, batch: &mut Batch) {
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
