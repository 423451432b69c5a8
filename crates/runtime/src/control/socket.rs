//! The socket's file: who may open it, and whose it is.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{Mode, OFlags};
use rustix::net::sockopt::{Timeout, set_socket_timeout};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

const OWNER_AND_GROUP: u32 = 0o660;
const MAX_PATH: usize = 107;
const BACKLOG: i32 = 128;
const PROBE: Duration = Duration::from_millis(100);

/// Removes its file when dropped.
pub struct Socket {
    pub(super) listener: UnixListener,
    path: PathBuf,
    /// Tells our file from one that has taken its place.
    inode: u64,
}

impl Socket {
    pub fn bind(path: &Path) -> Result<Self> {
        Self::try_bind(path).with_context(|| format!("cannot make the control socket {}", path.display()))
    }

    fn try_bind(path: &Path) -> Result<Self> {
        ensure!(path.as_os_str().len() <= MAX_PATH, "a socket's path may have at most {MAX_PATH} bytes");
        remove_if_stale(path)?;
        let socket = new_socket()?;
        // Linux gives the file this mode less the umask, and nobody can connect before `listen`.
        rustix::fs::fchmod(&socket, Mode::from_raw_mode(OWNER_AND_GROUP))?;
        net::bind(&socket, &SocketAddrUnix::new(path)?)?;
        let inode = undo_umask(path)?;
        net::listen(&socket, BACKLOG)?;
        let listener = UnixListener::from(socket);
        listener.set_nonblocking(true)?;
        Ok(Self { listener, path: path.into(), inode })
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            // Without the right to remove it, we leave a stale socket, which the next run replaces.
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn new_socket() -> io::Result<OwnedFd> {
    Ok(net::socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?)
}

/// Returns the inode. It goes by descriptor, so that a link swapped in cannot redirect it.
fn undo_umask(path: &Path) -> Result<u64> {
    let file = File::from(rustix::fs::open(path, OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())?);
    let metadata = file.metadata()?;
    ensure!(metadata.file_type().is_socket(), "another file has taken its place");
    if metadata.mode() & 0o777 != OWNER_AND_GROUP {
        fs::set_permissions(format!("/proc/self/fd/{}", file.as_raw_fd()), Permissions::from_mode(OWNER_AND_GROUP))?;
    }
    Ok(metadata.ino())
}

/// Fails if anything else is there.
pub(super) fn remove_if_stale(path: &Path) -> Result<()> {
    let Ok(file) = fs::symlink_metadata(path) else { return Ok(()) };
    ensure!(file.file_type().is_socket(), "a file that is no socket is there already");
    match connect(path, PROBE) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => Ok(fs::remove_file(path)?),
        Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error).context("a socket is there already"),
        _ => bail!("another process listens there; choose another --control PATH, or --no-control"),
    }
}

/// No wait on the stream lasts longer than `timeout`, nor does the wait to connect.
pub(super) fn connect(path: &Path, timeout: Duration) -> io::Result<UnixStream> {
    let socket = new_socket()?;
    set_socket_timeout(&socket, Timeout::Send, Some(timeout))?;
    set_socket_timeout(&socket, Timeout::Recv, Some(timeout))?;
    net::connect(&socket, &SocketAddrUnix::new(path)?)?;
    Ok(socket.into())
}
