//! A monitor's memory of which flow each recent datagram belongs to.

use super::Strays;
use super::recent::{DatagramId, Recent};
use crate::packet::{Frame, Key, Nanos, Packet};

const DATAGRAMS: usize = 8192;

#[derive(Clone, Copy)]
enum Known {
    /// The first fragment's key and direction.
    Flow(Key, bool),
    /// Later fragments came first, and wait to be counted.
    Early(Strays),
}

impl Default for Known {
    fn default() -> Self {
        Self::Early(Strays::default())
    }
}

#[derive(Clone, Copy, Default)]
struct Note {
    known: Known,
    expires: Nanos,
}

pub struct Trail(Recent<Note>);

impl Trail {
    pub fn new() -> Self {
        Self(Recent::new(DATAGRAMS))
    }

    /// Notes a first fragment, and returns its datagram's fragments that came before it.
    pub fn first(
        &mut self,
        packet: &Packet,
        now: Nanos,
        timeout: Nanos,
        mut give_up: impl FnMut(Strays),
    ) -> Option<Strays> {
        let (id, mut early) = (self.0.id(packet, 0), None);
        if let Some(entry) = self.0.find(&id) {
            entry.is_live = false;
            match entry.value.known {
                Known::Early(strays) if now < entry.value.expires => early = Some(strays),
                known => known.lose(&mut give_up),
            }
        }
        self.insert(id, Known::Flow(packet.key, packet.flipped), now.saturating_add(timeout), give_up);
        early
    }

    /// Whether other fragments of this one's datagram wait for its first.
    pub fn awaits(&mut self, packet: &Packet, now: Nanos) -> bool {
        let entry = self.0.find(&self.0.id(packet, 0));
        entry.is_some_and(|entry| now < entry.value.expires && matches!(entry.value.known, Known::Early(_)))
    }

    /// Sends the rest of a first fragment's datagram to another flow: the one in its tunnel.
    pub fn redirect(&mut self, first: &Packet, (key, flipped): (Key, bool)) {
        if let Some(entry) = self.0.find(&self.0.id(first, 0)) {
            entry.value.known = Known::Flow(key, flipped);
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
        let id = self.0.id(packet, 0);
        if let Some(entry) = self.0.find(&id) {
            match &mut entry.value.known {
                _ if frame.time >= entry.value.expires => {}
                Known::Flow(key, flipped) => return Some((*key, *flipped)),
                Known::Early(strays) => {
                    if strays.add(frame) {
                        return None;
                    }
                }
            }
            entry.is_live = false;
            entry.value.known.lose(&mut give_up);
        }
        self.insert(id, Known::Early(Strays::new(packet, frame)), frame.time.saturating_add(timeout), give_up);
        None
    }

    /// Forgets up to `most` datagrams whose time is up. False once there are no more.
    pub fn expire(&mut self, now: Nanos, most: usize, mut give_up: impl FnMut(Strays)) -> bool {
        (0..most).all(|_| self.forget_oldest(now, &mut give_up))
    }

    #[inline]
    fn insert(&mut self, id: DatagramId, known: Known, expires: Nanos, mut give_up: impl FnMut(Strays)) {
        if self.0.is_full() {
            self.forget_oldest(Nanos::MAX, &mut give_up);
        }
        self.0.push(id, Note { known, expires });
    }

    #[inline]
    fn forget_oldest(&mut self, now: Nanos, give_up: &mut impl FnMut(Strays)) -> bool {
        match self.0.oldest() {
            Some(entry) if !entry.is_live => {}
            Some(entry) if now >= entry.value.expires => entry.value.known.lose(give_up),
            _ => return false,
        }
        self.0.drop_oldest();
        true
    }
}

impl Known {
    #[inline]
    fn lose(self, give_up: &mut impl FnMut(Strays)) {
        if let Self::Early(strays) = self {
            give_up(strays);
        }
    }
}
