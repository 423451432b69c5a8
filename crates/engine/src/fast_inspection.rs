//! Shows the inspector a run of packets that the fast path has forwarded.

use flowcache_base::cpu::bits;
use flowcache_conntrack::Table;
use flowcache_packet::Frame;

use crate::burst::ParsedBurst;
use crate::inspector::{Inspector, Sender, is_quic_initial};

impl Inspector {
    /// `places` has a bit for each packet.
    #[inline(always)]
    pub(crate) fn observe_run(&mut self, table: &mut Table, burst: &ParsedBurst, frames: &[Frame], places: u64) {
        if places & burst.tcp() != 0 {
            self.observe_segments(table, burst, frames, places & burst.tcp());
        }
        if self.has_met_quic && places & !burst.tcp() != 0 {
            self.observe_datagrams(table, burst, frames, places & !burst.tcp());
        }
    }

    #[inline(never)]
    fn observe_segments(&mut self, table: &mut Table, burst: &ParsedBurst, frames: &[Frame], places: u64) {
        for index in bits(places) {
            if !self.take_steady(sender(table, burst, index), &burst.outline(index), &frames[index]) {
                self.observe_one(table, burst, frames, index);
            }
        }
    }

    #[inline(never)]
    fn observe_datagrams(&mut self, table: &mut Table, burst: &ParsedBurst, frames: &[Frame], places: u64) {
        for index in bits(places) {
            if is_quic_initial(burst.outline(index).payload(frames[index].bytes)) {
                self.observe_one(table, burst, frames, index);
            }
        }
    }

    /// Out of line, so that the loops keep no whole packet.
    #[inline(never)]
    fn observe_one(&mut self, table: &mut Table, burst: &ParsedBurst, frames: &[Frame], index: usize) {
        let sender = sender(table, burst, index);
        self.observe(table, sender, &burst.outline(index), &frames[index]);
    }
}

#[inline(always)]
fn sender(table: &Table, burst: &ParsedBurst, index: usize) -> Sender {
    let (slot, flipped) = (burst.hint(index), burst.outline(index).flipped);
    // A translated reply has another key than its flow.
    let is_second = match table.binding(slot) {
        None => flipped,
        Some(_) => table[slot].is_from_second(table.direction_of(slot, &burst.key(index), flipped)),
    };
    Sender { slot, is_second }
}
