//! The information elements of a flow: one table makes both the templates and the data records.

use std::net::IpAddr;

use flowcache_conntrack::Reason;
use flowcache_engine::Record;
use flowcache_packet::protocol::TCP;
use flowcache_packet::{Endpoint, Tunnel, TunnelKind, Verdict};

use crate::records::fields::{Icmp, ends, flow_state};

pub const TEMPLATE_SET: u16 = 2;
const FIRST_TEMPLATE: u16 = 256;
/// The enterprise number that marks the reverse direction of a two-way flow (RFC 5103).
const REVERSE: u32 = 29305;
const APPLICATION_NAME: u16 = 96;
/// IANA has no element for a name in TLS or DNS, so `httpRequestHost` carries those too.
const SERVER_NAME: u16 = 460;
const VARIABLE_LENGTH: u16 = 0xffff;
/// The longest text whose length takes one byte.
const LONGEST_NAME: usize = 254;
const ETHERNET: u64 = 14;

struct Field {
    /// Its number and length in the IPv4 templates, and in the IPv6 ones.
    elements: [(u16, u8); 2],
    value: fn(&Flow) -> u128,
}

const fn field(element: u16, len: u8, value: fn(&Flow) -> u128) -> Field {
    by_family([(element, len); 2], value)
}

const fn by_family(elements: [(u16, u8); 2], value: fn(&Flow) -> u128) -> Field {
    Field { elements, value }
}

/// A two-way record has these for each direction.
const COUNTS: [Field; 4] = [
    field(2, 8, |flow| flow.record.packets[flow.direction].into()), // packetDeltaCount
    field(1, 8, |flow| flow.octets().into()),                       // octetDeltaCount
    field(352, 8, |flow| flow.record.bytes[flow.direction].into()), // layer2OctetDeltaCount
    field(6, 2, |flow| flow.tcp_flags().into()),                    // tcpControlBits
];

const COMMON: [Field; 16] = [
    field(152, 8, |flow| millis(flow.record.start)), // flowStartMilliseconds
    field(153, 8, |flow| millis(flow.record.end)),   // flowEndMilliseconds
    by_family([(8, 4), (27, 16)], |flow| bits(flow.arriving[0])), // sourceIPv4Address
    by_family([(12, 4), (28, 16)], |flow| bits(flow.arriving[1])), // destinationIPv4Address
    field(7, 2, |flow| flow.port(flow.arriving[0])), // sourceTransportPort
    field(11, 2, |flow| flow.port(flow.arriving[1])), // destinationTransportPort
    field(4, 1, |flow| flow.record.key.protocol().into()), // protocolIdentifier
    by_family([(32, 2), (139, 2)], |flow| flow.icmp().into()), // icmpTypeCodeIPv4
    field(58, 2, |flow| flow.record.key.vlans().next().unwrap_or(0).into()), // vlanId
    field(351, 8, |flow| flow.segment().into()),     // layer2SegmentId
    field(148, 8, |flow| flow.record.id.into()),     // flowId
    field(136, 1, |flow| flow.end_reason().into()),  // flowEndReason
    field(89, 1, |flow| flow.forwarding().into()),   // forwardingStatus
    field(10, 4, |flow| flow.record.in_ports[flow.direction].into()), // ingressInterface
    field(14, 4, |flow| flow.record.in_ports[flow.direction ^ 1].into()), // egressInterface
    field(34, 4, |_| 1),                             // samplingInterval
];

const TRANSLATION: [Field; 4] = [
    by_family([(225, 4), (281, 16)], |flow| bits(flow.leaving[0])), // postNATSourceIPv4Address
    by_family([(226, 4), (282, 16)], |flow| bits(flow.leaving[1])), // postNATDestinationIPv4Address
    field(227, 2, |flow| flow.port(flow.leaving[0])),               // postNAPTSourceTransportPort
    field(228, 2, |flow| flow.port(flow.leaving[1])),               // postNAPTDestinationTransportPort
];

#[derive(Clone, Copy)]
pub struct Template {
    is_ipv6: bool,
    is_translated: bool,
    is_one_way: bool,
}

impl Template {
    pub fn of(record: &Record, is_one_way: bool) -> Self {
        Self { is_ipv6: record.key.is_ipv6(), is_translated: record.translated.is_some(), is_one_way }
    }

    /// Those that one exporter uses.
    pub fn all(is_one_way: bool) -> [Self; 4] {
        [0, 1, 2, 3].map(|bits| Self { is_ipv6: bits & 1 != 0, is_translated: bits & 2 != 0, is_one_way })
    }

    pub fn id(self) -> u16 {
        FIRST_TEMPLATE + u16::from(self.is_ipv6) + 2 * u16::from(self.is_translated) + 4 * u16::from(self.is_one_way)
    }

