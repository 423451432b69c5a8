//! The span of time that a flow's record covers, by its packets' timestamps and by the clock that drives expiry.

use flowcache_packet::{Frame, Nanos};

use crate::index::Slot;
use crate::table::Table;

impl Table {
    /// Starts the flow's next record, which this frame will be the first in.
    #[inline(always)]
    pub fn begin_record(&mut self, slot: Slot, frame: &Frame) {
        let flow = &mut self[slot];
        (flow.start, flow.last) = (frame.timestamp(), frame.timestamp());
        self.set_skew(slot, frame.skew);
    }

    /// Widens the record's span of time to hold a packet. If it or the record is skewed, [`Self::first_seen`] stays.
    #[inline(always)]
    pub fn cover(&mut self, slot: Slot, timestamp: Nanos, is_skewed: bool) {
        let flow = &mut self[slot];
        if timestamp >= flow.last {
            flow.last = timestamp;
        } else if timestamp < flow.start {
            std::hint::cold_path();
            let first_seen = self.first_seen(slot);
            self[slot].start = timestamp;
            if is_skewed || self.skew(slot) != 0 {
                self.set_skew(slot, first_seen.wrapping_sub(timestamp) as i64);
            }
        }
    }

    #[inline(always)]
    pub fn set_skew(&mut self, slot: Slot, skew: i64) {
        if skew != 0 && self.skews.is_empty() {
            std::hint::cold_path();
            self.skews = vec![0; self.flows.len()];
        }
        self.skews.get_mut(slot as usize).into_iter().for_each(|known| *known = skew);
    }

    #[inline]
    fn skew(&self, slot: Slot) -> i64 {
        self.skews.get(slot as usize).copied().unwrap_or(0)
    }

    /// When the flow's record began, on the clock that drives expiry.
    #[inline]
    pub fn first_seen(&self, slot: Slot) -> Nanos {
        self[slot].start.saturating_add_signed(self.skew(slot))
    }

    /// When its last packet came, on that clock. Inexact if the skew has changed within the record.
    #[inline]
    pub fn last_seen(&self, slot: Slot) -> Nanos {
        self[slot].last.saturating_add_signed(self.skew(slot))
    }

    /// What the flow's own packets would call `now`.
    #[inline]
    pub fn timestamp(&self, slot: Slot, now: Nanos) -> Nanos {
        now.saturating_sub_signed(self.skew(slot)).max(self[slot].last)
    }
}
