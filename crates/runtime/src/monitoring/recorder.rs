//! Keeps a run's recording. The file is replaced whole, so a kill leaves the last good one.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Result;
use flowcache_base::text::printable_json;
use flowcache_base::time::since_epoch;
use flowcache_export::histograms::Distribution;
use flowcache_export::recording::timeline::{Sample, Timeline};
use flowcache_export::recording::{self, Recording};
use flowcache_export::summary::{Summary, Totals};
use flowcache_io::output::Output;
use log::warn;

use super::early_samples::EarlySamples;
use super::files::{check_writable, is_plain, move_aside, partial, previous};
use super::service::{Service, Stats};
use crate::mode::Policy;
use crate::worker::Workers;

const SECOND: Duration = Duration::from_secs(1);
/// How long the workers of a replay at full speed sample themselves.
const SELF_SAMPLING: Duration = Duration::from_millis(250);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);

pub struct Recorder {
    /// What is known from the start.
    heading: Recording,
    destination: Destination,
    early: Option<EarlySamples>,
    /// Of each worker.
    latest: Vec<Sample>,
    timeline: Timeline,
}

enum Destination {
    /// A pipe, a device or a link, which gets only the finished recording.
    Once(Output),
    /// An earlier result stays until the replay has ended well.
    Replay(PathBuf),
    Live {
        path: PathBuf,
        has_moved_earlier: bool,
    },
}

impl Destination {
    fn open(path: &Path, policy: Policy, inputs: &[PathBuf]) -> Result<Self> {
        let Some(side_file) = Recorder::side_file(path, policy) else {
            return Output::create(path, inputs).map(Self::Once);
        };
        check_writable(path, inputs)?;
        check_writable(&side_file, inputs)?;
        let path = path.into();
        Ok(if policy.is_all_or_nothing { Self::Replay(path) } else { Self::Live { path, has_moved_earlier: false } })
    }

    fn save_progress(&mut self, recording: &Recording) -> Result<()> {
        match self {
            Self::Once(_) => Ok(()),
            Self::Replay(path) => write(recording, Output::create(&partial(path), &[])?),
            Self::Live { path, has_moved_earlier } => {
                if !*has_moved_earlier {
                    move_aside(path)?;
                    *has_moved_earlier = true;
                }
                write(recording, Output::create(path, &[])?)
            }
        }
    }

    fn finish(mut self, recording: &Recording) -> Result<()> {
        match self {
            Self::Once(file) => write(recording, file),
            Self::Replay(path) => write(recording, Output::create(&path, &[])?).inspect(|()| {
                // A short replay has made none.
                let _ = std::fs::remove_file(partial(&path));
            }),
            Self::Live { .. } => self.save_progress(recording),
        }
    }
}

fn write(recording: &Recording, mut file: Output) -> Result<()> {
    writeln!(file, "{}", printable_json(recording)?)?;
    file.commit()
}

impl Recorder {
    /// `heading` names the run's inputs and rules.
    pub fn open(path: &Path, heading: Recording, policy: Policy, inputs: &[PathBuf]) -> Result<Self> {
        Ok(Self {
            heading: Recording { format: recording::FORMAT.into(), version: recording::VERSION, ..heading },
            destination: Destination::open(path, policy, inputs)?,
            early: (!policy.is_real_time).then(EarlySamples::default),
            latest: Vec::new(),
            timeline: Timeline::default(),
        })
    }

    /// The other file that it writes.
    pub fn side_file(path: &Path, policy: Policy) -> Option<PathBuf> {
        is_plain(path).then(|| if policy.is_all_or_nothing { partial(path) } else { previous(path) })
    }

    fn sample(&mut self, workers: &[Totals]) {
        self.latest.resize_with(workers.len(), Sample::default);
        if let Some(early) = &self.early {
            early.drain_into(&mut self.timeline, &mut self.latest);
        }
        for (latest, sample) in self.latest.iter_mut().zip(workers.iter().map(Sample::of)) {
            // A worker that is shutting down gives an old reading, which its own samples may have passed.
            if sample.traffic.packets >= latest.traffic.packets {
                *latest = sample;
            }
        }
        self.timeline.push(Sample::sum(&self.latest));
    }

    fn recording(&self, summary: &Summary, workers: &[Totals], unfinished: bool) -> Result<Recording> {
        let histograms = recording::histograms(workers).filter(|(_, histogram)| !histogram.is_empty());
        let (talkers, mut summary) = (summary.top.clone().unwrap_or_default(), serde_json::to_value(summary)?);
        if unfinished {
            // Whoever knows it can aim traffic at one bucket of the running table.
            summary["seed"].take();
        }
        Ok(Recording {
            unfinished,
            summary,
            intervals: self.timeline.intervals(),
            histograms: histograms.map(|(name, histogram)| (name, Distribution::of(&histogram))).collect(),
            talkers,
            ..self.heading.clone()
        })
    }
}

impl Service for Recorder {
    fn name(&self) -> &'static str {
        "recorder"
    }

    fn prepare(&mut self, workers: &Workers) {
        self.early.iter().for_each(|early| early.start(workers));
    }

    /// Both sampling and saving grow rarer as the run grows older.
    fn serve(&mut self, stats: Stats) -> Result<()> {
        self.heading.started = Some(since_epoch().as_secs_f64());
        let (started, mut save_at, mut has_warned) = (Instant::now(), SECOND, false);
        let mut wait = if self.early.is_some() { SELF_SAMPLING } else { SHORTEST_INTERVAL };
        while stats.workers.sleep(wait) {
            let (age, workers) = (started.elapsed(), stats.workers.totals());
            self.sample(&workers);
            // Many workers take long to read, and that must not fill a core.
            wait = (age / 64).max(8 * (started.elapsed() - age)).clamp(SHORTEST_INTERVAL, SECOND);
            if age >= save_at {
                save_at = age + (age / 8).clamp(SECOND, 10 * SECOND);
                let recording = self.recording(&stats.summary(&workers), &workers, true)?;
                // A later save has everything, so only the last one's failure is the run's.
                if let Err(error) = self.destination.save_progress(&recording)
                    && !std::mem::replace(&mut has_warned, true)
                {
                    warn!("{error:#}; the recording goes on in memory");
                }
            }
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>, summary: &Summary, workers: &[Totals]) -> Result<()> {
        self.sample(workers);
        let recording = self.recording(summary, workers, false)?;
        self.destination.finish(&recording)
    }
}
