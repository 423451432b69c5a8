//! Pools of mbufs.

use std::io::Result;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::error::{c_string, check, invalid};
use crate::{Eal, Mbuf};

/// The most mbufs that one thread sets aside for itself. It may hold half as many again.
const CACHE: u32 = 256;

/// Where a pool's mbufs live.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Memory {
    /// The EAL's memory, which hardware can reach, on this NUMA node if one is given.
    Eal(Option<u32>),
    /// Ordinary memory, for drivers that copy frames with the CPU.
    Plain,
}

/// A fixed number of mbufs. It is never freed, so that its mbufs need no lifetime.
#[derive(Clone, Copy, Debug)]
pub struct Pool {
    pub eal: Eal,
    pub(crate) raw: *mut dpdk_sys::Mempool,
    pub(crate) memory: Memory,
    pub(crate) room: u16,
}

// SAFETY: the pool is a multi-producer, multi-consumer ring, and each cache belongs to one thread.
unsafe impl Send for Pool {}
// SAFETY: as for `Send`.
unsafe impl Sync for Pool {}

impl Pool {
    /// The room at which each mbuf fills 4 KiB exactly.
    pub fn page_room() -> u16 {
        dpdk_sys::fc_pool_page_room()
    }

    /// The most mbufs that can lie unused in one thread's cache.
    pub const HELD_PER_THREAD: u32 = CACHE * 2;

    /// Makes `count` mbufs that each hold `room` bytes of a frame.
    pub fn new(eal: Eal, count: u32, room: u16, memory: Memory) -> Result<Self> {
        static POOLS: AtomicU32 = AtomicU32::new(0);
        if count == 0 || room == 0 {
            return Err(invalid("a pool cannot be empty"));
        }
        let name = c_string(&format!("mbufs{}", POOLS.fetch_add(1, Ordering::Relaxed)))?;
        let socket = match memory {
            Memory::Eal(Some(node)) => node as i32,
            _ => dpdk_sys::SOCKET_ID_ANY,
        };
        let (cache, plain) = (CACHE.min(count / 2), memory == Memory::Plain);
        let mut raw = std::ptr::null_mut();
        let _control = eal.control();
        // SAFETY: the EAL is running, and both pointers are valid for the call.
        check(unsafe { dpdk_sys::fc_pool_create(name.as_ptr(), count, cache, room, socket, plain, &mut raw) })?;
        Ok(Self { eal, raw, memory, room })
    }

    pub fn memory(self) -> Memory {
        self.memory
    }

    /// Copies a frame into an mbuf, or a chain of them. `None` if too few are free.
    #[inline]
    pub fn copy(self, frame: &[u8]) -> Option<Mbuf> {
        let len = u32::try_from(frame.len()).ok()?;
        // SAFETY: the pool is alive, the shim reads `len` bytes, and nobody else has the result.
        unsafe { Mbuf::from_raw(dpdk_sys::fc_mbuf_from(self.raw, frame.as_ptr(), len)) }
    }

    /// The mbufs that are not in the pool or its caches. Exact only while no thread is using it.
    pub fn in_use(self) -> u32 {
        // SAFETY: the pool is alive, and the call only reads counters.
        unsafe { dpdk_sys::rte_mempool_in_use_count(self.raw) }
    }
}
