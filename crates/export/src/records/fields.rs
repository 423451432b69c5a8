//! The values of a record's fields that several formats share. The words are Suricata's.

use flowcache_conntrack::tcp::State;
use flowcache_engine::Record;
use flowcache_packet::protocol::{GRE, ICMP, ICMPV6, SCTP, TCP, UDP};
use flowcache_packet::{Endpoint, Key, icmp};

/// The types of an ICMP flow's messages.
#[derive(Clone, Copy)]
pub struct Icmp {
    pub first: u8,
    pub response: u8,
    pub code: u8,
}

impl Icmp {
    /// The key holds the query's type, even for a flow that began with the answer.
    pub fn of(key: &Key, client_is_second: bool) -> Option<Self> {
        (key.has_ports() && icmp::is_icmp(key.protocol(), key.is_ipv6())).then(|| {
            let [query, code] = key.port(true).to_be_bytes();
            let answer = icmp::counterpart(query, key.is_ipv6()).unwrap_or(query);
            let (first, response) = if client_is_second { (answer, query) } else { (query, answer) };
            Self { first, response, code }
        })
    }
}

/// The client and the server, before any translation.
#[inline]
pub fn ends(record: &Record) -> [Endpoint; 2] {
    [record.client_is_second, !record.client_is_second].map(|end| record.key.endpoint(end))
}

pub fn flow_state(record: &Record) -> &'static str {
    match record.tcp_state {
        State::LastAck | State::TimeWait | State::Close => "closed",
        State::SynSent | State::SynReceived | State::SimultaneousOpen => "new",
        _ if record.answered => "established",
        _ => "new",
    }
}

pub fn tcp_state_name(state: State) -> &'static str {
    match state {
        State::None => "none",
        State::SynSent | State::SimultaneousOpen => "syn_sent",
        State::SynReceived => "syn_recv",
        State::Established => "established",
        State::FinWait => "fin_wait1",
        State::CloseWait => "close_wait",
        State::LastAck => "last_ack",
        // Linux enters TIME_WAIT on the last ACK, which is where Suricata says closed.
        State::TimeWait | State::Close => "closed",
    }
}

/// IANA's keywords for the protocols that networks commonly carry.
pub fn protocol_name(protocol: u8) -> Option<&'static str> {
    Some(match protocol {
        TCP => "TCP",
        UDP => "UDP",
        ICMP => "ICMP",
        ICMPV6 => "IPv6-ICMP",
        SCTP => "SCTP",
        GRE => "GRE",
        2 => "IGMP",
        4 => "IPv4",
        33 => "DCCP",
        41 => "IPv6",
        46 => "RSVP",
        50 => "ESP",
        51 => "AH",
        88 => "EIGRP",
        89 => "OSPFIGP",
        103 => "PIM",
        112 => "VRRP",
        115 => "L2TP",
        136 => "UDPLite",
        _ => return None,
    })
}

/// What stands for a protocol that has no name.
pub fn protocol_digits(protocol: u8) -> [u8; 3] {
    [100, 10, 1].map(|unit| b'0' + protocol / unit % 10)
}
