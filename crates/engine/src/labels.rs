//! Collects each flow's first payload sizes, and asks the classifier about them.

use std::{io, mem};

use flowcache_base::cpu;
use flowcache_base::memory::Mapped;
use flowcache_classify::{Asked, Audit, Label, Labeler, MAX_SIZES};
use flowcache_conntrack::{Flow, LabelState, Record, Slot, Status, Table};
use flowcache_packet::{Frame, Nanos, Packet, SECOND};
use hdrhistogram::Histogram;

use super::held_records::HeldRecords;
use super::{Classifier, Engine, Settings, Volume};

const AUDIT_WORDS: usize = size_of::<Audit>() / size_of::<i16>();

pub struct Labels {
    pub labeler: Labeler,
    /// For every slot of the table, a row of an [`Audit`] and `kept` sizes.
    rows: Mapped<i16>,
    kept: usize,
    /// The rest of [`MAX_SIZES`] for every slot, once a model has been loaded that reads more than the first.
    further: Option<Mapped<i16>>,
    /// From each flow's first packet to its label.
    pub times: Histogram<u64>,
    pub held: HeldRecords,
}

/// Nanoseconds up to a day, to two digits.
pub fn label_histogram() -> Histogram<u64> {
    Histogram::new_with_max(86_400 * SECOND, 2).expect("the bounds are valid")
}

/// Notes the protocol that a flow's first payload shows.
#[inline(never)]
pub fn recognise(flow: &mut Flow, packet: &Packet, frame: &Frame) {
    let key = &packet.key;
    let known =
        flowcache_classify::recognise(key.protocol(), [key.port(false), key.port(true)], packet.payload(frame.bytes));
    flow.app_proto = known.map_or(0, |known| known as u8);
}

#[inline(always)]
fn row(rows: &mut [i16], kept: usize, slot: Slot) -> (&mut Audit, &mut [i16]) {
    let (audit, sizes) = rows[slot as usize * (AUDIT_WORDS + kept)..][..AUDIT_WORDS + kept].split_at_mut(AUDIT_WORDS);
    (bytemuck::from_bytes_mut(bytemuck::cast_slice_mut(audit)), sizes)
}

impl Labels {
    pub fn new(labeler: Labeler, slots: usize) -> io::Result<Self> {
        let kept = labeler.sizes_kept();
        Ok(Self {
            labeler,
            rows: Mapped::zeroed(slots * (AUDIT_WORDS + kept))?,
            kept,
            further: None,
            times: label_histogram(),
            held: HeldRecords::new(),
        })
    }

    #[inline]
    pub fn prefetch(&self, slot: Slot) {
        let first = self.rows.as_ptr().wrapping_add(slot as usize * (AUDIT_WORDS + self.kept));
        cpu::prefetch_address(first.cast());
        cpu::prefetch_address(first.wrapping_add(AUDIT_WORDS + self.kept - 1).cast());
    }

    /// Notes a packet with payload, of a flow that still wants sizes.
    #[inline]
    pub fn collect(&mut self, table: &mut Table, slot: Slot, packet: &Packet, now: Nanos) {
        let flow = &mut table[slot];
        let size = i16::try_from(packet.payload_len).unwrap_or(i16::MAX);
        let is_from_client = packet.flipped == flow.status.has(Status::CLIENT_IS_SECOND);
        let (size, seen) = (if is_from_client { size } else { -size }, usize::from(flow.sizes_seen));
        let (audit, sizes) = row(&mut self.rows, self.kept, slot);
        if seen == 0 {
            // The slot's last flow may have been evicted during its audit.
            self.labeler.abandon(audit);
        }
        if let Some(place) = sizes.get_mut(seen) {
            *place = size;
        } else if let Some(further) = &mut self.further {
            further[slot as usize * (MAX_SIZES - self.kept) + seen - self.kept] = size;
        }
        flow.sizes_seen += 1;
        if flow.sizes_seen == flow.sizes_wanted {
            self.ask(table, slot, false, now);
        }
    }

