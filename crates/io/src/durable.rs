//! Replaces files so that a kill or a power cut leaves either the old one or the new, whole.
//!
//! The order is always the same: sync the file, rename it, sync its folder.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, linkat};

/// As many as Linux follows.
const MAX_LINKS: usize = 40;

/// The next contents of a file, in that file's folder. Dropping it leaves the file as it was.
pub struct Draft {
    file: File,
    path: PathBuf,
    is_nameless: bool,
    target: PathBuf,
}

impl Draft {
    /// Takes the permissions of the file that it will replace. It has no name until it is whole, so that not
    /// even a kill leaves it behind. On a file system that cannot do that it is hidden.
    pub fn create(target: PathBuf) -> io::Result<Self> {
        // A rename would get around the target's own permissions.
        let earlier = match OpenOptions::new().write(true).open(&target) {
            Ok(file) => Some(file.metadata()?),
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) => return Err(error),
        };
        let path = target.with_file_name(format!(".flowcache-{:016x}.part", fastrand::u64(..)));
        let nameless = create_nameless(&folder_of(&target));
        let is_nameless = nameless.is_some();
        let file = nameless.map_or_else(|| File::create_new(&path), Ok)?;
        let draft = Self { file, path, is_nameless, target };
        if let Some(earlier) = earlier {
            draft.file.set_permissions(earlier.permissions())?;
        }
        Ok(draft)
    }

    /// For the only writer of `target`. The draft has the fixed name `path`, so it clears away the one that a
    /// crash left, and it gets `mode` less the umask.
    pub fn named(path: PathBuf, target: PathBuf, mode: u32) -> io::Result<Self> {
        let _ = fs::remove_file(&path);
        let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&path)?;
        Ok(Self { file, path, is_nameless: false, target })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Once this has returned, the new contents outlast a power cut.
    pub fn commit(self) -> io::Result<()> {
        sync(&self.file)?;
        // A link cannot replace a file, so it takes two steps.
        if self.is_nameless {
            linkat(CWD, descriptor_path(&self.file), CWD, &self.path, AtFlags::SYMLINK_FOLLOW)?;
        }
        fs::rename(&self.path, &self.target)?;
        sync_path(&folder_of(&self.target))
    }

    /// Writes `contents`, and commits.
    pub fn commit_with(mut self, contents: &[u8]) -> io::Result<()> {
        self.file.write_all(contents)?;
        self.commit()
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // After a commit there is nothing to remove.
        let _ = fs::remove_file(&self.path);
    }
}

/// Gives each file the next name of the list, over the file that has the last. All are in one folder, and only
/// the first has been written to lately.
pub fn shift(names: &[impl AsRef<Path>]) -> io::Result<()> {
    let Some(first) = names.first() else { return Ok(()) };
    sync_path(first.as_ref())?;
    names.windows(2).rev().try_for_each(|pair| fs::rename(&pair[0], &pair[1]))?;
    sync_path(&folder_of(first.as_ref()))
}

/// Where `path` leads, if that is a regular file or nothing yet. Pipes and devices are written in place.
pub fn replaceable(path: &Path) -> Option<PathBuf> {
    if fs::metadata(path).is_ok_and(|metadata| !metadata.is_file())
        || path.as_os_str().as_encoded_bytes().ends_with(b"/")
    {
        return None;
    }
    let mut target = path.to_path_buf();
    for _ in 0..MAX_LINKS {
        // These name a descriptor, which the shell may have opened to append.
        if target.starts_with("/proc") || target.starts_with("/dev/fd") {
            return None;
        }
        match fs::read_link(&target) {
            Ok(link) => target = target.parent()?.join(link),
            Err(_) => return Some(target),
        }
    }
    None
}

pub fn folder_of(path: &Path) -> PathBuf {
    path.with_file_name(".")
}

fn sync_path(path: &Path) -> io::Result<()> {
    match OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(path) {
        // What may be written but not read cannot be opened for a sync.
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(()),
        opened => sync(&opened?),
    }
}

fn sync(file: &File) -> io::Result<()> {
    match file.sync_all() {
        // Some file systems have no sync, above all for folders.
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => Ok(()),
        synced => synced,
    }
}

fn create_nameless(folder: &Path) -> Option<File> {
    let file = OpenOptions::new().write(true).custom_flags(libc::O_TMPFILE).open(folder).ok()?;
    descriptor_path(&file).exists().then_some(file)
}

fn descriptor_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_draft_that_is_never_dropped_leaves_no_file() {
        let folder = tempfile::tempdir().unwrap();
        if create_nameless(folder.path()).is_none() {
            return eprintln!("skipped: the temporary folder cannot hold a file with no name");
        }
        std::mem::forget(Draft::create(folder.path().join("flows")).unwrap());
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
    }
}