    /// Each group of fields, and whether it is of the reverse direction. That comes first, because nfcapd lets reverse
    /// fields that it does not know overwrite the forward ones.
    fn groups(self) -> [(&'static [Field], bool); 4] {
        let reverse: &[_] = if self.is_one_way { &[] } else { &COUNTS };
        let translation: &[_] = if self.is_translated { &TRANSLATION } else { &[] };
        [(reverse, true), (&COUNTS, false), (&COMMON, false), (translation, false)]
    }

    /// Its record in a template set.
    pub fn definition(self) -> Vec<u8> {
        let count = self.groups().iter().map(|(fields, _)| fields.len() as u16).sum::<u16>() + 2;
        let mut bytes = [self.id(), count].map(u16::to_be_bytes).concat();
        for (fields, is_reverse) in self.groups() {
            for (element, len) in fields.iter().map(|field| field.elements[usize::from(self.is_ipv6)]) {
                bytes.extend([element | u16::from(is_reverse) << 15, len.into()].map(u16::to_be_bytes).as_flattened());
                bytes.extend(is_reverse.then_some(REVERSE.to_be_bytes()).into_iter().flatten());
            }
        }
        bytes.extend(
            [APPLICATION_NAME, VARIABLE_LENGTH, SERVER_NAME, VARIABLE_LENGTH].map(u16::to_be_bytes).as_flattened(),
        );
        bytes
    }

    /// Makes a data record of at most `room` bytes. `names` are the application's and the server's.
    pub fn encode(self, flow: Flow, names: [&str; 2], room: usize, bytes: &mut Vec<u8>) {
        bytes.clear();
        for (fields, is_reverse) in self.groups() {
            let flow = Flow { direction: flow.direction ^ usize::from(is_reverse), ..flow };
            for field in fields {
                // A copy of a fixed size is much faster, so the excess is cut off afterwards.
                let (end, len) = (bytes.len(), usize::from(field.elements[usize::from(self.is_ipv6)].1));
                bytes.extend_from_slice(&((field.value)(&flow) << (128 - 8 * len)).to_be_bytes());
                bytes.truncate(end + len);
            }
        }
        for (name, lengths) in names.into_iter().zip([2, 1]) {
            let name = &name[..name.floor_char_boundary(LONGEST_NAME.min(room - bytes.len() - lengths))];
            bytes.push(name.len() as u8);
            bytes.extend_from_slice(name.as_bytes());
        }
    }
}

fn millis(nanos: u64) -> u128 {
    (nanos / 1_000_000).into()
}

fn bits(end: Endpoint) -> u128 {
    match end.address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

/// One direction of a record.
#[derive(Clone, Copy)]
pub struct Flow<'a> {
    record: &'a Record,
    /// 0 is from the client.
    direction: usize,
    /// The source and the destination that its packets bear, before and after NAT.
    arriving: [Endpoint; 2],
    leaving: [Endpoint; 2],
    is_dry_run: bool,
}

impl<'a> Flow<'a> {
    pub fn new(record: &'a Record, direction: usize, is_dry_run: bool) -> Self {
        let (original, back) = (ends(record), |[client, server]: [Endpoint; 2]| [server, client]);
        let translated = record.translated.unwrap_or(original);
        let (arriving, leaving) =
            if direction == 0 { (original, translated) } else { (back(translated), back(original)) };
        Self { record, direction, arriving, leaving, is_dry_run }
    }

    /// A flow's entry has room only for wire bytes, so the usual framing of such a key is taken off.
    fn octets(&self) -> u64 {
        let Record { key, packets, bytes, .. } = self.record;
        let (packets, bytes) = (packets[self.direction], bytes[self.direction]);
        let framing = ETHERNET + 4 * key.vlans().count() as u64 + key.tunnel().map_or(0, tunnel_overhead);
        let headers = packets * if key.is_ipv6() { 40 } else { 20 };
        bytes.saturating_sub(packets * framing).max(headers.min(bytes))
    }

    fn tcp_flags(&self) -> u8 {
        if self.record.key.protocol() == TCP { self.record.tcp_flags[self.direction] } else { 0 }
    }

    fn port(&self, end: Endpoint) -> u128 {
        if self.record.key.has_transport_ports() { end.port.into() } else { 0 }
    }

    fn icmp(&self) -> u16 {
        let icmp = Icmp::of(&self.record.key, self.record.client_is_second);
        icmp.map_or(0, |icmp| u16::from_be_bytes([[icmp.first, icmp.response][self.direction], icmp.code]))
    }

    /// The top byte is the kind, where only VXLAN of ours has a number.
    fn segment(&self) -> u64 {
        let Some(Tunnel { kind, id: Some(id) }) = self.record.key.tunnel() else { return 0 };
        u64::from(kind == TunnelKind::Vxlan) << 56 | u64::from(id)
    }

    fn end_reason(&self) -> u8 {
        let (idle, active, ended, forced, no_resources) = (1, 2, 3, 4, 5);
        match self.record.reason {
            Reason::Timeout if flow_state(self.record) == "closed" => ended,
            Reason::Timeout => idle,
            Reason::Active => active,
            Reason::TcpReuse => ended,
            Reason::Shutdown | Reason::Killed => forced,
            Reason::Forced => no_resources,
        }
    }

    fn forwarding(&self) -> u8 {
        let (unknown, forwarded, denied_by_acl) = (0, 64, 129);
        match self.record.verdict {
            None => unknown,
            Some(Verdict::Drop | Verdict::Reject) if !self.is_dry_run => denied_by_acl,
            _ => forwarded,
        }
    }
}

/// Over IPv4, without options.
fn tunnel_overhead(tunnel: Tunnel) -> u64 {
    20 + match tunnel.kind {
        TunnelKind::Vxlan | TunnelKind::Geneve | TunnelKind::Erspan => 16 + ETHERNET,
        TunnelKind::Gtp => 16,
        TunnelKind::Gre => 4 + 4 * u64::from(tunnel.id.is_some()),
        TunnelKind::IpInIp => 0,
    }
}
