//! The following thread's loop: what is read when, and when workers are told.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use flowcache_route::{Rib, Tables};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::changes::Changes;
use super::dump::is_ipv6;
use super::ipsec::Ipsec;
use super::neighbours::NeighbourFollower;
use super::publisher::{Publisher, Routing};
use super::routes::RouteReader;
use super::{iptables, ipvs, links, nexthops, routes, rules, tc};
use crate::{Protocol, Received, Request, Socket};

const GROUPS: [u32; 11] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_TC,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV4_NETCONF,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_IPV6_RULE,
    libc::RTNLGRP_IPV6_NETCONF,
    libc::RTNLGRP_NEXTHOP,
];
/// Some 40,000 notifications.
const QUEUE_BYTES: usize = 32 << 20;
/// Neighbours are served after this many routes, which take about a millisecond.
const BATCH: usize = 512;

/// How often iptables-legacy, IPVS and IPsec's default policies are looked at.
const TICK: Duration = Duration::from_millis(100);
/// Every so many ticks, the sysctls that have no notification are read, and stale neighbours are refreshed.
const SLOW_TICKS: u32 = 10;
/// Linux's dump of IPv6 routes may skip some if others are deleted meanwhile. It is repeated this often at most.
const REPEATS: u32 = 3;

/// How other threads reach this one.
pub struct Control {
    pub event: OwnedFd,
    pub is_stopped: AtomicBool,
}

impl Control {
    pub fn wake(&self) {
        let _ = rustix::io::write(&self.event, &1u64.to_ne_bytes());
    }
}

pub struct Follower {
    taps: Vec<String>,
    control: Arc<Control>,
    notifications: Socket,
    requests: Socket,
    ipsec: Option<Ipsec>,
    neighbours: NeighbourFollower,
    rib: Rib,
    reader: RouteReader,
    publisher: Publisher,
    changes: Changes,
    configured_obstacles: Vec<String>,
    polled_obstacles: Vec<String>,
    next_tick: Instant,
    ticks: u32,
    /// How many dumps in a row were disturbed by deletions.
    disturbed_dumps: u32,
    /// Whether the notifications being read may be from the time of a dump.
    is_after_dump: bool,
}

impl Follower {
    pub fn new(taps: &[String], control: Arc<Control>, publish: Box<dyn FnMut(Routing) + Send>) -> io::Result<Self> {
        let (rib, waker, now) = (Rib::new(taps.len()), control.clone(), Instant::now());
        rib.neighbours().on_request(move || waker.wake());
        let mut follower = Self {
            taps: taps.into(),
            control,
            notifications: Socket::subscribe(Protocol::Route, &GROUPS, QUEUE_BYTES)?,
            requests: Socket::open(Protocol::Route)?,
            ipsec: Ipsec::open()?,
            neighbours: NeighbourFollower::new()?,
            rib,
            reader: RouteReader::default(),
            publisher: Publisher::new(publish),
            changes: Changes::everything(),
            configured_obstacles: Vec::new(),
            polled_obstacles: Vec::new(),
            next_tick: now,
            ticks: 0,
            disturbed_dumps: 0,
            is_after_dump: false,
        };
        follower.step()?;
        Ok(follower)
    }

    pub fn run(mut self) {
        while !self.control.is_stopped.load(Ordering::SeqCst) {
            self.wait();
            if let Err(error) = self.step() {
                self.publisher.offer(&mut self.rib, vec![format!("Linux's routing cannot be read: {error}")], true);
                std::thread::sleep(TICK);
                // A dump that was cut short would go on in the old socket.
                if let Ok(socket) = Socket::open(Protocol::Route) {
                    self.requests = socket;
                }
                (self.changes, self.next_tick) = (Changes::everything(), Instant::now());
            }
        }
    }

    fn wait(&self) {
        let held = self.publisher.due(&self.rib);
        let end = [held, self.reader.valid_until].into_iter().flatten().fold(self.next_tick, Instant::min);
        let sockets = [&self.notifications, &self.neighbours.changes].into_iter();
        let fds = sockets.chain(self.ipsec.as_ref().map(|ipsec| &ipsec.changes)).map(AsFd::as_fd);
        let mut fds: Vec<_> =
            fds.chain([self.control.event.as_fd()]).map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
        let _ = poll(&mut fds, Timespec::try_from(end.saturating_duration_since(Instant::now())).ok().as_ref());
        let _ = rustix::io::read(&self.control.event, &mut [0; 8]);
    }

    fn step(&mut self) -> io::Result<()> {
        self.receive()?;
        self.poll_unnotified()?;
        let mut changes = std::mem::take(&mut self.changes);
        if changes.configuration || changes.nexthops {
            self.read_configuration(&mut changes)?;
        }
        if changes.neighbours {
            self.neighbours.read(&mut self.rib)?;
        }
        let is_urgent = self.neighbours.serve(&mut self.rib)? || changes.configuration;
        let must_dump = changes.routes || self.reader.valid_until.is_some_and(|end| Instant::now() >= end);
        if must_dump {
            // A dump may take seconds, for which a dead link or an obstacle must not wait.
            if self.publisher.has_cleared() {
                self.publish(true);
            }
            self.read_routes()?;
        }
        self.publish(is_urgent || must_dump);
        Ok(())
    }

