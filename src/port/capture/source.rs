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

/// Lets another thread follow a reader, and end its input early.
#[derive(Debug, Default)]
pub struct Watch {
    bytes_read: AtomicU64,
    stopped: AtomicBool,
}

impl Watch {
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

pub fn open(path: &Path, watch: &Arc<Watch>) -> io::Result<Bytes> {
    let raw: Bytes = if is_stdin(path) {
        Box::new(Pipe::new(io::stdin(), watch)?)
    } else {
        let file = File::open(path)?;
        if file.metadata()?.is_file() { Box::new(file) } else { Box::new(Pipe::new(file, watch)?) }
    };
    decompress(Counted { raw, watch: watch.clone() })
}

pub fn decompress(mut raw: impl Read + Send + 'static) -> io::Result<Bytes> {
    let mut magic = Vec::new();
    raw.by_ref().take(4).read_to_end(&mut magic)?;
    let whole = Cursor::new(magic.clone()).chain(raw);
    Ok(match magic[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(whole)),
        // The second form is a skippable frame, which pzstd writes first.
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => Box::new(zstd::Decoder::new(whole)?),
        _ => Box::new(whole),
    })
}

struct Counted {
    raw: Bytes,
    watch: Arc<Watch>,
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.raw.read(buffer)?;
        self.watch.bytes_read.fetch_add(count as u64, Relaxed);
        Ok(count)
    }
}

/// A read from a pipe may block for ever, so it is left to a thread that nobody waits for.
struct Pipe {
    pieces: Receiver<io::Result<Vec<u8>>>,
    piece: Cursor<Vec<u8>>,
    watch: Arc<Watch>,
}

impl Pipe {
    const PIECE: usize = 64 << 10;
    const PATIENCE: Duration = Duration::from_millis(50);

    fn new(raw: impl Read + Send + 'static, watch: &Arc<Watch>) -> io::Result<Self> {
        let (sender, pieces) = channel::bounded(8);
        thread::Builder::new().name("pipe".into()).spawn(move || Self::pump(raw, &sender))?;
        Ok(Self { pieces, piece: Cursor::default(), watch: watch.clone() })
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
            match self.pieces.recv_timeout(Self::PATIENCE) {
                Ok(piece) => self.piece = Cursor::new(piece?),
                Err(RecvTimeoutError::Timeout) if !self.watch.is_stopped() => {}
                Err(_) => return Ok(0),
            }
        }
        self.piece.read(buffer)
    }
}
