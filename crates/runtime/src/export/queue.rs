//! One export's thread, and the bounded queue before it.
//!
//! An export that cannot deliver keeps what it holds and is asked again, while its queue fills. So
//! a short fault loses nothing, and every loss happens here: at a full queue, or at the end.
//!
//! The thread is not scoped, because a write to a stalled pipe cannot be interrupted. A live run
//! that is shutting down leaves such a thread behind.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};
use flowcache_export::catalog::RuleName;
use flowcache_export::records::{Export, ExportCounters, ExportStats, QueueState};
use flowcache_io::output::stall::Wait;
use indicatif::HumanCount;
use log::{info, warn};

use crate::threads::exit;

/// How often an export gets a turn while no records come, or while it fails.
const TICK: Duration = Duration::from_millis(200);
pub(super) const NAP: Duration = Duration::from_millis(1);
/// A live run's shutdown gives up on an export once it has waited this long for it to get anywhere,
const STALL: Duration = Duration::from_secs(5);
/// or this long in all.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// An export that fails and recovers by turns is mentioned no more often than this.
const WARNING_GAP: Duration = Duration::from_secs(10);

/// Items that go to the exports together.
pub(super) struct Chunk<Item> {
    pub items: Box<[Item]>,
    /// The rules that they name, which stay in the catalog while they are held here.
    pub _rules: Vec<Arc<RuleName>>,
}

pub struct ExportQueue<Item> {
    /// Here before its thread starts, and again once that has ended well.
    export: Option<Box<dyn Export<Item>>>,
    thread: Option<JoinHandle<Option<Box<dyn Export<Item>>>>>,
    sender: Option<Sender<Arc<Chunk<Item>>>>,
    queued: Arc<AtomicUsize>,
    room: usize,
    pub counters: Arc<ExportCounters>,
    is_lossless: bool,
    waited: ShutdownWait,
    /// When its queue last overflowed.
    overflowed: Option<Instant>,
}

