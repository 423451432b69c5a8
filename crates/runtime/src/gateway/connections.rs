//! Keeps Linux's connections and expectations in the table of owners, where the workers find them.
//!
//! Linux does not announce the end of a connection that began while nobody listened, and it may lose events. So its table
//! is also read whole now and then, and what that does not show is removed. Nothing is ever cleared meanwhile.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ahash::HashMap;
use anyhow::{Context, Result, ensure};
use flowcache_conntrack::Owners;
use flowcache_netlink::{Message, Protocol, Received, Socket};
use libc::{
    NFNLGRP_CONNTRACK_DESTROY, NFNLGRP_CONNTRACK_EXP_DESTROY, NFNLGRP_CONNTRACK_EXP_NEW, NFNLGRP_CONNTRACK_NEW,
};
use log::warn;

use super::ctnetlink::{self as ct, Tuple};
use super::nfnetlink::{attributes, be32, request};
use super::sysctls;

const QUEUE_BYTES: usize = 32 << 20;
const SWEEP_EVERY: Duration = Duration::from_secs(30);
/// Under a flood, a turn ends after this many events.
const EVENTS_PER_TURN: usize = 4096;

pub struct ConnectionFollower {
    requests: Socket,
    events: Socket,
    known: Known,
    next_sweep: Instant,
}

/// What we have put into the table of owners.
struct Known {
    owners: Arc<Owners>,
    /// Each with its connection's id, since a tuple can be used again before the end of its last use is told.
    tuples: HashMap<Tuple, (u32, Sweep)>,
    expectations: HashMap<(Tuple, u32), Sweep>,
    sweep: Sweep,
    has_overflowed: bool,
}

/// The number of the latest sweep during or after which an entry was seen.
type Sweep = u32;

impl ConnectionFollower {
    pub fn open(owners: Arc<Owners>) -> Result<Self> {
        let groups = [
            NFNLGRP_CONNTRACK_NEW,
            NFNLGRP_CONNTRACK_DESTROY,
            NFNLGRP_CONNTRACK_EXP_NEW,
            NFNLGRP_CONNTRACK_EXP_DESTROY,
        ];
        let events = Socket::subscribe(Protocol::Netfilter, &groups.map(|group| group as u32), QUEUE_BYTES);
        let events = events.context("cannot follow Linux's connections, which takes root or CAP_NET_ADMIN")?;
        let (tuples, expectations) = Default::default();
        let known = Known { owners, tuples, expectations, sweep: 0, has_overflowed: false };
        Ok(Self { requests: Socket::open(Protocol::Netfilter)?, events, known, next_sweep: Instant::now() })
    }

    /// Takes in what has happened. After an error, Linux's connections are not known until a turn succeeds.
    pub fn turn(&mut self) -> Result<()> {
        if self.known.take_events(&mut self.events)? || Instant::now() >= self.next_sweep {
            self.next_sweep = Instant::now();
            let is_whole = self.sweep().context("Linux's connections cannot be read")?;
            self.next_sweep = Instant::now() + if is_whole { SWEEP_EVERY } else { Duration::ZERO };
        }
        Ok(())
    }

    /// False if events were lost meanwhile.
    fn sweep(&mut self) -> Result<bool> {
        ensure!(sysctls::read("events") != Some(0), "net.netfilter.nf_conntrack_events is 0");
        let Self { requests, events, known, .. } = self;
        known.sweep += 1;
        let (mut count, mut is_whole) = (0, true);
        for kind in [ct::GET, ct::GET_EXPECTATION] {
            requests.dump(request(kind, 0, libc::AF_UNSPEC as u8), |message| {
                known.take(message);
                // A new connection must not wait for the end of a long table.
                count += 1;
                if count % 1024 == 0 {
                    is_whole &= matches!(known.take_events(events), Ok(false));
                }
            })?;
        }
        known.remove_unseen();
        Ok(is_whole)
    }
}

impl AsFd for ConnectionFollower {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}

impl Known {
    /// True if some were lost.
    fn take_events(&mut self, events: &mut Socket) -> io::Result<bool> {
        for _ in 0..EVENTS_PER_TURN {
            match events.receive(|message| self.take(message))? {
                Received::Messages => {}
                Received::Nothing => break,
                Received::Overrun => return events.discard().map(|()| true),
            }
        }
        Ok(false)
    }

    fn take(&mut self, message: Message) {
        let attributes = attributes(&message);
        let (tuple, id) = (|kind| Tuple::read(attributes.get(kind)?), |kind| attributes.get(kind).map_or(0, be32));
        let tuples = || [ct::CTA_TUPLE_ORIG, ct::CTA_TUPLE_REPLY].into_iter().filter_map(tuple);
        let expectation = || tuple(ct::CTA_EXPECT_TUPLE).map(|tuple| (tuple, id(ct::CTA_EXPECT_ID)));
        match message.kind {
            ct::NEW => tuples().for_each(|tuple| self.add(tuple, id(ct::CTA_ID))),
            ct::DELETE => tuples().for_each(|tuple| self.remove(tuple, id(ct::CTA_ID))),
            ct::NEW_EXPECTATION => {
                if let Some(expected @ (tuple, _)) = expectation()
                    && self.expectations.insert(expected, self.sweep).is_none()
                {
                    self.owners.add_expected(tuple.protocol, tuple.addresses[1], tuple.ports[1]);
                }
            }
            ct::DELETE_EXPECTATION => {
                if let Some((tuple, _)) = expectation().filter(|expected| self.expectations.remove(expected).is_some())
                {
                    self.owners.remove_expected(tuple.protocol, tuple.addresses[1], tuple.ports[1]);
                }
            }
            _ => {}
        }
    }

    fn add(&mut self, tuple: Tuple, id: u32) {
        self.tuples.insert(tuple, (id, self.sweep));
        let (key, from_second) = tuple.key();
        if !self.owners.add_linux(&key, from_second) && !std::mem::replace(&mut self.has_overflowed, true) {
            warn!("Linux has more connections than flowcache can know of, so it will filter some of their packets");
        }
    }

    fn remove(&mut self, tuple: Tuple, id: u32) {
        if self.tuples.get(&tuple).is_some_and(|&(known, _)| known == id) {
            self.tuples.remove(&tuple);
            let (key, from_second) = tuple.key();
            self.owners.remove_linux(&key, from_second);
        }
    }

    fn remove_unseen(&mut self) {
        for (tuple, _) in self.tuples.extract_if(|_, (_, sweep)| *sweep != self.sweep) {
            let (key, from_second) = tuple.key();
            self.owners.remove_linux(&key, from_second);
        }
        for ((tuple, _), _) in self.expectations.extract_if(|_, sweep| *sweep != self.sweep) {
            self.owners.remove_expected(tuple.protocol, tuple.addresses[1], tuple.ports[1]);
        }
        self.tuples.shrink_to(2 * self.tuples.len());
    }
}
