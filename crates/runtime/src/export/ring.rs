//! A worker's one ring to the export thread, which hands records to the exports and states to a snapshot.
//!
//! A worker fills a batch of its own and swaps it for an empty one, so a flow event costs it one copy.
//! The export thread polls, so sending is no system call either.
//!
//! A lossy ring counts what finds no batch free. A lossless one gets a batch at each checkpoint, and is waited for; the
//! export thread takes one from each worker in turn, so its files are the same on every run and its packets are in
//! capture order. A dump has batches of its own, which take no turn, so that it cannot change that order.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::Sender;
use std::thread::sleep;
use std::time::Duration;
use std::{iter, mem};

use crossbeam::queue::ArrayQueue;
use flowcache_base::cpu::{bits, prefetch_for_writing};
use flowcache_base::memory::touched;
use flowcache_engine::{Engine, Excerpt, Excerpts, FlowEvent, Trace};
use flowcache_export::records::ExportCounters;
use flowcache_packet::{BURST, Frame, Nanos, SECOND};
use flowcache_rules::{LogEvent, Ruleset};

use super::outputs::{Logged, Outputs};
use crate::mode::Policy;

const EVENTS_IN_BATCH: usize = 512;
/// A paced replay sends a batch only at each checkpoint.
const EVENTS_IN_PACED_BATCH: usize = 1024;
const PREFETCHED: usize = 4 * size_of::<FlowEvent>();
const LOGS_IN_BATCH: usize = 128;
const EXCERPT_BYTES_IN_BATCH: usize = 32 << 10;
/// Enough to outlast a few time slices of the threads that share the export thread's core.
const BATCHES: usize = 128;
/// For batches that frames or traces make large, or that only dumps use.
const FEW_BATCHES: usize = 16;
/// How long a lossy ring's worker holds a batch that is not full.
const LINGER: Nanos = SECOND / 100;
const LONG_NAP: Duration = Duration::from_millis(4);
const SHORT_NAP: Duration = Duration::from_micros(400);

#[derive(Default)]
pub struct Batch {
    pub events: Vec<FlowEvent>,
    /// The snapshot that gets the events, if they come of a dump.
    snapshot: Option<Sender<Vec<FlowEvent>>>,
    excerpts: Excerpts,
    logs: Vec<Logged>,
    traces: Vec<Trace>,
    /// Accepted frames: the frame that decided each, the frame without its bytes, and where those lie.
    frames: Vec<(u64, Frame<'static>, Range<usize>)>,
    bytes: Vec<u8>,
    /// Whether its worker is ending its flows, and so has time to wait for the exports.
    is_closing: bool,
}

impl Batch {
    /// How many more events fit without allocating, in a ring that must not.
    pub fn room(&self) -> usize {
        EVENTS_IN_BATCH.saturating_sub(self.events.len())
    }

    /// Returns the copy.
    fn push_frame(&mut self, frame: &Frame, decided_by: u64) -> &mut [u8] {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(frame.bytes);
        self.frames.push((decided_by, Frame { bytes: &[], ..*frame }, start..self.bytes.len()));
        &mut self.bytes[start..]
    }

    fn frames(&self) -> impl Iterator<Item = (u64, Frame<'_>)> {
        self.frames.iter().map(|(by, frame, bytes)| (*by, Frame { bytes: &self.bytes[bytes.clone()], ..*frame }))
    }
}

/// Either queue can hold all the batches but the one that the worker is filling.
struct Ring {
    worker: u32,
    full: ArrayQueue<Batch>,
    empty: ArrayQueue<Batch>,
    has_stopped_polling: AtomicBool,
    is_closed: AtomicBool,
    /// How many batches the export thread has written, those of dumps aside.
    written: AtomicU64,
}

impl Ring {
    fn is_finished(&self) -> bool {
        self.is_closed.load(Ordering::Acquire) && self.full.is_empty()
    }

