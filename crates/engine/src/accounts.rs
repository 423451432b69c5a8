//! What `ct count`, `ct packets` and `ct bytes` need to know of each connection. Only rules that use them pay for it.
//!
//! The slow path opens a connection's account for the rules, and closes it after the packet. A connection leaves its
//! counts when it ends, or when TCP closes it, which never happens on the fast path.

use std::sync::Arc;

use flowcache_base::memory::filled;
use flowcache_conntrack::tcp::State;
use flowcache_conntrack::{FlowRef, Slot, Status, Table};
use flowcache_packet::{CtInfo, CtState};
use flowcache_rules::{Account, Connection, ConnectionCounts, Evaluator};

use crate::arrival::Arrival;

pub struct Accounts {
    /// By slot.
    all: Box<[Account]>,
    pub(crate) counts: Option<Arc<ConnectionCounts>>,
    /// The connection whose account the evaluator has.
    open: Option<Slot>,
}

impl Accounts {
    /// For a table of this capacity.
    pub fn new(flows: usize) -> Box<Self> {
        Box::new(Self { all: filled(Account::default(), flows + 1), counts: None, open: None })
    }

    /// Counts a packet that has just been tracked, and shows the rules its connection, or the one that it quotes.
    #[inline(never)]
    pub(crate) fn open(
        &mut self,
        (table, evaluator): (&mut Table, &mut Evaluator),
        FlowRef { slot, direction }: FlowRef,
        (ct, is_first): (CtInfo, bool),
        Arrival { packet, frame, .. }: Arrival,
    ) {
        self.close(table, evaluator);
        let was_passed_over = std::mem::take(&mut table.has_passed_over);
        if is_first {
            self.end(slot);
        }
        let (account, flow) = (&mut self.all[slot as usize], &table[slot]);
        if matches!(ct.state, CtState::New | CtState::Established) && !was_passed_over {
            account.packets[direction] += 1;
            account.bytes[direction] += u64::from(packet.end - packet.network);
        }
        *evaluator.connection() = Connection {
            account: *account,
            expires_in: if is_first || !flow.status.has(Status::CONNECTED) {
                0
            } else {
                flow.expires().saturating_sub(frame.time)
            },
            is_assured: flow.status.has(Status::ASSURED),
        };
        self.open = Some(slot);
    }

    #[inline(never)]
    pub(crate) fn close(&mut self, table: &Table, evaluator: &mut Evaluator) {
        let Some(slot) = self.open.take() else { return };
        self.all[slot as usize].counted_in = evaluator.connection().account.counted_in;
        let flow = &table[slot];
        let is_open = flow.status.has(Status::OPEN) && flow.status.has(Status::CONNECTED);
        if !is_open || matches!(flow.tcp_state(), State::TimeWait | State::Close) {
            self.leave_counts(slot);
        }
    }

    #[inline(never)]
    pub(crate) fn end(&mut self, slot: Slot) {
        if self.open != Some(slot) {
            self.leave_counts(slot);
        }
        let account = &mut self.all[slot as usize];
        (account.packets, account.bytes) = Default::default();
    }

    fn leave_counts(&mut self, slot: Slot) {
        for id in std::mem::take(&mut self.all[slot as usize].counted_in).into_iter().filter(|&id| id != 0) {
            self.counts.iter().for_each(|counts| counts.remove(id));
        }
    }

    pub(crate) fn get(&self, slot: Slot) -> Account {
        self.all[slot as usize]
    }

    pub(crate) fn restore(&mut self, slot: Slot, mut account: Account) {
        for id in account.counted_in.iter_mut().filter(|id| **id != 0) {
            if !self.counts.as_ref().is_some_and(|counts| counts.add(*id)) {
                *id = 0;
            }
        }
        self.all[slot as usize] = account;
    }
}
