//! One flow's entry in the table: three cache lines, ordered by how often a packet needs them.
//!
//! A packet of an IPv4 UDP flow touches only the first line. TCP adds the second, and a wide key
//! the third. Counters keep their low bits in the first line and carry into the third.
//!
//! Arrays of two are indexed by [`Direction`]. The original direction is that of the packet which opened the connection,
//! or until one has, that of the flow's first packet.

use bytemuck::{Pod, Zeroable};
use flowcache_packet::protocol::{SCTP, TCP, UDP};
use flowcache_packet::{Direction, Key, Nanos, Packet, Verdict, VerdictId};

use crate::sctp::Sctp;
use crate::status::Status;
use crate::tcp::{State, Tcp};

#[derive(Clone, Copy, Zeroable)]
#[repr(C, align(64))]
pub struct Flow {
    pub(crate) head: [u64; 2],
    /// The latest timestamp in its current record.
    pub last: Nanos,
    /// When it ends, unless a packet puts that off.
    pub(crate) expires: Nanos,
    /// When it next needs attention, from a packet or from aging. Never after `expires`.
    pub(crate) timer: Nanos,
    bytes_low: [u32; 2],
    pub cached_verdicts: [VerdictId; 2],
    packets_low: [u16; 2],
    pub status: Status,
    /// For the flow cache: the bit length of the time between its last two packets.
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
    /// A [`Verdict`], or 0.
    verdict: u8,
    /// The classifier's number for the protocol of its first payload, or 0.
    pub app_proto: u8,

    tail: [u64; 4],
    /// The earliest timestamp in its current record.
    pub start: Nanos,
    packets_high: [u32; 2],
    bytes_high: [u16; 2],
    /// Tells it from earlier flows with the same key.
    salt: u32,
    /// The deciding rule's number plus one; 0 for none.
    rule: u32,
    /// How many of its current record's packets were dropped.
    pub dropped: u32,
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

/// Why a record was written. Exports show these names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable, strum::IntoStaticStr)]
#[repr(u8)]
#[strum(serialize_all = "snake_case")]
pub enum Reason {
    /// The flow was idle for its state's timeout.
    Timeout = 0,
    /// The flow goes on; later records count from zero.
    Active,
    /// The table was full and another flow needed the room.
    Forced,
    Shutdown,
    /// A new connection took over the same ports.
    TcpReuse,
    /// `flowcache ctl kill` ended it.
    Killed,
}

/// A copy of all that is known of a connection.
#[derive(Clone, Copy)]
pub struct Connection {
    /// Which of the key's endpoints opened it.
    pub opener_is_second: bool,
    pub is_replied: bool,
    pub is_assured: bool,
    pub protocol: Protocol,
}

#[derive(Clone, Copy)]
pub enum Protocol {
    Stateless,
    Udp { becomes_stream: Nanos },
    Tcp(Tcp),
    Sctp(Sctp),
}

#[derive(Clone, Copy)]
pub struct Tracked {
    expires: Nanos,
    timer: Nanos,
    status: Status,
    detail: [u64; 7],
}

impl Flow {
    /// Where its cache lines start.
    pub const HOT_LINE: usize = 0;
    pub const DETAIL_LINE: usize = std::mem::offset_of!(Flow, detail);
    pub const TAIL_LINE: usize = std::mem::offset_of!(Flow, tail);

    /// Starts afresh, with the key's first or second endpoint as the original sender and the client.
    #[inline(always)]
    pub(crate) fn begin(&mut self, key: &Key, from_second: bool, now: Nanos) {
        *self = Self {
            head: key.head,
            tail: if key.is_wide() { key.tail } else { [0; 4] },
            start: now,
            last: now,
            expires: Nanos::MAX,
            timer: Nanos::MAX,
            salt: (now ^ now >> 32) as u32,
            status: Status::OPEN,
            label_state: LabelState::None,
            ..Self::zeroed()
        };
        self.status.set(Status::ORIGINAL_IS_SECOND, from_second);
    }

