//! A file of lines that grows while others follow it: rotated, reopened, and only ever whole lines.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use flowcache_base::units::{Count, Span};
use flowcache_io::durable::{self, replaceable};
use flowcache_io::file_lock;
use flowcache_io::output::{Output, protect_inputs};
use log::info;
use serde::Deserialize;

use super::columns::Projection;

const MOST_KEPT: u32 = 10_000;
/// No line that is cut short is looked for further back than this.
const LONGEST_LINE: u64 = 1 << 20;
/// A pipe takes this much at a time, so that a slow reader is seen to make progress.
const PIPE_WRITE: usize = 64 << 10;

#[derive(Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rotation {
    pub size: Option<Count>,
    pub every: Option<Span>,
    pub keep: u32,
}

impl Default for Rotation {
    fn default() -> Self {
        Self { size: None, every: None, keep: 7 }
    }
}

impl Rotation {
    pub fn validate(&self) -> Result<()> {
        ensure!((1..=MOST_KEPT).contains(&self.keep), "keep is {}, but must be from 1 to {MOST_KEPT}", self.keep);
        ensure!(self.size.is_none_or(|size| size.0 >= 1000), "size must be at least 1k");
        Ok(())
    }

    /// The names that the old files of `path` take, newest first.
    pub fn old_files(&self, path: &Path) -> Vec<PathBuf> {
        let kept = if self.size.is_some() || self.every.is_some() { self.keep } else { 0 };
        (1..=kept).map(|number| path.with_added_extension(number.to_string())).collect()
    }

    /// Periods count from the epoch, so `1h` turns over on the hour.
    fn period_of(&self, time: SystemTime) -> u128 {
        let nanos = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
        self.every.map_or(0, |Span(every)| nanos / u128::from(every))
    }
}

pub struct LiveFile {
    pub(super) name: String,
    file: File,
    /// Only a regular file has one. Anything else is a stream.
    path: Option<PathBuf>,
    rotation: Rotation,
    /// The period that its lines were written in.
    period: u128,
    /// Set by SIGHUP.
    must_reopen: Arc<AtomicBool>,
    /// A stream gets it once.
    header: String,
    /// For a file that an earlier release began with fewer columns.
    projection: Option<Projection>,
    is_torn: fn(&[u8]) -> bool,
    pub(super) is_failing: bool,
}

impl LiveFile {
    pub fn open(path: &Path, inputs: &[PathBuf], rotation: Rotation, must_reopen: Arc<AtomicBool>) -> Result<Self> {
        let output = Output::append(path, inputs)?;
        let name = output.name().into();
        let path = replaceable(path).filter(|_| path != Path::new("-"));
        path.iter().flat_map(|path| rotation.old_files(path)).try_for_each(|old| protect_inputs(&old, inputs))?;
        Ok(Self { path, rotation, must_reopen, ..Self::stream(name, output.into_file()) })
    }

    pub fn stream(name: String, file: File) -> Self {
        let (path, rotation, period, must_reopen, header, projection) = Default::default();
        Self {
            name,
            file,
            path,
            rotation,
            period,
            must_reopen,
            header,
            projection,
            is_torn: |_| false,
            is_failing: false,
        }
    }

    /// Says what the lines will look like, and gets an earlier run's file ready for more.
    pub fn begin(&mut self, header: String, is_torn: fn(&[u8]) -> bool) -> Result<()> {
        (self.header, self.is_torn) = (header, is_torn);
        self.repair_tail().with_context(|| format!("cannot write {}", self.name))
    }

    /// Writes the first of the lines that end at `ends`, and says how many. With none it only reopens and rotates.
    pub fn write_some(&mut self, text: &[u8], ends: &[usize]) -> Result<usize> {
        let written = self.prepare(ends).and_then(|count| Ok(self.write_fitted(text, &ends[..count])?));
        self.is_failing = written.is_err();
        written.with_context(|| format!("cannot write {}", self.name))
    }

    /// Reopens and rotates as need be, and says how many of the lines go into this file.
    fn prepare(&mut self, ends: &[usize]) -> Result<usize> {
        let fitting = |room: u64| ends.partition_point(|&end| end as u64 <= room);
        let Some(path) = self.path.clone() else {
            self.file.write_all(self.header.as_bytes())?;
            self.header.clear();
            return Ok(fitting(PIPE_WRITE as u64).max(1).min(ends.len()));
        };
        if self.must_reopen.swap(false, Ordering::Relaxed) || self.is_superseded(&path)? {
            self.reopen(&path)?;
        }
        let (held, most) = (self.file.metadata()?, self.rotation.size.map_or(u64::MAX, |size| size.0));
        let is_full = !ends.is_empty() && fitting(most.saturating_sub(held.len())) == 0;
        let period = self.rotation.period_of(SystemTime::now());
        let header = self.projection.as_ref().map_or(self.header.len(), |projection| projection.kept.len() + 1);
        if held.len() > header as u64 && (is_full || period > self.period) {
            self.rotate(&path)?;
        }
        self.period = period;
        if self.file.metadata()?.len() == 0 && !self.header.is_empty() {
            self.projection = None;
            self.write_lines(self.header.as_bytes(), &[self.header.len()])?;
        }
        Ok(fitting(most.saturating_sub(self.file.metadata()?.len())).max(1).min(ends.len()))
    }

