//! Frames whose headers will soon be read once, and that are asked for a few at a time.
//!
//! A core can wait for only about two dozen cache lines at once. Asking for a whole burst's together would stall it.

use std::cell::Cell;

use crate::cpu::Streaming;

const CAPACITY: usize = 64;
const PER_STEP: usize = 12;

pub struct PrefetchQueue {
    addresses: [usize; CAPACITY],
    len: usize,
    next: Cell<usize>,
    streaming: Streaming,
}

impl PrefetchQueue {
    pub fn new() -> Self {
        Self { addresses: [0; CAPACITY], len: 0, next: Cell::new(0), streaming: Streaming::best() }
    }

    /// Replaces its frames with the first few of these.
    #[inline(always)]
    pub fn refill(&mut self, starts: impl ExactSizeIterator<Item = *const u8>) {
        (self.len, self.next) = (starts.len().min(CAPACITY), Cell::new(0));
        self.addresses.iter_mut().zip(starts).for_each(|(address, start)| *address = start.addr());
    }

    /// Call it between two pieces of work.
    #[inline(always)]
    pub fn step(&self) {
        self.prefetch(PER_STEP);
    }

    #[inline(always)]
    pub fn finish(&self) {
        self.prefetch(CAPACITY);
    }

    #[inline(always)]
    fn prefetch(&self, most: usize) {
        if self.next.get() < self.len {
            let end = self.len.min(self.next.get() + most);
            self.prefetch_all(&self.addresses[self.next.replace(end)..end]);
        }
    }

    #[inline(never)]
    fn prefetch_all(&self, addresses: &[usize]) {
        for start in addresses.iter().map(|&address| std::ptr::without_provenance::<u8>(address)) {
            self.streaming.prefetch(start);
            // TCP's options and IPv6's transport header lie in the second line.
            self.streaming.prefetch(start.wrapping_add(64));
        }
    }
}