    /// The next batch for the exports. Those of a dump that come before it go to their snapshot.
    fn pop(&self) -> Option<Batch> {
        loop {
            let mut batch = self.full.pop()?;
            let Some(snapshot) = batch.snapshot.take() else { return Some(batch) };
            // A snapshot that has been given up needs no more.
            let _ = snapshot.send(batch.events.drain(..).collect());
            self.empty.force_push(batch);
        }
    }

    fn recycle(&self, mut batch: Batch) {
        batch.events.clear();
        batch.excerpts.clear();
        batch.logs.clear();
        batch.traces.clear();
        batch.frames.clear();
        batch.bytes.clear();
        self.empty.force_push(batch);
        self.written.fetch_add(1, Ordering::Release);
    }
}

/// Tells when the export thread has written all that a worker had sent at some moment.
pub struct Fence(Arc<Ring>, u64);

impl Fence {
    pub fn is_passed(&self) -> bool {
        self.0.written.load(Ordering::Acquire) >= self.1
    }
}

/// A worker's end.
pub struct Producer {
    batch: Batch,
    /// The empty batches that it has taken back. It uses the latest first, as that is in the processor's cache, and has
    /// grown already if it had to.
    spare: Vec<Batch>,
    ring: Arc<Ring>,
    is_lossless: bool,
    is_real_time: bool,
    has_outputs: bool,
    is_closing: bool,
    /// When a lossy ring is next sent whatever there is.
    due: Nanos,
    keeps_frames: bool,
    keeps_replies: bool,
    /// How many records have found no room.
    pub lost: u64,
    pub excerpts_lost: u64,
    sent: u64,
    log_counters: Option<Arc<ExportCounters>>,
}

/// The export thread's end of every ring.
pub struct Consumer {
    rings: Vec<Arc<Ring>>,
    takes_turns: bool,
}

pub fn rings(workers: usize, policy: &Policy, outputs: &Outputs) -> (Vec<Producer>, Consumer) {
    let (&Policy { is_lossless, is_real_time, .. }, has_outputs) = (policy, !outputs.is_empty());
    let depth = if !has_outputs || outputs.wants_frames() || outputs.wants_traces() { FEW_BATCHES } else { BATCHES };
    let new_batch = || match is_real_time {
        false => Batch { excerpts: Excerpts::with_room(0, true), ..Batch::default() },
        true => Batch {
            events: touched(if is_lossless { EVENTS_IN_PACED_BATCH } else { EVENTS_IN_BATCH }),
            logs: touched(LOGS_IN_BATCH),
            excerpts: Excerpts::with_room(if outputs.inspects { EXCERPT_BYTES_IN_BATCH } else { 0 }, is_lossless),
            ..Batch::default()
        },
    };
    let producer = |worker| {
        let (full, empty) = (ArrayQueue::new(depth), ArrayQueue::new(depth));
        Producer {
            batch: new_batch(),
            spare: iter::repeat_with(new_batch).take(depth).collect(),
            ring: Arc::new(Ring {
                worker,
                full,
                empty,
                has_stopped_polling: false.into(),
                is_closed: false.into(),
                written: 0.into(),
            }),
            is_lossless,
            is_real_time,
            has_outputs,
            is_closing: false,
            due: 0,
            keeps_frames: outputs.wants_frames(),
            keeps_replies: outputs.with_replies,
            lost: 0,
            excerpts_lost: 0,
            sent: 0,
            log_counters: outputs.log.as_ref().map(|log| log.counters.clone()),
        }
    };
    let producers: Vec<_> = (0..workers as u32).map(producer).collect();
    let rings = producers.iter().map(|producer| producer.ring.clone()).collect();
    (producers, Consumer { rings, takes_turns: is_lossless && has_outputs })
}

impl Producer {
    #[inline]
    pub fn push(&mut self, mut events: &[FlowEvent]) {
        while !events.is_empty() && (self.batch.room() > 0 || self.make_room()) {
            let count = if self.batch.room() > 0 { self.batch.room().min(events.len()) } else { events.len() };
            self.batch.events.extend_from_slice(&events[..count]);
            events = &events[count..];
            // The export thread has read the memory for the next ones since it was last written.
            let next = self.batch.events.as_ptr_range().end.cast::<u8>();
            (0..PREFETCHED).step_by(64).for_each(|line| prefetch_for_writing(next.wrapping_add(line)));
        }
        self.lost += events.len() as u64;
    }