    /// Whether it has been deleted, or another file has its name.
    fn is_superseded(&self, path: &Path) -> io::Result<bool> {
        let held = self.file.metadata()?;
        Ok(held.nlink() == 0
            || fs::metadata(path).is_ok_and(|named| (named.dev(), named.ino()) != (held.dev(), held.ino())))
    }

    /// An error leaves the reopening still to be done.
    fn reopen(&mut self, path: &Path) -> Result<()> {
        let opened = OpenOptions::new().append(true).create(true).open(path);
        let repaired = opened.map_err(Into::into).and_then(|file| {
            self.file = file;
            file_lock::hold_open(&self.file)?;
            self.repair_tail()
        });
        repaired.inspect_err(|_| self.must_reopen.store(true, Ordering::Relaxed))
    }

    fn rotate(&mut self, path: &Path) -> Result<()> {
        let permissions = self.file.metadata()?.permissions();
        let names = [vec![path.into()], self.rotation.old_files(path)].concat();
        // Moving up only as far as the first gap means that a rotation that keeps failing costs no more files.
        let last = names.iter().position(|name| !name.exists()).unwrap_or(names.len() - 1);
        durable::shift(&names[..=last]).with_context(|| format!("cannot rename it to {}", names[1].display()))?;
        self.reopen(path)?;
        Ok(self.file.set_permissions(permissions)?)
    }

    fn write_fitted(&self, text: &[u8], ends: &[usize]) -> io::Result<usize> {
        let Some(projection) = &self.projection else { return self.write_lines(text, ends) };
        let (mut fitted, mut start) = (Vec::new(), 0);
        let fit = |&end: &usize| {
            projection.apply(&text[std::mem::replace(&mut start, end)..end], b',', &mut fitted);
            fitted.len()
        };
        let ends: Vec<_> = ends.iter().map(fit).collect();
        self.write_lines(&fitted, &ends)
    }

    /// A line that went out only in part is taken back, or for a stream sent again whole.
    fn write_lines(&self, text: &[u8], ends: &[usize]) -> io::Result<usize> {
        let (text, mut done) = (&text[..ends.last().map_or(0, |&end| end)], 0);
        let error = loop {
            if done == text.len() {
                return Ok(ends.len());
            }
            match (&self.file).write(&text[done..]) {
                Ok(0) => break io::ErrorKind::WriteZero.into(),
                Ok(len) => done += len,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.await_room(),
                Err(error) => break error,
            }
        };
        let whole = ends.partition_point(|&end| end <= done);
        let torn = done - ends[..whole].last().map_or(0, |&end| end);
        if torn > 0 && self.path.is_some() {
            self.file.set_len(self.file.metadata()?.len().saturating_sub(torn as u64))?;
        }
        if whole > 0 { Ok(whole) } else { Err(error) }
    }

    /// For an inherited pipe that another program has made non-blocking.
    fn await_room(&self) {
        use rustix::event::{PollFd, PollFlags, poll};
        // The next write reports whatever is wrong.
        let _ = poll(&mut [PollFd::new(&self.file, PollFlags::OUT)], None);
    }

    /// Drops the line that a killed run left unfinished. Anyone else's last line is given its newline.
    fn repair_tail(&mut self) -> Result<()> {
        let held = self.file.metadata()?;
        self.period = self.rotation.period_of(held.modified()?);
        self.projection = None;
        let len = held.len();
        // A file that may only be written cannot be looked at.
        let Some(reader) = self.path.as_ref().filter(|_| len > 0).and_then(|path| File::open(path).ok()) else {
            return Ok(());
        };
        let read = |start: u64, most: u64| {
            let mut bytes = vec![0; most.min(len - start) as usize];
            reader.read_exact_at(&mut bytes, start).map(|()| bytes)
        };
        let start = read(0, self.header.len() as u64)?;
        if !self.header.as_bytes().starts_with(&start) {
            self.projection = Some(self.projection_onto(&String::from_utf8_lossy(&start))?);
        }
        let tail = read(len.saturating_sub(LONGEST_LINE), LONGEST_LINE)?;
        match tail.rsplit(|&byte| byte == b'\n').next().unwrap_or_default() {
            [] => {}
            line if (self.is_torn)(line) => self.file.set_len(len - line.len() as u64)?,
            _ => self.file.write_all(b"\n")?,
        }
        Ok(())
    }

    /// For a file that starts with another header than ours.
    fn projection_onto(&self, start: &str) -> Result<Projection> {
        let theirs = start.split_once('\n').map_or("", |(header, _)| header);
        let projection = Projection::new(self.header.trim_end(), &theirs.split(',').collect::<Vec<_>>());
        let is_ours = projection.kept == theirs;
        ensure!(is_ours, "it holds something other than these columns: move it away, or name another file");
        info!("note: {} goes on without the columns {}; a new file will have them", self.name, projection.lacking);
        Ok(projection)
    }
}
