//! Which flow gives way when the table is full.
//!
//! Flows that hold no connection go first. Then go those that have yet to prove themselves, in about the order they
//! came, so that a real client has as long as possible to get its answer. Clients with an assured flow get longer.
//! A firewall never evicts an assured connection. A monitor does when nearly all its flows are established.
//!
//! The flows that can go are kept in sets, so finding one takes no longer among a million that cannot. The sets are
//! kept only while the table is filling: until then, packets pay one comparison.

mod slots;

use flowcache_conntrack::tcp::State;
use flowcache_conntrack::{Flow, LabelState, SCRATCH, Slot, Status, Table};
use flowcache_packet::protocol::TCP;
use flowcache_packet::{Key, Nanos, SECOND};

use slots::Slots;

/// How many flows that could go are compared.
const SAMPLE: usize = 32;
/// How many slots one new flow may have graded.
const MOST_GRADED: usize = 1024;
/// A flow with this many packets is more than a question and its answer.
const BUSY: u32 = 4;
/// With less than this fraction of the table left for new flows, established ones may have to give way.
const RESERVE: usize = 32;
/// How long a monitor's assured flow must have been silent for that.
const QUIET: Nanos = 10 * SECOND;
/// How long a known client's new flow may wait for its next packet.
const GRACE: Nanos = 2 * SECOND;
const CLIENTS: usize = 1 << 16;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Grade {
    /// It only counts dropped or untracked packets, or its connection is over.
    Spent,
    Unproven,
    Established,
}

pub struct Eviction {
    is_monitor: bool,
    capacity: usize,
    spent: Slots,
    unproven: Slots,
    /// Every slot up to this one has been graded since the table began to fill. `SCRATCH` while it has room.
    surveyed: Slot,
    /// Goes round the whole table, for when established flows must give way.
    hand: Slot,
    clients: Clients,
    pace: Pace,
}

impl Eviction {
    pub fn new(capacity: u32, is_monitor: bool) -> Self {
        let capacity = capacity as usize;
        Self {
            is_monitor,
            capacity,
            spent: Slots::new(capacity + 1),
            unproven: Slots::new(capacity + 1),
            surveyed: SCRATCH,
            hand: SCRATCH,
            clients: Clients { tags: vec![u16::MAX; CLIENTS] },
            pace: Pace::default(),
        }
    }

    /// Call it before each new flow.
    #[inline(always)]
    pub fn prepare(&mut self, table: &Table) {
        if !table.is_filling() {
            self.surveyed = SCRATCH;
        } else if (self.surveyed as usize) < self.capacity {
            self.survey(table);
        }
    }

    /// For a table that was filled with no call to [`Self::prepare`].
    pub fn catch_up(&mut self, table: &Table) {
        while table.is_filling() && (self.surveyed as usize) < self.capacity {
            self.survey(table);
        }
    }

    /// Grades the flows from before the table began to fill, at a pace that gets through them before it is full.
    #[inline(never)]
    fn survey(&mut self, table: &Table) {
        let (left, room) = (self.capacity - self.surveyed as usize, self.capacity - table.len());
        for _ in 0..left.div_ceil(room.max(1)).min(MOST_GRADED) {
            self.surveyed += 1;
            self.file(table, self.surveyed);
        }
    }

    /// Call it after a packet that may have changed the state of the flow in `slot`.
    #[inline(always)]
    pub fn note(&mut self, table: &Table, slot: Slot) {
        if self.surveyed != SCRATCH && slot != SCRATCH {
            self.file(table, slot);
        }
    }

    /// Starts loading what [`Self::note`] will need.
    #[inline(always)]
    pub fn prefetch(&self, slot: Slot) {
        if self.surveyed != SCRATCH {
            self.spent.prefetch(slot);
            self.unproven.prefetch(slot);
        }
    }

    /// Puts a slot in the set where it belongs.
    #[inline(never)]
    fn file(&mut self, table: &Table, slot: Slot) -> Option<Grade> {
        let flow = &table[slot];
        let grade = flow.status.has(Status::OPEN).then(|| self.grade(flow));
        self.spent.set(slot, grade == Some(Grade::Spent));
        self.unproven.set(slot, grade == Some(Grade::Unproven));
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
            _ if !flow.status.has(Status::TRACKED) => return Grade::Spent,
            State::TimeWait | State::Close => return Grade::Spent,
            State::Established | State::FinWait | State::CloseWait => is_assured || (is_busy && self.is_monitor),
            _ => flow.key().protocol() != TCP && (is_assured || is_busy),
        };
        if is_established { Grade::Established } else { Grade::Unproven }
    }

    /// A flow whose end makes room for one with this hash.
    pub fn choose(&mut self, table: &Table, hash: u64, now: Nanos) -> Option<Slot> {
        if table.is_crowded(hash) {
            return self.among_rivals(table, hash);
        }
        self.among_spent(table)
            .or_else(|| self.among_established(table, now))
            .or_else(|| self.among_unproven(table, now))
            // That may have found them all to be established by now.
            .or_else(|| self.among_established(table, now))
    }

    /// For keys that were made to collide, which so push out only each other and their unproven neighbours.
    #[cold]
    fn among_rivals(&self, table: &Table, hash: u64) -> Option<Slot> {
        let can_go = |&slot: &Slot| !is_held(&table[slot]) && self.grade(&table[slot]) != Grade::Established;
        table.rivals(hash).filter(can_go).take(2).min_by_key(|&slot| table.last_seen(slot))
    }

    fn among_spent(&mut self, table: &Table) -> Option<Slot> {
        for _ in 0..self.spent.len().min(SAMPLE) {
            let slot = next(&mut self.spent, table)?;
            if self.file(table, slot) == Some(Grade::Spent) && !is_held(&table[slot]) {
                return Some(slot);
            }
        }
        None
    }

    fn among_unproven(&mut self, table: &Table, now: Nanos) -> Option<Slot> {
        let stay = self.pace.stay(self.unproven.len(), now);
        let (mut early, mut favoured, mut held) = (Spared::default(), Spared::default(), 0);
        for _ in 0..self.unproven.len().min(MOST_GRADED) {
            let slot = next(&mut self.unproven, table)?;
            let (flow, idle) = (&table[slot], now.saturating_sub(table.last_seen(slot)));
            if !flow.status.has(Status::OPEN) || self.grade(flow) == Grade::Established {
                // The express lane makes flows busy without a word.
                self.file(table, slot);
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
        if self.unproven.len() * RESERVE >= self.capacity {
            return None;
        }
        let (is_last_resort, mut idlest) = (self.unproven.len() == 0, None);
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
fn next(slots: &mut Slots, table: &Table) -> Option<Slot> {
    let slot = slots.turn()?;
    if let Some([near, far]) = slots.upcoming() {
        table.prefetch_line(far, 0);
        table.prefetch_for_review(near);
    }
    Some(slot)
}

/// Whether the classifier holds the flow's slot.
fn is_held(flow: &Flow) -> bool {
    flow.label_state == LabelState::Waiting
}

fn client_hash(table: &Table, flow: &Flow) -> u64 {
    let address = flow.key().address_bits(flow.status.has(Status::CLIENT_IS_SECOND));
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

/// How fast unproven flows are being evicted.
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
