//! What is reported about a flow when it ends, or when it has run for the active timeout.

use bytemuck::Zeroable;
use flowcache_classify::{AppProto, Label};
use flowcache_packet::{Key, Nanos};

use super::tcp::State;

/// Arrays of two hold the client's side first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    pub key: Key,
    /// Whether the client is the key's second endpoint.
    pub client_is_second: bool,
    /// 51 bits, shared by all the records of one long flow.
    pub id: u64,
    /// The times of the first and last packet that this record counts.
    pub start: Nanos,
    pub end: Nanos,
    /// When the record fell due, on the packets' clock.
    pub reported: Nanos,
    pub packets: [u64; 2],
    /// Wire lengths.
    pub bytes: [u64; 2],
    /// Every TCP flag that each side has sent.
    pub tcp_flags: [u8; 2],
    pub tcp_state: State,
    /// Whether both sides have sent a packet.
    pub answered: bool,
    pub reason: Reason,
    /// `None` for a flow that carried no payload, or that the model had no time for.
    pub app: Option<Label>,
    /// What its first payload plainly was.
    pub app_proto: Option<AppProto>,
    pub judgement: Judgement,
}

/// What the firewall did with a flow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Judgement {
    /// The verdict on its latest packet, invalid ones aside.
    pub action: Action,
    /// The rule that first gave that verdict, by a number that outlasts reloads.
    pub rule: Option<u32>,
    /// How many of the record's packets were dropped.
    pub dropped: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub enum Action {
    /// There are no rules.
    #[default]
    None = 0,
    Accept,
    Drop,
    Reject,
}

/// Why a record was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
#[repr(u8)]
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
