//! `/metrics` and `/health`.
//!
//! Reading the workers waits for each of them, so it has a thread of its own, and the health route
//! answers even while one is stuck.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossbeam::channel::{self, Receiver, Sender};
use flowcache_export::metrics::{CONTENT_TYPE, Exposition};

use super::http::{Response, Server};
use crate::runtime::threads::spawn;
use crate::runtime::{Floor, Service};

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

    fn serve(&mut self, floor: &Floor) -> Result<()> {
        let ((orders, ordered), (deliver, deliveries)) = (channel::unbounded(), channel::unbounded());
        std::thread::scope(|scope| {
            spawn(scope, "metrics-reader", move || {
                let mut exposition = Exposition::default();
                for () in ordered {
                    let workers = floor.totals();
                    let _ = deliver.send(exposition.page(&floor.summary(&workers), &workers).into());
                }
            });
            let mut pages = Pages { orders, deliveries, is_ordered: false, latest: None };
            while floor.pause(Duration::ZERO) {
                pages.take_delivery();
                self.0.turn(|path| answer(path, floor, &mut pages));
            }
        });
        Ok(())
    }
}

fn answer(path: &str, floor: &Floor, pages: &mut Pages) -> Option<Response> {
    let stuck: Vec<_> = floor.stuck_workers().iter().map(|worker| format!("worker-{worker} is stuck")).collect();
    Some(match path {
        "/health" | "/metrics" if !stuck.is_empty() => Response::text(Response::UNAVAILABLE, &stuck.join("\n")),
        // The exports may take many seconds more, while no packet passes.
        "/health" if floor.is_stopping() => Response::text(Response::UNAVAILABLE, "shutting down"),
        "/health" => Response::text(Response::OK, "ok"),
        "/metrics" => Response { status: Response::OK, content_type: CONTENT_TYPE, body: pages.fresh()? },
        "/" => Response::text(Response::OK, "flowcache serves /metrics and /health"),
        _ => Response::text("404 Not Found", "flowcache serves /metrics and /health"),
    })
}

/// The server's end of the way to the reading thread.
struct Pages {
    orders: Sender<()>,
    deliveries: Receiver<Arc<str>>,
    is_ordered: bool,
    latest: Option<(Instant, Arc<str>)>,
}

impl Pages {
    fn take_delivery(&mut self) {
        if let Ok(page) = self.deliveries.try_recv() {
            (self.latest, self.is_ordered) = (Some((Instant::now(), page)), false);
        }
    }

    /// `None` while one is being made.
    fn fresh(&mut self) -> Option<Arc<str>> {
        let page = self.latest.as_ref().filter(|(made, _)| made.elapsed() < FRESH_FOR).map(|(_, page)| page.clone());
        if page.is_none() && !self.is_ordered {
            self.is_ordered = self.orders.send(()).is_ok();
        }
        page
    }
}
