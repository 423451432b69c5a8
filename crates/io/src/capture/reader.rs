//! The frames of several captures, merged by time.
//!
//! Every file is opened once at the start, to check its header and learn its first time. It is
//! opened again when the merge reaches that time, so rotated files are open one or two at a time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use flowcache_packet::{Frame, Nanos};

use super::file::CaptureFile;
use super::layout::{NotACapture, is_unwritten};
use super::source::Progress;
use super::timeline::Timeline;
use crate::output::is_dash;

/// Well under the usual limit of 1,024 descriptors.
pub(super) const MAX_OPEN: usize = 256;
/// Two years of files that rotate every minute.
pub(super) const MAX_FILES: usize = 1 << 20;

/// A file's next time, then its place among the inputs, which settles ties.
type Turn = (Nanos, usize);
type Queue = BinaryHeap<Reverse<Turn>>;

struct Input {
    path: PathBuf,
    /// Present while the file is in `Reader::open`.
    file: Option<Box<Timeline>>,
}

#[derive(Default)]
pub struct Reader {
    inputs: Vec<Input>,
    unopened: Queue,
    open: Queue,
    /// The file that gave the last frame. It is in neither queue.
    current: Option<(usize, Box<Timeline>)>,
    /// The earliest turn in the queues: the current file goes on until then.
    rival: Option<Turn>,
    time: Nanos,
    frames: u64,
    file_bytes: u64,
    has_pipe: bool,
    /// Whether any of the files is marked as the work of `flowcache gen`.
    pub is_derived: bool,
    crowded: bool,
    warnings: Vec<String>,
    pub(crate) progress: Arc<Progress>,
}

impl Reader {
    /// Each path is a capture, a folder of them, or `-`. Checks every header. Among several, one that
    /// ends within its header is skipped with a warning.
    pub fn open(paths: &[PathBuf]) -> Result<Self> {
        Self::with_progress(paths, Arc::default())
    }

    pub fn with_progress(paths: &[PathBuf], progress: Arc<Progress>) -> Result<Self> {
        ensure!(paths.iter().filter(|path| is_dash(path)).count() < 2, "standard input can be read only once");
        check_count(paths.len())?;
        let mut reader = Self { progress, ..Self::default() };
        let mut first_skipped = None;
        for path in paths {
            let added = if !is_dash(path) && path.is_dir() { reader.add_folder(path) } else { reader.add(path) };
            match added {
                Err(error) if paths.len() > 1 && is_unwritten(&error) => {
                    reader.warnings.push(format!("skipped {error:#}"));
                    first_skipped.get_or_insert(error);
                }
                added => added?,
            }
        }
        if let Some(error) = first_skipped.filter(|_| reader.inputs.is_empty()) {
            return Err(error.context(format!("none of the {} inputs is a capture", paths.len())));
        }
        Ok(reader)
    }

