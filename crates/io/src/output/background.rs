//! Writes to a stream whose reader may stall, for threads that have other things to do.
//!
//! A write to a full pipe cannot be interrupted, so a thread of its own does it. That thread lives
//! only while there is something to write, and the end of the process may leave it behind.

use std::io::{self, Write};
use std::mem;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use flowcache_base::locks::lock;

/// Nothing is added while this many bytes wait.
const BACKLOG: usize = 1 << 20;
/// A write that takes this long has stalled.
const STALL: Duration = Duration::from_secs(5);

pub struct BackgroundWriter(Arc<Shared>);

struct Shared {
    stream: Mutex<Box<dyn Write + Send>>,
    state: Mutex<State>,
    written: Condvar,
}

#[derive(Default)]
struct State {
    waiting: Vec<u8>,
    /// When the write under way began. `None` while there is no thread.
    busy_since: Option<Instant>,
    failure: Option<io::Error>,
}

impl BackgroundWriter {
    pub fn new(stream: impl Write + Send + 'static) -> Self {
        let stream = Mutex::new(Box::new(stream) as _);
        Self(Arc::new(Shared { stream, state: Mutex::default(), written: Condvar::new() }))
    }

    /// Takes all of the bytes, or none if the backlog is full. It waits only if no thread can be started.
    pub fn send(&self, bytes: &[u8]) -> io::Result<()> {
        let mut state = lock(&self.0.state);
        if state.waiting.len() >= BACKLOG {
            return Err(stalled());
        }
        state.waiting.extend_from_slice(bytes);
        if state.busy_since.is_none() {
            state.busy_since = Some(Instant::now());
            drop(state);
            let shared = self.0.clone();
            if std::thread::Builder::new().name("writer".into()).spawn(move || shared.drain()).is_err() {
                self.0.drain();
            }
        }
        Ok(())
    }

    /// Waits until all is written, but not for a write that has already taken `timeout`. False if some is left.
    pub fn wait(&self, timeout: Duration) -> bool {
        let mut state = lock(&self.0.state);
        while let Some(left) = state.busy_since.and_then(|since| timeout.checked_sub(since.elapsed())) {
            state = self.0.written.wait_timeout(state, left).unwrap_or_else(PoisonError::into_inner).0;
        }
        state.busy_since.is_none()
    }

    /// Fails if a write has failed since the last call.
    pub fn check(&self) -> io::Result<()> {
        lock(&self.0.state).failure.take().map_or(Ok(()), Err)
    }

    /// Waits until all is written, unless the reader has stalled.
    pub fn finish(&self) -> io::Result<()> {
        if self.wait(STALL) { self.check() } else { Err(stalled()) }
    }
}

impl Shared {
    fn drain(&self) {
        let mut state = lock(&self.state);
        while !state.waiting.is_empty() {
            let bytes = mem::take(&mut state.waiting);
            state.busy_since = Some(Instant::now());
            drop(state);
            let written = lock(&self.stream).write_all(&bytes);
            state = lock(&self.state);
            state.failure = state.failure.take().or(written.err());
        }
        state.busy_since = None;
        self.written.notify_all();
    }
}

fn stalled() -> io::Error {
    io::Error::other("its reader has stalled")
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn a_stalled_reader_holds_up_nobody_and_later_gets_what_was_taken_in_order() {
        let (mut reader, pipe) = io::pipe().unwrap();
        let writer = BackgroundWriter::new(pipe);
        let pieces = (0..=u8::MAX).map(|number| vec![number; BACKLOG / 16]);
        let taken: Vec<_> = pieces.take_while(|piece| writer.send(piece).is_ok()).flatten().collect();
        assert!((BACKLOG..=3 * BACKLOG).contains(&taken.len()) && !writer.wait(Duration::ZERO));
        let mut read = vec![0; taken.len()];
        reader.read_exact(&mut read).unwrap();
        assert!(read == taken && writer.wait(Duration::from_secs(60)) && writer.check().is_ok());
    }

    #[test]
    fn a_failed_write_is_reported() {
        let writer = BackgroundWriter::new(std::fs::File::options().write(true).open("/dev/full").unwrap());
        assert!(writer.send(b"x").is_ok() && writer.wait(Duration::from_secs(60)));
        assert_eq!(writer.finish().unwrap_err().kind(), io::ErrorKind::StorageFull);
    }
}
