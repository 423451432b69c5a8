//! Keeps two processes from writing one file.
//!
//! The lock is on the file's name, so it lasts while the file is replaced, rotated or missing. It is one byte of
//! the folder, chosen by the name and locked with `fcntl`. So it needs no file of its own, and it ends with its
//! process however that ends.
#![allow(unsafe_code)]

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, c_int};
use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use flowcache_base::locks::lock;

use crate::durable::{folder_of, replaceable};

/// Two processes that ask at the same moment both step back, and try again after a random pause.
const TRIES: usize = 8;
const LONGEST_PAUSE_MICROS: u64 = 20_000;

/// Locks `path` until the process ends. Doing so again is harmless.
pub fn hold(path: &Path) -> io::Result<()> {
    static HELD: Mutex<FileLocks> = Mutex::new(FileLocks::new());
    lock(&HELD).take(path)
}

/// Locks a file that is appended to against its other names too: hard links, and the one that logrotate gives it.
pub fn hold_open(file: &File) -> io::Result<()> {
    refuse_if_held(file.try_lock())
}

/// Locks that last until this is dropped.
pub struct FileLocks {
    /// By device and inode, each with the bytes that we have locked.
    folders: BTreeMap<(u64, u64), (File, BTreeSet<i64>)>,
}

impl FileLocks {
    pub const fn new() -> Self {
        Self { folders: BTreeMap::new() }
    }

    /// Standard output, pipes and devices may be shared. A folder that is missing or unreadable has no locks.
    pub fn take(&mut self, path: &Path) -> io::Result<()> {
        let Some(target) = replaceable(path).filter(|_| path != Path::new("-")) else { return Ok(()) };
        let (Some(name), Ok(folder)) = (target.file_name(), File::open(folder_of(&target))) else { return Ok(()) };
        let metadata = folder.metadata()?;
        let (folder, held) = self.folders.entry((metadata.dev(), metadata.ino())).or_insert((folder, BTreeSet::new()));
        let byte = byte_of(name);
        if !held.contains(&byte) {
            lock_byte(folder, byte)?;
            File::open(&target).map_or(Ok(()), |file| refuse_if_held(file.try_lock_shared()))?;
            held.insert(byte);
        }
        Ok(())
    }
}

/// `NAME.1`, `NAME.2` and so on follow `NAME`, so Linux keeps thousands of rotated files as one lock.
/// Every version of flowcache must choose the same byte.
fn byte_of(name: &OsStr) -> i64 {
    let name = Path::new(name);
    let digits = name.extension().and_then(OsStr::to_str).filter(|digits| !digits.starts_with(['0', '+']));
    let number = digits.and_then(|digits| digits.parse::<u16>().ok());
    let stem = name.file_stem().filter(|_| number.is_some()).unwrap_or(name.as_os_str());
    let digest = sha1_smol::Sha1::from(stem.as_encoded_bytes()).digest().bytes();
    digest[..7].iter().fold(0, |sum, &byte| sum << 8 | i64::from(byte)) + i64::from(number.unwrap_or(0))
}

/// A folder takes only shared locks. So we take one, and keep it if nobody else has one too.
fn lock_byte(folder: &File, byte: i64) -> io::Result<()> {
    for _ in 0..TRIES {
        fcntl(folder, libc::F_OFD_SETLK, libc::F_RDLCK, byte)?;
        if fcntl(folder, libc::F_OFD_GETLK, libc::F_WRLCK, byte)? == libc::F_UNLCK {
            return Ok(());
        }
        fcntl(folder, libc::F_OFD_SETLK, libc::F_UNLCK, byte)?;
        std::thread::sleep(Duration::from_micros(fastrand::u64(..LONGEST_PAUSE_MICROS)));
    }
    Err(in_use())
}

/// Returns the kind of lock that the call left in its argument.
fn fcntl(folder: &File, command: c_int, kind: c_int, byte: i64) -> io::Result<c_int> {
    let mut range = libc::flock { l_type: kind as _, l_whence: libc::SEEK_SET as _, l_start: byte, l_len: 1, l_pid: 0 };
    // SAFETY: the descriptor is open, and the locking commands touch only the one `flock` that they are given.
    let status = unsafe { libc::fcntl(folder.as_raw_fd(), command, &raw mut range) };
    if status == 0 { Ok(range.l_type.into()) } else { Err(io::Error::last_os_error()) }
}

/// On a file system with no `flock`, the lock on the name must do.
fn refuse_if_held(locked: Result<(), TryLockError>) -> io::Result<()> {
    if matches!(locked, Err(TryLockError::WouldBlock)) { Err(in_use()) } else { Ok(()) }
}

fn in_use() -> io::Error {
    io::Error::new(ErrorKind::ResourceBusy, "another flowcache is using it")
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn similar_names_have_locks_of_their_own_until_they_are_dropped() {
        let folder = tempfile::tempdir().unwrap();
        let paths = ["f", "f.0", "f.1", "f.01", "f.+1", "f.1.1", "f.2", ".1", "g"].map(|name| folder.path().join(name));
        let mut locks = paths.each_ref().map(|_| FileLocks::new());
        locks.iter_mut().zip(&paths).for_each(|(locks, path)| locks.take(path).and(locks.take(path)).unwrap());
        assert!(paths.iter().all(|path| FileLocks::new().take(path).is_err()));
        drop(locks);
        // A child that another test is starting may have a copy of the descriptor for a moment.
        assert!(paths.iter().all(|path| (0..100).any(|_| FileLocks::new().take(path).is_ok())));
        assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 0);
    }

    #[test]
    fn of_several_that_ask_at_once_exactly_one_gets_it() {
        let (folder, start) = (tempfile::tempdir().unwrap(), Barrier::new(4));
        for round in 0..5 {
            let ask = || {
                let mut locks = FileLocks::new();
                start.wait();
                locks.take(&folder.path().join(format!("f{round}"))).ok().map(|()| locks)
            };
            let outcomes =
                std::thread::scope(|scope| [(); 4].map(|()| scope.spawn(ask)).map(|one| one.join().unwrap()));
            assert_eq!(outcomes.iter().flatten().count(), 1);
        }
    }
}
