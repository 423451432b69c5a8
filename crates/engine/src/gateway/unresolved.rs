//! Packets that wait while Linux resolves their next hop.

use std::collections::VecDeque;
use std::net::IpAddr;

use flowcache_base::memory::touched;
use flowcache_packet::{Frame, Nanos, Packet, SECOND};
use flowcache_route::{InterfaceId, Routes};

use super::departure::Departure;

const MOST: usize = 256;
const MOST_FOR_A_NEIGHBOUR: usize = 32;
const LONGEST_FRAME: usize = 10 << 10;
/// Linux gives up after three requests, a second apart.
const PATIENCE: Nanos = 3 * SECOND;
/// How often they are all looked at.
const INTERVAL: Nanos = SECOND / 5000;
/// Linux may give up on a neighbour while packets still wait for it, so it is asked again this often.
const ASKING_INTERVAL: Nanos = SECOND / 4;

#[derive(Clone, Copy)]
pub struct Held<'a> {
    /// As it came, for the error that may have to quote it.
    pub frame: Frame<'a>,
    pub packet: Packet,
    pub departure: Departure,
    pub neighbour: (InterfaceId, IpAddr),
    pub error_source: u128,
}

pub enum Release {
    Resolved([u8; 6]),
    Unanswered,
}

pub struct Unresolved {
    /// Oldest first, each with its bytes.
    held: VecDeque<(Held<'static>, Vec<u8>)>,
    spare: Vec<Vec<u8>>,
    next_look: Nanos,
    last_asked: Nanos,
}

impl Unresolved {
    /// A replay has no neighbours.
    pub fn new(is_live: bool) -> Self {
        let spare: Vec<_> = (0..if is_live { MOST } else { 0 }).map(|_| touched(LONGEST_FRAME)).collect();
        Self { held: touched(spare.len()).into(), spare, next_look: 0, last_asked: 0 }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    /// False if that has cost a packet. The oldest makes room, so that a scan of dead addresses keeps no other out.
    pub fn hold(&mut self, packet: Held, routes: &Routes) -> bool {
        let waiting = self.held.iter().filter(|(held, _)| held.neighbour == packet.neighbour).count();
        if waiting == 0 {
            routes.resolve(packet.neighbour.0, packet.neighbour.1);
        }
        if waiting == MOST_FOR_A_NEIGHBOUR || packet.frame.bytes.len() > LONGEST_FRAME {
            return false;
        }
        let has_room = !self.spare.is_empty();
        if let Some(mut bytes) = self.spare.pop().or_else(|| Some(self.held.pop_front()?.1)) {
            bytes.clear();
            bytes.extend_from_slice(packet.frame.bytes);
            self.held.push_back((Held { frame: Frame { bytes: &[], ..packet.frame }, ..packet }, bytes));
        }
        has_room
    }

    /// Lets go of the packets whose neighbours are now known, and of those that have waited in vain.
    pub fn release(&mut self, routes: &Routes, now: Nanos, mut take: impl FnMut(Held, Release)) {
        if now < self.next_look {
            return;
        }
        self.next_look = now + INTERVAL;
        self.held.retain_mut(|(held, bytes)| {
            let mac = routes.neighbour(held.neighbour.0, held.neighbour.1).and_then(|id| routes.mac(id));
            let is_late = now >= held.frame.time + PATIENCE;
            let Some(release) = mac.map(Release::Resolved).or(is_late.then_some(Release::Unanswered)) else {
                return true;
            };
            take(Held { frame: Frame { bytes, time: now, ..held.frame }, ..*held }, release);
            self.spare.push(std::mem::take(bytes));
            false
        });
        if self.held.front().is_some_and(|(oldest, _)| now >= oldest.frame.time.max(self.last_asked) + ASKING_INTERVAL)
        {
            self.last_asked = now;
            self.held.iter().for_each(|(Held { neighbour, .. }, _)| routes.resolve(neighbour.0, neighbour.1));
        }
    }
}
