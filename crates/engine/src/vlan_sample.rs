//! Finds out whether VLAN tags split conversations into two one-way flows.
//!
//! Flows are sampled as they end, by the hash of their key without its VLANs. Each entry keeps the lowest hash that has
//! come to it, so both halves of a conversation are in the sample or neither is, however far apart they end.

use flowcache_conntrack::{Flow, Table};
use flowcache_packet::Direction;

use crate::counts::Counts;

const ENTRIES: usize = 1024;

#[derive(Clone, Copy)]
struct Conversation {
    hash: u64,
    /// The sender and VLANs of its first one-way flow.
    half: Option<(bool, [u16; 3])>,
    is_split: bool,
}

pub struct VlanSample(Box<[Conversation; ENTRIES]>);

impl VlanSample {
    const UNUSED: Conversation = Conversation { hash: u64::MAX, half: None, is_split: false };

    pub fn new() -> Self {
        Self(Box::new([Self::UNUSED; ENTRIES]))
    }

    /// Takes a flow that has ended.
    #[inline]
    pub fn add(&mut self, flow: &Flow, table: &Table, counts: &mut Counts) {
        let hash = table.hash(&flow.key().without_vlans());
        let entry = &mut self.0[hash as usize % ENTRIES];
        if hash > entry.hash {
            return;
        }
        if hash < entry.hash {
            counts.sampled_conversations += u64::from(entry.hash == Self::UNUSED.hash);
            counts.split_conversations -= u64::from(entry.is_split);
            *entry = Conversation { hash, ..Self::UNUSED };
        }
        if flow.is_answered() || !flow.has_unreported_packets() {
            return;
        }
        let sender = flow.is_from_second(Direction::reply_if(flow.packets()[Direction::Reply] != 0));
        let vlans = flow.key().scope().vlans;
        let (first_sender, first_vlans) = *entry.half.get_or_insert((sender, vlans));
        if sender != first_sender && vlans != first_vlans && !entry.is_split {
            entry.is_split = true;
            counts.split_conversations += 1;
        }
    }
}
