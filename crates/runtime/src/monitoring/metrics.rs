//! `/metrics` and `/health`.
//!
//! Reading the workers waits for each of them, so it has a thread of its own, and the health route
//! answers even while one is stuck.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossbeam::channel::{self, Receiver, Sender};
use flowcache_base::locks::lock;
use flowcache_base::text::printable;
use flowcache_export::metrics::{CONTENT_TYPE, Exposition};

use super::http::{Response, Server};
use super::service::{Service, Stats};
use crate::threads::spawn;

/// A page serves every request for this long, which bounds what scrapers can cost the workers.
const FRESH_FOR: Duration = Duration::from_millis(100);

pub struct MetricsServer(Server);

impl MetricsServer {
    /// Also says where it listens, since port 0 leaves the choice to the system.
    pub fn open(address: SocketAddr) -> Result<(Self, SocketAddr)> {
        let listen = || {
            let listener = TcpListener::bind(address)?;
            let address = listener.local_addr()?;
            Server::new(listener).map(|server| (Self(server), address))
        };
        listen().with_context(|| format!("cannot serve metrics on {address}"))
    }
}

impl Service for MetricsServer {
    fn name(&self) -> &'static str {
        "metrics"
    }

    fn serve(&mut self, stats: Stats) -> Result<()> {
        let ((requests, requested), (reply, replies)) = (channel::unbounded(), channel::unbounded());
        std::thread::scope(|scope| {
            spawn(scope, "metrics-reader", move || {
                let mut exposition = Exposition::default();
                for () in requested {
                    let workers = stats.workers.totals();
                    let _ = reply.send(exposition.page(&stats.summary(&workers), &workers).into());
                }
            });
            let mut pages = Pages { requests, replies, is_requested: false, latest: None };
            while !stats.workers.ended.is_set() {
                pages.receive();
                self.0.turn(|path| answer(path, stats, &mut pages));
            }
        });
        Ok(())
    }
}

fn answer(path: &str, Stats { workers, summariser, .. }: Stats, pages: &mut Pages) -> Option<Response> {
    let stuck: Vec<_> = workers.stuck().map(|worker| format!("worker-{worker} is stuck")).collect();
    let ports = summariser.ports.iter().flat_map(|ports| ports());
    let stalled: Vec<_> = ports
        .filter(|port| port.stalled)
        .map(|port| format!("port {} has stopped sending", printable(&port.name)))
        .collect();
    Some(match path {
        "/health" | "/metrics" if !stuck.is_empty() => Response::text(Response::UNAVAILABLE, &stuck.join("\n")),
        // The exports may take many seconds more, while no packet passes.
        "/health" if workers.stopping.is_set() => Response::text(Response::UNAVAILABLE, "shutting down"),
        "/health" if !stalled.is_empty() => Response::text(Response::UNAVAILABLE, &stalled.join("\n")),
        "/health" => {
            let left = summariser.left_to_linux.as_ref().map(|left| lock(left).clone()).unwrap_or_default();
            let word = if left.everything { "degraded" } else { "ok" };
            Response::text(Response::OK, &[vec![word.into()], left.sentences()].concat().join("\n"))
        }
        "/metrics" => Response { status: Response::OK, content_type: CONTENT_TYPE, body: pages.fresh()? },
        "/" => Response::text(Response::OK, "flowcache serves /metrics and /health"),
        _ => Response::text("404 Not Found", "flowcache serves /metrics and /health"),
    })
}

/// The server's end of the way to the reading thread.
struct Pages {
    requests: Sender<()>,
    replies: Receiver<Arc<str>>,
    is_requested: bool,
    latest: Option<(Instant, Arc<str>)>,
}

impl Pages {
    fn receive(&mut self) {
        if let Ok(page) = self.replies.try_recv() {
            (self.latest, self.is_requested) = (Some((Instant::now(), page)), false);
        }
    }

    /// `None` while one is being made.
    fn fresh(&mut self) -> Option<Arc<str>> {
        let page = self.latest.as_ref().filter(|(made, _)| made.elapsed() < FRESH_FOR).map(|(_, page)| page.clone());
        if page.is_none() && !self.is_requested {
            self.is_requested = self.requests.send(()).is_ok();
        }
        page
    }
}
