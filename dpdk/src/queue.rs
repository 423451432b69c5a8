//! A running device's queues. Each exists once, so only one thread at a time can use it.

use std::io::Result;
use std::sync::atomic::Ordering::Relaxed;

use crate::{BATCH, Batch, Device, Mbuf, Running, Setup};

impl Device {
    /// Starts the device, and gives out its queues.
    pub fn start(self, setup: Setup) -> Result<(Running, Vec<RxQueue>, Vec<TxQueue>)> {
        let (port, rx, tx) = (self.port, 0..setup.rx_queues, 0..setup.tx_queues);
        let running = self.run(setup)?;
        let queue = |index| Queue { port, index, device: running.clone() };
        Ok((running.clone(), rx.map(queue).map(RxQueue).collect(), tx.map(queue).map(TxQueue).collect()))
    }
}

#[derive(Debug)]
struct Queue {
    port: u16,
    index: u16,
    device: Running,
}

#[derive(Debug)]
pub struct RxQueue(Queue);

impl RxQueue {
    /// Replaces the batch with the frames that are waiting, VLAN tags included. One whose lengths do not fit its
    /// buffers is freed, and counted as a receive error.
    #[inline]
    pub fn receive(&mut self, batch: &mut Batch) {
        Mbuf::truncate(batch, 0);
        // SAFETY: the queue is running and ours alone. The driver gives us `count` mbufs, at most
        // `BATCH`, and an `Mbuf` is one pointer.
        unsafe {
            let count = dpdk_sys::fc_rx_burst(self.0.port, self.0.index, batch.as_mut_ptr().cast(), BATCH as u16);
            batch.set_len(count.into());
        }
        if !batch.iter().fold(true, |are_plain, mbuf| are_plain & mbuf.is_plain()) {
            self.check_each(batch);
        }
    }

    #[cold]
    fn check_each(&self, batch: &mut Batch) {
        self.0.device.0.unsound_frames.fetch_add(discard_unless(batch, Mbuf::is_sound), Relaxed);
        batch.iter_mut().for_each(Mbuf::restore_vlan);
    }
}

#[derive(Debug)]
pub struct TxQueue(Queue);

impl TxQueue {
    /// Offers the batch to the device once. What it has no room for stays, in order. A chain that the device
    /// would take for one long buffer is freed, and counted as a transmit error.
    #[inline]
    pub fn offer(&mut self, batch: &mut Batch) {
        let device = &self.0.device.0;
        if !device.sends_chains && batch.iter().any(Mbuf::is_chained) {
            device.unsent_chains.fetch_add(discard_unless(batch, |mbuf| !mbuf.is_chained()), Relaxed);
        }
        let (len, mbufs) = (batch.len(), batch.as_mut_ptr());
        // SAFETY: the queue is running and ours alone. The driver now owns the first `sent` mbufs,
        // so the rest move over them and nothing is dropped.
        unsafe {
            let sent = usize::from(dpdk_sys::fc_tx_burst(self.0.port, self.0.index, mbufs.cast(), len as u16));
            std::ptr::copy(mbufs.add(sent), mbufs, len - sent);
            batch.set_len(len - sent);
        }
    }
}

/// Frees the frames that fail `test`, and says how many.
fn discard_unless(batch: &mut Batch, test: impl Fn(&Mbuf) -> bool) -> u64 {
    let len = batch.len();
    batch.retain(|mbuf| test(mbuf));
    (len - batch.len()) as u64
}
