//! Reads a frame's headers, layer by layer.
//!
//! [`Packet::read`] never fails and never panics. It reads as far as the bytes allow and names the first thing that was
//! wrong, so that a monitor can still count a damaged packet in its flow.

use crate::fault::Fault;
use crate::frame::Frame;
use crate::key::{IpHeader, Key, Keying, Ports};
use crate::packet::{Packet, Part};
use crate::protocol::{SCTP, TCP, UDP};
use crate::scope::Scope;
use crate::view::View;
use crate::{icmp, ipv4, ipv6, link, plain_ipv6, transport};

impl Packet {
    pub fn of(frame: &Frame, keying: Keying) -> Self {
        let mut packet = Self::default();
        packet.read(frame, keying);
        packet
    }

    /// Parses in place, which spares the poll loop a copy. True if the packet is plain: sound TCP or
    /// UDP, straight after an IP header without options.
    #[inline(always)]
    pub fn read(&mut self, frame: &Frame, keying: Keying) -> bool {
        (!keying.decap.is_on() && plain_ipv6::read(self, frame, keying)) || self.read_unusual(frame, keying)
    }

    #[inline(never)]
    fn read_unusual(&mut self, frame: &Frame, keying: Keying) -> bool {
        if !keying.decap.is_on() || !plain_ipv6::read(self, frame, keying) {
            self.read_any(frame, keying);
        }
        if keying.decap.is_on() {
            self.descend(frame, keying, 0);
        }
        self.is_plain()
    }

    fn is_plain(&self) -> bool {
        self.is_bare() && matches!(self.key.protocol(), TCP | UDP)
    }

    /// Whether it is sound and whole, and its IP header has no options.
    #[inline]
    pub fn is_bare(&self) -> bool {
        let bare_header = if self.key.is_ipv6() { 40 } else { 20 };
        self.part == Part::Whole && self.fault.is_none() && self.transport - self.network == bare_header
    }

    /// Reads as far as the outermost IP packet.
    pub(crate) fn read_any(&mut self, frame: &Frame, keying: Keying) {
        *self = Self::default();
        let view = View::of(frame);
        match link::find_network(view, frame.link) {
            Ok(Some(mut network)) => {
                if !keying.vlan {
                    network.scope = Scope::default();
                }
                self.read_network(view, network, keying);
            }
            Ok(None) => {}
            Err(fault) => self.note(fault),
        }
    }

    #[inline(always)]
    pub(crate) fn read_network(&mut self, view: View, network: link::Network, keying: Keying) {
        // Each version has its own copy, in which IPv4's addresses stay narrow.
        match network.is_ipv6 {
            false => self.read_ip(view, network, keying, ipv4::read),
            true => self.read_ip(view, network, keying, ipv6::read),
        }
    }

    #[inline(always)]
    fn read_ip(
        &mut self,
        view: View,
        network: link::Network,
        keying: Keying,
        read_header: fn(&mut Self, View) -> Result<IpHeader, Fault>,
    ) {
        self.network = network.at as u32;
        let header = read_header(self, view);
        if header.is_ok() && !keying.offloaded_lengths && self.has_offloaded_length(view, network.is_ipv6) {
            self.fault = Some(Fault::IpLength);
        }
        match header {
            Ok(header) => self.read_transport(view, header, network.scope),
            Err(fault) => self.note(fault),
        }
    }

    /// Whether the IP length is 0, and the wire's was taken in its place.
    fn has_offloaded_length(&self, view: View, is_ipv6: bool) -> bool {
        let (field, empty) = if is_ipv6 { (4, 40) } else { (2, 0) };
        self.end > self.network + empty && view.header(self.network as usize + field, Fault::IpHeader) == Ok(&[0, 0])
    }

    /// Gives the packet its key, flags and payload length.
    #[inline(always)]
    pub(crate) fn read_transport(&mut self, view: View, ip: IpHeader, scope: Scope) {
        let (ports, digest) = match ip.protocol {
            _ if self.part == Part::LaterFragment => (Ports::None, 0),
            TCP | UDP | SCTP => {
                if let Err(fault) = transport::read_lengths(self, view, ip.protocol) {
                    self.note(fault);
                }
                (transport::ports(view, self.transport), 0)
            }
            protocol if icmp::is_icmp(protocol, ip.is_ipv6) => icmp::read(self, view, ip.is_ipv6),
            _ => (Ports::None, 0),
        };
        (self.key, self.flipped) = Key::new(ip, ports, scope, digest);
    }
}
