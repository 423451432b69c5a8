//! One flow's entry in the table: three cache lines, ordered by how often a packet needs them.
//!
//! A packet of an IPv4 UDP flow touches only the first line. TCP adds the second, and a wide key
//! the third. Counters keep their low bits in the first line and carry into the third. Arrays of
//! two are indexed by the sender's place in the key.

use bytemuck::{Pod, Zeroable};
use flowcache_classify::{AppProto, Label, Source};
use flowcache_packet::{Key, Nanos, Packet, protocol};
use flowcache_rules::Memo;

use super::tcp::{State, Tcp};
use super::{Action, Judgement, Reason, Record, Status};

#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
pub struct Flow {
    pub(super) head: [u64; 2],
    /// The latest timestamp in its current record.
    pub last: Nanos,
    /// When it ends, unless a packet puts that off.
    pub(super) expires: Nanos,
    /// When it next needs a look, from a packet or from the sweep. Never after `expires`.
    pub(super) review_at: Nanos,
    bytes_low: [u32; 2],
    /// What the rules made of each direction.
    pub memos: [Memo; 2],
    packets_low: [u16; 2],
    pub status: Status,
    /// The bit length of the time between its last two packets.
    pub gap: u8,
    /// How many payload sizes it has collected for the classifier.
    pub sizes_seen: u8,
    /// How many the classifier wants; 0 once it wants no more.
    pub sizes_wanted: u8,

    /// The protocol's own state: see [`Self::detail`].
    detail: [u64; 7],
    pub tcp_flags: [u8; 2],
    pub class: u16,
    pub label_state: LabelState,
    /// Why it ended, while it waits for its label.
    pub reason: Reason,
    action: Action,
    /// An `AppProto`, or 0.
    pub app_proto: u8,

    pub(super) tail: [u64; 4],
    /// The earliest timestamp in its current record.
    pub start: Nanos,
    packets_high: [u32; 2],
    bytes_high: [u16; 2],
    /// Tells it from earlier flows with the same key.
    salt: u32,
    /// The deciding rule's number plus one; 0 for none.
    rule: u32,
    dropped: u32,
}

