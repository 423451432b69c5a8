//! The batches that wait for the server, and the thread that sends them, oldest first.
//!
//! It is a thread of its own so that batches go on reaching the spool while a request hangs.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use flowcache_base::locks::lock;
use log::warn;

use super::batch::Batch;
use super::server::{PermanentError, Server};
use super::spool::SpoolFile;
use crate::records::ExportCounters;

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(4);

#[derive(Clone)]
pub enum Queued {
    InMemory(Arc<Batch>),
    Spooled(SpoolFile),
}

#[derive(Clone)]
pub struct Failure {
    pub cause: String,
    pub is_permanent: bool,
    /// When the attempt began.
    pub tried: Instant,
}

#[derive(Default)]
pub struct Backlog {
    batches: VecDeque<Queued>,
    /// How many of the first batches may have reached the server before.
    in_doubt: usize,
    pub in_memory: usize,
    pub spooled_bytes: u64,
    /// Of the latest attempt.
    pub failure: Option<Failure>,
    /// Cuts the next wait between attempts short.
    must_retry_now: bool,
    is_stopped: bool,
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.batches.is_empty()
    }

    fn push(&mut self, queued: Queued, counters: &ExportCounters) {
        match &queued {
            Queued::InMemory(_) => self.in_memory += 1,
            Queued::Spooled(stored) => {
                self.spooled_bytes += stored.bytes;
                counters.spooled(stored.rows);
            }
        }
        self.batches.push_back(queued);
    }

    fn pop(&mut self) {
        match self.batches.pop_front() {
            Some(Queued::InMemory(_)) => self.in_memory -= 1,
            Some(Queued::Spooled(stored)) => self.spooled_bytes -= stored.bytes,
            None => {}
        }
        self.in_doubt = self.in_doubt.saturating_sub(1);
    }
}

pub struct Sender {
    server: Server,
    counters: Arc<ExportCounters>,
    backlog: Mutex<Backlog>,
    changed: Condvar,
}

impl Sender {
    /// `left` is what earlier runs left in the spool.
    pub fn new(server: Server, counters: Arc<ExportCounters>, left: Vec<SpoolFile>) -> Self {
        let mut backlog = Backlog { in_doubt: left.len(), ..Backlog::default() };
        for stored in left {
            counters.count_queued(stored.rows);
            backlog.push(Queued::Spooled(stored), &counters);
        }
        Self { server, counters, backlog: Mutex::new(backlog), changed: Condvar::new() }
    }

    pub fn backlog(&self) -> MutexGuard<'_, Backlog> {
        lock(&self.backlog)
    }

    pub fn push(&self, queued: Queued) {
        self.change(|backlog| backlog.push(queued, &self.counters));
    }

    pub fn retry_now(&self) {
        self.change(|backlog| backlog.must_retry_now = true);
    }

    pub fn stop(&self) {
        self.change(|backlog| backlog.is_stopped = true);
    }

    /// Waits until the backlog is as `wanted`, or for `most`.
    pub fn wait(&self, most: Duration, wanted: impl Fn(&Backlog) -> bool) -> MutexGuard<'_, Backlog> {
        let waited = self.changed.wait_timeout_while(self.backlog(), most, |backlog| !wanted(backlog));
        waited.unwrap_or_else(PoisonError::into_inner).0
    }

    fn change(&self, change: impl FnOnce(&mut Backlog)) {
        change(&mut self.backlog());
        self.changed.notify_all();
    }

    /// Its thread's whole life. With nothing to send it probes until that works, so that a mistake shows early.
    pub fn run(&self) {
        let (mut pause, mut has_succeeded) = (FIRST_RETRY, false);
        loop {
            let has_work = |backlog: &Backlog| !has_succeeded || !backlog.is_empty() || backlog.is_stopped;
            let backlog = self.wait(Duration::MAX, has_work);
            if backlog.is_stopped {
                return;
            }
            let (queued, is_in_doubt, tried) = (backlog.batches.front().cloned(), backlog.in_doubt > 0, Instant::now());
            drop(backlog);
            let outcome = match &queued {
                Some(queued) => self.send(queued, is_in_doubt),
                None => self.server.probe(),
            };
            has_succeeded = outcome.is_ok();
            self.change(|backlog| {
                let failure = |error: anyhow::Error| Failure {
                    cause: format!("{error:#}"),
                    is_permanent: error.is::<PermanentError>(),
                    tried,
                };
                backlog.failure = outcome.err().map(failure);
                match queued {
                    Some(_) if has_succeeded => backlog.pop(),
                    Some(_) => backlog.in_doubt = backlog.in_doubt.max(1),
                    None => {}
                }
            });
            pause = if has_succeeded { FIRST_RETRY } else { self.back_off(pause) };
        }
    }

    /// Gives the next pause.
    fn back_off(&self, pause: Duration) -> Duration {
        self.wait(pause, |backlog| backlog.must_retry_now || backlog.is_stopped).must_retry_now = false;
        (2 * pause).min(LONGEST_RETRY)
    }

    fn send(&self, queued: &Queued, is_in_doubt: bool) -> Result<()> {
        let send = |batch| if is_in_doubt { self.server.complete(batch) } else { self.server.insert(batch) };
        match queued {
            Queued::InMemory(batch) => send(batch).map(|()| self.counters.wrote(batch.header.rows)),
            Queued::Spooled(stored) => match &stored.load() {
                Ok(batch) => send(batch).map(|()| {
                    stored.remove();
                    self.counters.unspooled(stored.rows, true);
                }),
                Err(error) => {
                    warn!("cannot send {}: {error:#}", stored.set_aside().display());
                    self.counters.unspooled(stored.rows, false);
                    Ok(())
                }
            },
        }
    }
}
