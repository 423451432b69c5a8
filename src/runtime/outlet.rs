//! The way from the workers to the export thread.
//!
//! A live worker pushes into a bounded queue, and counts what does not fit. A replay's worker
//! gathers a batch between checkpoints and waits to hand it over; the exporter takes one from each
//! worker in turn, so its files are the same on every run and its packets are in capture order.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::{self, Receiver, Sender};
use crossbeam::queue::ArrayQueue;

use super::outputs::Outputs;
use crate::engine::Trace;
use crate::flow::Record;
use crate::packet::Frame;
use crate::rules::{LogEvent, Ruleset};

const LIVE_QUEUE: usize = 1 << 16;
const BATCHES_WAITING: usize = 8;
/// A shutdown has no checkpoints, so it hands over batches of this many events.
const FULL_BATCH: usize = 4096;
const LIVE_NAP: Duration = Duration::from_millis(2);

pub enum Event {
    Record(Record),
    /// With the ruleset that can put it into words.
    Log(LogEvent, Arc<Ruleset>),
    Trace(Trace),
}

#[derive(Default)]
pub struct Batch {
    events: Vec<Event>,
    /// Accepted frames: the frame that decided each, the frame without its bytes, and where those lie.
    frames: Vec<(u64, Frame<'static>, Range<usize>)>,
    bytes: Vec<u8>,
}

impl Batch {
    fn frames(&self) -> impl Iterator<Item = (u64, Frame<'_>)> {
        self.frames.iter().map(|(by, frame, bytes)| (*by, Frame { bytes: &self.bytes[bytes.clone()], ..*frame }))
    }
}

/// A worker's end.
pub enum Outlet {
    Live { queue: Arc<ArrayQueue<Event>>, lost: u64 },
    Replay { batch: Batch, sender: Option<Sender<Batch>>, keeps_frames: bool, keeps_replies: bool },
}

/// The exporter's end.
pub enum Inlet {
    Live(Vec<Arc<ArrayQueue<Event>>>),
    Replay(Vec<Receiver<Batch>>),
}

pub fn connect(workers: usize, is_live: bool, outputs: &Outputs) -> (Vec<Outlet>, Inlet) {
    if is_live {
        let queues: Vec<_> = (0..workers).map(|_| Arc::new(ArrayQueue::new(LIVE_QUEUE))).collect();
        return (
            queues.iter().map(|queue| Outlet::Live { queue: queue.clone(), lost: 0 }).collect(),
            Inlet::Live(queues),
        );
    }
    let (keeps_frames, is_wanted) = (outputs.wants_frames(), !outputs.is_empty());
    let outlet = |sender| Outlet::Replay {
        batch: Batch::default(),
        sender: is_wanted.then_some(sender),
        keeps_frames,
        keeps_replies: outputs.with_replies,
    };
    let (outlets, receivers) = (0..workers)
        .map(|_| channel::bounded(BATCHES_WAITING))
        .map(|(sender, receiver)| (outlet(sender), receiver))
        .unzip();
    (outlets, Inlet::Replay(receivers))
}

impl Outlet {
    #[inline]
    pub fn push(&mut self, event: Event) {
        match self {
            Self::Live { queue, lost } => *lost += u64::from(queue.push(event).is_err()),
            Self::Replay { batch, .. } => batch.events.push(event),
        }
    }

    /// The same at shutdown, when even a live worker has time to wait.
    pub fn push_patiently(&mut self, event: Event) {
        while matches!(self, Self::Live { queue, .. } if queue.is_full() && Arc::strong_count(queue) > 1) {
            std::thread::sleep(LIVE_NAP / 10);
        }
        self.push(event);
        if matches!(self, Self::Replay { batch, .. } if batch.events.len() >= FULL_BATCH) {
            self.hand_over();
        }
    }

    #[inline]
    pub fn keeps_frames(&self) -> bool {
        matches!(self, Self::Replay { keeps_frames: true, .. })
    }

    pub fn keeps_replies(&self) -> bool {
        matches!(self, Self::Replay { keeps_replies: true, .. })
    }

    /// Keeps an accepted frame, which frame number `decided_by` let through.
    pub fn keep(&mut self, frame: &Frame, decided_by: u64) {
        if let Self::Replay { batch, .. } = self {
            let start = batch.bytes.len();
            batch.bytes.extend_from_slice(frame.bytes);
            batch.frames.push((decided_by, Frame { bytes: &[], ..*frame }, start..batch.bytes.len()));
        }
    }

    pub fn hand_over(&mut self) {
        if let Self::Replay { batch, sender, .. } = self {
            let batch = std::mem::take(batch);
            // An exporter that is gone has its own error to report.
            let _ = sender.as_ref().map(|sender| sender.send(batch));
        }
    }

    /// How many events have found the queue full.
    pub fn lost(&self) -> u64 {
        if let Self::Live { lost, .. } = self { *lost } else { 0 }
    }

    pub fn close(mut self) {
        self.hand_over();
    }
}

impl Inlet {
    /// Writes until every worker has closed its outlet.
    pub fn drain_into(self, outputs: &mut Outputs) {
        match self {
            Self::Live(queues) => drain_live(&queues, outputs),
            Self::Replay(receivers) => drain_replay(&receivers, outputs),
        }
    }
}

fn drain_live(queues: &[Arc<ArrayQueue<Event>>], outputs: &mut Outputs) {
    while queues.iter().any(|queue| Arc::strong_count(queue) > 1 || !queue.is_empty()) {
        for queue in queues {
            std::iter::from_fn(|| queue.pop()).take(FULL_BATCH).for_each(|event| outputs.write(&event));
        }
        if queues.iter().all(|queue| queue.is_empty()) {
            outputs.flush();
            std::thread::sleep(LIVE_NAP);
        }
    }
}

fn drain_replay(receivers: &[Receiver<Batch>], outputs: &mut Outputs) {
    loop {
        let batches: Vec<_> = receivers.iter().filter_map(|receiver| receiver.recv().ok()).collect();
        if batches.is_empty() {
            return;
        }
        let mut events: Vec<_> = batches.iter().flat_map(|batch| &batch.events).collect();
        events.sort_by_key(|event| if let Event::Trace(trace) = event { trace.number } else { 0 });
        events.into_iter().for_each(|event| outputs.write(event));
        let mut frames: Vec<_> = batches.iter().flat_map(Batch::frames).collect();
        frames.sort_by_key(|&(decided_by, _)| decided_by);
        frames.iter().for_each(|(_, frame)| outputs.write_frame(frame));
    }
}
