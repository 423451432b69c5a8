//! Collects each flow's first payload sizes, and asks the classifier about them.

use std::io;

use hdrhistogram::Histogram;

use crate::classify::{self, Asked, Label, Labeler};
use crate::cpu;
use crate::flow::{Flow, LabelState, Slot, Status};
use crate::memory::Mapped;
use crate::packet::{Frame, Nanos, Packet, SECOND};

pub struct Labels {
    pub labeler: Labeler,
    /// `kept` sizes for every slot of the table.
    sizes: Mapped<i16>,
    kept: usize,
    /// From each flow's first packet to its label.
    pub times: Histogram<u64>,
}

/// Nanoseconds up to a day, to two digits.
pub fn label_histogram() -> Histogram<u64> {
    Histogram::new_with_max(86_400 * SECOND, 2).expect("the bounds are valid")
}

/// Notes the protocol that a flow's first payload shows.
#[inline(never)]
pub fn recognise(flow: &mut Flow, packet: &Packet, frame: &Frame) {
    let key = &packet.key;
    let known = classify::recognise(key.protocol(), [key.port(false), key.port(true)], packet.payload(frame.bytes));
    flow.app_proto = known.map_or(0, |known| known as u8);
}

impl Labels {
    pub fn new(labeler: Labeler, slots: usize) -> io::Result<Self> {
        let kept = labeler.sizes_kept();
        Ok(Self { labeler, sizes: Mapped::zeroed(slots * kept)?, kept, times: label_histogram() })
    }

    #[inline]
    pub fn prefetch(&self, slot: Slot) {
        let first = self.sizes.as_ptr().wrapping_add(slot as usize * self.kept);
        cpu::prefetch_address(first.cast());
        cpu::prefetch_address(first.wrapping_add(self.kept - 1).cast());
    }

    /// Notes a packet with payload, of a flow that still wants sizes.
    #[inline]
    pub fn collect(&mut self, flow: &mut Flow, slot: Slot, packet: &Packet, now: Nanos) {
        let size = i16::try_from(packet.payload_len).unwrap_or(i16::MAX);
        let is_from_client = packet.flipped == flow.status.has(Status::CLIENT_IS_SECOND);
        self.sizes[slot as usize * self.kept + usize::from(flow.sizes_seen)] =
            if is_from_client { size } else { -size };
        flow.sizes_seen += 1;
        if flow.sizes_seen == flow.sizes_wanted {
            self.ask(flow, slot, false, now);
        }
    }

    /// Asks about a flow that ended before it had all the sizes wanted.
    pub fn finish(&mut self, flow: &mut Flow, slot: Slot, now: Nanos) {
        if flow.sizes_wanted != 0 && flow.sizes_seen != 0 {
            self.ask(flow, slot, true, now);
        }
    }

    pub fn give(&mut self, flow: &mut Flow, label: Label, now: Nanos) {
        flow.set_label(label);
        self.times.saturating_record(now.saturating_sub(flow.start));
    }

    fn ask(&mut self, flow: &mut Flow, slot: Slot, ended: bool, now: Nanos) {
        let sizes = &self.sizes[slot as usize * self.kept..][..flow.sizes_seen.into()];
        flow.sizes_wanted = 0;
        match self.labeler.ask(slot, sizes, ended, now) {
            Asked::Known(label) => self.give(flow, label, now),
            Asked::More(wanted) => flow.sizes_wanted = wanted as u8,
            Asked::Later => flow.label_state = LabelState::Waiting,
            Asked::Shed => {}
        }
    }
}
