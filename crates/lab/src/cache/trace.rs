//! A trace as the cache sees it: a capture run through the real engine, or a CSV of time and key.

use std::path::Path;

use ahash::{AHashMap, RandomState};
use anyhow::{Context, Result, ensure};
use flowcache_cache::Access;
use flowcache_conntrack::{Timeouts, Tracker};
use flowcache_engine::{Budget, Engine, Settings};
use flowcache_io::virtual_nic::{self, Options};
use flowcache_io::{Poll, Port};
use flowcache_packet::{Burst, Keying, Nanos, SECOND};
use log::warn;

use crate::classify::table::{self, Table};

/// A replay's default.
const MAX_FLOWS: u32 = 1_000_000;
/// Long enough for each simulation to warm the processor's caches before the next has its turn.
const BATCH: usize = 1 << 16;

/// Hands over the first `limit` requests, in batches. Returns whether the trace is marked as derived.
pub fn read(path: &Path, seed: u64, mut limit: u64, mut visit: impl FnMut(&[Access])) -> Result<bool> {
    let mut batch = Vec::with_capacity(BATCH);
    let take = |accesses: &[Access]| {
        for &access in accesses.iter().take(limit as usize) {
            limit -= 1;
            batch.push(access);
            if batch.len() == BATCH {
                visit(&batch);
                batch.clear();
            }
        }
        limit > 0
    };
    let is_derived = if is_csv(path) {
        Table::read(path, |table| read_csv(table, seed, take))?;
        false
    } else {
        read_capture(path, seed, take)?
    };
    visit(&batch);
    Ok(is_derived)
}

/// Parts a batch into what is `left` of the warm-up, and the rest.
pub fn split_warmup<'a>(accesses: &'a [Access], left: &mut u64) -> (&'a [Access], &'a [Access]) {
    let warming = (accesses.len() as u64).min(*left);
    *left -= warming;
    accesses.split_at(warming as usize)
}

/// For a chart's title.
pub fn title(path: &Path, is_derived: bool) -> String {
    name(path) + if is_derived { " (derived)" } else { "" }
}

fn name(path: &Path) -> String {
    path.file_name().unwrap_or(path.as_os_str()).to_string_lossy().into()
}

fn is_csv(path: &Path) -> bool {
    let name = name(path).to_lowercase();
    let name = name.trim_end_matches(".gz").trim_end_matches(".zst");
    [".csv", ".tsv", ".txt"].iter().any(|extension| name.ends_with(extension))
}

/// A monitor that keeps its cache accesses: the very ones that a replay with the same seed makes.
fn recording_engine(seed: u64) -> Result<Engine> {
    let settings = Settings {
        max_flows: MAX_FLOWS,
        keying: Keying::default(),
        tracker: Tracker { timeouts: Timeouts::default(), pickup: true, liberal: false, checksums: false },
        cache: flowcache_cache::Settings { policy: "none".into(), ..Default::default() },
        firewall: Default::default(),
        seed,
        wants_records: false,
        inspects: false,
        is_lossless: true,
    };
    let mut engine = Engine::new(&settings, None, None)?;
    engine.record_accesses();
    Ok(engine)
}

/// `take` says whether it wants more.
fn read_capture(path: &Path, seed: u64, mut take: impl FnMut(&[Access]) -> bool) -> Result<bool> {
    let mut engine = recording_engine(seed)?;
    let options = Options { files: vec![path.into()], seed, ..Options::default() };
    let (ports, feed) = virtual_nic::open(&options)?;
    for mut port in ports {
        loop {
            match port.recv(0) {
                Poll::Ended => break,
                Poll::Idle | Poll::Checkpoint(_) => continue,
                Poll::Burst | Poll::Merged(_) => {}
            }
            let mut burst = Burst::new();
            port.frames(&mut burst);
            engine.process(&burst);
            engine.housekeeping(burst.last().map_or(0, |frame| frame.time), Budget::Ample);
            let wants_more = take(engine.accesses());
            drop(burst);
            port.send(0);
            if !wants_more {
                feed.stop();
            }
        }
    }
    let is_derived = feed.is_derived;
    let outcome = feed.finish();
    outcome.warnings.iter().for_each(|warning| warn!("{warning}"));
    outcome.error.map_or(Ok(is_derived), Err)
}

/// Each key is a flow with no headers, so a policy can learn only from its counts and gaps.
fn read_csv(table: &Table, seed: u64, mut take: impl FnMut(&[Access]) -> bool) -> Result<()> {
    let (time_column, key_column) = (table.column("time")?, table.column("key")?);
    let hasher = RandomState::with_seeds(seed, !seed, seed.rotate_left(32), 1);
    let (mut flows, mut start, mut now) = (AHashMap::<u64, Access>::new(), None, 0);
    table.for_each_row(|row| {
        let (time, key) = (&row[time_column], &row[key_column]);
        let seconds = table::number(time).with_context(|| format!("the time `{time}` is not a number of seconds"))?;
        ensure!(!key.is_empty(), "the key is empty");
        // As in a replay, time never goes backwards.
        now = now.max(((seconds - *start.get_or_insert(seconds)) * SECOND as f64) as Nanos);
        let hash = hasher.hash_one(key);
        let last = flows.entry(hash).or_insert(Access { hash, time: now, ..Access::default() });
        let gap = (Nanos::BITS - (now - last.time).leading_zeros()) as u8;
        *last = Access { time: now, packets: last.packets.saturating_add(1), gap, previous_gap: last.gap, ..*last };
        take(&[*last]);
        Ok(())
    })
}
