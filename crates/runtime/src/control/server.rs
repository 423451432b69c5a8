//! Serves each client on a thread of its own, so that none can hold up another.

use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::{Duration, Instant};

use flowcache_base::locks::lock;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::handler::{Handler, LongListings, Targets, refuse};
use super::request::{MAX_REQUEST, Request, too_long};
use super::socket::Socket;
use crate::threads::try_spawn;
use crate::worker::Workers;

const MAX_CLIENTS: usize = 32;
/// A client that stalls for this long, in the middle of a request or a reply, is dropped.
const STALL: Duration = Duration::from_secs(30);
/// Longer requests share [`LARGE_ROOM`].
const SMALL_REQUEST: usize = 64 << 10;
const LARGE_ROOM: usize = 2 * MAX_REQUEST;
const WRITE_BUFFER: usize = 64 << 10;
/// How soon the end of the run is noticed.
const ROUND: Timespec = Timespec { tv_sec: 0, tv_nsec: 50_000_000 };
const BACK_OFF: Duration = Duration::from_millis(100);

struct Connection {
    stream: UnixStream,
    /// Since when we have waited for the client. `None` while it waits for us.
    waited_since: Mutex<Option<Instant>>,
}

impl Socket {
    /// Returns when the run ends.
    pub fn serve(&self, targets: Targets) {
        let workers = targets.stats.workers;
        let (mut connections, room_taken) = (Vec::<Weak<Connection>>::new(), &AtomicUsize::new(0));
        let listings = &LongListings::new();
        thread::scope(|scope| {
            while !workers.ended.is_set() {
                let Some(stream) = self.accept(workers) else { continue };
                if !make_room(&mut connections) {
                    let _ = refuse(&stream, format!("flowcache is busy with {MAX_CLIENTS} clients"));
                    continue;
                }
                let connection = Arc::new(Connection { stream, waited_since: Some(Instant::now()).into() });
                connections.push(Arc::downgrade(&connection));
                let served = connection.clone();
                // A client that goes away is no error of ours.
                let serve = move || _ = served.serve(Handler::new(targets, listings), room_taken);
                if let Err(error) = try_spawn(scope, "client", serve) {
                    let _ = refuse(&connection.stream, format!("flowcache cannot start a thread: {error}"));
                }
            }
            connections.iter().filter_map(Weak::upgrade).for_each(|connection| connection.close());
        });
    }

    fn accept(&self, workers: &Workers) -> Option<UnixStream> {
        poll(&mut [PollFd::new(&self.listener, PollFlags::IN)], Some(&ROUND)).ok()?;
        let accepted = self.listener.accept();
        // Such as a lack of descriptors, which will pass.
        if accepted.as_ref().is_err_and(|error| error.kind() != ErrorKind::WouldBlock) {
            workers.sleep(BACK_OFF);
        }
        let (stream, _) = accepted.ok()?;
        stream.set_read_timeout(Some(STALL)).and(stream.set_write_timeout(Some(STALL))).ok().map(|()| stream)
    }
}

/// If need be, drops the client that has kept us waiting longest. False if all are being served.
fn make_room(connections: &mut Vec<Weak<Connection>>) -> bool {
    connections.retain(|connection| connection.strong_count() > 0);
    if connections.len() < MAX_CLIENTS {
        return true;
    }
    let waits = connections.iter().enumerate();
    let longest = waits.filter_map(|(index, weak)| Some(((*lock(&weak.upgrade()?.waited_since))?, index))).min();
    let Some((_, index)) = longest else { return false };
    connections.swap_remove(index).upgrade().inspect(|connection| connection.close());
    true
}

impl Connection {
    fn close(&self) {
        let _ = self.stream.shutdown(Shutdown::Both);
    }

    fn serve(&self, mut handler: Handler, room_taken: &AtomicUsize) -> io::Result<()> {
        let mut reader = BufReader::new(&self.stream);
        loop {
            let mut line = Line { bytes: Vec::new(), room_taken };
            match line.read(&mut reader) {
                Err(error) if error.kind() == ErrorKind::QuotaExceeded => return refuse(&self.stream, error),
                read => read?,
            }
            *lock(&self.waited_since) = None;
            let answer = handler.answer(Request::parse(&line.bytes));
            drop(line);
            *lock(&self.waited_since) = Some(Instant::now());
            let mut writer = BufWriter::with_capacity(WRITE_BUFFER, &self.stream);
            // Else dropping the writer would wait for a stalled client once more.
            answer(&mut writer).and_then(|()| writer.flush()).inspect_err(|_| self.close())?;
        }
    }
}

/// A request, which holds its share of the room for large ones until it is dropped.
struct Line<'a> {
    bytes: Vec<u8>,
    room_taken: &'a AtomicUsize,
}

impl Line<'_> {
    /// Only a line end completes a request, so one that was cut short never runs.
    fn read(&mut self, reader: &mut impl BufRead) -> io::Result<()> {
        while !self.bytes.ends_with(b"\n") {
            let available = match reader.fill_buf() {
                Ok([]) => return Err(ErrorKind::UnexpectedEof.into()),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) if error.kind() == ErrorKind::WouldBlock && self.bytes.is_empty() => continue,
                available => available?,
            };
            let len = available.iter().position(|&byte| byte == b'\n').map_or(available.len(), |end| end + 1);
            self.extend(&available[..len]).map_err(|why| io::Error::new(ErrorKind::QuotaExceeded, why))?;
            reader.consume(len);
        }
        Ok(())
    }

    fn extend(&mut self, bytes: &[u8]) -> Result<(), String> {
        let before = self.share();
        self.bytes.extend_from_slice(bytes);
        let more = self.share() - before;
        let taken = self.room_taken.fetch_add(more, Ordering::Relaxed) + more;
        match () {
            _ if self.bytes.len() > MAX_REQUEST => Err(too_long()),
            _ if more > 0 && taken > LARGE_ROOM => Err("too many large requests have come at once; try again".into()),
            _ => Ok(()),
        }
    }

    fn share(&self) -> usize {
        self.bytes.len().saturating_sub(SMALL_REQUEST)
    }
}

impl Drop for Line<'_> {
    fn drop(&mut self) {
        self.room_taken.fetch_sub(self.share(), Ordering::Relaxed);
    }
}
