//! The way from the workers to the export thread.
//!
//! A worker fills a batch of its own and swaps it for an empty one, so a record costs it one copy.
//! The export thread polls, so handing over is no system call either.
//!
//! A live worker counts what finds no batch free. A replay's worker hands one over at each
//! checkpoint, and waits for room; the export thread takes one from each worker in turn, so its
//! files are the same on every run and its packets are in capture order.

use std::mem;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::sleep;
use std::time::Duration;

use crossbeam::queue::ArrayQueue;
use flowcache_base::memory::touched;
use flowcache_engine::{Record, Trace};
use flowcache_export::records::Meter;
use flowcache_packet::{Frame, Nanos, SECOND};
use flowcache_rules::{LogEvent, Ruleset};

use super::outputs::Outputs;

const RECORDS_IN_BATCH: usize = 512;
const LOGS_IN_BATCH: usize = 128;
/// Enough to outlast a few time slices of the threads that share the export thread's core.
const BATCHES: usize = 128;
/// Frames and traces make batches large.
const LARGE_BATCHES: usize = 16;
/// How long a live worker holds a batch that is not full.
const LINGER: Nanos = SECOND / 100;
const LIVE_NAP: Duration = Duration::from_millis(4);
const SHORT_NAP: Duration = Duration::from_micros(400);

/// With the ruleset that can put it into words.
pub type Logged = (LogEvent, Arc<Ruleset>);

#[derive(Default)]
struct Batch {
    records: Vec<Record>,
    logs: Vec<Logged>,
    traces: Vec<Trace>,
    /// Accepted frames: the frame that decided each, the frame without its bytes, and where those lie.
    frames: Vec<(u64, Frame<'static>, Range<usize>)>,
    bytes: Vec<u8>,
    /// Whether its worker has stopped polling, and so has time to wait for the exports.
    is_parting: bool,
}

impl Batch {
    fn live() -> Self {
        Self { records: touched(RECORDS_IN_BATCH), logs: touched(LOGS_IN_BATCH), ..Self::default() }
    }

    fn is_empty(&self) -> bool {
        self.records.is_empty() && self.logs.is_empty()
    }

    fn frames(&self) -> impl Iterator<Item = (u64, Frame<'_>)> {
        self.frames.iter().map(|(by, frame, bytes)| (*by, Frame { bytes: &self.bytes[bytes.clone()], ..*frame }))
    }
}

/// What one worker shares with the export thread. Either queue can hold all the batches that are in the two.
struct Chute {
    full: ArrayQueue<Batch>,
    empty: ArrayQueue<Batch>,
    is_closed: AtomicBool,
    /// How many batches the export thread has dealt with.
    given_back: AtomicU64,
}

/// Tells when the export thread has dealt with all that a worker had handed over at some moment.
pub struct Receipt {
    chute: Arc<Chute>,
    handed_over: u64,
}

impl Receipt {
    pub fn is_settled(&self) -> bool {
        self.chute.given_back.load(Ordering::Acquire) >= self.handed_over
    }
}

impl Chute {
    fn is_finished(&self) -> bool {
        self.is_closed.load(Ordering::Acquire) && self.full.is_empty()
    }

    /// The next batch, unless the worker has finished.
    fn await_batch(&self, mut meanwhile: impl FnMut()) -> Option<Batch> {
        while self.full.is_empty() && !self.is_finished() {
            meanwhile();
            sleep(SHORT_NAP);
        }
        self.full.pop()
    }

    fn give_back(&self, mut batch: Batch) {
        batch.records.clear();
        batch.logs.clear();
        batch.traces.clear();
        batch.frames.clear();
        batch.bytes.clear();
        self.empty.force_push(batch);
        self.given_back.fetch_add(1, Ordering::Release);
    }
}

/// A worker's end.
pub struct Outlet {
    batch: Batch,
    chute: Arc<Chute>,
    is_live: bool,
    is_wanted: bool,
    is_parting: bool,
    /// When a live worker next hands over whatever it has.
    due: Nanos,
    keeps_frames: bool,
    keeps_replies: bool,
    lost: u64,
    handed_over: u64,
    log_meter: Option<Arc<Meter>>,
}

/// The export thread's end.
pub struct Inlet {
    chutes: Vec<Arc<Chute>>,
    is_live: bool,
}

pub fn connect(workers: usize, is_live: bool, outputs: &Outputs) -> (Vec<Outlet>, Inlet) {
    let is_wanted = !outputs.is_empty();
    let depth = if outputs.wants_frames() || outputs.wants_traces() { LARGE_BATCHES } else { BATCHES };
    let new_batch = || if is_live && is_wanted { Batch::live() } else { Batch::default() };
    let outlet = |_| {
        let chute = Chute {
            full: ArrayQueue::new(depth),
            empty: ArrayQueue::new(depth),
            is_closed: false.into(),
            given_back: 0.into(),
        };
        while chute.empty.push(new_batch()).is_ok() {}
        Outlet {
            batch: new_batch(),
            chute: Arc::new(chute),
            is_live,
            is_wanted,
            is_parting: false,
            due: 0,
            keeps_frames: outputs.wants_frames(),
            keeps_replies: outputs.with_replies,
            lost: 0,
            handed_over: 0,
            log_meter: outputs.log.as_ref().map(|log| log.meter()),
        }
    };
    let outlets: Vec<_> = (0..workers).map(outlet).collect();
    let chutes = outlets.iter().map(|outlet| outlet.chute.clone()).collect();
    (outlets, Inlet { chutes, is_live })
}

impl Outlet {
    #[inline]
    pub fn record(&mut self, record: Record) {
        if self.batch.records.len() < RECORDS_IN_BATCH || self.make_room() {
            self.batch.records.push(record);
        } else {
            self.lost += 1;
        }
    }

