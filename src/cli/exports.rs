//! Opens the files and exports that are written while packets flow.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use flowcache_base::locks::lock;
use flowcache_export::records::clickhouse::ClickHouse;
use flowcache_export::records::csv::Csv;
use flowcache_export::records::eve::Eve;
use flowcache_export::records::file::{LiveFile, Rotation};
use flowcache_export::records::ipfix::Ipfix;
use flowcache_export::records::lines::{Format, Lines, Place};
use flowcache_export::records::log::{Log, PREVIEW};
use flowcache_export::records::{Export, ExportStats, Names};
use flowcache_export::summary::Summariser;
use flowcache_io::capture;
use flowcache_io::output::{Output, duplicate};
use flowcache_runtime::signals::flag_of;
use flowcache_runtime::{ExportQueue, Outputs, Policy};
use signal_hook::consts::{SIGHUP, SIGXFSZ};

use crate::config::OutputSettings;

pub struct Exports<'a> {
    pub settings: &'a OutputSettings,
    pub policy: Policy,
    pub inputs: &'a [PathBuf],
}

impl Exports<'_> {
    pub fn open(&self, names: &Names, has_rules: bool) -> Result<Outputs> {
        let Self { settings, policy, inputs } = *self;
        // Handled, a limit on file sizes is a failed write. Unhandled, it ends the process.
        flag_of(&[SIGXFSZ])?;
        let mut outputs = Outputs::default();
        let mut add = |export| outputs.exports.push(ExportQueue::new(export, settings.queue(), policy.is_lossless));
        if let Some(path) = &settings.flows {
            add(self.record_file(Eve::new(names.clone()), path)?);
        }
        if let Some(path) = &settings.csv {
            add(self.record_file(Csv::new(names.clone()), path)?);
        }
        for collector in &settings.ipfix.collectors {
            add(Box::new(Ipfix::new(collector.clone(), &settings.ipfix, names.clone(), policy.reads_ports)));
        }
        if let Some(url) = &settings.clickhouse.url {
            add(Box::new(ClickHouse::open(url, &settings.clickhouse, names.clone(), policy.is_daemon)?));
        }
        if let Some(path) = settings.write.as_ref().filter(|_| !policy.reads_ports) {
            let file = Output::create(path, inputs)?;
            outputs.packets = Some(capture::Writer::with_format(file, capture::Format::for_path(path)));
            outputs.with_replies = settings.with_replies;
        }
        // On a terminal, a replay's log would bury its result.
        let is_preview = settings.log.is_none() && !policy.is_daemon && io::stderr().is_terminal();
        let stderr =
            if is_preview { format!("standard error, at most the first {PREVIEW}") } else { "standard error".into() };
        let log = match &settings.log {
            Some(path) => Some(self.live_file(path)?),
            None if has_rules => Some(LiveFile::stream(stderr, duplicate(io::stderr())?)),
            None => None,
        };
        let log = log.map(|file| Lines::open(Log::new(is_preview), Place::Live(file))).transpose()?;
        outputs.log = log.map(|log| ExportQueue::new(Box::new(log), settings.queue(), policy.is_lossless));
        Ok(outputs)
    }

    fn record_file<F: Format>(&self, format: F, path: &Path) -> Result<Box<dyn Export<F::Item>>> {
        let place = match self.policy.is_all_or_nothing {
            false => Place::Live(self.live_file(path)?),
            true => Place::Whole(Output::create(path, self.inputs)?),
        };
        Ok(Box::new(Lines::open(format, place)?))
    }

    fn live_file(&self, path: &Path) -> Result<LiveFile> {
        match self.policy.is_daemon {
            true => LiveFile::open(path, self.inputs, self.settings.rotate, flag_of(&[SIGHUP])?),
            false => LiveFile::open(path, self.inputs, Rotation::default(), Arc::default()),
        }
    }
}

/// Puts each export's figures into every summary.
pub fn describe(outputs: &Outputs, summariser: &mut Summariser) {
    let exports: Vec<_> = outputs.exports.iter().map(|queue| queue.counters.clone()).collect();
    let log = outputs.log.as_ref().map(|queue| queue.counters.clone());
    let inspections = outputs.inspections.clone();
    summariser.add(move |summary| {
        summary.payloads_lost += lock(&inspections).lost;
        // What a worker could not hand over is missing from all of them.
        let missed = summary.records_lost;
        for figures in exports.iter().map(|counters| counters.stats()) {
            summary.records_lost += figures.lost;
            summary.exports.push(ExportStats { lost: figures.lost + missed, ..figures });
        }
        summary.exports.extend(log.as_ref().map(|counters| counters.stats()));
    });
}
