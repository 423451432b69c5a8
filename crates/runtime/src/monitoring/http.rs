//! Just enough HTTP for a scraper: one request on each connection, all on one thread that never
//! waits for any one client.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

const MOST_CLIENTS: usize = 64;
/// Fewer than [`MOST_CLIENTS`], so that a crowd cannot push out a client before it has been heard.
const ACCEPTS_PER_TURN: usize = 8;
const LONGEST_REQUEST: usize = 8 << 10;
const MOST_HEADERS: usize = 64;
/// What is read and thrown away after the answer, because closing on unread bytes would reset it.
const MOST_DISCARDED: usize = 1 << 20;
/// The time to send a request, to be given an answer, and to take it.
const TIMEOUT: Duration = Duration::from_secs(5);
const IDLE_WAIT: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };
const BUSY_WAIT: Timespec = Timespec { tv_sec: 0, tv_nsec: 2_000_000 };

pub struct Response {
    pub status: &'static str,
    pub content_type: &'static str,
    pub body: Arc<str>,
}

impl Response {
    pub const OK: &str = "200 OK";
    pub const UNAVAILABLE: &str = "503 Service Unavailable";

    pub fn text(status: &'static str, line: &str) -> Self {
        Self { status, content_type: "text/plain; charset=utf-8", body: format!("{line}\n").into() }
    }
}

pub struct Server {
    listener: TcpListener,
    /// Oldest first.
    clients: Vec<Client>,
}

impl Server {
    pub fn new(listener: TcpListener) -> std::io::Result<Self> {
        listener.set_nonblocking(true)?;
        Ok(Self { listener, clients: Vec::new() })
    }

    /// Waits a moment for any client to be ready, and moves each along. `answer` gets a path, and
    /// is asked again in later turns for as long as it has no response.
    pub fn turn(&mut self, mut answer: impl FnMut(&str) -> Option<Response>) {
        self.wait();
        for _ in 0..ACCEPTS_PER_TURN {
            match self.listener.accept() {
                Ok((stream, _)) => self.admit(stream),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                // Out of descriptors, the listener stays ready, and the loop would spin.
                Err(_) => std::thread::sleep(Duration::from_millis(5)),
            }
        }
        self.clients.retain_mut(|client| client.advance(&mut answer).is_some());
    }

    fn wait(&self) {
        let mut sockets = vec![PollFd::new(&self.listener, PollFlags::IN)];
        sockets.extend(self.clients.iter().filter_map(|client| Some(PollFd::new(&client.stream, client.interest()?))));
        let is_answer_due = sockets.len() <= self.clients.len();
        // An interruption only makes this turn early.
        let _ = poll(&mut sockets, Some(if is_answer_due { &BUSY_WAIT } else { &IDLE_WAIT }));
    }

    /// When there is no room, the oldest client that is not being answered makes way.
    fn admit(&mut self, stream: TcpStream) {
        if self.clients.len() == MOST_CLIENTS {
            let idler = self.clients.iter().position(|client| client.interest() == Some(PollFlags::IN));
            self.clients.remove(idler.unwrap_or(0));
        }
        if stream.set_nonblocking(true).and(stream.set_nodelay(true)).is_ok() {
            self.clients.push(Client { stream, stage: Stage::Reading(Vec::new()), since: Instant::now() });
        }
    }
}

struct Client {
    stream: TcpStream,
    stage: Stage,
    /// When the stage began.
    since: Instant,
}

enum Stage {
    Reading(Vec<u8>),
    Waiting { path: String, wants_body: bool },
    Writing { head: String, body: Arc<str>, sent: usize },
    Closing { discarded: usize },
}

impl Client {
    fn interest(&self) -> Option<PollFlags> {
        match self.stage {
            Stage::Reading(_) | Stage::Closing { .. } => Some(PollFlags::IN),
            Stage::Waiting { .. } => None,
            Stage::Writing { .. } => Some(PollFlags::OUT),
        }
    }

    /// `None` when the connection is to be closed.
    fn advance(&mut self, answer: &mut impl FnMut(&str) -> Option<Response>) -> Option<()> {
        let (is_late, mut buffer) = (self.since.elapsed() > TIMEOUT, [0; LONGEST_REQUEST]);
        let next = match &mut self.stage {
            Stage::Reading(_) if is_late => Some(refuse("408 Request Timeout")),
            Stage::Reading(request) => {
                let len = progress(self.stream.read(&mut buffer[request.len()..]))?;
                request.extend(&buffer[request.len()..][..len]);
                parse(request)
            }
            Stage::Waiting { .. } if is_late => Some(refuse(Response::UNAVAILABLE)),
            Stage::Waiting { path, wants_body } => answer(path).map(|response| reply(response, *wants_body)),
            _ if is_late => return None,
            Stage::Writing { head, body, sent } => {
                let rest = head.as_bytes().get(*sent..).filter(|rest| !rest.is_empty());
                *sent += progress(self.stream.write(rest.unwrap_or_else(|| &body.as_bytes()[*sent - head.len()..])))?;
                (*sent == head.len() + body.len()).then(|| {
                    let _ = self.stream.shutdown(Shutdown::Write);
                    Stage::Closing { discarded: 0 }
                })
            }
            Stage::Closing { discarded } => {
                *discarded += progress(self.stream.read(&mut buffer))?;
                return (*discarded <= MOST_DISCARDED).then_some(());
            }
        };
        let Some(next) = next else { return Some(()) };
        (self.stage, self.since) = (next, Instant::now());
        self.advance(answer)
    }
}

/// How many bytes a read or write moved. `None` if the client has gone.
fn progress(moved: std::io::Result<usize>) -> Option<usize> {
    match moved {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => Some(0),
        moved => moved.ok().filter(|&len| len > 0),
    }
}

/// What follows from a request, or `None` if more of it must come.
fn parse(bytes: &[u8]) -> Option<Stage> {
    let mut headers = [httparse::EMPTY_HEADER; MOST_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    Some(match request.parse(bytes) {
        Ok(httparse::Status::Partial) if bytes.len() < LONGEST_REQUEST => return None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            refuse("431 Request Header Fields Too Large")
        }
        Err(_) => refuse("400 Bad Request"),
        Ok(_) if !matches!(request.method, Some("GET" | "HEAD")) => refuse("405 Method Not Allowed"),
        Ok(_) => Stage::Waiting {
            path: request.path.and_then(|target| target.split('?').next()).unwrap_or_default().into(),
            wants_body: request.method == Some("GET"),
        },
    })
}

fn refuse(status: &'static str) -> Stage {
    reply(Response::text(status, status), true)
}

fn reply(Response { status, content_type, body }: Response, wants_body: bool) -> Stage {
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\n\
         X-Content-Type-Options: nosniff\r\nConnection: close\r\n\r\n",
        body.len()
    );
    Stage::Writing { head, body: if wants_body { body } else { "".into() }, sent: 0 }
}
