//! A capture's bytes, from a file or a pipe, decompressed if their content calls for it.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;

use crate::output::{duplicate, is_dash};

pub type Bytes = Box<dyn Read + Send>;

/// A zstd stream may grow to the allowance, and then by this much for each of its own bytes.
/// gzip cannot pass 1,032 to one, and traffic with payloads of zeros stays under that.
const MAX_EXPANSION: u64 = 4096;
const ALLOWANCE: u64 = 1 << 30;

/// Lets another thread follow a reader, and end its input early.
#[derive(Debug, Default)]
pub struct Progress {
    bytes_read: AtomicU64,
    stopped: AtomicBool,
}

impl Progress {
    /// Counted before decompression.
    pub fn bytes_read(&self) -> u64 {
        self.bytes_read.load(Relaxed)
    }

    /// Makes a pipe that has nothing to give read as ended.
    pub fn stop(&self) {
        self.stopped.store(true, Relaxed);
    }

    pub fn is_stopped(&self) -> bool {
        self.stopped.load(Relaxed)
    }
}

pub fn open(path: &Path, progress: &Arc<Progress>) -> io::Result<Bytes> {
    let file = if is_dash(path) { duplicate(io::stdin())? } else { File::open(path)? };
    let raw: Bytes =
        if file.metadata()?.is_file() { Box::new(file) } else { Box::new(Pipe { file, progress: progress.clone() }) };
    decompress(Counted { raw, progress: progress.clone() })
}

pub fn decompress(mut raw: impl Read + Send + 'static) -> io::Result<Bytes> {
    let mut magic = Vec::new();
    raw.by_ref().take(4).read_to_end(&mut magic)?;
    let whole = Cursor::new(magic.clone()).chain(raw);
    Ok(match magic[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(whole)),
        // The second form is a skippable frame, which pzstd writes first.
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
            let counted = Counted { raw: Box::new(whole), progress: Arc::default() };
            Box::new(Zstd { decoder: zstd::Decoder::new(counted)?, produced: 0 })
        }
        _ => Box::new(whole),
    })
}

struct Zstd {
    decoder: zstd::Decoder<'static, io::BufReader<Counted>>,
    produced: u64,
}

impl Read for Zstd {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let refusal = |why| io::Error::other(format!("{why}; if you trust it, pipe it in through `zstdcat --long=31`"));
        let count = self.decoder.read(buffer).map_err(|error| match error.to_string().contains("too much memory") {
            true => refusal("its compression window is over 128 MiB".into()),
            false => error,
        })?;
        self.produced += count as u64;
        let input = self.decoder.get_ref();
        let consumed = input.get_ref().progress.bytes_read() - input.buffer().len() as u64;
        if self.produced.saturating_sub(ALLOWANCE) / MAX_EXPANSION > consumed {
            return Err(refusal(format!("it expands over {MAX_EXPANSION} times, as a decompression bomb does")));
        }
        Ok(count)
    }
}

struct Counted {
    raw: Bytes,
    progress: Arc<Progress>,
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.raw.read(buffer)?;
        self.progress.bytes_read.fetch_add(count as u64, Relaxed);
        Ok(count)
    }
}

/// A read from a pipe may block for ever, so this waits in steps, and looks for a stop between them.
struct Pipe {
    file: File,
    progress: Arc<Progress>,
}

impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        const STEP: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };
        while retry_on_intr(|| poll(&mut [PollFd::new(&self.file, PollFlags::IN)], Some(&STEP)))? == 0 {
            if self.progress.is_stopped() {
                return Ok(0);
            }
        }
        self.file.read(buffer)
    }
}
