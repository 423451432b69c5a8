//! Collects each flow's first payload sizes, and asks the classifier about them.

use std::{io, mem};

use ahash::{HashMap, HashMapExt};
use flowcache_base::cpu;
use flowcache_base::memory::Mapped;
use flowcache_classify::{Asked, Audit, Label, Labeler, MAX_SIZES, OpenFlows, Request, Source};
use flowcache_conntrack::tcp::State;
use flowcache_conntrack::{Flow, FlowRef, LabelState, Slot, Table};
use flowcache_packet::transport::{FIN, RST};
use flowcache_packet::{Nanos, Packet, SECOND};
use hdrhistogram::Histogram;

use crate::counts::Volume;
use crate::events::LabelProgress;
use crate::record::{Record, label_of};
use crate::settings::Settings;

/// More than a question and its answer.
const SIZES_WHEN_FULL: usize = 3;
/// Marks the tokens under which records ask for labels. Flows ask under their slots, which are all lower.
const RECORD: u32 = 1 << 31;
/// How many records of a live run may wait for their labels.
const MOST_HELD: usize = 4096;
const AUDIT_WORDS: usize = size_of::<Audit>() / size_of::<i16>();

/// A worker's class cache, and how many classes its model has.
pub struct Classifier {
    pub labeler: Labeler,
    pub classes: usize,
}

pub struct Labels {
    pub labeler: Labeler,
    rows: Rows,
    /// The labeler's, at hand for every new flow.
    first_ask: u8,
    /// Whether any rules of this run have tested labels. Otherwise a label leaves its flow's cached verdicts alone.
    pub are_tested: bool,
    /// From each flow's first packet to its label.
    pub times: Histogram<u64>,
    /// By token, the records of open flows that wait for a label.
    pub held: HashMap<u32, Record>,
    /// How many records have asked.
    pub records_asked: u64,
}

/// What is kept for each slot of the table.
struct Rows {
    /// An [`Audit`] and `kept` sizes.
    words: Mapped<i16>,
    kept: usize,
    /// The rest of [`MAX_SIZES`], once a model has been loaded that reads more than the first.
    further: Option<Mapped<i16>>,
}

impl Rows {
    #[inline(always)]
    fn start(&self, slot: Slot) -> usize {
        slot as usize * (AUDIT_WORDS + self.kept)
    }

    #[inline(always)]
    fn row(&mut self, slot: Slot) -> (&mut Audit, &mut [i16]) {
        let start = self.start(slot);
        let (audit, sizes) = self.words[start..][..AUDIT_WORDS + self.kept].split_at_mut(AUDIT_WORDS);
        (bytemuck::from_bytes_mut(bytemuck::cast_slice_mut(audit)), sizes)
    }

    #[inline(always)]
    fn set(&mut self, slot: Slot, index: usize, size: i16) {
        let start = self.start(slot);
        if index < self.kept {
            self.words[start + AUDIT_WORDS + index] = size;
        } else if let Some(further) = &mut self.further {
            further[slot as usize * (MAX_SIZES - self.kept) + index - self.kept] = size;
        }
    }

    /// A copy of the flow's sizes so far.
    fn sizes(&self, flow: &Flow, slot: Slot) -> Request {
        let (mut sizes, rest) = ([0; MAX_SIZES], MAX_SIZES - self.kept);
        sizes[..self.kept].copy_from_slice(&self.words[self.start(slot) + AUDIT_WORDS..][..self.kept]);
        if let Some(further) = &self.further {
            sizes[self.kept..].copy_from_slice(&further[slot as usize * rest..][..rest]);
        }
        Request::new(&sizes[..flow.sizes_seen.into()])
    }
}

struct RowsOf<'a>(&'a mut Rows, &'a Table);

impl OpenFlows for RowsOf<'_> {
    fn audit(&mut self, slot: Slot) -> &mut Audit {
        self.0.row(slot).0
    }

    fn sizes(&self, slot: Slot) -> Request {
        self.0.sizes(&self.1[slot], slot)
    }
}

/// Whom a label has come for.
#[allow(clippy::large_enum_variant, reason = "a poll loop may not box a record")]
pub enum Labelled {
    Flow(Slot),
    Record(Record),
}

/// Nanoseconds up to a day, to two digits.
pub fn label_histogram() -> Histogram<u64> {
    Histogram::new_with_max(86_400 * SECOND, 2).expect("the bounds are valid")
}

fn set_label(flow: &mut Flow, Label { class, source }: Label) {
    flow.class = class;
    flow.label_state = if source == Source::Model { LabelState::FromModel } else { LabelState::FromCache };
}

