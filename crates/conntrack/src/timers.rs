//! The flows' timers.
//!
//! Each block of 16 entries keeps the earliest of their timers. Packets do not update it, except to bring it forward, so
//! aging reads 4 bytes for a block that is not due and the fast path pays almost nothing.

use std::ops::{Deref, DerefMut};

use flowcache_base::cpu;
use flowcache_packet::Nanos;

use crate::flow::Flow;
use crate::index::Slot;

/// How many entries share an earliest timer.
pub const BLOCK: usize = 16;

/// The blocks' unit of time, a little over a second.
#[inline(always)]
pub(crate) fn tick(time: Nanos) -> u32 {
    u32::try_from(time >> 30).unwrap_or(u32::MAX - 1)
}

pub(crate) struct Timers {
    pub due: Box<[u32]>,
    /// The block that aging looks at next.
    pub cursor: usize,
    /// How many blocks in a row were not due at `idle_tick`.
    pub idle_blocks: usize,
    pub idle_tick: u32,
}

impl Timers {
    pub fn new(slots: usize) -> Self {
        Self { due: vec![u32::MAX; slots.div_ceil(BLOCK)].into(), cursor: 0, idle_blocks: 0, idle_tick: 0 }
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: Slot) {
        cpu::prefetch_address(self.due.as_ptr().wrapping_add(slot as usize / BLOCK).cast());
    }
}

/// A flow in hand, whose timer can be set.
pub struct Entry<'a> {
    pub(crate) flow: &'a mut Flow,
    pub(crate) slot: Slot,
    pub(crate) timers: &'a mut Timers,
}

impl Entry<'_> {
    #[inline(always)]
    pub fn set_expiry(&mut self, expires: Nanos) {
        self.flow.expires = expires;
        self.advance_timer(expires);
    }

    /// Makes sure that the timer runs no later than `time`.
    #[inline(always)]
    pub fn advance_timer(&mut self, time: Nanos) {
        if time < self.flow.timer {
            std::hint::cold_path();
            self.set_timer(time);
        }
    }

    /// Sets a timer that has just run. It can only move later, so its block's due time need not be read.
    #[inline(always)]
    pub fn rearm_timer(&mut self, time: Nanos) {
        self.flow.timer = time.min(self.flow.expires);
    }

    /// Sets the timer to `time`, or to the flow's expiry if that is sooner.
    #[inline(always)]
    pub fn set_timer(&mut self, time: Nanos) {
        self.flow.timer = time.min(self.flow.expires);
        let due = &mut self.timers.due[self.slot as usize / BLOCK];
        *due = tick(self.flow.timer).min(*due);
    }
}

impl Deref for Entry<'_> {
    type Target = Flow;

    #[inline(always)]
    fn deref(&self) -> &Flow {
        self.flow
    }
}

impl DerefMut for Entry<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Flow {
        self.flow
    }
}

/// All the entries, for a loop that keeps them at hand.
pub struct Entries<'a> {
    pub(crate) flows: &'a mut [Flow],
    pub(crate) timers: &'a mut Timers,
}

impl Entries<'_> {
    #[inline(always)]
    pub fn get(&mut self, slot: Slot) -> Option<Entry<'_>> {
        Some(Entry { flow: self.flows.get_mut(slot as usize)?, slot, timers: self.timers })
    }
}
