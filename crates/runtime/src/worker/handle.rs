//! The workers as other threads see them.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use crossbeam::utils::CachePadded;
use flowcache_base::locks::lock;
use flowcache_export::summary::Totals;
use flowcache_io::Port;
use flowcache_packet::Nanos;

use super::command::{Executor, Mailbox, Step};
use super::datapath::Datapath;
use crate::threads::{Latch, exit};

/// After this many of the supervisor's rounds without a heartbeat, a worker is unhealthy. Rounds are
/// counted, and not time, so that a suspended process is not mistaken for a stuck one.
const STUCK: u32 = 400;
/// After this many, the process ends, so that it can be restarted.
const FATAL: u32 = 5 * STUCK;

/// What one worker shares.
#[derive(Default)]
pub struct Handle {
    pub mailbox: Mailbox,
    /// Served once the worker has stopped polling, and before it ends its flows.
    pub final_mailbox: Mailbox,
    must_stop: AtomicBool,
    stopping: Arc<Latch>,
    packets: CachePadded<AtomicU64>,
    /// Set by every turn of the poll loop, and cleared by the supervisor.
    heartbeat: CachePadded<AtomicBool>,
    missed_heartbeats: AtomicU32,
    totals: Mutex<Totals>,
}

pub struct Workers {
    pub handles: Vec<Handle>,
    /// Set when the first worker stops polling.
    pub stopping: Arc<Latch>,
    /// Set when the workers and the exports have ended.
    pub ended: Latch,
}

impl Workers {
    pub fn new(count: usize) -> Self {
        let stopping = Arc::<Latch>::default();
        let handles = (0..count).map(|_| Handle { stopping: stopping.clone(), ..Handle::default() }).collect();
        Self { handles, stopping, ended: Latch::default() }
    }

    pub fn len(&self) -> usize {
        self.handles.len()
    }

    /// Waits until a worker has done a command, and returns its state.
    pub fn send<T: Send + 'static>(&self, worker: usize, state: T, step: Step<T>) -> Result<T> {
        self.handles[worker].mailbox.send(state, step)
    }

    /// Each worker's figures since the start. It waits for each to take a turn.
    pub fn totals(&self) -> Vec<Totals> {
        self.handles.iter().map(Handle::totals).collect()
    }

    /// The latest of their engines' times, which in a replay are the capture's.
    pub fn now(&self) -> Nanos {
        let read = |now: &mut Nanos, datapath: &mut Datapath| {
            *now = datapath.now;
            true
        };
        (0..self.len()).filter_map(|worker| self.send(worker, 0, read).ok()).max().unwrap_or(0)
    }

    pub fn packets(&self) -> u64 {
        self.handles.iter().map(|handle| handle.packets.load(Relaxed)).sum()
    }

    pub fn stop(&self) {
        self.handles.iter().for_each(|handle| handle.must_stop.store(true, Relaxed));
    }

    /// Sleeps, and says whether the run goes on. It wakes early when the run ends.
    pub fn sleep(&self, time: Duration) -> bool {
        !self.ended.wait(time)
    }

    /// The workers whose poll loops have not turned for two seconds. It never waits.
    pub fn stuck(&self) -> impl Iterator<Item = usize> {
        (0..self.len()).filter(|&worker| self.handles[worker].missed_heartbeats.load(Relaxed) >= STUCK)
    }

    /// One of the supervisor's rounds. A stuck worker would silently drop its share of the traffic.
    pub fn check_heartbeats(&self) {
        for (index, handle) in self.handles.iter().enumerate() {
            if handle.heartbeat.swap(false, Relaxed) || handle.mailbox.is_closed() {
                handle.missed_heartbeats.store(0, Relaxed);
            } else if handle.missed_heartbeats.fetch_add(1, Relaxed) >= FATAL {
                exit(&format!("the worker-{index} thread is stuck"));
            }
        }
    }
}

impl Handle {
    #[inline]
    pub(super) fn must_stop(&self) -> bool {
        self.must_stop.load(Relaxed)
    }

    #[inline]
    pub(super) fn heartbeat(&self, packets: u64) {
        self.packets.store(packets, Relaxed);
        self.heartbeat.store(true, Relaxed);
    }

    /// What a worker does after its last poll: it serves the last snapshot, ends its flows, and leaves its figures.
    pub(super) fn shut_down(&self, datapath: &mut Datapath, port: &dyn Port) {
        datapath.stats.stopped = Some((datapath.stats.clock.now(), datapath.engine.table().len() as u64));
        datapath.stats.losses = port.losses();
        self.stopping.set();
        self.mailbox.close();
        datapath.ring.stop_polling();
        Executor::new(&self.final_mailbox).run_until_closed(datapath, port);
        datapath.shut_down();
        let mut reading = empty_totals();
        read(&mut reading, datapath);
        update(&mut lock(&self.totals), reading);
    }

    fn totals(&self) -> Totals {
        let mut totals = lock(&self.totals);
        if let Ok(reading) = self.mailbox.send(empty_totals(), read) {
            update(&mut totals, reading);
        }
        totals.clone()
    }
}

/// With room for every class, so that a worker can fill it without allocating.
fn empty_totals() -> Totals {
    let mut totals = Totals::default();
    totals.counts.apps.reserve(usize::from(u16::MAX) + 1);
    totals
}

/// Reads a worker's counts, and the latencies since its last reading.
fn read(reading: &mut Totals, Datapath { engine, ring, stats, .. }: &mut Datapath) -> bool {
    stats.read_into(reading, engine);
    reading.counts.records_lost += ring.lost;
    reading.counts.excerpts_lost += ring.excerpts_lost;
    true
}

fn update(totals: &mut Totals, mut reading: Totals) {
    reading.counts.apps.shrink_to_fit();
    reading.latencies += &totals.latencies;
    *totals = reading;
}