#[inline(always)]
fn prefetch_for_label(table: &Table, slot: Slot) {
    table.prefetch_line(slot, Flow::DETAIL_LINE);
    table.prefetch_line(slot, Flow::TAIL_LINE);
}

/// For a packet that has just been tracked. A closed connection has no more to show, and its label should not wait for
/// TIME_WAIT.
#[inline(always)]
pub fn closes_connection(flow: &Flow, packet: &Packet) -> bool {
    (packet.tcp_flags & (FIN | RST) != 0)
        & matches!(State::from_number(flow.tcp_state_for(packet)), State::LastAck | State::Close)
}

/// How far the flow in `slot` has got towards its label.
pub fn progress(labels: Option<&Labels>, flow: &Flow, slot: Slot) -> LabelProgress {
    match label_of(flow) {
        Some(label) => LabelProgress::Done(label),
        None if flow.label_state == LabelState::None && flow.sizes_wanted == 0 => LabelProgress::None,
        None => LabelProgress::Collecting(labels.map_or(Request::default(), |labels| labels.rows.sizes(flow, slot))),
    }
}

/// Has a restored flow go on from there. Only a packet makes a flow ask, so this leaves room for one more size.
pub fn resume(labels: Option<&mut Labels>, flow: &mut Flow, slot: Slot, progress: &LabelProgress) {
    match (progress, labels) {
        (LabelProgress::None, _) => {}
        (&LabelProgress::Done(label), _) => set_label(flow, label),
        (LabelProgress::Collecting(so_far), None) => flow.sizes_wanted = so_far.sizes().is_empty().into(),
        (LabelProgress::Collecting(so_far), Some(labels)) => {
            let (sizes, room) = (so_far.sizes(), labels.rows.row(slot).1);
            let seen = sizes.len().min(room.len() - 1);
            room[..seen].copy_from_slice(&sizes[..seen]);
            (flow.sizes_seen, flow.sizes_wanted) = (seen as u8, labels.labeler.first_ask().max(seen + 1) as u8);
        }
    }
}

impl Labels {
    pub fn new(labeler: Labeler, slots: usize) -> io::Result<Self> {
        let kept = labeler.sizes_kept();
        Ok(Self {
            first_ask: labeler.first_ask() as u8,
            labeler,
            rows: Rows { words: Mapped::zeroed(slots * (AUDIT_WORDS + kept))?, kept, further: None },
            are_tested: false,
            times: label_histogram(),
            // A map that is never over half full clears its deleted entries in place, and so never allocates.
            held: HashMap::with_capacity(2 * MOST_HELD + 2),
            records_asked: 0,
        })
    }

    /// How many sizes a new flow collects before it asks. In a full table most new flows are a flood's, which will be gone
    /// before they are worth asking about.
    #[inline]
    pub fn first_ask(&self, is_table_full: bool) -> u8 {
        if is_table_full {
            self.first_ask.max(SIZES_WHEN_FULL.min(self.labeler.sizes_kept()) as u8)
        } else {
            self.first_ask
        }
    }

    #[inline]
    pub fn prefetch(&self, slot: Slot) {
        let first = self.rows.words.as_ptr().wrapping_add(self.rows.start(slot));
        cpu::prefetch_address(first.cast());
        cpu::prefetch_address(first.wrapping_add(AUDIT_WORDS + self.rows.kept - 1).cast());
    }

    /// Starts loading what the flow's next size will touch.
    #[inline]
    pub fn prefetch_for_size(&self, table: &Table, slot: Slot) {
        let flow = &table[slot];
        if flow.sizes_seen + 1 == flow.sizes_wanted {
            self.prefetch(slot);
            prefetch_for_label(table, slot);
        } else {
            let place = self.rows.start(slot) + AUDIT_WORDS + usize::from(flow.sizes_seen);
            cpu::prefetch_address(self.rows.words.as_ptr().wrapping_add(place).cast());
        }
    }

    /// Takes a packet of a flow that still wants sizes.
    #[inline(always)]
    pub fn observe(&mut self, table: &mut Table, found: FlowRef, (payload_len, is_closing): (u32, bool), now: Nanos) {
        if payload_len != 0 {
            self.collect(table, found, payload_len, now);
        }
        if is_closing {
            self.finish(table, found.slot, now);
        }
    }

