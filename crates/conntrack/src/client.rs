//! Which end of a flow is its client, as far as the first packet shows.

use flowcache_packet::Packet;
use flowcache_packet::protocol::TCP;
use flowcache_packet::transport::{ACK, SYN};

/// Whether the packet answers a SYN. A firewall takes any other first sender for the client, as Linux does.
#[inline]
pub fn is_from_server(packet: &Packet) -> bool {
    packet.tcp_flags & (SYN | ACK) == SYN | ACK
}

/// The same for a monitor, which often joins a conversation in the middle, and then goes by the ports.
#[inline]
pub fn seems_from_server(packet: &Packet) -> bool {
    if packet.tcp_flags & SYN != 0 || !packet.key.has_transport_ports() {
        return is_from_server(packet);
    }
    let [source, destination] = [packet.flipped, !packet.flipped].map(|end| Range::of(packet.key.port(end)));
    // Without a handshake to miss, the first sender is more often the client, whatever its port.
    source < destination && (packet.key.protocol() == TCP || source == Range::Service)
}

/// Kinds of port, with the likeliest to be a server's first. The bounds are those of RFC 6335, and Linux's.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Range {
    Service,
    System,
    User,
    EphemeralOnLinux,
    Dynamic,
}

impl Range {
    #[inline]
    fn of(port: u16) -> Self {
        match port {
            // Clients of NFS and rsh take system ports from 512 up, and DHCP's take 68.
            1..68 | 69..512 | 514 | 547 | 554 | 587 | 636 | 853 | 873 | 993 | 995 => Self::Service,
            1080 | 1194 | 1433 | 1521 | 1812 | 1883 | 2049 | 3128 | 3306 | 3389 | 3478 | 4500 | 5222 | 5432 | 5672
            | 5900 | 6379 | 8000 | 8080 | 8443 | 8883 | 9092 | 9200 | 11211 | 27017 => Self::Service,
            68 | 512..1024 => Self::System,
            1024..32768 => Self::User,
            32768..49152 => Self::EphemeralOnLinux,
            0 | 49152.. => Self::Dynamic,
        }
    }
}
