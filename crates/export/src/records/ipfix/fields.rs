//! The information elements of a flow: one table makes both the templates and the data records.

use flowcache_conntrack::Reason;
use flowcache_engine::Record;
use flowcache_packet::protocol::TCP;
use flowcache_packet::{Tunnel, TunnelKind, Verdict};

use crate::records::fields::{Icmp, flow_state};

pub const TEMPLATE_SET: u16 = 2;
/// For IPv4 and for IPv6.
const TEMPLATES: [u16; 2] = [256, 257];
/// The enterprise number that marks the reverse direction of a two-way flow (RFC 5103).
const REVERSE: u32 = 29305;
const APPLICATION_NAME: u16 = 96;
const VARIABLE_LENGTH: u16 = 0xffff;
/// The longest text whose length takes one byte.
const LONGEST_NAME: usize = 254;
const ETHERNET: u64 = 14;

struct Field {
    /// Its number and length in the IPv4 template, and in the IPv6 one.
    elements: [(u16, u8); 2],
    is_reverse: bool,
    value: fn(&Flow) -> u128,
}

const fn field(element: u16, len: u8, value: fn(&Flow) -> u128) -> Field {
    Field { elements: [(element, len); 2], is_reverse: false, value }
}

const fn reverse(element: u16, len: u8, value: fn(&Flow) -> u128) -> Field {
    Field { is_reverse: true, ..field(element, len, value) }
}

const fn by_family(elements: [(u16, u8); 2], value: fn(&Flow) -> u128) -> Field {
    Field { elements, is_reverse: false, value }
}

/// Reverse fields come first, because nfcapd lets those that it does not know overwrite the forward ones.
const FIELDS: [Field; 21] = [
    reverse(2, 8, |flow| flow.0.packets[1].into()), // packetDeltaCount
    reverse(1, 8, |flow| flow.octets(1).into()),    // octetDeltaCount
    reverse(352, 8, |flow| flow.0.bytes[1].into()), // layer2OctetDeltaCount
    reverse(6, 2, |flow| flow.tcp_flags(1).into()), // tcpControlBits
    field(2, 8, |flow| flow.0.packets[0].into()),   // packetDeltaCount
    field(1, 8, |flow| flow.octets(0).into()),      // octetDeltaCount
    field(352, 8, |flow| flow.0.bytes[0].into()),   // layer2OctetDeltaCount
    field(6, 2, |flow| flow.tcp_flags(0).into()),   // tcpControlBits
    field(152, 8, |flow| millis(flow.0.start)),     // flowStartMilliseconds
    field(153, 8, |flow| millis(flow.0.end)),       // flowEndMilliseconds
    by_family([(8, 4), (27, 16)], |flow| flow.address(false)), // sourceIPv4Address
    by_family([(12, 4), (28, 16)], |flow| flow.address(true)), // destinationIPv4Address
    field(7, 2, |flow| flow.port(false).into()),    // sourceTransportPort
    field(11, 2, |flow| flow.port(true).into()),    // destinationTransportPort
    field(4, 1, |flow| flow.0.key.protocol().into()), // protocolIdentifier
    by_family([(32, 2), (139, 2)], |flow| flow.icmp().into()), // icmpTypeCodeIPv4
    field(58, 2, |flow| flow.0.key.vlans().next().unwrap_or(0).into()), // vlanId
    field(351, 8, |flow| flow.segment().into()),    // layer2SegmentId
    field(148, 8, |flow| flow.0.id.into()),         // flowId
    field(136, 1, |flow| flow.end_reason().into()), // flowEndReason
    field(89, 1, |flow| flow.forwarding().into()),  // forwardingStatus
];

pub fn template_of(record: &Record) -> u16 {
    TEMPLATES[usize::from(record.key.is_ipv6())]
}

