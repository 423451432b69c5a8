//! Where a snapshot lies: one process at a time replaces it, and only ever with a whole one.

use std::ffi::OsString;
use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use flowcache_io::durable::Draft;
use flowcache_snapshot::{Contents, Entry, SEAL_AT, UNSEALED};

/// A sound snapshot, held open so that every worker reads the same one.
pub struct Source {
    file: File,
    pub contents: Contents,
}

impl Source {
    /// Checks the whole file. `None` if there is none.
    pub fn open(path: &Path, may_unseal: bool) -> Result<Option<Self>> {
        ensure!(path.metadata().map_or(true, |metadata| metadata.is_file()), "it is not a regular file");
        let file = match OpenOptions::new().read(true).write(may_unseal).open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        let contents = flowcache_snapshot::read(&file, |_, _| {})?;
        Ok(Some(Self { file, contents }))
    }

    pub fn read(&self, visit: impl FnMut(u16, Entry)) -> Result<()> {
        flowcache_snapshot::read(Cursor { file: &self.file, at: 0 }, visit).map(drop)
    }

    /// Notes in the file that packets are about to pass, for whoever finds it after a crash.
    pub fn unseal(&self) -> io::Result<()> {
        self.file.write_all_at(&UNSEALED, SEAL_AT)?;
        self.file.sync_data()
    }
}

/// One thread's own place in a shared file.
struct Cursor<'a> {
    file: &'a File,
    at: u64,
}

impl Read for Cursor<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, self.at).inspect(|&count| self.at += count as u64)
    }
}

/// The right to replace one file. Its draft has a fixed name, so crashes leave no pile of them.
pub struct Target {
    pub path: PathBuf,
}

impl Target {
    /// The lock must last as long as the target is used.
    pub fn claim(path: &Path, lock: impl FnOnce(&Path) -> io::Result<()>) -> Result<Self> {
        let target = Self { path: resolve(path)? };
        lock(&target.path)?;
        // This clears away a crash's draft, and shows now whether the folder can be written.
        target.draft()?;
        Ok(target)
    }

    pub fn draft(&self) -> io::Result<Draft> {
        let name = OsString::from_iter([".".as_ref(), self.path.file_name().unwrap_or_default(), ".part".as_ref()]);
        Draft::named(self.path.with_file_name(name), self.path.clone(), 0o600)
    }
}

/// The absolute path, past any link, of a file that need not exist yet.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    if let Ok(target) = path.canonicalize() {
        ensure!(target.is_file(), "it is not a regular file");
        return Ok(target);
    }
    if let Ok(link) = path.read_link() {
        path = path.with_file_name(link);
    }
    let is_folder = path.as_os_str().as_encoded_bytes().ends_with(b"/");
    let (folder, name) = path.parent().zip(path.file_name()).filter(|_| !is_folder).context("it names no file")?;
    Ok(folder.canonicalize().with_context(|| format!("the folder {}", folder.display()))?.join(name))
}
