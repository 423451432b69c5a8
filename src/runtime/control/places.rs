//! Where the socket is when nobody says.
//!
//! The packaged service has a fixed path. Any other `run` takes a name with its process number, so
//! that runs never collide, and a client finds it if it is the only one.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::socket::{Socket, remove_if_stale};

pub const SERVICE_SOCKET: &str = "/run/flowcache/control.sock";
const SYSTEM_FOLDER: &str = "/run/flowcache";

fn user_folder() -> Option<PathBuf> {
    let runtime = std::env::var_os("XDG_RUNTIME_DIR").map(PathBuf::from);
    runtime.filter(|folder| folder.is_absolute()).map(|folder| folder.join("flowcache"))
}

/// The sockets of runs that chose their own, alive or not, with their process numbers.
fn runs_in(folder: &Path) -> impl Iterator<Item = (PathBuf, u32)> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().filter_map(|entry| {
        let process = entry.file_name().to_str()?.strip_prefix("run-")?.strip_suffix(".sock")?.parse().ok()?;
        Some((entry.path(), process))
    })
}

pub(super) fn runs() -> Vec<PathBuf> {
    let mut folders: Vec<_> = user_folder().into_iter().chain([SYSTEM_FOLDER.into()]).collect();
    folders.dedup();
    folders.iter().flat_map(|folder| runs_in(folder)).map(|(path, _)| path).collect()
}

impl Socket {
    pub fn bind_by_default() -> Result<Self> {
        let folder = user_folder().filter(|_| !rustix::process::geteuid().is_root()).unwrap_or(SYSTEM_FOLDER.into());
        let made = DirBuilder::new().recursive(true).mode(0o755).create(&folder);
        made.with_context(|| format!("cannot make {}", folder.display()))?;
        for (path, _) in runs_in(&folder).filter(|(_, process)| !Path::new(&format!("/proc/{process}")).exists()) {
            let _ = remove_if_stale(&path);
        }
        Self::bind(&folder.join(format!("run-{}.sock", std::process::id())))
    }
}
