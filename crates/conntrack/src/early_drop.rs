//! Early drop: which flow is ended to make room when the table is full.
//!
//! Flows that hold no connection go first. Then go the unassured ones, in about the order they came, so that a real
//! client has as long as possible to get its answer. Clients with an assured flow get longer. A firewall never drops an
//! assured connection. A monitor does when nearly all its flows are established.
//!
//! The flows that can go are kept in sets, so finding one takes no longer among a million that cannot. The sets are
//! kept only while the table is filling: until then, packets pay one comparison.

use flowcache_packet::protocol::TCP;
use flowcache_packet::{Key, Nanos, SECOND};

use crate::flow::{Flow, LabelState};
use crate::index::{SCRATCH, Slot};
use crate::slot_set::SlotSet;
use crate::status::Status;
use crate::table::Table;
use crate::tcp::State;

/// How many flows that could go are compared.
const SAMPLE: usize = 32;
/// How many slots one new flow may have graded.
const MOST_GRADED: usize = 1024;
/// A flow with this many packets is more than a question and its answer.
const BUSY: u32 = 4;
/// With less than this fraction of the table left for new flows, established ones may have to go.
const RESERVE: usize = 32;
/// How long a monitor's assured flow must have been silent for that.
const QUIET: Nanos = 10 * SECOND;
/// How long a known client's new flow may wait for its next packet.
const GRACE: Nanos = 2 * SECOND;
const CLIENTS: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Grade {
    /// It only counts dropped or untracked packets, or its connection is over.
    Finished,
    Unassured,
    Established,
}

pub struct EarlyDrop {
    is_monitor: bool,
    capacity: usize,
    finished: SlotSet,
    unassured: SlotSet,
    /// Every slot up to this one has been graded since the table began to fill. `SCRATCH` while it has room.
    graded: Slot,
    /// Goes round the whole table, for when established flows must go.
    hand: Slot,
    clients: Clients,
    pace: Pace,
}

impl EarlyDrop {
    pub fn new(capacity: u32, is_monitor: bool) -> Self {
        let capacity = capacity as usize;
        Self {
            is_monitor,
            capacity,
            finished: SlotSet::new(capacity + 1),
            unassured: SlotSet::new(capacity + 1),
            graded: SCRATCH,
            hand: SCRATCH,
            clients: Clients { tags: vec![u16::MAX; CLIENTS] },
            pace: Pace::default(),
        }
    }

    /// Call it before each new flow.
    #[inline(always)]
    pub fn prepare(&mut self, table: &Table) {
        if !table.is_filling() {
            self.graded = SCRATCH;
        } else if (self.graded as usize) < self.capacity {
            self.grade_more(table);
        }
    }

    /// Call it after a flow was put in `slot` by a restore, which has no hurry and no packets.
    pub fn catch_up(&mut self, table: &Table, slot: Slot) {
        self.note(table, slot);
        while table.is_filling() && (self.graded as usize) < self.capacity {
            self.grade_more(table);
        }
    }

    /// Grades the flows from before the table began to fill, at a pace that gets through them before it is full.
    #[inline(never)]
    fn grade_more(&mut self, table: &Table) {
        let (left, room) = (self.capacity - self.graded as usize, self.capacity - table.len());
        for _ in 0..left.div_ceil(room.max(1)).min(MOST_GRADED) {
            self.graded += 1;
            self.regrade(table, self.graded);
        }
    }

    /// Call it after a packet that may have changed the state of the flow in `slot`.
    #[inline(always)]
    pub fn note(&mut self, table: &Table, slot: Slot) {
        if self.graded != SCRATCH && slot != SCRATCH {
            self.regrade(table, slot);
        }
    }

    /// Starts loading what [`Self::note`] will need.
    #[inline(always)]
    pub fn prefetch(&self, slot: Slot) {
        if self.graded != SCRATCH {
            self.finished.prefetch(slot);
            self.unassured.prefetch(slot);
        }
    }

    /// Puts a slot in the set where it belongs.
    #[inline(never)]
    fn regrade(&mut self, table: &Table, slot: Slot) -> Option<Grade> {
        let flow = &table[slot];
        let grade = flow.status.has(Status::OPEN).then(|| self.grade(flow));
        self.finished.set(slot, grade == Some(Grade::Finished));
        self.unassured.set(slot, grade == Some(Grade::Unassured));
        if grade == Some(Grade::Established) && flow.status.has(Status::ASSURED) {
            self.clients.add(client_hash(table, flow));
        }
        grade
    }

    #[inline(always)]
    fn grade(&self, flow: &Flow) -> Grade {
        let is_assured = flow.status.has(Status::ASSURED);
        // A monitor may see only one direction.
        let is_busy = flow.recent_packets() >= BUSY && (self.is_monitor || flow.status.has(Status::REPLIED));
        let is_established = match flow.tcp_state() {
            _ if !flow.status.has(Status::CONNECTED) => return Grade::Finished,
            State::TimeWait | State::Close => return Grade::Finished,
            State::Established | State::FinWait | State::CloseWait => is_assured || (is_busy && self.is_monitor),
            _ => flow.key().protocol() != TCP && (is_assured || is_busy),
        };
        if is_established { Grade::Established } else { Grade::Unassured }
    }

    /// A flow whose end makes room for one with this hash.
    pub fn choose(&mut self, table: &Table, hash: u64, now: Nanos) -> Option<Slot> {
        if table.index.is_crowded(hash) {
            return self.among_colliding(table, hash);
        }
        self.among_finished(table)
            .or_else(|| self.among_established(table, now))
            .or_else(|| self.among_unassured(table, now))
            // That may have found them all to be established by now.
            .or_else(|| self.among_established(table, now))
    }