    /// Excerpts leave half of a lossy ring to records.
    pub fn push_excerpt(&mut self, excerpt: Excerpt, bytes: &[u8]) {
        if self.batch.excerpts.has_room(bytes.len()) || (self.has_room() && self.try_flush()) {
            self.batch.excerpts.push(excerpt, bytes);
        } else {
            self.excerpts_lost += 1;
        }
    }

    pub fn push_log(&mut self, event: LogEvent, ruleset: &Arc<Ruleset>) {
        if self.batch.logs.len() < LOGS_IN_BATCH || self.make_room() {
            self.batch.logs.push((event, ruleset.clone()));
        } else if let Some(counters) = &self.log_counters {
            counters.count_overflow(1);
        }
    }

    /// Only a lossless ring gets traces and frames.
    pub fn push_trace(&mut self, trace: Trace) {
        self.batch.traces.push(trace);
    }

    /// Copies the frames whose bits are set in `accepted`, as they will be sent, if an output wants them.
    #[inline]
    pub fn push_accepted(&mut self, frames: &[Frame], accepted: u64, engine: &mut Engine) {
        for index in bits(if self.keeps_frames { accepted } else { 0 }) {
            let copy = self.batch.push_frame(&frames[index], frames[index].number);
            engine.rewrites().iter().filter(|(place, _)| *place == index).for_each(|(_, rewrite)| rewrite.apply(copy));
            engine.gateway().into_iter().for_each(|gateway| gateway.changes().apply(index, copy));
        }
    }

    /// The same for a fragment that a later frame has released, or else a reply.
    pub fn push_emitted(&mut self, frame: &Frame, released_by: Option<u64>) {
        let is_wanted = if released_by.is_some() { self.keeps_frames } else { self.keeps_replies };
        if is_wanted {
            self.batch.push_frame(frame, released_by.unwrap_or(frame.number));
        }
    }

    /// Whether work that can wait may add events, without risking records.
    pub fn has_room(&self) -> bool {
        self.is_lossless || !self.is_half_full()
    }

    /// Whether aging should yield, as it can end flows faster than the export thread takes their records. A full ring would
    /// lose records or hold packets up, and so would the page faults of a batch that grows.
    #[inline]
    pub fn is_crowded(&self) -> bool {
        self.is_real_time
            && (self.is_half_full() || (self.is_lossless && self.batch.events.len() >= EVENTS_IN_PACED_BATCH - BURST))
    }

    #[inline]
    fn is_half_full(&self) -> bool {
        let half = self.ring.empty.capacity() / 2;
        self.spare.len() <= half && self.spare.len() + self.ring.empty.len() <= half
    }

    /// An empty batch for a dump, if there is room.
    pub fn reserve(&mut self) -> Option<Batch> {
        self.has_room().then(|| self.await_empty())
    }

    pub fn send_dump(&self, batch: Batch, snapshot: &Sender<Vec<FlowEvent>>) {
        self.ring.full.force_push(Batch { snapshot: Some(snapshot.clone()), ..batch });
    }

    /// Sees to it that records leave a lossy ring's worker soon, however few they are.
    #[inline]
    pub fn flush_if_due(&mut self, now: Nanos) {
        if !self.is_lossless && now >= self.due {
            self.due = now + LINGER;
            if !self.batch.events.is_empty() || !self.batch.logs.is_empty() || !self.batch.excerpts.is_empty() {
                self.try_flush();
            }
        }
    }