    /// Asks about a flow that must be reported before it has all the sizes wanted.
    pub fn finish(&mut self, table: &mut Table, slot: Slot, now: Nanos) {
        if table[slot].sizes_wanted != 0 && table[slot].sizes_seen != 0 {
            self.ask(table, slot, true, now);
        }
    }

    pub fn give(&mut self, table: &mut Table, slot: Slot, label: Option<Label>, now: Nanos) {
        let Some(label) = label else { return table[slot].label_state = LabelState::None };
        table[slot].set_label(label);
        self.times.saturating_record(now.saturating_sub(table.first_seen(slot)));
    }

    /// Room for a slot's first sizes.
    pub fn first_sizes(&mut self, slot: Slot) -> &mut [i16] {
        row(&mut self.rows, self.kept, slot).1
    }

    pub fn all_sizes(&self, slot: usize) -> [i16; MAX_SIZES] {
        let first = &self.rows[slot * (AUDIT_WORDS + self.kept) + AUDIT_WORDS..][..self.kept];
        joined(first, self.further.as_deref(), slot as Slot)
    }

    fn ask(&mut self, table: &mut Table, slot: Slot, ended: bool, now: Nanos) {
        let flow = &mut table[slot];
        let (seen, (audit, sizes)) = (usize::from(flow.sizes_seen), row(&mut self.rows, self.kept, slot));
        let asked = match sizes.get(..seen) {
            Some(sizes) => self.labeler.ask(slot, sizes, audit, ended, now),
            None => self.labeler.ask(slot, &joined(sizes, self.further.as_deref(), slot)[..seen], audit, ended, now),
        };
        flow.sizes_wanted = 0;
        match asked {
            Asked::Known(label) => self.give(table, slot, Some(label), now),
            Asked::More(wanted) => flow.sizes_wanted = wanted as u8,
            Asked::Later => flow.label_state = LabelState::Waiting,
            Asked::Shed => {}
        }
    }
}

#[cold]
fn joined(first: &[i16], further: Option<&[i16]>, slot: Slot) -> [i16; MAX_SIZES] {
    let (mut sizes, rest) = ([0; MAX_SIZES], MAX_SIZES - first.len());
    sizes[..first.len()].copy_from_slice(first);
    if let Some(further) = further {
        sizes[first.len()..].copy_from_slice(&further[slot as usize * rest..][..rest]);
    }
    sizes
}

/// All the memory that an engine needs for another model. Afterwards it holds what the engine has let go.
pub struct ModelChange {
    labeler: Labeler,
    apps: Vec<Volume>,
    further: Option<Mapped<i16>>,
}

impl ModelChange {
    /// `outgrown` is how many sizes the engine keeps for each flow, if the model reads more.
    pub fn new(
        Classifier { labeler, classes }: Classifier,
        settings: &Settings,
        outgrown: Option<usize>,
    ) -> io::Result<Self> {
        let further = outgrown.map(|kept| Mapped::zeroed((settings.max_flows as usize + 1) * (MAX_SIZES - kept)));
        Ok(Self { labeler, apps: vec![Volume::default(); classes], further: further.transpose()? })
    }
}

impl Engine {
    /// The records of a flow that wait for its label.
    pub fn held_records(&self, slot: Slot) -> impl Iterator<Item = &Record> {
        self.ledger.labels.iter().flat_map(move |labels| labels.held.of(slot))
    }

    /// Flows keep their labels and the sizes that they have shown. The change must know all earlier classes.
    pub fn change_model(&mut self, change: &mut ModelChange) {
        let (Some(labels), apps) = (&mut self.ledger.labels, &mut self.ledger.counts.apps) else { return };
        labels.labeler.change_model(&mut change.labeler);
        change.apps[..apps.len()].copy_from_slice(apps);
        mem::swap(apps, &mut change.apps);
        if labels.further.is_none() {
            labels.further = change.further.take();
        }
    }
}