    #[inline(always)]
    fn collect(&mut self, table: &mut Table, FlowRef { slot, direction }: FlowRef, payload_len: u32, now: Nanos) {
        let flow = &mut table[slot];
        let size = i16::try_from(payload_len).unwrap_or(i16::MAX);
        let is_from_client = direction == flow.client();
        let (size, seen) = (if is_from_client { size } else { -size }, usize::from(flow.sizes_seen));
        if seen == 0 {
            // The slot's last flow may have been evicted during its audit.
            self.labeler.abandon(self.rows.row(slot).0);
        }
        self.rows.set(slot, seen, size);
        flow.sizes_seen += 1;
        if flow.sizes_seen == flow.sizes_wanted {
            self.ask(table, slot, false, now);
        }
    }

    /// Asks about a flow that ended before it had all the sizes wanted.
    #[inline]
    pub fn finish(&mut self, table: &mut Table, slot: Slot, now: Nanos) {
        if table[slot].sizes_wanted != 0 && table[slot].sizes_seen != 0 {
            self.ask_last(table, slot, now);
        }
    }

    #[inline(never)]
    fn ask_last(&mut self, table: &mut Table, slot: Slot, now: Nanos) {
        self.ask(table, slot, true, now);
    }

    /// Labels the record of a flow that has no label yet, on its sizes so far. The flow itself goes on collecting, so
    /// that rules never see so early a guess. `None` if the record has to wait for the model.
    pub fn label_record(
        &mut self,
        record: Record,
        flow: &Flow,
        slot: Slot,
        may_allocate: bool,
        now: Nanos,
    ) -> Option<Record> {
        let is_pending = flow.sizes_wanted != 0 || flow.label_state == LabelState::Waiting;
        if !is_pending || flow.sizes_seen == 0 || (self.held.len() >= MOST_HELD && !may_allocate) {
            return Some(record);
        }
        let (token, sizes) = (RECORD | self.records_asked as u32, self.rows.sizes(flow, slot));
        let app = match self.labeler.ask(token, sizes.sizes(), &mut Audit::default(), true, now) {
            Asked::Known(label) => Some(label),
            Asked::Later => None,
            Asked::More(_) | Asked::Shed => return Some(record),
        };
        self.records_asked += 1;
        if app.is_none() {
            self.held.insert(token, record);
        }
        app.map(|_| Record { app, ..record })
    }

    /// Gives a waiting flow or record the answer that has come for it, if any has.
    #[inline]
    pub fn give_next(&mut self, table: &mut Table, now: Nanos) -> Option<Labelled> {
        let (token, app) = self.labeler.next_ready()?;
        if token & RECORD != 0 {
            return self.held.remove(&token).map(|record| Labelled::Record(Record { app, ..record }));
        }
        self.give(table, token, app, now);
        Some(Labelled::Flow(token))
    }

    #[inline]
    pub fn check_silent_flows(&mut self, table: &Table, now: Nanos) {
        self.labeler.check_silent_flows(&mut RowsOf(&mut self.rows, table), now);
    }

    /// Swaps its model, and the sums by class, with those of `change`.
    pub fn change_model(&mut self, change: &mut ModelChange, apps: &mut Vec<Volume>) {
        self.labeler.change_model(&mut change.labeler);
        self.first_ask = self.labeler.first_ask() as u8;
        change.apps[..apps.len()].copy_from_slice(apps);
        mem::swap(apps, &mut change.apps);
        if self.rows.further.is_none() {
            self.rows.further = change.further.take();
        }
    }

    fn give(&mut self, table: &mut Table, slot: Slot, label: Option<Label>, now: Nanos) {
        let Some(label) = label else { return table[slot].label_state = LabelState::None };
        set_label(&mut table[slot], label);
        if self.are_tested {
            table[slot].invalidate_verdicts();
        }
        self.times.saturating_record(now.saturating_sub(table.first_seen(slot)));
    }

    #[cold]
    fn ask_with_further_sizes(&mut self, flow: &Flow, slot: Slot, ended: bool, now: Nanos) -> Asked {
        let sizes = self.rows.sizes(flow, slot);
        self.labeler.ask(slot, sizes.sizes(), self.rows.row(slot).0, ended, now)
    }

    #[inline(always)]
    fn ask(&mut self, table: &mut Table, slot: Slot, ended: bool, now: Nanos) {
        let flow = &mut table[slot];
        let seen = usize::from(flow.sizes_seen);
        let asked = if seen <= self.rows.kept {
            let (audit, sizes) = self.rows.row(slot);
            self.labeler.ask(slot, &sizes[..seen], audit, ended, now)
        } else {
            self.ask_with_further_sizes(flow, slot, ended, now)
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
