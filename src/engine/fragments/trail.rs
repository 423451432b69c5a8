//! A monitor's memory of which flow each recent datagram belongs to.

use std::collections::VecDeque;

use ahash::HashMap;

use super::{DatagramId, Strays, datagram_map};
use crate::memory::touched;
use crate::packet::{Frame, Key, Nanos, Packet};

const DATAGRAMS: usize = 8192;

#[derive(Clone, Copy)]
enum Known {
    /// The first fragment's key and direction.
    Flow(Key, bool),
    /// Later fragments came first, and wait to be counted.
    Early(Strays),
}

#[derive(Clone, Copy)]
struct Entry {
    known: Known,
    expires: Nanos,
    serial: u64,
}

pub struct Trail {
    entries: HashMap<DatagramId, Entry>,
    /// Oldest first. A line whose serial is not its entry's has been superseded.
    order: VecDeque<(DatagramId, u64)>,
    serial: u64,
}

impl Trail {
    pub fn new() -> Self {
        let filler = Entry { known: Known::Early(Strays::default()), expires: 0, serial: 0 };
        Self { entries: datagram_map(DATAGRAMS, filler), order: touched(DATAGRAMS).into(), serial: 0 }
    }

    /// Notes a first fragment, and returns its datagram's fragments that came before it.
    pub fn first(
        &mut self,
        packet: &Packet,
        now: Nanos,
        timeout: Nanos,
        mut give_up: impl FnMut(Strays),
    ) -> Option<Strays> {
        let id = DatagramId::of(packet, 0);
        let earlier = self.take(id, now, &mut give_up);
        self.insert(id, Known::Flow(packet.key, packet.flipped), now.saturating_add(timeout), give_up);
        match earlier?.known {
            Known::Early(strays) => Some(strays),
            Known::Flow(..) => None,
        }
    }

    /// Whether other fragments of this one's datagram wait for its first.
    pub fn awaits(&self, packet: &Packet, now: Nanos) -> bool {
        let entry = self.entries.get(&DatagramId::of(packet, 0));
        entry.is_some_and(|entry| now < entry.expires && matches!(entry.known, Known::Early(_)))
    }

    /// Sends the rest of a first fragment's datagram to another flow: the one in its tunnel.
    pub fn redirect(&mut self, first: &Packet, (key, flipped): (Key, bool)) {
        if let Some(entry) = self.entries.get_mut(&DatagramId::of(first, 0)) {
            entry.known = Known::Flow(key, flipped);
        }
    }

    /// A later fragment's key and direction. If they are not known yet, it is counted for later.
    pub fn later(
        &mut self,
        packet: &Packet,
        frame: &Frame,
        timeout: Nanos,
        mut give_up: impl FnMut(Strays),
    ) -> Option<(Key, bool)> {
        let id = DatagramId::of(packet, 0);
        if let Some(entry) = self.entries.get_mut(&id).filter(|entry| frame.time < entry.expires) {
            match &mut entry.known {
                Known::Flow(key, flipped) => return Some((*key, *flipped)),
                Known::Early(strays) => {
                    if strays.add(frame) {
                        return None;
                    }
                }
            }
        }
        self.take(id, Nanos::MAX, &mut give_up);
        self.insert(id, Known::Early(Strays::new(packet, frame)), frame.time.saturating_add(timeout), give_up);
        None
    }

    /// Forgets up to `most` datagrams whose time is up. False once there are no more.
    pub fn expire(&mut self, now: Nanos, most: usize, mut give_up: impl FnMut(Strays)) -> bool {
        (0..most).all(|_| self.forget_oldest(now, &mut give_up))
    }

    /// Removes an entry, and returns it unless its time is up.
    fn take(&mut self, id: DatagramId, now: Nanos, give_up: &mut impl FnMut(Strays)) -> Option<Entry> {
        let entry = self.entries.remove(&id)?;
        if now < entry.expires {
            return Some(entry);
        }
        if let Known::Early(strays) = entry.known {
            give_up(strays);
        }
        None
    }

    fn insert(&mut self, id: DatagramId, known: Known, expires: Nanos, mut give_up: impl FnMut(Strays)) {
        if self.order.len() == DATAGRAMS {
            self.forget_oldest(Nanos::MAX, &mut give_up);
        }
        self.serial += 1;
        self.entries.insert(id, Entry { known, expires, serial: self.serial });
        self.order.push_back((id, self.serial));
    }

    fn forget_oldest(&mut self, now: Nanos, give_up: &mut impl FnMut(Strays)) -> bool {
        let Some(&(id, serial)) = self.order.front() else { return false };
        if let Some(entry) = self.entries.get(&id).filter(|entry| entry.serial == serial) {
            if now < entry.expires {
                return false;
            }
            self.take(id, now, give_up);
        }
        self.order.pop_front();
        true
    }
}
