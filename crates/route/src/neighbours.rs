//! Neighbours' MAC addresses, which change in place under every snapshot, and the requests to resolve more.

use std::hash::{Hash, Hasher};
use std::net::IpAddr;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use crossbeam::queue::ArrayQueue;

use flowcache_packet::bits_of;
use flowcache_packet::forwarding::LinkAddress;

use crate::InterfaceId;

/// No neighbour has the id 0, so it may stand for none: it never has a MAC address.
pub type NeighbourId = u16;

pub const MAX_NEIGHBOURS: usize = NeighbourId::MAX as usize;
const MAX_REQUESTS: usize = 1024;

// Above the MAC address, in an entry.
const VALID: u64 = 1 << 48;
const USED: u64 = 1 << 49;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct NeighbourKey(pub InterfaceId, pub IpAddr);

/// In one step, where the derived one takes four.
impl Hash for NeighbourKey {
    #[inline(always)]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u128(bits_of(self.1) ^ u128::from(self.0) << 120);
    }
}

pub struct Neighbours {
    entries: Box<[AtomicU64; MAX_NEIGHBOURS + 1]>,
    requests: ArrayQueue<(InterfaceId, IpAddr)>,
    is_woken: AtomicBool,
    wake: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

#[inline]
fn mac_in(entry: u64) -> [u8; 6] {
    let [mac @ .., _, _] = entry.to_le_bytes();
    mac
}

/// The neighbours' MAC addresses, for a loop that keeps them at hand.
#[derive(Clone, Copy)]
pub struct Macs<'a>(&'a [AtomicU64; MAX_NEIGHBOURS + 1]);

impl Macs<'_> {
    /// A single load, which gives nothing until [`crate::Routes::mac`] has marked the neighbour as used.
    #[inline(always)]
    pub fn if_marked(self, id: NeighbourId) -> Option<LinkAddress> {
        let entry = self.0[usize::from(id)].load(Relaxed);
        (entry >= VALID | USED).then_some(LinkAddress(entry & (VALID - 1)))
    }
}

impl Neighbours {
    pub(crate) fn new() -> Self {
        let entries: Box<[_]> = (0..=MAX_NEIGHBOURS).map(|_| AtomicU64::new(0)).collect();
        Self {
            entries: entries.try_into().expect("there is one entry for each id"),
            requests: ArrayQueue::new(MAX_REQUESTS),
            is_woken: AtomicBool::new(false),
            wake: OnceLock::new(),
        }
    }

    #[inline(always)]
    pub(crate) fn macs(&self) -> Macs<'_> {
        Macs(&self.entries)
    }

    #[inline]
    pub(crate) fn mac(&self, id: NeighbourId) -> Option<[u8; 6]> {
        let slot = &self.entries[usize::from(id)];
        let entry = slot.load(Relaxed);
        if entry & (VALID | USED) == VALID {
            slot.fetch_or(USED, Relaxed);
        }
        (entry & VALID != 0).then(|| mac_in(entry))
    }

    pub(crate) fn is_valid(&self, id: NeighbourId) -> bool {
        self.entries[usize::from(id)].load(Relaxed) & VALID != 0
    }

    pub(crate) fn set(&self, id: NeighbourId, mac: Option<[u8; 6]>) {
        let entry = mac.map_or(0, |[a, b, c, d, e, f]| u64::from_le_bytes([a, b, c, d, e, f, 0, 0]) | VALID);
        self.entries[usize::from(id)].store(entry, Relaxed);
    }

    /// Whether a packet has gone to a neighbour since this was last asked, or since Linux last told of it.
    pub fn take_used(&self, id: NeighbourId) -> bool {
        self.entries[usize::from(id)].fetch_and(!USED, Relaxed) & USED != 0
    }

    pub(crate) fn request(&self, interface: InterfaceId, address: IpAddr) {
        // If the queue is full, the next packet asks again.
        let _ = self.requests.push((interface, address));
        if !self.is_woken.swap(true, SeqCst)
            && let Some(wake) = self.wake.get()
        {
            wake();
        }
    }

    /// Sets, once, what a worker calls at the first request after [`Self::take_requests`]. It must not block.
    pub fn on_request(&self, wake: impl Fn() + Send + Sync + 'static) {
        let _ = self.wake.set(Box::new(wake));
    }

    pub fn take_requests(&self) -> impl Iterator<Item = (InterfaceId, IpAddr)> {
        self.is_woken.swap(false, SeqCst);
        std::iter::from_fn(|| self.requests.pop()).take(MAX_REQUESTS)
    }
}