    /// Waits for room. Every worker of a replay does this at the same checkpoints.
    pub fn flush(&mut self) {
        if self.has_outputs {
            let empty = self.await_empty();
            self.send(empty);
        }
    }

    /// Any worker has time to wait once it has stopped polling.
    pub fn stop_polling(&mut self) {
        self.ring.has_stopped_polling.store(true, Ordering::Release);
        self.is_lossless = true;
    }

    /// From now on the export thread waits for a full export too, which would hold up a dump.
    pub fn begin_closing(&mut self) {
        self.is_closing = true;
    }

    /// The events that it has yet to send, and a fence behind all the earlier ones.
    pub fn pending(&self) -> (&[FlowEvent], Fence) {
        (&self.batch.events, Fence(self.ring.clone(), self.sent))
    }

    /// False if the batch is full and must stay so. Between checkpoints a lossless ring's just grows.
    #[inline]
    fn make_room(&mut self) -> bool {
        if self.is_closing {
            self.flush();
        }
        self.is_lossless || self.try_flush()
    }

    fn try_flush(&mut self) -> bool {
        self.take_empty().map(|empty| self.send(empty)).is_some()
    }

    fn take_empty(&mut self) -> Option<Batch> {
        self.spare.extend(iter::from_fn(|| self.ring.empty.pop()));
        self.spare.pop()
    }

    fn await_empty(&mut self) -> Batch {
        loop {
            match self.take_empty() {
                Some(batch) => return batch,
                None => sleep(SHORT_NAP),
            }
        }
    }

    #[inline(never)]
    fn send(&mut self, empty: Batch) {
        self.batch.is_closing = self.is_closing;
        self.ring.full.force_push(mem::replace(&mut self.batch, empty));
        self.sent += 1;
    }
}

impl Drop for Producer {
    fn drop(&mut self) {
        self.ring.is_closed.store(true, Ordering::Release);
    }
}

impl Consumer {
    /// Writes until every producer has been dropped, and then lets the exports finish.
    pub fn drain_into(self, outputs: &mut Outputs) {
        outputs.start();
        if self.takes_turns {
            self.drain_in_turns(outputs)
        } else {
            self.drain_as_they_come(outputs)
        }
        outputs.finish();
    }

    fn drain_as_they_come(&self, outputs: &mut Outputs) {
        while !self.rings.iter().all(|ring| ring.is_finished()) {
            for (ring, batch) in self.rings.iter().filter_map(|ring| Some((ring, ring.pop()?))) {
                outputs.is_closing |= batch.is_closing;
                outputs.write(ring.worker, &batch.excerpts, &batch.events, &batch.logs);
                ring.recycle(batch);
            }
            if self.rings.iter().all(|ring| ring.full.is_empty()) {
                outputs.flush();
                sleep(LONG_NAP);
            }
        }
    }

