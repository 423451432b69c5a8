//! Where the socket is when nobody says.
//!
//! The packaged service has a fixed path. Any other `run` takes a name with its process number, so
//! that runs never collide, and a client finds it if it is the only one. A run that changes its user has
//! a folder of that user's, so that it can still remove its socket at the end.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::socket::{Socket, remove_if_stale};

pub const SERVICE_SOCKET: &str = "/run/flowcache/control.sock";
const SYSTEM_FOLDER: &str = "/run/flowcache";

/// With a user's number after it. Only root can make these in /run.
const CHANGED_USER_FOLDER: &str = "/run/flowcache-";

fn changed_user_folder() -> PathBuf {
    format!("{CHANGED_USER_FOLDER}{}", rustix::process::geteuid().as_raw()).into()
}

fn changed_user_folders() -> impl Iterator<Item = PathBuf> {
    let is_one = |path: &Path| path.to_str()?.strip_prefix(CHANGED_USER_FOLDER)?.parse::<u32>().ok();
    let paths = fs::read_dir("/run").into_iter().flatten().flatten().map(|entry| entry.path());
    paths.filter(move |path| is_one(path).is_some())
}

fn make(folder: &Path) -> Result<()> {
    let made = DirBuilder::new().recursive(true).mode(0o755).create(folder);
    made.with_context(|| format!("cannot make {}", folder.display()))
}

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
    let mut folders: Vec<_> =
        user_folder().into_iter().chain([SYSTEM_FOLDER.into()]).chain(changed_user_folders()).collect();
    folders.dedup();
    folders.iter().flat_map(|folder| runs_in(folder)).map(|(path, _)| path).collect()
}

impl Socket {
    /// Call it as the new user, while root's access to files lasts.
    pub fn make_folder_for_changed_user() -> Result<()> {
        make(&changed_user_folder())
    }

    pub fn bind_by_default() -> Result<Self> {
        // After a change of user, the environment is still that of the old one.
        let own = Some(changed_user_folder()).filter(|folder| folder.is_dir()).or_else(user_folder);
        let folder = own.filter(|_| !rustix::process::geteuid().is_root()).unwrap_or(SYSTEM_FOLDER.into());
        make(&folder)?;
        for (path, _) in runs_in(&folder).filter(|(_, process)| !Path::new(&format!("/proc/{process}")).exists()) {
            let _ = remove_if_stale(&path);
        }
        Self::bind(&folder.join(format!("run-{}.sock", std::process::id())))
    }
}