    /// For keys that were made to collide, which so push out only each other and their unassured neighbours.
    #[cold]
    fn among_colliding(&self, table: &Table, hash: u64) -> Option<Slot> {
        let can_go = |&slot: &Slot| !is_held(&table[slot]) && self.grade(&table[slot]) != Grade::Established;
        table.index.colliding(hash).filter(can_go).take(2).min_by_key(|&slot| table.last_seen(slot))
    }

    fn among_finished(&mut self, table: &Table) -> Option<Slot> {
        for _ in 0..self.finished.len().min(SAMPLE) {
            let slot = next(&mut self.finished, table)?;
            if self.regrade(table, slot) == Some(Grade::Finished) && !is_held(&table[slot]) {
                return Some(slot);
            }
        }
        None
    }

    fn among_unassured(&mut self, table: &Table, now: Nanos) -> Option<Slot> {
        let stay = self.pace.stay(self.unassured.len(), now);
        let (mut early, mut favoured, mut held) = (Spared::default(), Spared::default(), 0);
        for _ in 0..self.unassured.len().min(MOST_GRADED) {
            let slot = next(&mut self.unassured, table)?;
            let (flow, idle) = (&table[slot], now.saturating_sub(table.last_seen(slot)));
            if !flow.status.has(Status::OPEN) || self.grade(flow) == Grade::Established {
                // The fast path makes flows busy without a word.
                self.regrade(table, slot);
            } else if is_held(flow) {
                held += 1;
            } else if idle < GRACE && self.clients.has(client_hash(table, flow)) {
                favoured.add(idle, slot);
            } else if idle < stay / 2 {
                // It took a slot just ahead of the hand, and has not had its turn.
                early.add(idle, slot);
            } else {
                return Some(slot);
            }
            if early.count + favoured.count + held == SAMPLE {
                break;
            }
        }
        if favoured.count > early.count {
            // Known clients that fill the table by themselves lose their favour.
            let (_, slot) = favoured.idlest?;
            self.clients.remove(client_hash(table, &table[slot]));
            return Some(slot);
        }
        let (idle, slot) = early.idlest?;
        self.pace.stay = stay.min(idle);
        Some(slot)
    }

    /// Without this, idle flows would leave a monitor no room in which to follow a handshake.
    fn among_established(&mut self, table: &Table, now: Nanos) -> Option<Slot> {
        if self.unassured.len() * RESERVE >= self.capacity {
            return None;
        }
        let (is_last_resort, mut idlest) = (self.unassured.len() == 0, None);
        for _ in 0..if is_last_resort && self.is_monitor { SAMPLE } else { SAMPLE / 8 } {
            self.hand = self.hand % self.capacity as Slot + 1;
            let (flow, idle) = (&table[self.hand], now.saturating_sub(table.last_seen(self.hand)));
            let may_go = !flow.status.has(Status::ASSURED) || (self.is_monitor && (is_last_resort || idle >= QUIET));
            if (may_go || now >= flow.expires()) && !is_held(flow) && self.grade(flow) == Grade::Established {
                idlest = idlest.max(Some((idle, self.hand)));
            }
        }
        idlest.map(|(_, slot)| slot)
    }
}

/// The slot whose turn it is. Starts loading those that follow: first their keys, then all that their end needs.
#[inline(always)]
fn next(slots: &mut SlotSet, table: &Table) -> Option<Slot> {
    let slot = slots.turn()?;
    if let Some([near, far]) = slots.upcoming() {
        table.prefetch_line(far, 0);
        table.prefetch_for_timer(near);
    }
    Some(slot)
}

/// Whether the classifier holds the flow's slot.
fn is_held(flow: &Flow) -> bool {
    flow.label_state == LabelState::Waiting
}

fn client_hash(table: &Table, flow: &Flow) -> u64 {
    let address = flow.key().address_bits(flow.is_from_second(flow.client()));
    table.hash(&Key { head: [address as u64, (address >> 64) as u64], tail: [0; 4] })
}

/// Flows that were passed over.
#[derive(Default)]
struct Spared {
    count: usize,
    idlest: Option<(Nanos, Slot)>,
}

impl Spared {
    fn add(&mut self, idle: Nanos, slot: Slot) {
        (self.count, self.idlest) = (self.count + 1, self.idlest.max(Some((idle, slot))));
    }
}

/// The addresses that lately had an assured flow. A newer one takes an older one's place.
struct Clients {
    tags: Vec<u16>,
}

impl Clients {
    fn place(hash: u64) -> usize {
        (hash >> 32) as usize % CLIENTS
    }

    fn add(&mut self, hash: u64) {
        self.tags[Self::place(hash)] = hash as u16;
    }

    fn has(&self, hash: u64) -> bool {
        self.tags[Self::place(hash)] == hash as u16
    }

    fn remove(&mut self, hash: u64) {
        if self.has(hash) {
            self.add(hash ^ 1);
        }
    }
}

/// How fast unassured flows are being evicted.
#[derive(Default)]
struct Pace {
    since: Nanos,
    evictions: u64,
    stay: Nanos,
}

impl Pace {
    /// Counts an eviction, and says how long it takes to get through so many flows.
    fn stay(&mut self, flows: usize, now: Nanos) -> Nanos {
        self.evictions += 1;
        if self.evictions > flows as u64 / 8 {
            let stay = (now.saturating_sub(self.since) / self.evictions).saturating_mul(flows as u64);
            *self = Self { since: now, evictions: 0, stay };
        }
        self.stay
    }
}
