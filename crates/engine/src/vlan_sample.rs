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

pub struct VlanSample {
    entries: Box<[Conversation; ENTRIES]>,
    /// No entry has a higher hash, so most flows need not look at theirs.
    highest: u64,
}

impl VlanSample {
    const UNUSED: Conversation = Conversation { hash: u64::MAX, half: None, is_split: false };

    pub fn new() -> Self {
        Self { entries: Box::new([Self::UNUSED; ENTRIES]), highest: u64::MAX }
    }

    /// Takes a flow that has ended.
    #[inline]
    pub fn add(&mut self, flow: &Flow, table: &Table, counts: &mut Counts) {
        let hash = table.hash(&flow.key().without_vlans());
        let entry = &mut self.entries[hash as usize % ENTRIES];
        if hash > self.highest || hash > entry.hash {
            return;
        }
        if hash < entry.hash {
            counts.sampled_conversations += u64::from(entry.hash == Self::UNUSED.hash);
            counts.split_conversations -= u64::from(entry.is_split);
            if std::mem::replace(entry, Conversation { hash, ..Self::UNUSED }).hash == self.highest {
                self.highest = self.entries.iter().map(|entry| entry.hash).max().unwrap_or(u64::MAX);
            }
        }
        let entry = &mut self.entries[hash as usize % ENTRIES];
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
