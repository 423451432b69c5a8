//! Latencies by worker and by path, in HdrHistogram's two file formats.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use flowcache_base::time::since_epoch;
use flowcache_export::histograms::{gain, hgrm, hlog};
use flowcache_export::recording;
use flowcache_export::summary::{Summary, Totals};
use flowcache_io::output::{BackgroundWriter, Output, name_of};
use log::warn;

use super::files::{check_writable, is_plain, move_aside, previous};
use super::service::{Service, Stats};
use crate::mode::Policy;

/// A live run's log starts afresh at this size.
const ROTATE_AT: usize = 64 << 20;

/// Writes a `.hgrm` file for each histogram when the run ends.
pub struct HistogramFolder(PathBuf);

impl HistogramFolder {
    pub fn open(path: &Path, workers: usize, inputs: &[PathBuf]) -> Result<Self> {
        std::fs::create_dir_all(path).with_context(|| format!("cannot make the folder {}", path.display()))?;
        Self::files(path, workers).iter().try_for_each(|file| check_writable(file, inputs))?;
        Ok(Self(path.into()))
    }

    pub fn files(folder: &Path, workers: usize) -> Vec<PathBuf> {
        recording::histograms(&vec![Totals::default(); workers]).map(|(name, _)| Self::file(folder, &name)).collect()
    }

    fn file(folder: &Path, name: &str) -> PathBuf {
        folder.join(format!("{name}.hgrm"))
    }
}

impl Service for HistogramFolder {
    fn name(&self) -> &'static str {
        "histograms"
    }

    fn finish(self: Box<Self>, _: &Summary, workers: &[Totals]) -> Result<()> {
        recording::histograms(workers).try_for_each(|(name, histogram)| {
            let mut file = Output::create(&Self::file(&self.0, &name), &[])?;
            hgrm::write(&histogram, &mut file)?;
            file.commit()
        })
    }
}

/// Writes an interval log as the run goes.
pub struct HistogramLog {
    path: PathBuf,
    destination: Destination,
    written: usize,
    interval: Duration,
    started: f64,
    /// The figures at the end of the last interval.
    logged: Vec<Totals>,
    /// The file may end in half a line, so nothing more is added.
    has_failed: bool,
}

enum Destination {
    Replay(Output),
    /// A live run's own file, which it opens at its first interval and rotates at `limit` bytes.
    Rotating {
        file: Option<Output>,
        limit: usize,
    },
    /// A live run's pipe, device or link.
    Stream(BackgroundWriter),
}

impl HistogramLog {
    pub fn open(path: &Path, interval: Duration, policy: Policy, inputs: &[PathBuf]) -> Result<Self> {
        let destination = match Self::side_file(path, policy) {
            Some(previous) => {
                check_writable(path, inputs).and(check_writable(&previous, inputs))?;
                Destination::Rotating { file: None, limit: ROTATE_AT }
            }
            None if !policy.is_all_or_nothing => {
                Destination::Stream(BackgroundWriter::new(Output::append(path, inputs)?.into_file()))
            }
            None => Destination::Replay(Output::create(path, inputs)?),
        };
        Ok(Self {
            path: path.into(),
            destination,
            written: 0,
            interval,
            started: 0.0,
            logged: Vec::new(),
            has_failed: false,
        })
    }

    /// The other file that it writes.
    pub fn side_file(path: &Path, policy: Policy) -> Option<PathBuf> {
        (!policy.is_all_or_nothing && is_plain(path)).then(|| previous(path))
    }

    fn log(&mut self, workers: &[Totals]) -> Result<()> {
        self.logged.resize_with(workers.len(), Totals::default);
        let seconds = |workers: &[Totals]| workers.iter().map(|worker| worker.seconds).fold(0.0, f64::max);
        // The end of a warm-up sets the clock back.
        let (start, end) = (seconds(&self.logged).min(seconds(workers)), seconds(workers));
        let mut lines = String::new();
        for ((name, now), (_, earlier)) in recording::histograms(workers).zip(recording::histograms(&self.logged)) {
            let tag = (name != recording::ALL).then_some(name.as_str());
            if tag.is_none() || now.len() > earlier.len() {
                lines += &hlog::Entry { tag, start, length: end - start, histogram: gain(&now, &earlier) }.line()?;
            }
        }
        self.write(&lines)?;
        self.logged = workers.into();
        Ok(())
    }

    fn write(&mut self, lines: &str) -> Result<()> {
        if let Destination::Rotating { file, limit } = &mut self.destination
            && self.written >= *limit
        {
            (*file, self.written) = (None, 0);
        }
        let text = if self.written == 0 { hlog::header(self.started) + lines } else { lines.into() };
        self.written += lines.len();
        let file = match &mut self.destination {
            Destination::Replay(file) | Destination::Rotating { file: Some(file), .. } => file,
            Destination::Rotating { file, .. } => {
                file.insert(move_aside(&self.path).and_then(|()| Output::append(&self.path, &[]))?)
            }
            Destination::Stream(relay) => {
                return relay
                    .check()
                    .and_then(|()| relay.send(text.as_bytes()))
                    .with_context(|| cannot_write(&self.path));
            }
        };
        Ok(file.write_all(text.as_bytes()).and_then(|()| file.flush())?)
    }
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", name_of(path))
}

impl Service for HistogramLog {
    fn name(&self) -> &'static str {
        "histogram-log"
    }

    fn serve(&mut self, Stats { workers, .. }: Stats) -> Result<()> {
        self.started = since_epoch().as_secs_f64();
        while workers.sleep(self.interval) {
            self.log(&workers.totals()).inspect_err(|error| {
                self.has_failed = true;
                warn!("{error:#}; the log stops here");
            })?;
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>, _: &Summary, workers: &[Totals]) -> Result<()> {
        if self.has_failed {
            return Ok(());
        }
        self.log(workers)?;
        match self.destination {
            Destination::Replay(file) => file.commit(),
            Destination::Rotating { .. } => Ok(()),
            Destination::Stream(relay) => relay.finish().with_context(|| cannot_write(&self.path)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_live_log_keeps_the_file_before_it_and_no_more() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("latency.hlog");
        std::fs::write(&path, "the last run").unwrap();
        let mut log = HistogramLog::open(&path, Duration::ZERO, Policy::default(), &[]).unwrap();
        log.destination = Destination::Rotating { file: None, limit: 1 };
        let mut totals = [Totals::default()];
        let counts = |path: &Path| -> Vec<_> {
            let text = std::fs::read_to_string(path).unwrap();
            assert!(text.starts_with(&hlog::header(0.0)));
            hlog::read(&text).map(|entry| entry.unwrap().histogram.len()).collect()
        };
        for packets in 1..=3 {
            totals[0].latencies.paths[0].record_n(500, packets).unwrap();
            log.log(&totals).unwrap();
            assert!(packets > 1 || std::fs::read(previous(&path)).unwrap() == b"the last run");
        }
        // All packets and their path, for the run and for its worker.
        assert_eq!((counts(&previous(&path)), counts(&path)), (vec![2; 4], vec![3; 4]));
        assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 2);
    }
}
