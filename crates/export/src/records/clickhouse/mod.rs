//! Flow records as rows in ClickHouse. `configs/clickhouse/` has the schema.
//!
//! When a reply is lost, the insert may have happened, in whole or on only some shards. The server's
//! own guard against repeats needs ZooKeeper or a recent release, and forgets. So every row names its
//! batch and its place in it, and a batch that is in doubt is looked up first and only completed.
//! Should a first attempt still turn up after that, the table's engine merges the equal rows.

mod batch;
mod courier;
mod server;
mod spool;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use flowcache_base::units::{Count, Span};
use flowcache_engine::Record;
use flowcache_packet::SECOND;
use serde::Deserialize;

use super::{Export, Meter, Names, Turn};
use batch::{Batch, Draft};
use courier::{Backlog, Courier, Parcel};
use server::Server;
use spool::Spool;

/// How many batches may wait in memory, when there is no spool or it has no room.
const IN_MEMORY: usize = 4;
/// How long a shutdown goes on sending what is safe in the spool.
const PARTING: Duration = Duration::from_secs(3);

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub url: Option<String>,
    table: String,
    user: Option<String>,
    pub password_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    sensor: Option<String>,
    batch: Count,
    interval: Span,
    pub spool: Option<PathBuf>,
    spool_size: Count,
    /// How long a replay waits for a server that is away.
    patience: Span,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            url: None,
            table: "flowcache.flows".into(),
            user: None,
            password_file: None,
            ca_file: None,
            sensor: None,
            batch: Count(50_000),
            interval: Span(5 * SECOND),
            spool: None,
            spool_size: Count(1 << 30),
            patience: Span(30 * SECOND),
        }
    }
}

impl Settings {
    pub fn validate(&self) -> Result<()> {
        self.url.as_deref().map_or(Ok(()), server::check_url)?;
        let is_table = self.table.splitn(2, '.').all(is_identifier);
        ensure!(is_table, "table must be NAME or DATABASE.NAME, in letters, digits and underscores");
        ensure!((1..=1_000_000).contains(&self.batch.0), "batch must be from 1 to 1M");
        let is_plain = self.url.as_ref().is_some_and(|url| !url.to_lowercase().starts_with("https"));
        ensure!(!is_plain || self.ca_file.is_none(), "ca_file needs an https URL");
        Ok(())
    }
}

fn is_identifier(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

pub struct ClickHouse {
    settings: Settings,
    sensor: String,
    names: Names,
    meter: Arc<Meter>,
    spool: Option<Spool>,
    courier: Arc<Courier>,
    is_courier_started: bool,
    /// Each with the time of its first row. All but the last are full.
    drafts: std::collections::VecDeque<(Draft, Instant)>,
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
        let meter = Meter::new("clickhouse", url.into());
        Ok(Self {
            settings: settings.clone(),
            sensor: settings.sensor.clone().unwrap_or_else(host_name),
            names,
            courier: Arc::new(Courier::new(server, meter.clone(), left.unwrap_or_default())),
            meter,
            spool,
            is_courier_started: false,
            drafts: Default::default(),
            held: None,
        })
    }

    /// From the export's own thread, so as to share its cores and privileges.
    fn start_courier(&mut self) -> Result<()> {
        if !self.is_courier_started {
            let courier = self.courier.clone();
            std::thread::Builder::new().name("clickhouse".into()).spawn(move || courier.run())?;
            self.is_courier_started = true;
        }
        Ok(())
    }

    /// Hands the batches that are due to the courier, and waits for room unless the server is failing.
    fn dispatch(&mut self, turn: Turn, has_failed: impl Fn(&Backlog) -> bool) -> Result<()> {
        while let Some(batch) = self.next_batch(turn)? {
            let used = self.courier.backlog().spooled_bytes;
            let stored = self.spool.as_ref().map(|spool| spool.store(&batch, used));
            if let Some(Ok(stored)) = stored {
                self.courier.push(Parcel::Spooled(stored));
                continue;
            }
            let has_room = |backlog: &Backlog| backlog.in_memory < IN_MEMORY;
            if !has_room(&self.courier.wait(Duration::MAX, |backlog| has_room(backlog) || has_failed(backlog))) {
                self.held = Some((batch, stored.and_then(Result::err)));
                break;
            }
            self.courier.push(Parcel::InMemory(Arc::new(batch)));
        }
        Ok(())
    }

    fn next_batch(&mut self, turn: Turn) -> Result<Option<Batch>> {
        if let Some((batch, _)) = self.held.take() {
            return Ok(Some(batch));
        }
        let Settings { batch, interval, .. } = self.settings;
        // Where nothing more fits in memory, a draft may as well fill up.
        let may_be_small = self.spool.is_some() || self.courier.backlog().in_memory < IN_MEMORY;
        let due = self.drafts.pop_front_if(|(draft, opened)| {
            let is_old = may_be_small && opened.elapsed() >= Duration::from_nanos(interval.0);
            turn == Turn::Last || draft.docket.rows >= batch.0 || is_old
        });
        due.map(|(draft, _)| draft.seal()).transpose()
    }
}

impl Export for ClickHouse {
    fn meter(&self) -> &Arc<Meter> {
        &self.meter
    }

    fn take(&mut self, records: &[Record]) {
        for record in records {
            if self.drafts.back().is_none_or(|(draft, _)| draft.docket.rows >= self.settings.batch.0) {
                self.drafts.push_back((Draft::new(&self.sensor), Instant::now()));
            }
            if let Some((draft, _)) = self.drafts.back_mut() {
                draft.add(record, &mut self.names);
            }
        }
    }

    fn deliver(&mut self, turn: Turn) -> Result<()> {
        self.start_courier()?;
        let began = Instant::now();
        if turn == Turn::Last {
            // Only an attempt that begins now decides whether the server is there at the end.
            let has_failed = |backlog: &Backlog| backlog.failure.as_ref().is_some_and(|failure| failure.tried >= began);
            self.courier.hurry();
            self.dispatch(turn, has_failed)?;
            drop(self.courier.wait(Duration::MAX, |backlog| backlog.in_memory == 0 || has_failed(backlog)));
            drop(self.courier.wait(PARTING, |backlog| backlog.is_empty() || has_failed(backlog)));
        } else {
            self.dispatch(turn, |backlog| backlog.failure.is_some())?;
        }
        let Some(failure) = self.courier.backlog().failure.clone() else { return Ok(()) };
        let spool = self.held.as_ref().and_then(|(_, error)| error.as_ref());
        let also = spool.map_or(String::new(), |error| format!("; {error:#}"));
        Err(anyhow!("cannot insert into {} at {}: {}{also}", self.settings.table, self.meter.target, failure.cause))
    }

    fn has_room(&self) -> bool {
        self.held.is_none()
    }

    fn patience(&self) -> Duration {
        let is_refused = self.courier.backlog().failure.as_ref().is_some_and(|failure| failure.is_refusal);
        Duration::from_nanos(if is_refused { 0 } else { self.settings.patience.0 })
    }
}

impl Drop for ClickHouse {
    fn drop(&mut self) {
        self.courier.dismiss();
    }
}
