//! The built-in virtual NIC, which replays captures.
//!
//! One thread decodes the input into chunks and steers each frame to a worker. Every worker gets
//! every chunk, reads its own frames in place, and then reports a checkpoint. Where a chunk ends
//! depends only on the input, so a replay repeats exactly. Queues are bounded: the reader waits
//! for the slowest worker, and nothing is lost.

mod chunk;
mod dedup;
mod options;
mod port;
mod producer;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, anyhow, ensure};
use crossbeam::channel;

use crate::capture::Reader;
pub use options::{InPortOf, Options};
pub use port::VirtualPort;
pub use producer::Outcome;
use producer::{Decoder, Producer, Shared};

/// The most decoded input that is held for looping.
const MEMORY_CAP: usize = 2 << 30;
/// The same for preloading, which the user has asked for.
const PRELOAD_CAP: usize = 8 << 30;
/// Batches that may wait for one worker.
const QUEUE_DEPTH: usize = 8;

/// Starts a replay, with a port for each worker. On a pipe, this waits for the first frame.
pub fn open(options: &Options) -> Result<(Vec<VirtualPort>, ReaderHandle)> {
    open_with_cap(options, if options.preload { PRELOAD_CAP } else { MEMORY_CAP })
}

fn open_with_cap(options: &Options, memory_cap: usize) -> Result<(Vec<VirtualPort>, ReaderHandle)> {
    ensure!(options.workers > 0 && options.loops > 0, "a replay needs at least one worker and one pass");
    let shared = Arc::new(Shared::default());
    let reader = Reader::with_progress(&options.files, shared.progress.clone())?;
    let total = reader.size().map(|size| size.saturating_mul(options.loops));
    let is_derived = reader.is_derived;
    let is_cut_short = Arc::new(AtomicBool::new(false));
    let (queues, ports) = (0..options.workers)
        .map(|worker| {
            let (sender, receiver) = channel::bounded(QUEUE_DEPTH);
            (sender, VirtualPort::new(worker, options, receiver, is_cut_short.clone()))
        })
        .unzip();
    let mut producer = Producer::new(Decoder::new(reader, options), queues, shared.clone(), memory_cap);
    if options.preload {
        producer.preload()?;
    }
    let thread = thread::Builder::new().name("reader".into()).spawn(move || producer.run());
    let thread = thread.context("cannot start the capture reader")?;
    Ok((ports, ReaderHandle { shared, is_cut_short, total, is_derived, thread }))
}

/// The reading end of a replay.
pub struct ReaderHandle {
    shared: Arc<Shared>,
    is_cut_short: Arc<AtomicBool>,
    total: Option<u64>,
    /// Whether any input is marked as the work of `flowcache gen`.
    pub is_derived: bool,
    thread: JoinHandle<Outcome>,
}

impl ReaderHandle {
    /// Input bytes played so far and in all, over every pass. A pipe has no total.
    pub fn progress(&self) -> (u64, Option<u64>) {
        (self.shared.played.load(Relaxed).min(self.total.unwrap_or(u64::MAX)), self.total)
    }

    /// Ends every port at the same checkpoint, once it has had the frames already decoded.
    pub fn stop(&self) {
        self.shared.progress.stop();
    }

    /// Ends each port at its next poll, wherever it has got to.
    pub fn cut_short(&self) {
        self.is_cut_short.store(true, Relaxed);
        self.shared.abandon();
    }

    /// Call it once the ports have ended. Any that have not are cut short.
    pub fn finish(self) -> Outcome {
        self.shared.abandon();
        let failed = |_| Outcome { error: Some(anyhow!("the capture reader failed")), ..Outcome::default() };
        self.thread.join().unwrap_or_else(failed)
    }
}