/// The contents of the template set.
pub fn templates() -> Vec<u8> {
    let mut bytes = Vec::new();
    for (family, template) in TEMPLATES.into_iter().enumerate() {
        bytes.extend([template, FIELDS.len() as u16 + 1].map(u16::to_be_bytes).as_flattened());
        for Field { elements, is_reverse, .. } in &FIELDS {
            let (element, len) = elements[family];
            bytes.extend([element | u16::from(*is_reverse) << 15, len.into()].map(u16::to_be_bytes).as_flattened());
            bytes.extend(is_reverse.then_some(REVERSE.to_be_bytes()).into_iter().flatten());
        }
        bytes.extend([APPLICATION_NAME, VARIABLE_LENGTH].map(u16::to_be_bytes).as_flattened());
    }
    bytes
}

/// Adds a data record.
pub fn encode(record: &Record, application: &str, is_dry_run: bool, bytes: &mut Vec<u8>) {
    let (flow, family) = (Flow(record, is_dry_run), usize::from(record.key.is_ipv6()));
    for field in &FIELDS {
        // A copy of a fixed size is much faster, so the excess is cut off afterwards.
        let (end, len) = (bytes.len(), usize::from(field.elements[family].1));
        bytes.extend_from_slice(&((field.value)(&flow) << (128 - 8 * len)).to_be_bytes());
        bytes.truncate(end + len);
    }
    let name = &application[..application.floor_char_boundary(LONGEST_NAME)];
    bytes.push(name.len() as u8);
    bytes.extend_from_slice(name.as_bytes());
}

fn millis(nanos: u64) -> u128 {
    (nanos / 1_000_000).into()
}

/// A record, and whether its drops were only pretended.
struct Flow<'a>(&'a Record, bool);

impl Flow<'_> {
    /// A flow's entry has room only for wire bytes, so the usual framing of such a key is taken off.
    fn octets(&self, direction: usize) -> u64 {
        let Record { key, packets, bytes, .. } = self.0;
        let framing = ETHERNET + 4 * key.vlans().count() as u64 + key.tunnel().map_or(0, tunnel_overhead);
        let headers = packets[direction] * if key.is_ipv6() { 40 } else { 20 };
        bytes[direction].saturating_sub(packets[direction] * framing).max(headers.min(bytes[direction]))
    }

    fn tcp_flags(&self, direction: usize) -> u8 {
        if self.0.key.protocol() == TCP { self.0.tcp_flags[direction] } else { 0 }
    }

    fn address(&self, of_server: bool) -> u128 {
        self.0.key.address_bits(self.0.client_is_second != of_server)
    }

    fn port(&self, of_server: bool) -> u16 {
        if self.0.key.has_transport_ports() { self.0.key.port(self.0.client_is_second != of_server) } else { 0 }
    }

    fn icmp(&self) -> u16 {
        Icmp::of(&self.0.key, self.0.client_is_second).map_or(0, |icmp| u16::from_be_bytes([icmp.first, icmp.code]))
    }

    /// The top byte is the kind, where only VXLAN of ours has a number.
    fn segment(&self) -> u64 {
        let Some(Tunnel { kind, id: Some(id) }) = self.0.key.tunnel() else { return 0 };
        u64::from(kind == TunnelKind::Vxlan) << 56 | u64::from(id)
    }

    fn end_reason(&self) -> u8 {
        let (idle, active, ended, forced, no_resources) = (1, 2, 3, 4, 5);
        match self.0.reason {
            Reason::Timeout if flow_state(self.0) == "closed" => ended,
            Reason::Timeout => idle,
            Reason::Active => active,
            Reason::TcpReuse => ended,
            Reason::Shutdown | Reason::Killed => forced,
            Reason::Forced => no_resources,
        }
    }

    fn forwarding(&self) -> u8 {
        let (unknown, forwarded, denied_by_acl) = (0, 64, 129);
        match self.0.verdict {
            None => unknown,
            Some(Verdict::Drop | Verdict::Reject) if !self.1 => denied_by_acl,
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