    fn drain_in_turns(&self, outputs: &mut Outputs) {
        // Batches wait here for their turn, so that a dump behind them need not.
        let mut queues: Vec<_> = self.rings.iter().map(|ring| (&**ring, VecDeque::<Batch>::new())).collect();
        while !queues.is_empty() {
            queues.iter_mut().for_each(|(ring, queue)| queue.extend(iter::from_fn(|| ring.pop())));
            queues.retain(|(ring, queue)| !queue.is_empty() || !ring.is_finished());
            // In a replay that is cut short, a worker that waits for the last snapshot may have missed checkpoints.
            let is_checkpoint = queues.iter().any(|(_, queue)| queue.front().is_some_and(|batch| !batch.is_closing));
            let misses_turn =
                |ring: &Ring| is_checkpoint && ring.has_stopped_polling.load(Ordering::Acquire) && ring.full.is_empty();
            if queues.iter().any(|(ring, queue)| queue.is_empty() && !misses_turn(ring)) {
                outputs.flush();
                sleep(SHORT_NAP);
                continue;
            }
            let (rings, batches): (Vec<&Ring>, Vec<_>) =
                queues.iter_mut().filter_map(|(ring, queue)| Some((*ring, queue.pop_front()?))).unzip();
            for (ring, batch) in rings.iter().zip(&batches) {
                outputs.write(ring.worker, &batch.excerpts, &batch.events, &batch.logs);
            }
            let mut traces: Vec<_> = batches.iter().flat_map(|batch| &batch.traces).collect();
            traces.sort_by_key(|trace| trace.number);
            traces.into_iter().for_each(|trace| outputs.write_trace(trace));
            let mut frames: Vec<_> = batches.iter().flat_map(Batch::frames).collect();
            frames.sort_by_key(|&(decided_by, _)| decided_by);
            frames.iter().for_each(|(_, frame)| outputs.write_frame(frame));
            rings.into_iter().zip(batches).for_each(|(ring, batch)| ring.recycle(batch));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::thread;

    use flowcache_conntrack::{Reason, Table};
    use flowcache_engine::Record;
    use flowcache_packet::{KeyHasher, build};

    use super::*;
    use crate::clock::Pace;

    const TIMEOUT: Duration = Duration::from_secs(60);

    fn two_rings(policy: Policy) -> (Vec<Producer>, impl FnOnce() + Send) {
        let mut outputs = Outputs::default();
        outputs.talkers = Some(Arc::default());
        let (producers, consumer) = rings(2, &policy, &outputs);
        (producers, move || consumer.drain_into(&mut outputs))
    }

    #[test]
    fn a_dump_passes_batches_that_wait_for_another_workers_turn() {
        let ((mut producers, drain), (snapshot, batches)) = (two_rings(Policy::replay(None)), mpsc::channel());
        thread::spawn(drain);
        producers[0].flush();
        let batch = producers[0].reserve().unwrap();
        producers[0].send_dump(batch, &snapshot);
        assert!(batches.recv_timeout(TIMEOUT).is_ok());
        assert!(!producers[0].pending().1.is_passed());
    }

    #[test]
    fn a_worker_that_has_stopped_holds_up_no_others_checkpoints() {
        let ((mut producers, drain), (done, is_done)) = (two_rings(Policy::replay(None)), mpsc::channel());
        thread::spawn(drain);
        producers[0].stop_polling();
        thread::spawn(move || {
            (0..2 * BATCHES).for_each(|_| producers[1].flush());
            done.send(())
        });
        assert!(is_done.recv_timeout(TIMEOUT).is_ok());
    }

    #[test]
    fn a_dump_leaves_half_of_a_lossy_ring_to_records() {
        let (mut producers, _drain) = two_rings(Policy::live());
        assert_eq!(iter::from_fn(|| producers[0].reserve()).count(), BATCHES / 2);
    }

    #[test]
    fn aging_yields_in_real_time_before_a_ring_fills_or_a_batch_grows() {
        let packet = build::parse(&build::udp("10.0.0.1:1", "10.0.0.2:2", 0));
        let mut table = Table::new(1, KeyHasher::new(1)).unwrap();
        let slot = table.open(&packet.key, false, 0, 0).unwrap();
        let event = FlowEvent::Record(Record::of(&table, slot, Reason::Timeout, 0));
        let events_until_crowded = |policy| {
            let ring = &mut two_rings(policy).0[0];
            (1..=BATCHES * EVENTS_IN_BATCH).find(|_| (ring.push(&[event]), ring.is_crowded()).1)
        };
        assert_eq!(events_until_crowded(Policy::live()), Some(BATCHES / 2 * EVENTS_IN_BATCH + 1));
        assert_eq!(events_until_crowded(Policy::replay(Some(Pace::Realtime))), Some(EVENTS_IN_PACED_BATCH - BURST));
        assert_eq!(events_until_crowded(Policy::replay(None)), None);
    }
}
