//! The batches that wait for the server, and the thread that takes them there, oldest first.
//!
//! It is a thread of its own so that batches go on reaching the spool while a request hangs.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use flowcache_base::locks::lock;
use log::warn;

use super::batch::{Batch, Draft};
use super::server::{Refusal, Server};
use super::spool::Stored;
use crate::records::Meter;

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(4);

#[derive(Clone)]
pub enum Parcel {
    InMemory(Arc<Batch>),
    Spooled(Stored),
}

#[derive(Clone)]
pub struct Failure {
    pub cause: String,
    pub is_refusal: bool,
    /// When the attempt began.
    pub tried: Instant,
}

#[derive(Default)]
pub struct Backlog {
    parcels: VecDeque<Parcel>,
    /// How many of the first parcels may have reached the server before.
    in_doubt: usize,
    pub in_memory: usize,
    pub spooled_bytes: u64,
    /// Of the latest attempt.
    pub failure: Option<Failure>,
    /// Cuts the next wait between attempts short.
    is_hurried: bool,
    is_dismissed: bool,
}

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.parcels.is_empty()
    }

    fn push(&mut self, parcel: Parcel, meter: &Meter) {
        match &parcel {
            Parcel::InMemory(_) => self.in_memory += 1,
            Parcel::Spooled(stored) => {
                self.spooled_bytes += stored.bytes;
                meter.spooled(stored.rows);
            }
        }
        self.parcels.push_back(parcel);
    }

    fn pop(&mut self) {
        match self.parcels.pop_front() {
            Some(Parcel::InMemory(_)) => self.in_memory -= 1,
            Some(Parcel::Spooled(stored)) => self.spooled_bytes -= stored.bytes,
            None => {}
        }
        self.in_doubt = self.in_doubt.saturating_sub(1);
    }
}

pub struct Courier {
    server: Server,
    meter: Arc<Meter>,
    backlog: Mutex<Backlog>,
    changed: Condvar,
}

impl Courier {
    /// `left` is what earlier runs left in the spool.
    pub fn new(server: Server, meter: Arc<Meter>, left: Vec<Stored>) -> Self {
        let mut backlog = Backlog { in_doubt: left.len(), ..Backlog::default() };
        for stored in left {
            meter.take_in(stored.rows);
            backlog.push(Parcel::Spooled(stored), &meter);
        }
        Self { server, meter, backlog: Mutex::new(backlog), changed: Condvar::new() }
    }

    pub fn backlog(&self) -> MutexGuard<'_, Backlog> {
        lock(&self.backlog)
    }

    pub fn push(&self, parcel: Parcel) {
        self.change(|backlog| backlog.push(parcel, &self.meter));
    }

    pub fn hurry(&self) {
        self.change(|backlog| backlog.is_hurried = true);
    }

    pub fn dismiss(&self) {
        self.change(|backlog| backlog.is_dismissed = true);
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
        let (mut pause, mut is_proven) = (FIRST_RETRY, false);
        loop {
            let has_work = |backlog: &Backlog| !is_proven || !backlog.is_empty() || backlog.is_dismissed;
            let backlog = self.wait(Duration::MAX, has_work);
            if backlog.is_dismissed {
                return;
            }
            let (parcel, is_in_doubt, tried) = (backlog.parcels.front().cloned(), backlog.in_doubt > 0, Instant::now());
            drop(backlog);
            let outcome = match &parcel {
                Some(parcel) => self.carry(parcel, is_in_doubt),
                None => self.server.probe(&Draft::new("").docket),
            };
            is_proven = outcome.is_ok();
            self.change(|backlog| {
                let failure = |error: anyhow::Error| Failure {
                    cause: format!("{error:#}"),
                    is_refusal: error.is::<Refusal>(),
                    tried,
                };
                backlog.failure = outcome.err().map(failure);
                match parcel {
                    Some(_) if is_proven => backlog.pop(),
                    Some(_) => backlog.in_doubt = backlog.in_doubt.max(1),
                    None => {}
                }
            });
            pause = if is_proven { FIRST_RETRY } else { self.back_off(pause) };
        }
    }

    /// Gives the next pause.
    fn back_off(&self, pause: Duration) -> Duration {
        self.wait(pause, |backlog| backlog.is_hurried || backlog.is_dismissed).is_hurried = false;
        (2 * pause).min(LONGEST_RETRY)
    }

    fn carry(&self, parcel: &Parcel, is_in_doubt: bool) -> Result<()> {
        let send = |batch| if is_in_doubt { self.server.complete(batch) } else { self.server.insert(batch) };
        match parcel {
            Parcel::InMemory(batch) => send(batch).map(|()| self.meter.wrote(batch.docket.rows)),
            Parcel::Spooled(stored) => match &stored.load() {
                Ok(batch) => send(batch).map(|()| {
                    stored.remove();
                    self.meter.unspooled(stored.rows, true);
                }),
                Err(error) => {
                    warn!("cannot send {}: {error:#}", stored.set_aside().display());
                    self.meter.unspooled(stored.rows, false);
                    Ok(())
                }
            },
        }
    }
}