const _: () = {
    assert!(size_of::<Flow>() == 192);
    assert!(Flow::DETAIL_LINE == 64 && Flow::TAIL_LINE == 128);
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum LabelState {
    None = 0,
    /// The classifier holds the flow's slot, so the slot must not be freed.
    Waiting,
    FromModel,
    FromCache,
}

impl Flow {
    /// Where its cache lines start.
    pub const HOT_LINE: usize = 0;
    pub const DETAIL_LINE: usize = std::mem::offset_of!(Flow, detail);
    pub const TAIL_LINE: usize = std::mem::offset_of!(Flow, tail);

    #[inline]
    pub(super) fn begin(&mut self, key: &Key, now: Nanos) {
        *self = Self {
            head: key.head,
            tail: if key.is_wide() { key.tail } else { [0; 4] },
            start: now,
            last: now,
            expires: Nanos::MAX,
            review_at: Nanos::MAX,
            salt: (now ^ now >> 32) as u32,
            status: Status::OPEN,
            label_state: LabelState::None,
            ..Self::zeroed()
        };
    }

    #[inline(always)]
    pub fn has_key(&self, key: &Key) -> bool {
        self.has_head(key.head) && (!key.is_wide() || self.tail == key.tail)
    }

    /// Word by word: a wider load of a key that was just written would wait for every earlier store.
    #[inline(always)]
    pub fn has_head(&self, head: [u64; 2]) -> bool {
        self.head[0] == head[0] && self.head[1] == head[1]
    }

    pub fn key(&self) -> Key {
        Key { head: self.head, tail: self.tail }
    }

    pub fn expires(&self) -> Nanos {
        self.expires
    }

    #[inline(always)]
    pub fn needs_review(&self, now: Nanos) -> bool {
        now >= self.review_at
    }

    /// Whether a packet can simply be counted: no review is due and its record has begun.
    #[inline(always)]
    pub fn is_ready(&self, now: Nanos) -> bool {
        !self.needs_review(now) && self.packets_low != [0; 2]
    }

    /// The protocol's own state, which starts as zeros.
    #[inline(always)]
    pub(super) fn detail<T: Pod>(&mut self) -> &mut T {
        bytemuck::from_bytes_mut(&mut bytemuck::bytes_of_mut(&mut self.detail)[..size_of::<T>()])
    }

    pub(super) fn clear_detail(&mut self) {
        self.detail = [0; 7];
    }

    /// Only TCP has one: other protocols would misread their own detail.
    #[inline(always)]
    pub fn tcp_state_number(&self) -> u8 {
        if self.key().protocol() == protocol::TCP {
            bytemuck::cast_ref::<_, Tcp>(&self.detail).state_number()
        } else {
            0
        }
    }

    pub fn tcp_state(&self) -> State {
        State::from_number(self.tcp_state_number())
    }

    /// Counts a packet, or the several fragments that it came in.
    #[inline(always)]
    pub fn count(&mut self, packet: &Packet, packets: u16, bytes: u32) {
        let side = usize::from(packet.flipped);
        if packet.tcp_flags != 0 {
            self.tcp_flags[side] |= packet.tcp_flags;
        }
        let (packet_carry, byte_carry);
        (self.packets_low[side], packet_carry) = self.packets_low[side].overflowing_add(packets);
        (self.bytes_low[side], byte_carry) = self.bytes_low[side].overflowing_add(bytes);
        if packet_carry || byte_carry {
            self.carry(side, packet_carry, byte_carry);
        }
    }

    #[cold]
    fn carry(&mut self, side: usize, packets: bool, bytes: bool) {
        self.packets_high[side] += u32::from(packets);
        self.bytes_high[side] += u16::from(bytes);
        if self.is_brimming() {
            self.review_at = 0;
        }
    }

    /// Whether a counter is so near its limit that the flow must be reported now.
    pub fn is_brimming(&self) -> bool {
        self.bytes_high.contains(&u16::MAX) || self.packets_high.contains(&u32::MAX)
    }

    /// Both directions' packets, each modulo 65,536.
    #[inline(always)]
    pub fn recent_packets(&self) -> u32 {
        u32::from(self.packets_low[0]) + u32::from(self.packets_low[1])
    }

    fn packets(&self, side: usize) -> u64 {
        u64::from(self.packets_high[side]) << 16 | u64::from(self.packets_low[side])
    }

    fn bytes(&self, side: usize) -> u64 {
        u64::from(self.bytes_high[side]) << 32 | u64::from(self.bytes_low[side])
    }

    /// Packets and bytes since its last record.
    pub fn unreported(&self) -> (u64, u64) {
        (self.packets(0) + self.packets(1), self.bytes(0) + self.bytes(1))
    }

    pub(super) fn is_answered(&self) -> bool {
        self.status.has(Status::ANSWERED) || (self.packets(0) > 0 && self.packets(1) > 0)
    }

    /// If only one endpoint has ever sent, and has in the current record: whether that is the second.
    pub fn only_sender(&self) -> Option<bool> {
        (!self.is_answered() && self.unreported().0 > 0).then(|| self.packets(1) > 0)
    }

    /// Starts the next record's counts from zero.
    pub fn mark_reported(&mut self) {
        self.status.set(Status::ANSWERED, self.is_answered());
        (self.packets_low, self.packets_high, self.bytes_low, self.bytes_high) = Default::default();
        (self.dropped, self.start, self.reason) = (0, self.last, Reason::Active);
    }

    /// Takes up a flow that an earlier run has reported. `hash` is its key's.
    pub(super) fn resume(&mut self, id: u64, hash: u64, is_answered: bool) {
        (self.salt, self.reason) = ((id ^ hash) as u32, Reason::Shutdown);
        self.status.set(Status::ANSWERED, is_answered);
    }

    /// Whether an open flow was restored and has had no packet since, so that there is nothing to report.
    pub fn is_dormant(&self) -> bool {
        self.reason == Reason::Shutdown && self.unreported().0 == 0
    }

    /// Only the low half depends on the seed, so that a salt can restore it under another.
    pub(super) fn id(&self, hash: u64) -> u64 {
        let high = (self.head[0] ^ self.head[1].rotate_left(17)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 45;
        high << 32 | u64::from(hash as u32 ^ self.salt)
    }

    pub fn label(&self) -> Option<Label> {
        let source = match self.label_state {
            LabelState::FromModel => Source::Model,
            LabelState::FromCache => Source::Cache,
            LabelState::None | LabelState::Waiting => return None,
        };
        Some(Label { class: self.class, source })
    }

    pub fn set_label(&mut self, label: Label) {
        self.class = label.class;
        self.label_state = if label.source == Source::Model { LabelState::FromModel } else { LabelState::FromCache };
        // Rules may test the label.
        self.lapse_memos();
    }

    pub fn lapse_memos(&mut self) {
        self.memos.iter_mut().for_each(Memo::lapse);
    }

    /// Notes the verdict on some of its packets. Invalid ones do not speak for the flow.
    pub fn judged(&mut self, action: Action, rule: Option<u32>, packets: u16, is_invalid: bool) {
        if action != Action::Accept {
            self.dropped = self.dropped.saturating_add(packets.into());
        }
        if self.action == Action::None || (self.action != action && !is_invalid) {
            // A remembered accept skips this function, so it must be earned again.
            if self.action != Action::None && action != Action::Accept {
                self.memos = Zeroable::zeroed();
            }
            (self.action, self.rule) = (action, rule.map_or(0, |rule| rule + 1));
        }
    }

    /// `hash` is its key's.
    pub fn record(&self, hash: u64, reason: Reason, reported: Nanos) -> Record {
        let client_is_second = self.status.has(Status::CLIENT_IS_SECOND);
        let sides = [usize::from(client_is_second), usize::from(!client_is_second)];
        Record {
            key: self.key(),
            client_is_second,
            id: self.id(hash),
            start: self.start,
            end: self.last,
            reported,
            packets: sides.map(|side| self.packets(side)),
            bytes: sides.map(|side| self.bytes(side)),
            tcp_flags: sides.map(|side| self.tcp_flags[side]),
            tcp_state: self.tcp_state(),
            answered: self.is_answered(),
            reason,
            app: self.label(),
            app_proto: AppProto::from_number(self.app_proto),
            judgement: Judgement { action: self.action, rule: self.rule.checked_sub(1), dropped: self.dropped },
        }
    }

    /// A free entry links to the next one through a counter that it no longer needs.
    pub(super) fn next_free(&mut self) -> &mut u32 {
        &mut self.bytes_low[0]
    }
}
