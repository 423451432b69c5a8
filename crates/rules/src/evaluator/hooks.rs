//! Which base chains a packet meets: a router's, or those of the host whose addresses were given.

use std::net::IpAddr;

use flowcache_packet::{Frame, Link, Packet, Part};

use crate::rule::PacketInfo;
use crate::ruleset::{Pipeline, Route, Ruleset, Traffic};

impl Ruleset {
    #[inline]
    pub(super) fn pipeline(&self, &PacketInfo { packet, frame, .. }: &PacketInfo) -> &Pipeline {
        let traffic = Traffic::of(packet);
        let route = if self.host.is_empty() || traffic == Traffic::Other {
            Route::Forwarded
        } else {
            self.route(packet, frame)
        };
        &self.pipelines[route as usize][traffic as usize]
    }

    /// Whether the pipeline depends on the frame's link header, which a flow's packets need not share.
    #[inline]
    pub(super) fn routes_by_frame(&self, packet: &Packet) -> bool {
        !self.host.is_empty() && !self.is_host(packet.source().address) && !self.is_host(packet.destination().address)
    }

    fn is_host(&self, address: IpAddr) -> bool {
        address.is_loopback() || self.host.contains(&address)
    }

    fn route(&self, packet: &Packet, frame: &Frame) -> Route {
        let (from, to) = (packet.source().address, packet.destination().address);
        let is_to_all =
            to.is_multicast() || matches!(to, IpAddr::V4(to) if to.is_broadcast() || is_broadcast(packet, frame));
        match (self.is_host(from), self.is_host(to)) {
            (true, true) => Route::WithinHost,
            (true, false) => Route::FromHost,
            (false, is_to_host) if is_to_host || is_to_all => Route::ToHost,
            (false, _) => Route::Forwarded,
        }
    }
}

/// We know no netmask, so only the link header gives away a subnet's broadcast.
fn is_broadcast(packet: &Packet, frame: &Frame) -> bool {
    const COOKED_BROADCAST: u8 = 1;
    let (link, bytes) = packet.link_bytes(frame);
    match link {
        Link::Ethernet => bytes.starts_with(&[0xff; 6]),
        Link::LinuxCooked => bytes.starts_with(&[0, COOKED_BROADCAST]),
        Link::LinuxCooked2 => bytes.get(10) == Some(&COOKED_BROADCAST),
        _ => false,
    }
}

impl Traffic {
    #[inline]
    fn of(packet: &Packet) -> Self {
        match packet.part {
            Part::None => Self::Other,
            _ if packet.key.is_ipv6() => Self::Ipv6,
            _ => Self::Ipv4,
        }
    }
}