    /// Frames are numbered from 1. One that is stamped before the last gets the last one's time, and a skew.
    #[inline(always)]
    pub fn next_frame(&mut self) -> Result<Option<Frame<'_>>> {
        let goes_on = match &mut self.current {
            Some((index, file)) => {
                file.advance()?.then(|| self.rival.is_none_or(|at| (file.current.time, *index) < at))
            }
            None => None,
        };
        if goes_on != Some(true) {
            self.change_file(goes_on.is_some())?;
        }
        let Some((_, file)) = &self.current else { return Ok(None) };
        self.time = self.time.max(file.current.time);
        self.frames += 1;
        let (bytes, wire_len, link) = (file.current_bytes(), file.current.wire_len, file.current.link);
        let skew = self.time as i64 - file.stamp as i64;
        Ok(Some(Frame { skew, number: self.frames, wire_len, link, ..Frame::new(bytes, self.time) }))
    }

    /// The size of all the files as stored. `None` if one is a pipe, which cannot be read again.
    pub fn size(&self) -> Option<u64> {
        (!self.has_pipe).then_some(self.file_bytes)
    }

    /// What the user should hear about the files that have been read to their end.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    fn add_folder(&mut self, folder: &Path) -> Result<()> {
        let list = |entries: fs::ReadDir| entries.take(MAX_FILES + 1).map(|entry| Ok(entry?.path())).collect();
        let listing = fs::read_dir(folder).and_then(list);
        let mut paths: Vec<PathBuf> = listing.with_context(|| format!("cannot read {}", folder.display()))?;
        check_count(self.inputs.len() + paths.len()).with_context(|| folder.display().to_string())?;
        paths.retain(|path| !path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b".")));
        paths.sort_by(|one, other| counting_order(one).cmp(counting_order(other)));
        let (mut captures, mut unwritten) = (0_usize, None);
        for path in paths {
            match path.is_file().then(|| self.add(&path)) {
                Some(Ok(())) => captures += 1,
                Some(Err(error)) if error.is::<NotACapture>() => {
                    self.warnings.push(format!("skipped {error:#}"));
                    unwritten = unwritten.or(Some(error).filter(is_unwritten));
                }
                Some(Err(error)) => return Err(error),
                None => self.warnings.push(format!("skipped {}: not a file", path.display())),
            }
        }
        let refusal = format!("{}: this folder holds no capture", folder.display());
        match (captures, unwritten) {
            (1.., _) => Ok(()),
            (0, Some(error)) => Err(error.context(refusal)),
            (0, None) => bail!(refusal),
        }
    }

    fn add(&mut self, path: &Path) -> Result<()> {
        let index = self.inputs.len();
        let stored = fs::metadata(path).ok().filter(|metadata| metadata.is_file() && !is_dash(path));
        let progress = if stored.is_some() { Arc::default() } else { self.progress.clone() };
        let mut file = Box::new(Timeline::new(CaptureFile::open(path, &progress)?));
        self.inputs.push(Input { path: path.into(), file: None });
        self.has_pipe |= stored.is_none();
        let has_frame = file.advance()?;
        self.is_derived |= file.file.is_derived();
        if !has_frame {
            self.close(&file);
        } else if let Some(metadata) = stored {
            self.file_bytes += metadata.len();
            self.unopened.push(Reverse((file.current.time, index)));
            // A later interface may be readable. If none is, the end of the file is an error.
            while file.file.is_unreadable_so_far() && file.advance()? {}
        } else {
            self.enqueue(index, file);
        }
        Ok(())
    }

    #[cold]
    fn change_file(&mut self, current_has_frame: bool) -> Result<()> {
        match self.current.take() {
            Some((index, file)) if current_has_frame => self.enqueue(index, file),
            Some((_, file)) => self.close(&file),
            None => {}
        }
        self.open_due_files()?;
        let next = self.open.pop().map(|Reverse((_, index))| index);
        self.current = next.and_then(|index| Some((index, self.inputs[index].file.take()?)));
        self.rival = self.open.peek().max(self.unopened.peek()).map(|turn| turn.0);
        Ok(())
    }

    fn open_due_files(&mut self) -> Result<()> {
        while let Some(&Reverse(turn)) = self.unopened.peek()
            && self.open.peek().is_none_or(|earliest| turn < earliest.0)
        {
            if self.open.len() >= MAX_OPEN {
                if !std::mem::replace(&mut self.crowded, true) {
                    self.warnings.push(format!("over {MAX_OPEN} captures overlap in time, so some are read late"));
                }
                break;
            }
            self.unopened.pop();
            let mut file = Box::new(Timeline::new(CaptureFile::open(&self.inputs[turn.1].path, &self.progress)?));
            if file.advance()? { self.enqueue(turn.1, file) } else { self.close(&file) }
        }
        Ok(())
    }

    fn enqueue(&mut self, index: usize, file: Box<Timeline>) {
        self.open.push(Reverse((file.current.time, index)));
        self.inputs[index].file = Some(file);
    }

    fn close(&mut self, timeline: &Timeline) {
        let file = &timeline.file;
        self.warnings.extend(timeline.warnings().chain(file.link_warning()));
        // Stopping cuts a pipe off on purpose.
        self.warnings.extend(file.cut_warning().filter(|_| !self.progress.is_stopped()));
    }
}

fn check_count(files: usize) -> Result<()> {
    ensure!(files <= MAX_FILES, "there are over {MAX_FILES} files; replay them in parts");
    Ok(())
}

/// Puts `cap2` before `cap10`, as `tcpdump -C` means them: each number counts by its length first.
fn counting_order(path: &Path) -> impl Iterator<Item = (usize, &[u8])> {
    let name = path.file_name().unwrap_or_default().as_encoded_bytes();
    let runs = name.chunk_by(|one, other| one.is_ascii_digit() == other.is_ascii_digit());
    runs.map(|run| (if run[0].is_ascii_digit() { run.len() } else { 0 }, run))
}
