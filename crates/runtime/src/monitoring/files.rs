//! Where the files of the services go.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use flowcache_io::durable;
use flowcache_io::output::Output;

/// Where a replay's recording is until the replay ends.
pub fn partial(path: &Path) -> PathBuf {
    path.with_added_extension("partial")
}

/// Where a live run moves the file that it finds, which may tell why the last run ended.
pub fn previous(path: &Path) -> PathBuf {
    path.with_added_extension("1")
}

pub fn move_aside(path: &Path) -> Result<()> {
    match durable::shift(&[path, &previous(path)]) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
        moved => moved.with_context(|| format!("cannot move {} to {}", path.display(), previous(path).display())),
    }
}

/// Whether `path` can be renamed, replaced and opened again, unlike a pipe, a device or a link.
pub fn is_plain(path: &Path) -> bool {
    path != Path::new("-") && path.symlink_metadata().ok().is_none_or(|metadata| metadata.is_file())
}

/// Fails now if writing would fail later, and leaves nothing behind.
pub fn check_writable(path: &Path, inputs: &[PathBuf]) -> Result<()> {
    Output::create(path, inputs).map(drop)
}
