//! How much memory the ports of a run need.

use anyhow::{Context, Result, ensure};
use flowcache_packet::BURST;

use super::options::Options;

pub const MEBIBYTE: u64 = 1 << 20;
/// Holds a standard frame with any usual stack of tags and labels.
pub const STANDARD_ROOM: u16 = 2048;
/// The length that we ask for each of a device's queues.
pub const DESCRIPTORS: u16 = 1024;
/// The frames that may wait in one ring between workers.
pub const RING_LEN: usize = 4096;
/// The frames that may wait for one tap, and for the worker that reads it.
pub const TO_LINUX: usize = 1024;
pub const FROM_LINUX: usize = 256;
/// The most mbufs that can lie unused in one thread's cache.
pub const HELD_PER_THREAD: u32 = 512;

/// The mbufs of one pool.
#[derive(Clone, Copy)]
pub struct Demand {
    pub mbufs: u32,
    pub room: u16,
}

impl Demand {
    /// `preloaded` are those that drivers keep for themselves.
    pub(crate) fn new(options: &Options, room: u16, preloaded: u64) -> Result<Self> {
        let (least, ample) = (preloaded + least_mbufs(options), preloaded + ample_mbufs(options));
        let mbufs = options.mbufs.map_or(ample, u64::from);
        ensure!(
            mbufs >= least,
            "--mbufs {mbufs} is too few: these ports and workers need {least}, and {ample} is ample"
        );
        let too_many = || format!("these ports need {mbufs} mbufs, more than a pool holds");
        Ok(Self { mbufs: mbufs.try_into().with_context(too_many)?, room })
    }

    /// What to say when the pool cannot be made.
    pub(crate) fn refusal(self, advice: Option<String>) -> String {
        let advice = advice.unwrap_or_else(|| format!("They need {} MiB", self.mebibytes()));
        format!("there is no memory for {} mbufs. {advice}, or ask for fewer with --mbufs", self.mbufs)
    }

    pub fn mebibytes(self) -> u64 {
        // An mbuf's header, headroom and padding.
        const OVERHEAD: u64 = 512;
        (u64::from(self.mbufs) * (u64::from(self.room) + OVERHEAD)).div_ceil(MEBIBYTE)
    }

    /// With what the EAL and the drivers take for themselves.
    pub fn huge_mebibytes(self) -> u64 {
        self.mebibytes() + 64
    }
}

/// The bytes of an mbuf that holds any frame at this MTU.
pub fn room(mtu: u16) -> u16 {
    const LINK_HEADERS: u16 = 64;
    // Some NICs count their buffers in whole kibibytes.
    (mtu + LINK_HEADERS).next_multiple_of(1024).max(STANDARD_ROOM)
}

/// What the threads' caches and bursts can tie up.
fn least_mbufs(options: &Options) -> u64 {
    let workers = options.workers as u64;
    // A flood at the box must not take the buffers that forwarding needs.
    let taps = if options.routes { options.ports.len() * (TO_LINUX + FROM_LINUX) } else { 0 };
    (workers + 1) * u64::from(HELD_PER_THREAD) + workers * 2 * BURST as u64 + taps as u64
}

/// Enough for every queue to be full at once.
pub fn ample_mbufs(options: &Options) -> u64 {
    let rings = if options.has_handoff() { 2 * RING_LEN as u64 } else { 0 };
    // A NIC's queues are a power of two.
    let queues = options.workers.next_power_of_two() as u64 * 2 * u64::from(DESCRIPTORS);
    least_mbufs(options) + options.ports.len() as u64 * (queues + options.workers as u64 * rings)
}
