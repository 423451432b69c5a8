//! The thread that decodes the input, pass after pass, and hands it to the workers.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, ensure};
use crossbeam::channel::{SendTimeoutError, Sender};
use flowcache_packet::{AddressPair, KeyHasher, Nanos, Steerer};

use super::chunk::{Chunk, ChunkBatch, Shift, ShiftedChunk};
use super::dedup::Dedup;
use super::options::Options;
use crate::capture::{LATEST, Progress, Reader};
use crate::fragment_queue::FragmentQueue;
use crate::steering::keyed_worker;

/// From the last frame of one pass to the first of the next.
pub const PASS_GAP: Nanos = 1000;
/// Chunks from memory travel together, as waking this thread costs a worker microseconds.
const CHUNKS_PER_BATCH: usize = 16;
const SEND_TIMEOUT: Duration = Duration::from_millis(50);

/// How the input turned out. Every frame before an error was delivered.
#[derive(Debug, Default)]
pub struct Outcome {
    pub warnings: Vec<String>,
    /// The frames that were left out as copies.
    pub duplicates: u64,
    pub error: Option<anyhow::Error>,
}

/// What the producer and its `ReaderHandle` both see.
#[derive(Default)]
pub struct Shared {
    pub progress: Arc<Progress>,
    pub played: AtomicU64,
    duplicates: AtomicU64,
    abandoned: AtomicBool,
}

impl Shared {
    /// Stops without waiting for room in the workers' queues.
    pub fn abandon(&self) {
        self.progress.stop();
        self.abandoned.store(true, Relaxed);
    }
}

pub struct Producer {
    decoder: Decoder,
    queues: Vec<Sender<ChunkBatch>>,
    shared: Arc<Shared>,
    /// The whole input so far, while it is wanted again and fits.
    kept: Option<Vec<Arc<Chunk>>>,
    kept_size: usize,
    memory_cap: usize,
    shift: Shift,
    outcome: Outcome,
}

impl Producer {
    pub fn new(decoder: Decoder, queues: Vec<Sender<ChunkBatch>>, shared: Arc<Shared>, memory_cap: usize) -> Self {
        Self {
            kept: (decoder.options.preload || decoder.options.loops > 1).then(Vec::new),
            kept_size: 0,
            memory_cap,
            shift: Shift::default(),
            outcome: Outcome::default(),
            decoder,
            queues,
            shared,
        }
    }

    pub fn preload(&mut self) -> Result<()> {
        while let Some(chunk) = self.decoder.next_chunk() {
            self.keep(&chunk);
            ensure!(self.kept.is_some(), "the input is too large to preload: over {} MiB", self.memory_cap >> 20);
        }
        Ok(())
    }

    pub fn run(mut self) -> Outcome {
        self.outcome.error = self.play().err();
        self.outcome.duplicates = self.shared.duplicates.load(Relaxed);
        self.outcome
    }

    fn play(&mut self) -> Result<()> {
        if self.decoder.options.preload {
            self.play_from_memory()
        } else {
            self.play_from_input(true)
        }
        self.outcome.warnings = self.decoder.reader.warnings().to_vec();
        for _ in 1..self.decoder.options.loops {
            let Some(span) = self.decoder.span() else { break };
            if self.shared.progress.is_stopped() || self.decoder.error.is_some() {
                break;
            }
            self.shift.time = self.shift.time.saturating_add(span + PASS_GAP).min(LATEST);
            self.shift.number += self.decoder.frames;
            self.shift.pass = self.shift.pass.wrapping_add(1);
            if self.kept.is_some() { self.play_from_memory() } else { self.read_again()? }
        }
        self.decoder.error.take().map_or(Ok(()), Err)
    }

    fn play_from_input(&mut self, may_keep: bool) {
        while let Some(chunk) = self.decoder.next_chunk() {
            if may_keep {
                self.keep(&chunk);
            }
            self.deliver(&[chunk]);
        }
    }

    fn play_from_memory(&self) {
        let batches = self.kept.iter().flat_map(|kept| kept.chunks(CHUNKS_PER_BATCH));
        batches.take_while(|_| !self.shared.progress.is_stopped()).for_each(|chunks| self.deliver(chunks));
    }

    fn read_again(&mut self) -> Result<()> {
        ensure!(
            self.decoder.reader.size().is_some(),
            "cannot loop over a pipe of more than {} MiB; save it to a file first",
            self.memory_cap >> 20
        );
        let options = &self.decoder.options;
        self.decoder = Decoder::new(Reader::with_progress(&options.files, self.shared.progress.clone())?, options);
        self.play_from_input(false);
        Ok(())
    }

    fn keep(&mut self, chunk: &Chunk) {
        self.kept_size = self.kept_size.saturating_add(chunk.size());
        match &mut self.kept {
            Some(kept) if self.kept_size <= self.memory_cap => kept.push(Arc::new(chunk.compact())),
            _ => self.kept = None,
        }
    }

    /// Gives the chunks to every worker, even after a stop, so that all end at one checkpoint.
    fn deliver(&self, chunks: &[Arc<Chunk>]) {
        for queue in &self.queues {
            let batch = chunks.iter().map(|chunk| ShiftedChunk { chunk: chunk.clone(), shift: self.shift }).collect();
            if !self.send(queue, batch) {
                self.shared.progress.stop();
            }
        }
        self.shared.played.fetch_add(chunks.iter().map(|chunk| chunk.input_bytes).sum(), Relaxed);
        self.shared.duplicates.fetch_add(chunks.iter().map(|chunk| chunk.duplicates).sum(), Relaxed);
    }

