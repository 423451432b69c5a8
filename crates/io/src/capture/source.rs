//! A capture's bytes, from a file or a pipe, decompressed if their content calls for it.

use std::fs::File;
use std::io::{self, Cursor, ErrorKind, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};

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

pub fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

pub fn open(path: &Path, progress: &Arc<Progress>) -> io::Result<Bytes> {
    let raw: Bytes = if is_stdin(path) {
        Box::new(Pipe::new(io::stdin(), progress)?)
    } else {
        let file = File::open(path)?;
        if file.metadata()?.is_file() { Box::new(file) } else { Box::new(Pipe::new(file, progress)?) }
    };
    decompress(Counted { raw, progress: progress.clone() })
}

pub fn decompress(mut raw: impl Read + Send + 'static) -> io::Result<Bytes> {
    let mut magic = Vec::new();
    raw.by_ref().take(4).read_to_end(&mut magic)?;
    let whole = Cursor::new(magic.clone()).chain(raw);
    Ok(match magic[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(whole)),
        // The second form is a skippable frame, which pzstd writes first.
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => Box::new(Zstd::new(Box::new(whole))?),
        _ => Box::new(whole),
    })
}

struct Zstd {
    decoder: zstd::Decoder<'static, io::BufReader<Counted>>,
    produced: u64,
}

impl Zstd {
    fn new(raw: Bytes) -> io::Result<Self> {
        Ok(Self { decoder: zstd::Decoder::new(Counted { raw, progress: Arc::default() })?, produced: 0 })
    }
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

/// A read from a pipe may block for ever, so it is left to a thread that nobody waits for.
struct Pipe {
    pieces: Receiver<io::Result<Vec<u8>>>,
    piece: Cursor<Vec<u8>>,
    progress: Arc<Progress>,
}

impl Pipe {
    const PIECE: usize = 64 << 10;
    const SEND_TIMEOUT: Duration = Duration::from_millis(50);

    fn new(raw: impl Read + Send + 'static, progress: &Arc<Progress>) -> io::Result<Self> {
        let (sender, pieces) = channel::bounded(8);
        thread::Builder::new().name("pipe".into()).spawn(move || Self::pump(raw, &sender))?;
        Ok(Self { pieces, piece: Cursor::default(), progress: progress.clone() })
    }

    fn pump(mut raw: impl Read, pieces: &Sender<io::Result<Vec<u8>>>) {
        let mut buffer = vec![0; Self::PIECE];
        loop {
            let piece = match raw.read(&mut buffer) {
                Ok(0) => return,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                result => result.map(|count| buffer[..count].to_vec()),
            };
            let failed = piece.is_err();
            if pieces.send(piece).is_err() || failed {
                return;
            }
        }
    }
}

impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.piece.position() == self.piece.get_ref().len() as u64 {
            match self.pieces.recv_timeout(Self::SEND_TIMEOUT) {
                Ok(piece) => self.piece = Cursor::new(piece?),
                Err(RecvTimeoutError::Timeout) if !self.progress.is_stopped() => {}
                Err(_) => return Ok(0),
            }
        }
        self.piece.read(buffer)
    }
}
