//! Follows Linux's links, addresses, routes, rules and neighbours.
//!
//! Routes and neighbours are many, so their notifications are applied one by one. All else is read afresh when it changes.

mod changes;
mod dump;
mod follower;
mod ipsec;
mod iptables;
mod ipvs;
mod links;
mod neighbours;
mod nexthops;
mod publisher;
mod routes;
mod rules;
mod tc;
mod tcx;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;

use rustix::event::{EventfdFlags, eventfd};

use follower::{Control, Follower};
pub use publisher::Routing;

/// A thread, in the network namespace of the one that starts it. It ends when this is dropped.
pub struct RouteFollower {
    control: Arc<Control>,
    thread: Option<JoinHandle<()>>,
}

impl RouteFollower {
    /// Port n's tap is `taps[n]`. `publish` is called once before this returns, and then on every change.
    pub fn start(taps: &[String], publish: impl FnMut(Routing) + Send + 'static) -> io::Result<Self> {
        let event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        let control = Arc::new(Control { event, is_stopped: AtomicBool::new(false) });
        let follower = Follower::new(taps, control.clone(), Box::new(publish))?;
        let thread = std::thread::Builder::new().name("routes".into()).spawn(|| follower.run())?;
        Ok(Self { control, thread: Some(thread) })
    }
}

impl Drop for RouteFollower {
    fn drop(&mut self) {
        self.control.is_stopped.store(true, Ordering::SeqCst);
        self.control.wake();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
