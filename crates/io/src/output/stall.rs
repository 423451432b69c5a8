//! Which outputs are being waited for, so that a run that was told to stop need not wait for ever.
//!
//! A write to a pipe that nobody reads cannot be interrupted, so another thread has to notice it.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use flowcache_base::locks::lock;

static WAITS: Mutex<BTreeMap<u64, String>> = Mutex::new(BTreeMap::new());

/// One wait for an output, which lasts until this is dropped.
pub struct Wait(u64);

impl Wait {
    pub fn begin(output: &str) -> Self {
        static BEGUN: AtomicU64 = AtomicU64::new(0);
        let number = BEGUN.fetch_add(1, Relaxed);
        lock(&WAITS).insert(number, output.into());
        Self(number)
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        lock(&WAITS).remove(&self.0);
    }
}

/// The wait that has lasted longest: a number that no other has, and its output.
pub fn longest_wait() -> Option<(u64, String)> {
    lock(&WAITS).first_key_value().map(|(&number, output)| (number, output.clone()))
}

/// A writer whose every write is a [`Wait`].
pub struct Watched<W> {
    pub name: String,
    pub writer: W,
}

pub fn stderr() -> Watched<io::Stderr> {
    Watched { name: "standard error".into(), writer: io::stderr() }
}

impl<W: Write> Write for Watched<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let _wait = Wait::begin(&self.name);
        self.writer.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}
