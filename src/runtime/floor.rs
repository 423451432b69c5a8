//! A run as the threads beside its workers see it.

use std::mem;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result};
use crossbeam::utils::CachePadded;
use flowcache_base::locks::lock;
use flowcache_export::summary::{Summariser, Summary};
use flowcache_export::totals::Totals;
use flowcache_io::Port;

use super::errand::{Errand, Tray};
use super::keeper::Keeper;
use super::models::Models;
use super::rulebook::Rulebook;
use super::worker::Worker;

/// Something that runs on its own thread for as long as the workers do, such as the control socket.
pub trait Service: Send {
    /// The name of its thread.
    fn name(&self) -> &'static str;

    /// Runs before any worker does.
    fn prepare(&mut self, _floor: &Floor) {}

    /// Starts once the workers poll, and must return soon after [`Floor::pause`] says that the run
    /// is over. An error stops no packet, and is reported at the end.
    fn serve(&mut self, floor: &Floor) -> Result<()>;

    /// Gets the final figures, and puts its files in their places.
    fn finish(self: Box<Self>, _summary: &Summary, _workers: &[Totals]) -> Result<()> {
        Ok(())
    }
}

/// What one worker shares.
pub(super) struct Desk {
    pub tray: Tray,
    pub packets: CachePadded<AtomicU64>,
    /// Set by every turn of the poll loop, and cleared by the supervisor.
    pub has_turned: CachePadded<AtomicBool>,
    /// How many of the supervisor's rounds have passed without a turn.
    pub missed_rounds: AtomicU32,
    totals: Mutex<Totals>,
}

pub struct Floor {
    pub(super) desks: Vec<Desk>,
    pub(super) rulebook: Option<Mutex<Rulebook>>,
    pub(super) models: Option<Models>,
    pub(super) keeper: Arc<Keeper>,
    pub(super) summariser: Summariser,
    is_over: Mutex<bool>,
    ending: Condvar,
}

impl Floor {
    pub(super) fn new(
        workers: usize,
        rulebook: Option<Rulebook>,
        models: Option<Models>,
        keeper: Arc<Keeper>,
        summariser: Summariser,
    ) -> Self {
        let desk = |_| Desk {
            tray: Tray::new(),
            packets: Default::default(),
            has_turned: Default::default(),
            missed_rounds: Default::default(),
            totals: Default::default(),
        };
        Self {
            desks: (0..workers).map(desk).collect(),
            rulebook: rulebook.map(Mutex::new),
            models,
            keeper,
            summariser,
            is_over: false.into(),
            ending: Condvar::new(),
        }
    }

    pub fn workers(&self) -> usize {
        self.desks.len()
    }

    /// Waits until a worker has done the errand, and returns it.
    pub fn send<E: Errand>(&self, worker: usize, errand: E) -> Result<E> {
        self.desks[worker].tray.send(errand).context("flowcache is shutting down")
    }

    /// Each worker's figures since the start. It waits for each to take a turn.
    pub fn totals(&self) -> Vec<Totals> {
        self.desks.iter().map(Desk::read).collect()
    }

    /// The figures so far, as `--json` prints them at the end.
    pub fn summary(&self, workers: &[Totals]) -> Summary {
        let firewall = self.rulebook.as_ref().map(|rulebook| lock(rulebook).live_report(self));
        self.summariser.summarise(&Totals::sum(workers), firewall)
    }

    /// The workers whose poll loops have not turned for two seconds. It never waits.
    pub fn stuck_workers(&self) -> Vec<usize> {
        let is_stuck = |&worker: &usize| self.desks[worker].missed_rounds.load(Ordering::Relaxed) >= super::crew::STUCK;
        (0..self.workers()).filter(is_stuck).collect()
    }

    /// Whether a worker has stopped polling.
    pub fn is_stopping(&self) -> bool {
        self.desks.iter().any(|desk| desk.tray.is_closed())
    }

    /// Sleeps, and says whether the run goes on. It wakes early when the run ends.
    pub fn pause(&self, time: Duration) -> bool {
        let waited = self.ending.wait_timeout_while(lock(&self.is_over), time, |is_over| !*is_over);
        !*waited.unwrap_or_else(PoisonError::into_inner).0
    }

    pub(super) fn end(&self) {
        *lock(&self.is_over) = true;
        self.ending.notify_all();
    }
}

impl Desk {
    fn read(&self) -> Totals {
        let mut totals = lock(&self.totals);
        if let Some(reading) = self.tray.send(Reading::new()) {
            reading.update(&mut totals);
        }
        totals.clone()
    }

    /// Leaves a worker's last figures, once its tray is closed.
    pub fn leave(&self, worker: &mut Worker, port: &dyn Port) {
        let mut reading = Reading::new();
        reading.step(worker, port);
        reading.update(&mut lock(&self.totals));
    }
}

/// A worker's counts, and the latencies since its last reading.
struct Reading(Totals);

impl Reading {
    fn new() -> Self {
        let mut totals = Totals::default();
        totals.counts.apps.reserve(usize::from(u16::MAX) + 1);
        Self(totals)
    }

    fn update(mut self, totals: &mut Totals) {
        self.0.counts.apps.shrink_to_fit();
        let earlier = mem::replace(totals, self.0);
        totals.latencies += &earlier.latencies;
    }
}

impl Errand for Reading {
    fn step(&mut self, worker: &mut Worker, port: &dyn Port) -> bool {
        worker.read_into(&mut self.0, port);
        true
    }
}