    fn publish(&mut self, is_urgent: bool) {
        let found = self.configured_obstacles.iter().chain(&self.polled_obstacles).cloned();
        let mut obstacles: Vec<_> = found.chain(self.reader.obstacles()).chain(self.neighbours.obstacle()).collect();
        obstacles.dedup();
        self.publisher.offer(&mut self.rib, obstacles, is_urgent);
    }

    fn receive(&mut self) -> io::Result<()> {
        for _ in 0..BATCH {
            let received = self.notifications.receive(|message| match message.kind {
                libc::RTM_NEWROUTE | libc::RTM_DELROUTE => {
                    if self.is_after_dump && message.kind == libc::RTM_DELROUTE && is_ipv6(&message) == Some(true) {
                        self.is_after_dump = false;
                        self.disturbed_dumps += 1;
                        self.reader.limit_validity(TICK * SLOW_TICKS);
                    }
                    self.reader.apply(self.rib.tables(), message);
                }
                _ => self.changes.note(message),
            })?;
            match received {
                Received::Messages => continue,
                Received::Overrun => self.changes = Changes::everything(),
                Received::Nothing if self.is_after_dump => (self.is_after_dump, self.disturbed_dumps) = (false, 0),
                Received::Nothing => {}
            }
            break;
        }
        Ok(())
    }

    fn poll_unnotified(&mut self) -> io::Result<()> {
        let mut is_due = Instant::now() >= self.next_tick;
        if is_due {
            (self.next_tick, self.ticks) = (Instant::now() + TICK, (self.ticks + 1) % SLOW_TICKS);
            self.neighbours.forget_requests();
            if self.ticks == 0 {
                self.changes.configuration = true;
                self.neighbours.refresh(&mut self.rib)?;
            }
        }
        if let Some(ipsec) = &mut self.ipsec
            && ipsec.changes.receive(|_| {})? != Received::Nothing
        {
            ipsec.changes.discard()?;
            is_due = true;
        }
        if is_due {
            self.polled_obstacles = iptables::obstacles()?;
            self.polled_obstacles.extend(ipvs::obstacle()?);
            self.polled_obstacles.extend(self.ipsec.as_mut().map(Ipsec::obstacle).transpose()?.flatten());
        }
        Ok(())
    }

    /// Reads all that is small, and adds to `changes` what follows from it.
    fn read_configuration(&mut self, changes: &mut Changes) -> io::Result<()> {
        self.await_linux();
        if changes.configuration {
            let indexes = |rib: &Rib| rib.interfaces().iter().map(|interface| interface.index).collect::<Vec<_>>();
            let (old, (links, mut obstacles)) = (indexes(&self.rib), links::read(&mut self.requests, &self.taps)?);
            self.rib.set_links(links);
            changes.neighbours |= indexes(&self.rib) != old;
            obstacles.extend(rules::read(&mut self.requests, &mut self.rib)?);
            obstacles.extend(tc::obstacles(&mut self.requests, &self.rib)?);
            self.configured_obstacles = obstacles;
        }
        let objects = changes.nexthops.then(|| nexthops::read(&mut self.requests)).transpose()?;
        changes.routes |= changes.outdate_routes(&self.rib, objects.as_ref());
        objects.into_iter().for_each(|objects| self.rib.set_nexthops(objects));
        Ok(())
    }

    /// Linux tells of a lost link or address before it deletes the routes, and dumps take no lock. A change to a link that
    /// does not exist waits for the lock, and so for the end of that work.
    fn await_linux(&mut self) {
        let header = [0, i32::MAX, 0, 0].map(i32::to_ne_bytes);
        let _ = self.requests.request(Request::new(libc::RTM_SETLINK, 0, header.as_flattened()));
    }

    /// Neither a neighbour nor an obstacle may wait for the seconds that a dump can take.
    fn serve_during_dump(&mut self) -> io::Result<()> {
        let obstacles = self.polled_obstacles.len();
        self.poll_unnotified()?;
        if self.neighbours.serve(&mut self.rib)? {
            self.publisher.update(&mut self.rib);
        }
        if self.polled_obstacles.len() > obstacles && self.publisher.has_cleared() {
            self.publish(true);
        }
        Ok(())
    }

    fn read_routes(&mut self) -> io::Result<()> {
        // What is queued is older than the dump, and may have a gap. Only its routes are to be found in the dump.
        self.notifications.discard()?;
        self.read_configuration(&mut Changes::everything())?;
        self.neighbours.read(&mut self.rib)?;
        let (mut tables, mut reader, mut count, mut served) = (Tables::default(), RouteReader::default(), 0, Ok(()));
        Socket::open(Protocol::Route)?.dump(Request::new(libc::RTM_GETROUTE, 0, &[0; routes::HEADER]), |message| {
            reader.apply(&mut tables, message);
            count += 1;
            if count % BATCH == 0 && served.is_ok() {
                served = self.serve_during_dump();
            }
        })?;
        served?;
        self.rib.set_tables(tables);
        self.reader = reader;
        self.is_after_dump = self.disturbed_dumps < REPEATS;
        self.disturbed_dumps %= REPEATS;
        Ok(())
    }
}
