//! Where an output ends up, under whatever name it was given.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::file::duplicate;
use crate::durable::replaceable;

const STDOUT_NAMES: [&str; 4] = ["-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"];

#[derive(PartialEq, Eq, Hash)]
enum Destination {
    Stdout,
    /// A regular file that exists, by its device and inode.
    File(u64, u64),
    /// Anything else, by its absolute path past any link.
    Path(PathBuf),
}

impl Destination {
    /// `None` if nothing can be kept there.
    fn of(path: &Path) -> Option<Self> {
        if STDOUT_NAMES.iter().any(|name| path == Path::new(name)) {
            return Some(Self::Stdout);
        }
        let file = |metadata: io::Result<fs::Metadata>| {
            metadata.ok().filter(fs::Metadata::is_file).map(|file| Self::File(file.dev(), file.ino()))
        };
        match file(fs::metadata(path)) {
            Some(found) if file(duplicate(io::stdout()).and_then(|out| out.metadata())).as_ref() == Some(&found) => {
                Some(Self::Stdout)
            }
            Some(found) => Some(found),
            None => resolve(path).filter(|path| path != Path::new("/dev/null")).map(Self::Path),
        }
    }
}

fn resolve(path: &Path) -> Option<PathBuf> {
    path.canonicalize().ok().or_else(|| {
        let target = std::path::absolute(replaceable(path).as_deref().unwrap_or(path)).ok()?;
        let in_folder = target.parent()?.canonicalize().ok().zip(target.file_name());
        // A folder that is yet to be made hides no link.
        Some(in_folder.map_or(target.clone(), |(folder, name)| folder.join(name)))
    })
}

pub fn is_stdout(path: &Path) -> bool {
    Destination::of(path) == Some(Destination::Stdout)
}

/// The first output that leads where an earlier one does. The two would garble or replace each other.
pub fn first_shared(outputs: &[PathBuf]) -> Option<&PathBuf> {
    let mut taken = HashSet::new();
    outputs.iter().find(|path| Destination::of(path).is_some_and(|found| !taken.insert(found)))
}
