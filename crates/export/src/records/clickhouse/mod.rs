//! Flow records as rows in ClickHouse. `configs/clickhouse/` has the schema.
//!
//! When a reply is lost, the insert may have happened, in whole or on only some shards. The server's
//! own guard against repeats needs ZooKeeper or a recent release, and forgets. So every row names its
//! batch and its place in it, and a batch that is in doubt is looked up first and only completed.
//! Should a first attempt still turn up after that, the table's engine merges the equal rows.

mod batch;
mod sender;
mod server;
mod settings;
mod spool;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};

use super::{Export, ExportCounters, Names, QueueState};
use crate::inspections::InspectedRecord;
use batch::{Batch, OpenBatch};
use sender::{Backlog, Queued, Sender};
use server::Server;
pub use settings::Settings;
use spool::Spool;

/// How many batches may wait in memory, when there is no spool or it has no room.
const IN_MEMORY: usize = 4;
/// How long a shutdown goes on sending what is safe in the spool.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(3);

pub struct ClickHouse {
    settings: Settings,
    sensor: String,
    names: Names,
    counters: Arc<ExportCounters>,
    spool: Option<Spool>,
    sender: Arc<Sender>,
    is_sender_started: bool,
    /// Each with the time of its first row. All but the last are full.
    open_batches: std::collections::VecDeque<(OpenBatch, Instant)>,
    /// One that has found no room yet, and why the spool would not take it.
    held: Option<(Batch, Option<anyhow::Error>)>,
}

impl ClickHouse {
    /// A replay waits for the server, so only a live run uses the spool.
    pub fn open(url: &str, settings: &Settings, names: Names, is_live: bool) -> Result<Self> {
        let server = Server::new(url, settings)?;
        let open = |folder: &PathBuf| {
            Spool::open(folder, settings.spool_size.0)
                .with_context(|| format!("cannot use the spool {}", folder.display()))
        };
        let (spool, left) = settings.spool.as_ref().filter(|_| is_live).map(open).transpose()?.unzip();
        let host_name = || std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default().trim().into();
        let counters = ExportCounters::new("clickhouse", url.into());
        Ok(Self {
            settings: settings.clone(),
            sensor: settings.sensor.clone().unwrap_or_else(host_name),
            names,
            sender: Arc::new(Sender::new(server, counters.clone(), left.unwrap_or_default())),
            counters,
            spool,
            is_sender_started: false,
            open_batches: Default::default(),
            held: None,
        })
    }

    /// From the export's own thread, so as to share its cores and privileges.
    fn start_sender(&mut self) -> Result<()> {
        if !self.is_sender_started {
            let sender = self.sender.clone();
            std::thread::Builder::new().name("clickhouse".into()).spawn(move || sender.run())?;
            self.is_sender_started = true;
        }
        Ok(())
    }

    /// Hands the batches that are due to the sender, and waits for room unless the server is failing.
    fn dispatch(&mut self, queue: QueueState, has_failed: impl Fn(&Backlog) -> bool) -> Result<()> {
        while let Some(batch) = self.next_batch(queue)? {
            let used = self.sender.backlog().spooled_bytes;
            let stored = self.spool.as_ref().map(|spool| spool.store(&batch, used));
            if let Some(Ok(stored)) = stored {
                self.sender.push(Queued::Spooled(stored));
                continue;
            }
            let has_room = |backlog: &Backlog| backlog.in_memory < IN_MEMORY;
            if !has_room(&self.sender.wait(Duration::MAX, |backlog| has_room(backlog) || has_failed(backlog))) {
                self.held = Some((batch, stored.and_then(Result::err)));
                break;
            }
            self.sender.push(Queued::InMemory(Arc::new(batch)));
        }
        Ok(())
    }

    fn next_batch(&mut self, queue: QueueState) -> Result<Option<Batch>> {
        if let Some((batch, _)) = self.held.take() {
            return Ok(Some(batch));
        }
        let Settings { batch, interval, .. } = self.settings;
        // Where nothing more fits in memory, a batch may as well fill up.
        let may_be_small = self.spool.is_some() || self.sender.backlog().in_memory < IN_MEMORY;
        let due = self.open_batches.pop_front_if(|(open, opened)| {
            let is_old = may_be_small && opened.elapsed() >= Duration::from_nanos(interval.0);
            queue == QueueState::Last || open.header.rows >= batch.0 || is_old
        });
        due.map(|(open, _)| open.seal()).transpose()
    }
}

impl Export for ClickHouse {
    fn counters(&self) -> &Arc<ExportCounters> {
        &self.counters
    }

    fn take(&mut self, records: &[InspectedRecord]) {
        for record in records {
            if self.open_batches.back().is_none_or(|(open, _)| open.header.rows >= self.settings.batch.0) {
                self.open_batches.push_back((OpenBatch::new(&self.sensor), Instant::now()));
            }
            if let Some((open, _)) = self.open_batches.back_mut() {
                open.add(record, &mut self.names);
            }
        }
    }

    fn deliver(&mut self, queue: QueueState) -> Result<()> {
        self.start_sender()?;
        let began = Instant::now();
        if queue == QueueState::Last {
            // Only an attempt that begins now decides whether the server is there at the end.
            let has_failed = |backlog: &Backlog| backlog.failure.as_ref().is_some_and(|failure| failure.tried >= began);
            self.sender.retry_now();
            self.dispatch(queue, has_failed)?;
            drop(self.sender.wait(Duration::MAX, |backlog| backlog.in_memory == 0 || has_failed(backlog)));
            drop(self.sender.wait(DRAIN_TIMEOUT, |backlog| backlog.is_empty() || has_failed(backlog)));
        } else {
            self.dispatch(queue, |backlog| backlog.failure.is_some())?;
        }
        let Some(failure) = self.sender.backlog().failure.clone() else { return Ok(()) };
        let spool = self.held.as_ref().and_then(|(_, error)| error.as_ref());
        let also = spool.map_or(String::new(), |error| format!("; {error:#}"));
        Err(anyhow!("cannot insert into {} at {}: {}{also}", self.settings.table, self.counters.target, failure.cause))
    }

    fn has_room(&self) -> bool {
        self.held.is_none()
    }

    fn patience(&self) -> Duration {
        let is_permanent = self.sender.backlog().failure.as_ref().is_some_and(|failure| failure.is_permanent);
        Duration::from_nanos(if is_permanent { 0 } else { self.settings.patience.0 })
    }
}

impl Drop for ClickHouse {
    fn drop(&mut self) {
        self.sender.stop();
    }
}