impl<Item: Send + Sync + 'static> ExportQueue<Item> {
    /// The queue has `room` for that many items.
    pub fn new(export: Box<dyn Export<Item>>, room: usize, is_lossless: bool) -> Self {
        let (counters, queued) = (export.counters().clone(), Arc::default());
        let export = Some(export);
        let (thread, sender, waited, overflowed) = Default::default();
        Self { export, thread, sender, queued, room, counters, is_lossless, waited, overflowed }
    }

    pub(super) fn start(&mut self, has_failed: &Arc<AtomicBool>) {
        let Some(export) = self.export.take() else { return };
        let (sender, receiver) = channel::unbounded();
        let export =
            ExportThread { export, receiver, queued: self.queued.clone(), is_lossless: self.is_lossless, warned: None };
        let (has_failed, is_lossless) = (has_failed.clone(), self.is_lossless);
        let name = format!("export-{}", self.counters.kind);
        let thread = thread::Builder::new().name(name.clone()).spawn(move || {
            let export = export.run();
            has_failed.fetch_or(export.is_none() && is_lossless, Ordering::Relaxed);
            export
        });
        self.thread = Some(thread.unwrap_or_else(|error| exit(&format!("cannot start the {name} thread: {error}"))));
        self.sender = Some(sender);
    }

    /// Queues the items. A lossless queue waits for room, and so does any once the run is closing.
    pub(super) fn offer(&mut self, chunk: Arc<Chunk<Item>>, is_closing: bool) {
        while self.is_full() && (is_closing || self.is_lossless) && self.is_worth_waiting_for() {
            thread::sleep(NAP);
        }
        let count = chunk.items.len();
        if self.is_full() {
            self.counters.count_overflow(count as u64);
            self.note_overflow();
        } else {
            self.counters.count_queued(count as u64);
            self.queued.fetch_add(count, Ordering::Relaxed);
            // What a thread that has ended does not take is counted at the end.
            let _ = self.sender.as_ref().map(|sender| sender.send(chunk));
        }
    }

    fn is_full(&self) -> bool {
        self.queued.load(Ordering::Relaxed) >= self.room
    }

    /// Asked between naps, which count against a lossy export.
    pub(super) fn is_worth_waiting_for(&mut self) -> bool {
        let is_running = self.thread.as_ref().is_some_and(|thread| !thread.is_finished());
        is_running && (self.is_lossless || self.waited.allows_more(self.counters.progress()))
    }

    fn note_overflow(&mut self) {
        let is_news = self.overflowed.replace(Instant::now()).is_none_or(|before| before.elapsed() > WARNING_GAP);
        if is_news && !self.is_lossless {
            warn!("the queue for {} is full, so records are being lost", self.counters.target);
        }
    }

    /// No more items will come.
    pub(super) fn close(&mut self) {
        self.sender = None;
    }

    /// Counts what it has not delivered, once it is no longer worth waiting for.
    pub(super) fn end(&mut self) {
        match self.thread.take().filter(JoinHandle::is_finished).map(JoinHandle::join) {
            Some(Ok(export)) => self.export = export,
            Some(Err(_)) => {
                self.counters.set_error(Some(format!("the thread that writes {} died", self.counters.target)))
            }
            None => self.counters.set_error(Some(self.counters.stats().error.unwrap_or_else(|| {
                format!("cannot write {}: it had stalled, or was too slow, at shutdown", self.counters.target)
            }))),
        }
        self.counters.finalize();
    }

    /// A failure if it was failing at the end, unless it may lose records and has lost nothing by that.
    pub(super) fn outcome(&self) -> Result<()> {
        match self.counters.stats() {
            ExportStats { error: Some(error), .. } if self.is_lossless => Err(anyhow!(error)),
            ExportStats { error: Some(error), lost: lost @ 1.., .. } => {
                bail!("{error}; records lost: {}", HumanCount(lost))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn commit(self) -> Result<()> {
        self.export.map_or(Ok(()), Export::commit)
    }
}

/// How long a shutdown has waited for one export. Time spent on the others does not count, so
/// that a stalled one costs them nothing.
#[derive(Default)]
struct ShutdownWait {
    total: Duration,
    stalled: Duration,
    progress: u64,
    asked: Option<Instant>,
}

impl ShutdownWait {
    fn allows_more(&mut self, progress: u64) -> bool {
        let nap = self.asked.replace(Instant::now()).map(|asked| asked.elapsed());
        // A longer gap was not spent waiting.
        let nap = nap.filter(|nap| *nap < 20 * NAP).unwrap_or(NAP);
        let has_moved = std::mem::replace(&mut self.progress, progress) != progress;
        self.total += nap;
        self.stalled = if has_moved { Duration::ZERO } else { self.stalled + nap };
        self.stalled < STALL && self.total < LONGEST_WAIT
    }
}

/// An export's thread.
struct ExportThread<Item> {
    export: Box<dyn Export<Item>>,
    receiver: Receiver<Arc<Chunk<Item>>>,
    queued: Arc<AtomicUsize>,
    is_lossless: bool,
    /// When it last warned, and whether that warning still stands.
    warned: Option<(Instant, bool)>,
}

impl<Item> ExportThread<Item> {
    /// Gives the export back if it delivered everything.
    fn run(mut self) -> Option<Box<dyn Export<Item>>> {
        let (mut failing_since, mut is_last, mut wait) = (None, false, None);
        loop {
            if is_last || failing_since.is_some() && !self.export.has_room() {
                thread::sleep(TICK);
            } else {
                is_last = !self.take_chunk();
            }
            let turn = match self.receiver.is_empty() {
                true if is_last => QueueState::Last,
                true => QueueState::Idle,
                false => QueueState::Busy,
            };
            // A lossy queue has limits of its own. The wait goes on while the export fails.
            wait = wait.or_else(|| self.is_lossless.then(|| Wait::begin(&self.export.counters().target)));
            match self.export.deliver(turn) {
                Ok(()) => {
                    wait = None;
                    if failing_since.take().is_some() {
                        self.note_recovery();
                    }
                    if is_last {
                        return Some(self.export);
                    }
                }
                Err(error) => {
                    self.export.counters().set_error(Some(format!("{error:#}")));
                    let failing_for = failing_since.get_or_insert_with(Instant::now).elapsed();
                    let gives_up = if self.is_lossless { failing_for >= self.export.patience() } else { is_last };
                    if gives_up {
                        return None;
                    }
                    self.warn(&error);
                }
            }
        }
    }

    /// False once there will be no more.
    fn take_chunk(&mut self) -> bool {
        match self.receiver.recv_timeout(TICK) {
            Ok(chunk) => {
                self.export.take(&chunk.items);
                self.queued.fetch_sub(chunk.items.len(), Ordering::Relaxed);
                true
            }
            Err(error) => error == RecvTimeoutError::Timeout,
        }
    }

    fn warn(&mut self, error: &anyhow::Error) {
        if self.warned.is_none_or(|(at, stands)| !stands && at.elapsed() > WARNING_GAP) {
            self.warned = Some((Instant::now(), true));
            warn!("{error:#}; trying again");
        }
    }

    fn note_recovery(&mut self) {
        self.export.counters().set_error(None);
        if let Some((_, stands @ true)) = &mut self.warned {
            *stands = false;
            info!("note: {} takes records again", self.export.counters().target);
        }
    }
}
