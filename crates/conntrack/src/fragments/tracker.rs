//! A monitor's memory of which flow each recent datagram belongs to.

use flowcache_packet::protocol::TCP;
use flowcache_packet::{Frame, Key, Nanos, Packet};

use super::counts::FragmentCounts;
use super::datagrams::{DatagramId, Datagrams};

const DATAGRAMS: usize = 8192;

#[derive(Clone, Copy)]
enum Known {
    /// The first fragment's key and direction.
    Flow(Key, bool),
    /// Later fragments came first, and wait to be counted.
    Early(FragmentCounts),
}

impl Default for Known {
    fn default() -> Self {
        Self::Early(FragmentCounts::default())
    }
}

#[derive(Clone, Copy, Default)]
struct Note {
    known: Known,
    expires: Nanos,
    /// The first two blocks of eight bytes of TCP's header. Scanners cut it between them to hide its flags.
    blocks: [Option<[u8; 8]>; 2],
    /// How many blocks of IPv6's extension headers come before them.
    blocks_before: u32,
}

/// Where a fragment belongs.
#[derive(Clone, Copy)]
pub struct Destination {
    pub key: Key,
    pub flipped: bool,
    /// The start of the TCP header, if this fragment completes it.
    pub header: Option<[u8; 16]>,
    /// Its sum with the fragments that came before the first, if any did.
    pub counts: Option<FragmentCounts>,
}

impl Note {
    /// Keeps the fragment's part of a TCP header, and gives the header once it is known.
    fn piece_together(&mut self, packet: &Packet, frame: &Frame) -> Option<[u8; 16]> {
        let protocol = if let Known::Flow(key, _) = self.known { key.protocol() } else { packet.key.protocol() };
        (protocol == TCP && self.blocks.contains(&None)).then_some(())?;
        if packet.fragment.offset == 0 {
            self.blocks_before = (packet.transport - packet.fragment.start) / 8;
        }
        let first = u32::from(packet.fragment.offset / 8).saturating_sub(self.blocks_before);
        let given = packet.transport_bytes(frame.bytes).as_chunks().0;
        self.blocks.iter_mut().skip(first as usize).zip(given).for_each(|(block, given)| *block = Some(*given));
        Some(bytemuck::cast([self.blocks[0]?, self.blocks[1]?]))
    }
}

pub struct FragmentTracker(Datagrams<Note>);

impl FragmentTracker {
    pub fn new() -> Self {
        Self(Datagrams::new(DATAGRAMS))
    }

    /// Notes a first fragment.
    pub fn first(
        &mut self,
        packet: &Packet,
        frame: &Frame,
        timeout: Nanos,
        mut give_up: impl FnMut(FragmentCounts),
    ) -> Destination {
        let (id, mut early) = (self.0.id(packet, 0), None);
        let known = Known::Flow(packet.key, packet.flipped);
        let mut note = Note { known, expires: frame.time.saturating_add(timeout), ..Note::default() };
        if let Some(entry) = self.0.find(&id) {
            entry.is_live = false;
            match entry.value.known {
                Known::Early(mut counts) if frame.time < entry.value.expires && counts.has_room_for(frame) => {
                    counts.add(frame);
                    (early, note.blocks) = (Some(counts), entry.value.blocks);
                }
                known => known.lose(&mut give_up),
            }
        }
        let header = note.piece_together(packet, frame);
        self.insert(id, note, give_up);
        Destination { key: packet.key, flipped: packet.flipped, header, counts: early }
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

    /// Where a later fragment belongs. If that is not known yet, it is counted for later.
    pub fn later(
        &mut self,
        packet: &Packet,
        frame: &Frame,
        timeout: Nanos,
        mut give_up: impl FnMut(FragmentCounts),
    ) -> Option<Destination> {
        let id = self.0.id(packet, 0);
        if let Some(entry) = self.0.find(&id) {
            let header = entry.value.piece_together(packet, frame);
            match &mut entry.value.known {
                _ if frame.time >= entry.value.expires => {}
                &mut Known::Flow(key, flipped) => return Some(Destination { key, flipped, header, counts: None }),
                Known::Early(counts) => {
                    if counts.add(frame) {
                        return None;
                    }
                }
            }
            entry.is_live = false;
            entry.value.known.lose(&mut give_up);
        }
        let known = Known::Early(FragmentCounts::new(packet, frame));
        let mut note = Note { known, expires: frame.time.saturating_add(timeout), ..Note::default() };
        note.piece_together(packet, frame);
        self.insert(id, note, give_up);
        None
    }

    /// Forgets up to `most` datagrams whose time is up. False once there are no more.
    pub fn expire(&mut self, now: Nanos, most: usize, mut give_up: impl FnMut(FragmentCounts)) -> bool {
        (0..most).all(|_| self.forget_oldest(now, &mut give_up))
    }

    #[inline]
    fn insert(&mut self, id: DatagramId, note: Note, mut give_up: impl FnMut(FragmentCounts)) {
        if self.0.is_full() {
            self.forget_oldest(Nanos::MAX, &mut give_up);
        }
        self.0.push(id, note);
    }

    #[inline]
    fn forget_oldest(&mut self, now: Nanos, give_up: &mut impl FnMut(FragmentCounts)) -> bool {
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
    fn lose(self, give_up: &mut impl FnMut(FragmentCounts)) {
        if let Self::Early(counts) = self {
            give_up(counts);
        }
    }
}