    #[inline(always)]
    pub fn key(&self) -> Key {
        Key { head: self.head, tail: self.tail }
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

    /// The direction of a packet from the key's first or second endpoint.
    #[inline(always)]
    pub fn direction_from(&self, second: bool) -> Direction {
        Direction::reply_if(second != self.status.has(Status::ORIGINAL_IS_SECOND))
    }

    /// Whether the packets of this direction come from the key's second endpoint.
    #[inline]
    pub fn is_from_second(&self, direction: Direction) -> bool {
        direction.is_reply() != self.status.has(Status::ORIGINAL_IS_SECOND)
    }

    /// The direction in which its client sends.
    #[inline]
    pub fn client(&self) -> Direction {
        Direction::reply_if(self.status.has(Status::CLIENT_REPLIES))
    }

    #[inline]
    pub fn set_client(&mut self, direction: Direction) {
        self.status.set(Status::CLIENT_REPLIES, direction.is_reply());
    }

    /// Swaps its two directions, for a connection that the other endpoint opens.
    #[cold]
    pub(crate) fn reverse(&mut self) {
        self.set_client(!self.client());
        self.status.set(Status::ORIGINAL_IS_SECOND, self.is_from_second(Direction::Reply));
        self.cached_verdicts.reverse();
        self.tcp_flags.reverse();
        self.packets_low.reverse();
        self.packets_high.reverse();
        self.bytes_low.reverse();
        self.bytes_high.reverse();
    }

    #[inline]
    pub fn expires(&self) -> Nanos {
        self.expires
    }

    #[inline(always)]
    pub fn is_timer_due(&self, now: Nanos) -> bool {
        now >= self.timer
    }

    /// Whether a packet can simply be counted: its timer is not due and its record has begun.
    #[inline(always)]
    pub fn is_ready(&self, now: Nanos) -> bool {
        !self.is_timer_due(now) && self.packets_low != [0; 2]
    }

    /// The protocol's own state, which starts as zeros.
    #[inline(always)]
    pub(crate) fn detail<T: Pod>(&mut self) -> &mut T {
        bytemuck::from_bytes_mut(&mut bytemuck::bytes_of_mut(&mut self.detail)[..size_of::<T>()])
    }

    #[inline(always)]
    pub(crate) fn clear_detail(&mut self) {
        self.detail = [0; 7];
    }

    /// All that tracking changes in a flow that is new or [ready](Self::is_ready), unless it reverses the flow.
    #[inline(always)]
    pub fn tracked(&self) -> Tracked {
        // Reading a new flow's detail would wait for the stores that have just cleared it.
        let detail = if self.recent_packets() == 0 { [0; 7] } else { self.detail };
        Tracked { expires: self.expires, timer: self.timer, status: self.status, detail }
    }

    /// Takes back what tracking has done since.
    #[inline(always)]
    pub fn roll_back(&mut self, Tracked { expires, timer, status, detail }: Tracked) {
        (self.expires, self.timer, self.status, self.detail) = (expires, timer, status, detail);
    }

    #[inline(always)]
    pub(crate) fn tcp(&self) -> &Tcp {
        bytemuck::cast_ref(&self.detail)
    }

    /// Only TCP has one: other protocols would misread their own detail.
    #[inline(always)]
    pub fn tcp_state_number(&self) -> u8 {
        if self.key().protocol() == TCP { self.tcp().state } else { 0 }
    }

    /// The same, where the compiler knows the protocol of one of its packets.
    #[inline(always)]
    pub fn tcp_state_for(&self, packet: &Packet) -> u8 {
        if packet.key.protocol() == TCP { self.tcp().state } else { 0 }
    }

    #[inline]
    pub fn tcp_state(&self) -> State {
        State::from_number(self.tcp_state_number())
    }

    pub fn connection(&self) -> Option<Connection> {
        let mut copy = *self;
        self.status.has(Status::CONNECTED).then(|| Connection {
            opener_is_second: self.is_from_second(Direction::Original),
            is_replied: self.status.has(Status::REPLIED),
            is_assured: self.status.has(Status::ASSURED),
            protocol: match self.key().protocol() {
                TCP => Protocol::Tcp(*copy.detail()),
                SCTP => Protocol::Sctp(*copy.detail()),
                UDP => Protocol::Udp { becomes_stream: *copy.detail() },
                _ => Protocol::Stateless,
            },
        })
    }

    /// Counts a packet, or the several fragments that it came in.
    #[inline(always)]
    pub fn count(&mut self, direction: Direction, packet: &Packet, packets: u16, bytes: u32) {
        if packet.tcp_flags != 0 {
            self.tcp_flags[direction] |= packet.tcp_flags;
        }
        let (packet_carry, byte_carry);
        (self.packets_low[direction], packet_carry) = self.packets_low[direction].overflowing_add(packets);
        (self.bytes_low[direction], byte_carry) = self.bytes_low[direction].overflowing_add(bytes);
        if packet_carry || byte_carry {
            self.carry(direction, packet_carry, byte_carry);
        }
    }

    #[cold]
    fn carry(&mut self, direction: Direction, packets: bool, bytes: bool) {
        self.packets_high[direction] += u32::from(packets);
        self.bytes_high[direction] += u16::from(bytes);
        if self.is_near_overflow() {
            self.timer = 0;
        }
    }

    /// Whether a counter is so near its limit that the flow must be reported now.
    #[inline]
    pub fn is_near_overflow(&self) -> bool {
        self.bytes_high.contains(&u16::MAX) || self.packets_high.contains(&u32::MAX)
    }

    /// Both directions' packets, each modulo 65,536.
    #[inline(always)]
    pub fn recent_packets(&self) -> u32 {
        u32::from(self.packets_low[0]) + u32::from(self.packets_low[1])
    }

    /// Whether a direction's next packet may be its first.
    #[inline(always)]
    pub fn may_be_first(&self, direction: Direction) -> bool {
        self.packets_low[direction] == 0
    }

    /// Since its last record, as are `bytes`.
    #[inline]
    pub fn packets(&self) -> [u64; 2] {
        [0, 1].map(|index| u64::from(self.packets_high[index]) << 16 | u64::from(self.packets_low[index]))
    }

    #[inline]
    pub fn bytes(&self) -> [u64; 2] {
        [0, 1].map(|index| u64::from(self.bytes_high[index]) << 32 | u64::from(self.bytes_low[index]))
    }

    #[inline]
    pub fn has_unreported_packets(&self) -> bool {
        self.packets() != [0; 2]
    }

    /// Whether both directions have ever had a packet.
    #[inline]
    pub fn is_answered(&self) -> bool {
        self.status.has(Status::ANSWERED) || !self.packets().contains(&0)
    }

    /// Starts the next record's counts from zero.
    pub fn mark_reported(&mut self) {
        self.status.set(Status::ANSWERED, self.is_answered());
        (self.packets_low, self.packets_high, self.bytes_low, self.bytes_high) = Default::default();
        (self.dropped, self.start, self.reason) = (0, self.last, Reason::Active);
    }

    /// Takes up a flow that an earlier run has reported. `hash` is its key's.
    pub fn resume(&mut self, id: u64, hash: u64, is_answered: bool) {
        (self.salt, self.reason) = ((id ^ hash) as u32, Reason::Shutdown);
        self.status.set(Status::ANSWERED, is_answered);
    }

    /// Whether an open flow was restored and has had no packet since, so that this run knows nothing of it.
    #[inline]
    pub fn is_dormant(&self) -> bool {
        self.reason == Reason::Shutdown && !self.has_unreported_packets()
    }

    /// Only the low half depends on the seed, so that a salt can restore it under another.
    #[inline]
    pub fn id(&self, hash: u64) -> u64 {
        let high = (self.head[0] ^ self.head[1].rotate_left(17)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 45;
        high << 32 | u64::from(hash as u32 ^ self.salt)
    }

    pub fn invalidate_verdicts(&mut self) {
        self.cached_verdicts.iter_mut().for_each(VerdictId::invalidate);
    }

    /// The verdict on its latest valid packet, and the number of the rule that first gave it.
    #[inline]
    pub fn verdict(&self) -> (Option<Verdict>, Option<u32>) {
        (Verdict::from_number(self.verdict), self.rule.checked_sub(1))
    }

    /// Notes the verdict on some of its packets. Invalid ones do not speak for the flow.
    #[inline(always)]
    pub fn note_verdict(&mut self, verdict: Verdict, rule: Option<u32>, packets: u16, is_invalid: bool) {
        if verdict != Verdict::Accept {
            self.dropped = self.dropped.saturating_add(packets.into());
        }
        if self.verdict == 0 || (self.verdict != verdict as u8 && !is_invalid) {
            // The fast path does not call this function, so the next accept must come by the slow path.
            if self.verdict != 0 && verdict != Verdict::Accept {
                self.cached_verdicts = Zeroable::zeroed();
            }
            (self.verdict, self.rule) = (verdict as u8, rule.map_or(0, |rule| rule + 1));
        }
    }

    /// A free entry links to the next one through a counter that it no longer needs.
    pub(crate) fn next_free(&mut self) -> &mut u32 {
        &mut self.bytes_low[0]
    }
}
