//! The few packets that Linux tracks under another key than their headers first suggest.

use super::key::{IpHeader, Ports};
use super::protocol::{AUTHENTICATION, GRE};
use super::view::View;
use super::{Fault, Frame, Key, Packet, Part, ipv6, transport};

impl Packet {
    /// False for nearly every packet, and then [`Self::as_tracked`] has nothing to give.
    #[inline(always)]
    pub fn is_peculiar(&self) -> bool {
        matches!(self.key.protocol(), GRE | AUTHENTICATION)
    }

    /// Whether it is a whole IPv6 datagram with a fragment header, which reassembly takes off before rules see it.
    #[inline(always)]
    pub fn is_atomic_fragment(&self) -> bool {
        let has_extensions = self.key.is_ipv6() & (self.transport > self.network + 40);
        has_extensions && self.part == Part::Whole && self.fragment.start != 0
    }

    /// What connection tracking sees, where rules see something else: the transport behind an
    /// IPv6 authentication header, or one direction of one PPTP call.
    pub fn as_tracked(&self, frame: &Frame) -> Option<Self> {
        let [source, destination] = [self.flipped, !self.flipped].map(|end| self.key.address_bits(end));
        let mut ip = IpHeader { source, destination, protocol: self.key.protocol(), is_ipv6: self.key.is_ipv6() };
        let (mut inner, view, scope) = (*self, View::of(frame), self.key.scope());
        let is_authenticated = ip.is_ipv6 && ip.protocol == AUTHENTICATION;
        if is_authenticated {
            if let Err(fault) = ipv6::skip_authentication(&mut inner, view, &mut ip.protocol) {
                inner.note(fault);
            }
            inner.read_transport(view, ip, scope);
        }
        match (ip.protocol == GRE).then(|| transport::pptp_call(ip, inner.transport_bytes(frame.bytes))) {
            None | Some(Some(0)) => return is_authenticated.then_some(inner),
            Some(Some(call)) => inner.key = Key::new(ip, Ports::None, scope, call).0,
            Some(None) => inner.note(Fault::TransportHeader),
        }
        Some(inner)
    }
}
