//! The other end of the socket, for `ctl` and `top`.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::paths::{self, SERVICE_SOCKET};
use super::reply::Reply;
use super::request::{MAX_REQUEST, Request, too_long};
use super::socket::connect;

/// By default, a server has this long for its answer, if it shows meanwhile that it runs.
const TIMEOUT: Duration = Duration::from_secs(120);
/// How long it has to show that, each time that it is asked.
const PROBE_TIMEOUT: Duration = Duration::from_secs(7);
/// The longest wait on the stream, after which the deadlines are checked.
const ROUND: Duration = Duration::from_secs(1);
const READ_BUFFER: usize = 64 << 10;
const FROZEN: &str = "it is frozen, or still starting";

pub struct Client {
    reader: BufReader<TimedStream>,
}

/// A stream whose reads and writes share one deadline.
struct TimedStream {
    stream: UnixStream,
    path: PathBuf,
    /// The user's own, which replaces both of ours.
    timeout: Option<Duration>,
    asked: Instant,
    /// The parser reads on after an error, and must not wait again each time.
    is_given_up: bool,
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused)
}

/// A full backlog shows that it is there, too.
fn can_open(path: &Path) -> Option<bool> {
    match connect(path, Duration::from_millis(1)) {
        Err(error) if is_absent(&error) => None,
        Err(error) => Some(error.kind() == ErrorKind::WouldBlock),
        Ok(_) => Some(true),
    }
}

/// The packaged service, or else the only other run.
fn find() -> Result<PathBuf> {
    if can_open(Path::new(SERVICE_SOCKET)).is_some() {
        return Ok(SERVICE_SOCKET.into());
    }
    let mut runs: Vec<_> =
        paths::runs().into_iter().filter_map(|path| can_open(&path).map(|can| (path, can))).collect();
    // Those that we may not open count only if there is no other, since they may well be stale.
    if runs.iter().any(|&(_, can_open)| can_open) {
        runs.retain(|&(_, can_open)| can_open);
    }
    if runs.len() > 1 && runs[0].1 {
        let choices: String = runs.iter().map(|(path, _)| format!("\n  --control {}", path.display())).collect();
        bail!("{} flowcache processes are running, so choose one:{choices}", runs.len());
    }
    runs.pop().map(|(path, _)| path).with_context(|| {
        format!(
            "found no running flowcache at {SERVICE_SOCKET} or beside it. Start `flowcache run`; \
             or, for a replay or a run with a socket of its own, give both commands --control PATH"
        )
    })
}

impl Client {
    /// `timeout` bounds the wait to connect, and each request. Without it, a frozen server is given up on far sooner
    /// than a busy one.
    pub fn connect(path: Option<&Path>, timeout: Option<Duration>) -> Result<Self> {
        let path = path.map_or_else(find, |path| Ok(path.into()))?;
        let stream = connect(&path, timeout.unwrap_or(PROBE_TIMEOUT));
        let stream = stream.map_err(|error| {
            let why = match error.kind() {
                ErrorKind::NotFound => "there is no such socket; is flowcache running, with this --control?".into(),
                ErrorKind::ConnectionRefused => "nothing listens there, so flowcache is not running".into(),
                ErrorKind::PermissionDenied => "only its owner and group may; use sudo, or join the group".into(),
                ErrorKind::WouldBlock => format!("flowcache did not answer in time: {FROZEN}"),
                _ => error.to_string(),
            };
            anyhow!("cannot open {}: {why}", path.display())
        })?;
        let round = Some(timeout.map_or(ROUND, |timeout| timeout.min(ROUND)));
        stream.set_read_timeout(round).and(stream.set_write_timeout(round))?;
        let stream = TimedStream { stream, path, timeout, asked: Instant::now(), is_given_up: false };
        Ok(Self { reader: BufReader::with_capacity(READ_BUFFER, stream) })
    }

    pub fn path(&self) -> &Path {
        &self.reader.get_ref().path
    }

    pub fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        let line = request.to_line()?;
        ensure!(line.len() <= MAX_REQUEST, too_long());
        let reply = self.exchange(&line);
        let path = self.path().display();
        let unreadable = || format!("cannot understand the answer from {path}");
        let reply: Reply<T> = reply.map_err(|error| match error.kind() {
            ErrorKind::TimedOut => {
                anyhow!("flowcache at {path} did not answer in time{error}; a change may still take effect")
            }
            ErrorKind::InvalidData => anyhow!(error).context(unreadable()),
            _ => anyhow!("flowcache at {path} has stopped, or closed the connection"),
        })?;
        reply.result.with_context(|| reply.error.unwrap_or_else(unreadable))
    }

    fn exchange<T: DeserializeOwned>(&mut self, request: &[u8]) -> io::Result<Reply<T>> {
        self.reader.get_mut().asked = Instant::now();
        // A server that has hung up may have left its reason.
        if let Err(error) = self.reader.get_mut().write_all(request)
            && error.kind() == ErrorKind::TimedOut
        {
            return Err(error);
        }
        // It is parsed as it comes, so that a long listing is not held twice.
        let reply = Reply::deserialize(&mut serde_json::Deserializer::from_reader(&mut self.reader))?;
        self.reader.skip_until(b'\n')?;
        Ok(reply)
    }
}

impl TimedStream {
    fn wait_for(&mut self, mut attempt: impl FnMut(&UnixStream) -> io::Result<usize>) -> io::Result<usize> {
        let timed_out = |why: String| Err(io::Error::new(ErrorKind::TimedOut, why));
        while !self.is_given_up {
            if self.asked.elapsed() >= self.timeout.unwrap_or(TIMEOUT) {
                let why = if self.timeout.is_some() { "" } else { ", though it runs (--timeout waits longer)" };
                return timed_out(why.into());
            }
            match attempt(&self.stream) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                done => return done,
            }
            self.is_given_up = self.timeout.is_none() && self.is_frozen();
        }
        timed_out(format!(": {FROZEN}"))
    }

    /// A server that runs refuses an empty request at once, however busy it is with ours.
    fn is_frozen(&self) -> bool {
        let probe = connect(&self.path, PROBE_TIMEOUT).and_then(|mut stream| {
            stream.write_all(b"\n")?;
            stream.read(&mut [0])
        });
        probe.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }
}

impl Read for TimedStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.wait_for(|mut stream| stream.read(buffer))
    }
}

impl Write for TimedStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.wait_for(|mut stream| stream.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
