//! The entries of a snapshot, in postcard's encoding.
//!
//! These definitions are the format. Fields and variants keep their order and types for ever. Times
//! are nanoseconds since the Unix epoch, and sizes are little-endian 16-bit signed numbers.

use std::net::IpAddr;

use flowcache_classify::SavedLabel;
use serde::{Deserialize, Serialize};

/// What a reader hands out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Entry<'a> {
    Flow(&'a Flow<'a>),
    Weight(Weight),
    Cached(Cached),
    Element(&'a Element),
    Quota(Quota),
}

/// The run that took the snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    /// When the last flow was saved, on the packets' clock.
    pub time: u64,
    pub workers: u16,
    /// Whether rules let its connections in. A monitor follows whatever it sees.
    pub is_firewall: bool,
    /// Whether the devices' queues alone chose each flow's worker.
    pub trusts_queues: bool,
}

/// A flow has no counts here: they belong to the records of the run that saw the packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flow<'a> {
    pub key: Key,
    /// As in its records.
    pub id: u64,
    pub client_is_second: bool,
    /// Whether both endpoints have sent a packet.
    pub is_answered: bool,
    pub last_packet: u64,
    pub expires: u64,
    /// Every flag that each endpoint has sent.
    pub tcp_flags: [u8; 2],
    /// `None` for a flow that only counts dropped, invalid or untracked packets.
    pub connection: Option<Connection>,
    /// Such as `tls`, or empty.
    pub app_proto: &'a str,
    #[serde(borrow)]
    pub label: Label<'a>,
    /// An entry that has nothing in this ends before it, as all did in the first release.
    #[serde(skip_deserializing, skip_serializing_if = "Extension::is_empty")]
    pub extension: Extension,
}

/// What rules have set on a flow's connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extension {
    pub mark: u32,
    pub translation: Option<Translation>,
    /// An entry that has none ends before it.
    #[serde(skip_deserializing, skip_serializing_if = "Account::is_empty")]
    pub account: Account,
}

/// A connection's packets and bytes, first those of its opener, and the ids of the `ct count`s that count it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    pub packets: [u64; 2],
    pub bytes: [u64; 2],
    pub counted_in: [u64; 4],
}

impl Account {
    fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

impl Extension {
    fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// The source and the destination of the opener's packets as they leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Translation {
    pub addresses: [IpAddr; 2],
    /// For ICMP, the first is the identifier.
    pub ports: [u16; 2],
    pub is_masqueraded: bool,
}

/// The first endpoint has the lower address, then port. For ICMP, it is the asker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key {
    pub addresses: [IpAddr; 2],
    /// For ICMP, the identifier, then the query's type and code.
    pub ports: Option<[u16; 2]>,
    pub protocol: u8,
    /// Outermost first, and 0 for none.
    pub vlans: [u16; 3],
    pub tunnel: Option<Tunnel>,
    /// Tells apart flows that agree in all the above, such as PPTP's calls. Nearly always 0.
    pub discriminator: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tunnel {
    /// From 1: VXLAN, Geneve, GRE, ERSPAN, GTP-U, IP-in-IP.
    pub kind: u8,
    pub id: Option<u32>,
}

/// A class is a place in the snapshot's own list of names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Label<'a> {
    /// It will get none.
    None,
    /// It has these payload sizes so far, negative from the server.
    Pending(&'a [u8]),
    FromModel(u16),
    FromCache(u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Connection {
    /// Which endpoint opened it. Arrays of two within a connection hold the opener first.
    pub opener_is_second: bool,
    pub is_replied: bool,
    pub is_assured: bool,
    pub protocol: Protocol,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Protocol {
    Stateless,
    Udp { becomes_stream: u64 },
    Tcp(Tcp),
    Sctp(Sctp),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tcp {
    pub state: TcpState,
    pub sides: [TcpSide; 2],
    pub last: TcpSegment,
    /// How often `last` has been repeated.
    pub repeats: u8,
    /// What the last SYN that did not fit the state offered.
    pub stray_offer: TcpOffer,
    /// That SYN came in LAST_ACK, so the next ACK may be a challenge.
    pub is_challenge_due: bool,
    pub is_simultaneous_open: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::VariantArray)]
pub enum TcpState {
    None,
    SynSent,
    SynReceived,
    Established,
    FinWait,
    CloseWait,
    LastAck,
    TimeWait,
    Close,
    SimultaneousOpen,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TcpSide {
    /// One past the highest sequence number that it sent.
    pub end: u32,
    /// The furthest that its peer has let it send.
    pub max_end: u32,
    /// 0 until it has sent something.
    pub max_window: u32,
    pub max_ack: Option<u32>,
    pub offer: TcpOffer,
    pub has_closed_first: bool,
    pub is_unacknowledged: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TcpOffer {
    pub has_scaling: bool,
    /// The shift that is in force.
    pub scale: u8,
    pub has_selective_acks: bool,
    /// The offer was not seen, so windows are not checked.
    pub is_unknown: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TcpSegment {
    pub kind: SegmentKind,
    pub is_reply: bool,
    pub seq: u32,
    pub ack: u32,
    pub end: u32,
    pub window: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::VariantArray)]
pub enum SegmentKind {
    None,
    Syn,
    SynAck,
    Fin,
    Ack,
    Rst,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sctp {
    pub state: SctpState,
    /// The tag that each side's packets must bear; 0 while it is unknown.
    pub tags: [u32; 2],
    pub has_sent_init: [bool; 2],
    /// Whether its last heartbeat bore a strange tag.
    pub is_stranger: [bool; 2],
    /// A snap length has hidden a chunk, so packets are taken on trust.
    pub is_blind: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::VariantArray)]
pub enum SctpState {
    None,
    Closed,
    CookieWait,
    CookieEchoed,
    Established,
    ShutdownSent,
    ShutdownReceived,
    ShutdownAckSent,
    HeartbeatSent,
}

/// A weight of the `perceptron` policy that is not 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Weight {
    /// 0: the flow's last two gaps. 1: TCP flags and state. 2: the packet's length.
    pub feature: u8,
    pub value: u16,
    pub weight: i8,
}

/// An entry of the class cache.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Cached {
    /// Stands for the model and the settings that gave it its meaning.
    pub identity: u64,
    pub label: SavedLabel,
}

/// An element that a packet has added to a set. Names are their SipHash-2-4 under a key of zeros.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Element {
    /// The set's name and type.
    pub set: u64,
    /// An interface or a label is its name, in the high half.
    pub key: Vec<u128>,
    pub data: Vec<u128>,
    pub timeout: u64,
    /// All ones if it does not expire.
    pub deadline: u64,
    /// Its place among the lists of statements that the rules gave to the set's elements.
    pub template: u8,
    /// 0: none. 1: `counter`. 2: `limit`. 3: `quota`. 4: `ct count`.
    pub kinds: [u8; 2],
    pub states: [[u64; 2]; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Quota {
    pub name: u64,
    pub used: u64,
}

/// The name of the next class.
#[derive(Serialize, Deserialize)]
pub(super) struct LabelName<'a>(pub &'a str);