    /// False if nobody will take the batch.
    fn send(&self, queue: &Sender<ChunkBatch>, mut batch: ChunkBatch) -> bool {
        loop {
            match queue.send_timeout(batch, SEND_TIMEOUT) {
                Ok(()) => return true,
                Err(SendTimeoutError::Timeout(unsent)) if !self.shared.abandoned.load(Relaxed) => batch = unsent,
                Err(_) => return false,
            }
        }
    }
}

/// One pass over the input, as chunks.
pub struct Decoder {
    reader: Reader,
    options: Options,
    hasher: KeyHasher,
    steerer: Steerer,
    fragments: Option<FragmentQueue>,
    dedup: Option<Dedup>,
    /// Chunks that were handed out, oldest first. Each is used again once the workers let go.
    in_flight: VecDeque<Arc<Chunk>>,
    bytes_counted: u64,
    frames: u64,
    first_time: Option<Nanos>,
    last_time: Nanos,
    ended: bool,
    error: Option<anyhow::Error>,
}

impl Decoder {
    pub fn new(reader: Reader, options: &Options) -> Self {
        Self {
            options: options.clone(),
            hasher: KeyHasher::new(options.seed),
            steerer: Steerer::new(options.keying, options.seed),
            fragments: options.fragments.as_ref().filter(|_| options.workers > 1).map(FragmentQueue::new),
            dedup: options.dedup.map(|window| Dedup::new(window, options.keying, options.seed)),
            bytes_counted: reader.progress.bytes_read(),
            reader,
            in_flight: VecDeque::new(),
            frames: 0,
            first_time: None,
            last_time: 0,
            ended: false,
            error: None,
        }
    }

    /// From the first frame to the last. `None` if there was none.
    fn span(&self) -> Option<Nanos> {
        self.first_time.map(|first| self.last_time - first)
    }

    fn next_chunk(&mut self) -> Option<Arc<Chunk>> {
        // After a stop, a pipe's frames that have already arrived still fill one last chunk.
        let is_last = self.reader.progress.is_stopped();
        let mut shared = self.in_flight.pop_front_if(|oldest| Arc::strong_count(oldest) == 1).unwrap_or_default();
        let chunk = Arc::make_mut(&mut shared);
        chunk.reset(self.options.workers, self.last_time);
        if !self.ended {
            self.error = self.fill(chunk).err();
            self.ended = is_last || !chunk.is_full();
        }
        self.expire_fragments(chunk);
        if chunk.is_empty() {
            return None;
        }
        let bytes_read = self.reader.progress.bytes_read();
        chunk.input_bytes = bytes_read - std::mem::replace(&mut self.bytes_counted, bytes_read);
        self.frames += chunk.frames as u64;
        self.last_time = chunk.last_time;
        self.in_flight.push_back(shared.clone());
        Some(shared)
    }

    fn fill(&mut self, chunk: &mut Chunk) -> Result<()> {
        while !chunk.is_full()
            && let Some(mut frame) = self.reader.next_frame()?
        {
            self.first_time.get_or_insert(frame.time);
            if self.options.filter.as_ref().is_some_and(|chooses| !chooses(&frame)) {
                chunk.count(&frame);
                continue;
            }
            if self.dedup.as_mut().is_some_and(|dedup| dedup.is_copy(&frame)) {
                chunk.skip_duplicate(&frame);
                continue;
            }
            if let Some(sides) = &self.options.sides {
                frame.in_port = sides(&frame);
            }
            let (steerer, hasher, workers) = (&mut self.steerer, &self.hasher, self.options.workers);
            if workers == 1 {
                chunk.push(&frame, 0);
                continue;
            }
            let packet = steerer.parse(&frame);
            match &mut self.fragments {
                Some(fragments) if FragmentQueue::wants(&packet) => {
                    chunk.count(&frame);
                    fragments.add(&frame, |piece, pair| {
                        chunk.push_held(piece, steer(pair.or_else(|| steerer.addresses(piece)), hasher, workers));
                    });
                }
                _ => chunk.push(&frame, steer(steerer.addresses_of(&packet, &frame), hasher, workers)),
            }
        }
        Ok(())
    }

    /// Passes on the fragments that have waited in vain, and at the end of the input all of them.
    fn expire_fragments(&mut self, chunk: &mut Chunk) {
        let Self { fragments: Some(fragments), steerer, hasher, options, ended, .. } = self else { return };
        let (now, mut has_more) = (if *ended { Nanos::MAX } else { chunk.last_time }, true);
        while has_more && !chunk.is_full_of_held() {
            has_more = fragments.expire(now, |piece, _| {
                chunk.push_held(piece, steer(steerer.addresses(piece), hasher, options.workers));
            });
        }
    }
}

/// The worker for a frame. The first takes all that are not IP.
#[inline]
fn steer(pair: Option<AddressPair>, hasher: &KeyHasher, workers: usize) -> usize {
    pair.map_or(0, |pair| keyed_worker(pair.addresses, hasher, workers))
}
