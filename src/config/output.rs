//! The `[output]` section, which says where results go.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use flowcache_base::units::Count;
use flowcache_export::records::file::Rotation;
use flowcache_export::records::{clickhouse, ipfix};
use flowcache_io::durable::replaceable;
use serde::Deserialize;

const QUEUE: std::ops::RangeInclusive<u64> = 1000..=100_000_000;

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct OutputSettings {
    pub flows: Option<PathBuf>,
    pub csv: Option<PathBuf>,
    pub write: Option<PathBuf>,
    #[serde(skip)]
    pub with_replies: bool,
    pub histogram: Option<PathBuf>,
    pub log: Option<PathBuf>,
    /// How many records may wait for each export.
    queue: Option<Count>,
    pub rotate: Rotation,
    pub ipfix: ipfix::Settings,
    pub clickhouse: clickhouse::Settings,
}

impl OutputSettings {
    pub fn validate(&self) -> Result<()> {
        let queue = self.queue() as u64;
        ensure!(QUEUE.contains(&queue), "queue is {queue}, but must be from 1k to 100M");
        self.rotate.validate().context("rotate")?;
        self.ipfix.validate().context("ipfix")?;
        self.clickhouse.validate().context("clickhouse")
    }

    /// Every path in the section, for making them relative to the configuration.
    pub fn paths_mut(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let clickhouse::Settings { password_file, ca_file, spool, .. } = &mut self.clickhouse;
        let files = [&mut self.flows, &mut self.csv, &mut self.write, &mut self.histogram, &mut self.log];
        files.into_iter().chain([password_file, ca_file, spool]).flatten()
    }

    /// The files that the exports read.
    pub fn inputs(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.clickhouse.password_file, &self.clickhouse.ca_file].into_iter().flatten()
    }

    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        [&self.flows, &self.csv, &self.write, &self.histogram, &self.log].into_iter().flatten()
    }

    pub fn queue(&self) -> usize {
        self.queue.map_or(250_000, |queue| queue.0 as usize)
    }

    /// The names that rotation will write over.
    pub fn old_files(&self) -> Vec<PathBuf> {
        let files = [&self.flows, &self.csv, &self.log].into_iter().flatten().filter(|path| *path != Path::new("-"));
        files.filter_map(|path| replaceable(path)).flat_map(|path| self.rotate.old_files(&path)).collect()
    }
}
