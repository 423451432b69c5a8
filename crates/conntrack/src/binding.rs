//! What a gateway keeps of a flow in a fourth cache line: the key of its replies, and each direction's next hop.

use std::io;
use std::sync::Arc;

use bytemuck::Zeroable;
use flowcache_base::memory::Mapped;
use flowcache_packet::frame_change::TupleBytes;
use flowcache_packet::{Direction, Key, Tuple};

use crate::flow::Flow;
use crate::mappings::Mappings;
use crate::owners::Owners;

/// Where one direction's packets go, as of one generation of the routes.
#[derive(Clone, Copy, Zeroable)]
#[repr(C, packed(2))]
pub struct Hop {
    /// 0 is none.
    pub generation: u32,
    pub neighbour: u16,
    pub mtu: u16,
    pub in_interface: u8,
    pub out_interface: u8,
}

#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
pub struct Binding {
    /// The replies' key, but for its last word, which is the flow's own.
    pub(crate) head: [u64; 2],
    /// If that is not wide, this holds [`Self::leaving_bytes`] instead.
    pub(crate) tail: [u64; 3],
    pub hops: [Hop; 2],
    pub(crate) reply_is_second: bool,
    /// By source and destination of the original direction.
    pub(crate) translates: [bool; 2],
    pub(crate) flags: u8,
}

const _: () = assert!(size_of::<Binding>() == 64);

impl Binding {
    /// Its tuples are in the index and claimed. The translation outlasts that, for the flow's record.
    pub(crate) const BOUND: u8 = 1;
    pub(crate) const MASQUERADED: u8 = 1 << 1;
    pub(crate) const LEAVING: u8 = 1 << 2;
    /// A reply has come under the translated tuple.
    pub(crate) const ANSWERED: u8 = 1 << 3;
    /// It counts as a user of its source's mapping.
    pub(crate) const MAPPED: u8 = 1 << 4;

    #[inline(always)]
    pub fn is_translated(&self) -> bool {
        self.translates != [false; 2]
    }

    /// Whether the packets of a direction have their source or destination translated.
    #[inline]
    pub fn translates(&self, direction: Direction, end: usize) -> bool {
        self.translates[end ^ direction as usize]
    }

    #[inline]
    pub fn is_masqueraded(&self) -> bool {
        self.flags & Self::MASQUERADED != 0
    }

    /// Whether its connection waits to be given to Linux.
    pub fn is_leaving(&self) -> bool {
        self.flags & Self::LEAVING != 0
    }

    pub fn set_leaving(&mut self) {
        (self.flags, self.hops) = (self.flags | Self::LEAVING, Zeroable::zeroed());
    }

    #[inline]
    pub fn set_answered(&mut self) {
        self.flags |= Self::ANSWERED;
    }

    #[inline(always)]
    pub(crate) fn reply_key(&self, flow: &Flow) -> Key {
        let key = Key { head: self.head, tail: [0; 4] };
        let [first, second, middle] = self.tail;
        if key.is_wide() { Key { tail: [first, second, middle, flow.key().tail[3]], ..key } } else { key }
    }

    /// The direction of a packet from the key's first or second endpoint, if it bears one of the connection's two tuples.
    #[inline(always)]
    pub fn direction_of(&self, flow: &Flow, key: &Key, from_second: bool) -> Option<Direction> {
        // A burst comes by one port, so its packets mostly go one way and these branches are foreseen.
        if flow.has_key(key) && flow.is_from_second(Direction::Original) == from_second {
            return Some(Direction::Original);
        }
        let has_head = self.head[0] == key.head[0] && self.head[1] == key.head[1];
        let has_key = has_head && (!key.is_wide() || self.reply_key(flow) == *key);
        (has_key && self.reply_is_second == from_second).then_some(Direction::Reply)
    }

    /// [`Self::leaving_tuple`] for a key that is not wide, ready to be written.
    #[inline(always)]
    pub fn leaving_bytes(&self, direction: Direction) -> TupleBytes {
        bytemuck::cast_ref::<_, [TupleBytes; 2]>(&self.tail)[direction]
    }

    /// What the packets of a direction bear as they leave.
    #[inline(always)]
    pub fn leaving_tuple(&self, flow: &Flow, direction: Direction) -> Tuple {
        match direction {
            Direction::Original => self.reply_key(flow).tuple(!self.reply_is_second),
            Direction::Reply => flow.key().tuple(flow.is_from_second(Direction::Reply)),
        }
    }
}

/// What a gateway's table is told at the start.
#[derive(Clone)]
pub enum Ownership {
    /// A live worker, by its number, shares tuples with the others and with Linux.
    Shared(Arc<Owners>, u8),
    /// A replay has the tuples to itself. Its capture may show replies that are already translated back.
    Replay,
}

pub(crate) struct Bindings {
    pub entries: Mapped<Binding>,
    pub ownership: Ownership,
    pub mappings: Arc<Mappings>,
}

impl Bindings {
    pub fn new(slots: usize, ownership: Ownership) -> io::Result<Self> {
        let mappings = match &ownership {
            Ownership::Shared(owners, _) => owners.mappings.clone(),
            Ownership::Replay => Arc::new(Mappings::new()),
        };
        Ok(Self { entries: Mapped::zeroed(slots)?, ownership, mappings })
    }

    /// The table in which this worker claims its tuples, if it has to.
    #[inline]
    pub(crate) fn claims(&self) -> Option<(&Owners, u8)> {
        match &self.ownership {
            Ownership::Shared(owners, worker) if owners.has_several_workers() => Some((owners, *worker)),
            _ => None,
        }
    }
}