    pub fn log(&mut self, event: LogEvent, ruleset: &Arc<Ruleset>) {
        if self.batch.logs.len() < LOGS_IN_BATCH || self.make_room() {
            self.batch.logs.push((event, ruleset.clone()));
        } else if let Some(meter) = &self.log_meter {
            meter.turn_away(1);
        }
    }

    /// Only a replay has traces.
    pub fn trace(&mut self, trace: Trace) {
        self.batch.traces.push(trace);
    }

    #[inline]
    pub fn keeps_frames(&self) -> bool {
        self.keeps_frames
    }

    pub fn keeps_replies(&self) -> bool {
        self.keeps_replies
    }

    /// Keeps an accepted frame, which frame number `decided_by` let through. Returns the copy.
    pub fn keep(&mut self, frame: &Frame, decided_by: u64) -> &mut [u8] {
        let Batch { bytes, frames, .. } = &mut self.batch;
        let start = bytes.len();
        bytes.extend_from_slice(frame.bytes);
        frames.push((decided_by, Frame { bytes: &[], ..*frame }, start..bytes.len()));
        &mut bytes[start..]
    }

    /// Sees to it that a live worker's records leave soon, however few they are.
    #[inline]
    pub fn tend(&mut self, now: Nanos) {
        if self.is_live && now >= self.due {
            self.due = now + LINGER;
            if !self.batch.is_empty() {
                self.try_hand_over();
            }
        }
    }

    /// From now on it waits for room, as even a live worker has time to at shutdown.
    pub fn begin_parting(&mut self) {
        self.is_parting = true;
    }

    /// Waits for room. Every worker of a replay does this at the same checkpoints.
    pub fn hand_over(&mut self) {
        while self.is_wanted && !self.try_hand_over() {
            sleep(SHORT_NAP);
        }
    }

    /// Whether work that can wait, and that ends flows, may go on without risking their records.
    pub fn has_room(&self) -> bool {
        !self.is_live || self.chute.empty.len() > BATCHES / 2
    }

    /// How many records have found no room.
    pub fn lost(&self) -> u64 {
        self.lost
    }

    /// The records that it has yet to hand over, and a receipt for all the earlier ones.
    pub fn pending(&self) -> (&[Record], Receipt) {
        (&self.batch.records, Receipt { chute: self.chute.clone(), handed_over: self.handed_over })
    }

    pub fn close(mut self) {
        self.begin_parting();
        self.hand_over();
    }

    /// False if the batch is full and must stay so. Between checkpoints a replay's just grows.
    #[inline]
    fn make_room(&mut self) -> bool {
        if self.is_parting {
            self.hand_over();
        }
        self.is_parting || !self.is_live || self.try_hand_over()
    }

    #[inline(never)]
    fn try_hand_over(&mut self) -> bool {
        let Some(empty) = self.chute.empty.pop() else { return false };
        self.batch.is_parting = self.is_parting;
        self.chute.full.force_push(mem::replace(&mut self.batch, empty));
        self.handed_over += 1;
        true
    }
}

impl Drop for Outlet {
    fn drop(&mut self) {
        self.chute.is_closed.store(true, Ordering::Release);
    }
}

impl Inlet {
    /// Writes until every worker has closed its outlet, and then lets the exports finish.
    pub fn drain_into(self, outputs: &mut Outputs) {
        outputs.start();
        if !outputs.is_empty() {
            if self.is_live { self.drain_live(outputs) } else { self.drain_replay(outputs) }
        }
        outputs.finish();
    }

    fn drain_live(&self, outputs: &mut Outputs) {
        while !self.chutes.iter().all(|chute| chute.is_finished()) {
            for chute in &self.chutes {
                if let Some(batch) = chute.full.pop() {
                    if batch.is_parting {
                        outputs.begin_closing();
                    }
                    outputs.write(&batch.records, &batch.logs);
                    chute.give_back(batch);
                }
            }
            if self.chutes.iter().all(|chute| chute.full.is_empty()) {
                outputs.pass_on();
                sleep(LIVE_NAP);
            }
        }
    }

    fn drain_replay(&self, outputs: &mut Outputs) {
        loop {
            let next = |chute| Some((chute, Chute::await_batch(chute, || outputs.pass_on())?));
            let (chutes, batches): (Vec<_>, Vec<_>) = self.chutes.iter().map(Arc::as_ref).filter_map(next).unzip();
            if batches.is_empty() {
                return;
            }
            batches.iter().for_each(|batch| outputs.write(&batch.records, &batch.logs));
            let mut traces: Vec<_> = batches.iter().flat_map(|batch| &batch.traces).collect();
            traces.sort_by_key(|trace| trace.number);
            traces.into_iter().for_each(|trace| outputs.write_trace(trace));
            let mut frames: Vec<_> = batches.iter().flat_map(Batch::frames).collect();
            frames.sort_by_key(|&(decided_by, _)| decided_by);
            frames.iter().for_each(|(_, frame)| outputs.write_frame(frame));
            chutes.into_iter().zip(batches).for_each(|(chute, batch)| chute.give_back(batch));
        }
    }
}
