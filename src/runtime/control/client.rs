//! The other end of the socket, for `ctl` and `top`.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::de::DeserializeOwned;

use super::places::{self, SERVICE_SOCKET};
use super::reply::Reply;
use super::request::{MAX_REQUEST, Request, too_long};
use super::socket::connect;

pub struct Client {
    stream: BufReader<UnixStream>,
    path: PathBuf,
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused)
}

/// The packaged service, or else the only other run.
fn find(patience: Duration) -> Result<(PathBuf, io::Result<UnixStream>)> {
    let attempt = |path: PathBuf| {
        Some(connect(&path, patience)).filter(|stream| !stream.as_ref().is_err_and(is_absent)).map(|it| (path, it))
    };
    if let Some(service) = attempt(SERVICE_SOCKET.into()) {
        return Ok(service);
    }
    let mut runs: Vec<_> = places::runs().into_iter().filter_map(attempt).collect();
    // Those that we may not open count only if there is no other, since they may well be stale.
    if runs.iter().any(|(_, stream)| stream.is_ok()) {
        runs.retain(|(_, stream)| stream.is_ok());
    }
    if runs.len() > 1 && runs[0].1.is_ok() {
        let choices: String = runs.iter().map(|(path, _)| format!("\n  --control {}", path.display())).collect();
        bail!("{} flowcache processes are running, so choose one:{choices}", runs.len());
    }
    runs.pop().with_context(|| {
        format!(
            "found no running flowcache at {SERVICE_SOCKET} or beside it. Start `flowcache run`; \
             or, for a replay or a run with a socket of its own, give both commands --control PATH"
        )
    })
}

impl Client {
    /// `patience` bounds each wait for the server.
    pub fn connect(path: Option<&Path>, patience: Duration) -> Result<Self> {
        let (path, stream) = path.map_or_else(|| find(patience), |path| Ok((path.into(), connect(path, patience))))?;
        let stream = stream.map_err(|error| {
            let why = match error.kind() {
                ErrorKind::NotFound => "there is no such socket; is flowcache running, with this --control?".into(),
                ErrorKind::ConnectionRefused => "nothing listens there, so flowcache is not running".into(),
                ErrorKind::PermissionDenied => "only its owner and group may; use sudo, or join the group".into(),
                _ => error.to_string(),
            };
            anyhow!("cannot open {}: {why}", path.display())
        })?;
        Ok(Self { stream: BufReader::new(stream), path })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        let line = request.to_line()?;
        ensure!(line.len() <= MAX_REQUEST, too_long());
        let line = self.exchange(&line).map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => {
                anyhow!("flowcache at {} did not answer in time; a change may still take effect", self.path.display())
            }
            _ => anyhow!("flowcache at {} has stopped, or closed the connection", self.path.display()),
        })?;
        let unreadable = || format!("cannot understand the answer from {}", self.path.display());
        let reply: Reply<T> = serde_json::from_slice(&line).with_context(unreadable)?;
        reply.result.with_context(|| reply.error.unwrap_or_else(unreadable))
    }

    fn exchange(&mut self, request: &[u8]) -> io::Result<Vec<u8>> {
        // A server that has hung up may have left its reason.
        if let Err(error) = self.stream.get_mut().write_all(request)
            && error.kind() == ErrorKind::WouldBlock
        {
            return Err(error);
        }
        let mut line = Vec::new();
        self.stream.read_until(b'\n', &mut line)?;
        if line.ends_with(b"\n") { Ok(line) } else { Err(ErrorKind::UnexpectedEof.into()) }
    }
}
