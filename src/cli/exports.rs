//! The flags and the `[output]` section that say where results go, and opening those places.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::{Context, Result, ensure};
use flowcache_base::units::Count;
use flowcache_export::eve::Eve;
use flowcache_export::output::{Output, duplicate};
use flowcache_export::records::clickhouse::{self, ClickHouse};
use flowcache_export::records::csv::Csv;
use flowcache_export::records::file::{LiveFile, Rotation};
use flowcache_export::records::ipfix::{self, Collector, Ipfix};
use flowcache_export::records::lines::{Format, Lines, Place};
use flowcache_export::records::log::{Log, PREVIEW};
use flowcache_export::records::{Export, Figures, Names};
use flowcache_export::summary::Summariser;
use flowcache_io::capture;
use flowcache_io::durable::replaceable;
use serde::Deserialize;
use signal_hook::consts::{SIGHUP, SIGXFSZ};

use super::dataplane::{set, set_list};
use crate::runtime::{Lane, Outputs};

const QUEUE: std::ops::RangeInclusive<u64> = 1000..=100_000_000;

#[derive(clap::Args)]
#[group(skip)]
pub struct Flags {
    /// Write flow records as EVE JSON lines (- for standard output)
    #[arg(long, value_name = "OUT", help_heading = "Output")]
    flows: Option<PathBuf>,
    /// Write flow records as CSV (- for standard output)
    #[arg(long, value_name = "OUT.csv", help_heading = "Output")]
    csv: Option<PathBuf>,
    /// Send flow records to an IPFIX collector, over UDP or TCP; repeat it for more
    #[arg(long, value_name = "udp://HOST:PORT", help_heading = "Output")]
    ipfix: Vec<Collector>,
    /// Insert flow records into ClickHouse, as in http://HOST:8123. FLOWCACHE_CLICKHOUSE_USER and
    /// FLOWCACHE_CLICKHOUSE_PASSWORD give the credentials
    #[arg(long, value_name = "URL", help_heading = "Output")]
    clickhouse: Option<String>,
    /// Write the latency histogram in HdrHistogram's text format
    #[arg(long, value_name = "OUT.hgrm", help_heading = "Output")]
    histogram: Option<PathBuf>,
    /// Add the lines of `log` statements to this file [default: standard error]
    #[arg(long, value_name = "OUT", help_heading = "Output")]
    log: Option<PathBuf>,
}

impl Flags {
    pub fn lay_over(&self, settings: &mut Settings) {
        set(&mut settings.flows, self.flows.clone());
        set(&mut settings.csv, self.csv.clone());
        set_list(&mut settings.ipfix.collectors, &self.ipfix);
        set(&mut settings.clickhouse.url, self.clickhouse.clone());
        set(&mut settings.histogram, self.histogram.clone());
        set(&mut settings.log, self.log.clone());
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub flows: Option<PathBuf>,
    pub csv: Option<PathBuf>,
    pub write: Option<PathBuf>,
    #[serde(skip)]
    pub with_replies: bool,
    pub histogram: Option<PathBuf>,
    pub log: Option<PathBuf>,
    /// How many records may wait for each export.
    queue: Option<Count>,
    rotate: Rotation,
    ipfix: ipfix::Settings,
    clickhouse: clickhouse::Settings,
}

/// What the outputs need to know about their run.
pub struct Run<'a> {
    pub is_live: bool,
    pub has_rules: bool,
    pub inputs: &'a [PathBuf],
    pub names: Names,
}

impl Settings {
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

    fn queue(&self) -> usize {
        self.queue.map_or(250_000, |queue| queue.0 as usize)
    }

    /// Opens everything that is written while packets flow.
    pub fn open(&self, run: &Run) -> Result<Outputs> {
        // Handled, a limit on file sizes is a failed write. Unhandled, it ends the process.
        flag_of(SIGXFSZ)?;
        let mut outputs = Outputs::default();
        let lane = |export| Lane::new(export, self.queue(), run.is_live);
        if let Some(path) = &self.flows {
            outputs.exports.push(lane(self.record_file(Eve::new(run.names.clone()), path, run)?));
        }
        if let Some(path) = &self.csv {
            outputs.exports.push(lane(self.record_file(Csv::new(run.names.clone()), path, run)?));
        }
        for collector in &self.ipfix.collectors {
            outputs.exports.push(lane(Box::new(Ipfix::new(
                collector.clone(),
                &self.ipfix,
                run.names.clone(),
                run.is_live,
            ))));
        }
        if let Some(url) = &self.clickhouse.url {
            outputs.exports.push(lane(Box::new(ClickHouse::open(
                url,
                &self.clickhouse,
                run.names.clone(),
                run.is_live,
            )?)));
        }
        if let Some(path) = self.write.as_ref().filter(|_| !run.is_live) {
            let file = Output::create(path, run.inputs)?;
            outputs.packets = Some(capture::Writer::with_format(file, capture::Format::for_path(path)));
            outputs.with_replies = self.with_replies;
        }
        // On a terminal, a replay's log would bury its result.
        let is_preview = self.log.is_none() && !run.is_live && io::stderr().is_terminal();
        let stderr =
            if is_preview { format!("standard error, at most the first {PREVIEW}") } else { "standard error".into() };
        let log = match &self.log {
            Some(path) => Some(self.live_file(path, run)?),
            None if run.has_rules => Some(LiveFile::stream(stderr, duplicate(io::stderr())?)),
            None => None,
        };
        let log = log.map(|file| Lines::open(Log::new(is_preview), Place::Live(file))).transpose()?;
        outputs.log = log.map(|log| Lane::new(Box::new(log), self.queue(), run.is_live));
        Ok(outputs)
    }

    fn record_file<F: Format>(&self, format: F, path: &Path, run: &Run) -> Result<Box<dyn Export<F::Item>>> {
        let place = match run.is_live {
            true => Place::Live(self.live_file(path, run)?),
            false => Place::Whole(Output::create(path, run.inputs)?),
        };
        Ok(Box::new(Lines::open(format, place)?))
    }

    fn live_file(&self, path: &Path, run: &Run) -> Result<LiveFile> {
        match run.is_live {
            true => LiveFile::open(path, run.inputs, self.rotate, flag_of(SIGHUP)?),
            false => LiveFile::open(path, run.inputs, Rotation::default(), Arc::default()),
        }
    }

    /// The names that rotation will write over.
    pub fn old_files(&self) -> Vec<PathBuf> {
        let files = [&self.flows, &self.csv, &self.log].into_iter().flatten().filter(|path| *path != Path::new("-"));
        files.filter_map(|path| replaceable(path)).flat_map(|path| self.rotate.old_files(&path)).collect()
    }
}

fn flag_of(signal: i32) -> Result<Arc<AtomicBool>> {
    let flag = Arc::new(AtomicBool::new(false));
    signal_hook::flag::register(signal, flag.clone()).context("cannot handle signals")?;
    Ok(flag)
}

/// Puts each export's figures into every summary.
pub fn describe(outputs: &Outputs, summariser: &mut Summariser) {
    let meters: Vec<_> = outputs.exports.iter().map(Lane::meter).collect();
    let log = outputs.log.as_ref().map(Lane::meter);
    summariser.add(move |summary| {
        // What a worker could not hand over is missing from all of them.
        let missed = summary.records_lost;
        for figures in meters.iter().map(|meter| meter.figures()) {
            summary.records_lost += figures.lost;
            summary.exports.push(Figures { lost: figures.lost + missed, ..figures });
        }
        summary.exports.extend(log.as_ref().map(|meter| meter.figures()));
    });
}
