//! Latencies by worker and by path, in HdrHistogram's two file formats.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};

use super::{check_writable, is_plain, move_aside, previous, seconds_since_epoch};
use crate::export::output::Output;
use crate::export::recording::{self, gain};
use crate::export::summary::Summary;
use crate::export::totals::Totals;
use crate::export::{hgrm, hlog};
use crate::runtime::{Floor, Service};

/// A live run's log starts afresh at this size.
const ROTATE_AT: usize = 64 << 20;

/// Writes a `.hgrm` file for each histogram when the run ends.
pub struct HistogramFolder(PathBuf);

impl HistogramFolder {
    pub fn open(path: &Path, workers: usize, inputs: &[PathBuf]) -> Result<Self> {
        std::fs::create_dir_all(path).with_context(|| format!("cannot make the folder {}", path.display()))?;
        let folder = Self(path.into());
        recording::histograms(&vec![Totals::default(); workers])
            .try_for_each(|(name, _)| check_writable(&folder.file(&name), inputs))?;
        Ok(folder)
    }

    fn file(&self, name: &str) -> PathBuf {
        self.0.join(format!("{name}.hgrm"))
    }
}

impl Service for HistogramFolder {
    fn name(&self) -> &'static str {
        "histograms"
    }

    fn serve(&mut self, _: &Floor) -> Result<()> {
        Ok(())
    }

    fn finish(self: Box<Self>, _: &Summary, workers: &[Totals]) -> Result<()> {
        recording::histograms(workers).try_for_each(|(name, histogram)| {
            let mut file = Output::create(&self.file(&name), &[])?;
            hgrm::write(&histogram, &mut file)?;
            file.commit()
        })
    }
}

/// Writes an interval log as the run goes.
pub struct HistogramLog {
    path: PathBuf,
    /// A log that rotates has none until its first interval.
    file: Option<Output>,
    /// The size at which it rotates.
    limit: Option<usize>,
    written: usize,
    interval: Duration,
    started: f64,
    /// The figures at the end of the last interval.
    logged: Vec<Totals>,
    /// The file may end in half a line, so nothing more is added.
    has_failed: bool,
}

impl HistogramLog {
    pub fn open(path: &Path, interval: Duration, is_live: bool, inputs: &[PathBuf]) -> Result<Self> {
        let rotates = is_live && is_plain(path);
        let file = match (rotates, is_live) {
            (true, _) => check_writable(path, inputs).and(check_writable(&previous(path), inputs)).map(|()| None),
            (false, true) => Output::append(path, inputs).map(Some),
            (false, false) => Output::create(path, inputs).map(Some),
        }?;
        let limit = rotates.then_some(ROTATE_AT);
        Ok(Self {
            path: path.into(),
            file,
            limit,
            written: 0,
            interval,
            started: 0.0,
            logged: Vec::new(),
            has_failed: false,
        })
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
        if self.limit.is_some_and(|limit| self.written >= limit) {
            (self.file, self.written) = (None, 0);
        }
        let file = match &mut self.file {
            Some(file) => file,
            closed => closed.insert(move_aside(&self.path).and_then(|()| Output::append(&self.path, &[]))?),
        };
        if self.written == 0 {
            file.write_all(hlog::header(self.started).as_bytes())?;
        }
        self.written += lines.len();
        file.write_all(lines.as_bytes())?;
        Ok(file.flush()?)
    }
}

impl Service for HistogramLog {
    fn name(&self) -> &'static str {
        "histogram-log"
    }

    fn serve(&mut self, floor: &Floor) -> Result<()> {
        self.started = seconds_since_epoch();
        while floor.pause(self.interval) {
            self.log(&floor.totals()).inspect_err(|error| {
                self.has_failed = true;
                eprintln!("warning: {error:#}; the log stops here");
            })?;
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>, _: &Summary, workers: &[Totals]) -> Result<()> {
        if self.has_failed {
            return Ok(());
        }
        self.log(workers)?;
        self.file.map_or(Ok(()), Output::commit)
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
        let mut log = HistogramLog::open(&path, Duration::ZERO, true, &[]).unwrap();
        log.limit = Some(1);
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
