//! Follows Linux's neighbours, has it resolve those that workers ask for, and tells it which are in use.

use std::io;
use std::net::IpAddr;

use ahash::AHashSet;
use flowcache_route::{InterfaceId, MAX_NEIGHBOURS, Rib};

use super::dump::{is_ipv6, list};
use crate::{Message, Protocol, Received, Request, Socket};

const HEADER: usize = 12;
const NDA_FLAGS_EXT: u16 = 15;
const NTF_EXT_LEARNED: u8 = 0x10;

const QUEUE_BYTES: usize = 8 << 20;
const BATCH: usize = 1024;

type Key = (InterfaceId, IpAddr);

struct Neighbour {
    key: Key,
    mac: Option<[u8; 6]>,
    is_stale: bool,
}

pub struct NeighbourFollower {
    pub changes: Socket,
    requests: Socket,
    stale: AHashSet<Key>,
    /// Those that Linux was lately asked to resolve, since every packet for one asks again.
    asked: AHashSet<Key>,
    is_full: bool,
}

impl NeighbourFollower {
    pub fn new() -> io::Result<Self> {
        let changes = Socket::subscribe(Protocol::Route, &[libc::RTNLGRP_NEIGH], QUEUE_BYTES)?;
        let requests = Socket::open(Protocol::Route)?;
        Ok(Self { changes, requests, stale: AHashSet::new(), asked: AHashSet::new(), is_full: false })
    }

    pub fn obstacle(&self) -> Option<String> {
        self.is_full
            .then(|| format!("there are more than {MAX_NEIGHBOURS} neighbours, which is all that flowcache holds"))
    }

    pub fn read(&mut self, rib: &mut Rib) -> io::Result<()> {
        self.changes.discard()?;
        let request = Request::new(libc::RTM_GETNEIGH, 0, &[0; HEADER]);
        let all = list(&mut self.requests, request, |message| parse(message, rib))?;
        let keys: AHashSet<_> = all.iter().map(|neighbour| neighbour.key).collect();
        rib.retain_neighbours(|interface, address| keys.contains(&(interface, address)));
        self.stale.clear();
        self.is_full = false;
        all.into_iter().for_each(|neighbour| _ = self.apply(rib, neighbour));
        Ok(())
    }

    /// Takes in changes and serves workers' requests. Returns whether workers need a new snapshot to see a neighbour.
    pub fn serve(&mut self, rib: &mut Rib) -> io::Result<bool> {
        let mut has_new = false;
        for _ in 0..BATCH {
            let mut changed = Vec::new();
            match self.changes.receive(|message| changed.extend(parse(message, rib)))? {
                Received::Nothing => break,
                Received::Overrun => return self.read(rib).map(|()| true),
                Received::Messages => changed.into_iter().for_each(|neighbour| has_new |= self.apply(rib, neighbour)),
            }
        }
        for key in rib.neighbours().take_requests() {
            if self.asked.insert(key) {
                mark_used(&mut self.requests, rib, key);
            }
        }
        Ok(has_new)
    }

    pub fn forget_requests(&mut self) {
        self.asked.clear();
    }

    /// Has Linux confirm the stale neighbours that workers send to, as it would if it sent the packets itself.
    pub fn refresh(&mut self, rib: &mut Rib) -> io::Result<()> {
        for &key in &self.stale {
            if rib.neighbour(key.0, key.1).is_some_and(|id| rib.neighbours().take_used(id)) {
                mark_used(&mut self.requests, rib, key);
            }
        }
        if self.is_full { self.read(rib) } else { Ok(()) }
    }

    fn apply(&mut self, rib: &mut Rib, Neighbour { key, mac, is_stale }: Neighbour) -> bool {
        let is_new = mac.is_some() && rib.neighbour(key.0, key.1).is_none();
        self.is_full |= !rib.set_neighbour(key.0, key.1, mac);
        self.asked.remove(&key);
        _ = if is_stale { self.stale.insert(key) } else { self.stale.remove(&key) };
        is_new
    }
}

fn mark_used(socket: &mut Socket, rib: &Rib, (interface, address): Key) {
    let Some(interface) = rib.interfaces().get(usize::from(interface)).filter(|ours| ours.is_up) else { return };
    let family = if address.is_ipv6() { libc::AF_INET6 } else { libc::AF_INET };
    let request = |kind, flags, neighbour_flags| {
        let header = [[family as u8, 0, 0, 0], interface.index.to_ne_bytes(), [0, 0, neighbour_flags, 0]];
        Request::new(kind, flags, header.as_flattened()).address(libc::NDA_DST, address)
    };
    // `NTF_USE` would make an ordinary entry of one that is permanent, managed or learnt elsewhere.
    let mut is_special = false;
    let _ = socket.get(request(libc::RTM_GETNEIGH, 0, 0), |message| {
        is_special = message.u16_at(8) & (libc::NUD_PERMANENT | libc::NUD_NOARP) != 0
            || message.u8_at(10) & NTF_EXT_LEARNED != 0
            || message.attributes(HEADER).get(NDA_FLAGS_EXT).is_some();
    });
    if !is_special {
        // Linux refuses when its table is full, and then drops such packets itself.
        let _ = socket.request(request(libc::RTM_NEWNEIGH, libc::NLM_F_CREATE, libc::NTF_USE));
    }
}

fn parse(message: Message, rib: &Rib) -> Option<Neighbour> {
    const VALID: u16 = libc::NUD_PERMANENT
        | libc::NUD_NOARP
        | libc::NUD_REACHABLE
        | libc::NUD_STALE
        | libc::NUD_DELAY
        | libc::NUD_PROBE;
    is_ipv6(&message).filter(|_| message.u8_at(10) & libc::NTF_PROXY == 0 && message.kind != libc::RTM_GETNEIGH)?;
    let attributes = message.attributes(HEADER);
    let address = attributes.get(libc::NDA_DST)?.address().filter(|address| !address.is_multicast())?;
    let state = if message.kind == libc::RTM_NEWNEIGH { message.u16_at(8) } else { 0 };
    Some(Neighbour {
        key: (rib.interface_of_link(message.u32_at(4))?, address),
        mac: attributes.get(libc::NDA_LLADDR).filter(|_| state & VALID != 0).and_then(|mac| mac.value.try_into().ok()),
        is_stale: state == libc::NUD_STALE,
    })
}
