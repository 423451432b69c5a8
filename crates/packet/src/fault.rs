//! The named ways in which a frame can be malformed.

/// Each has a counter of its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantNames)]
#[strum(serialize_all = "snake_case")]
pub enum Fault {
    /// The frame ends inside a link header or tag.
    LinkHeader,
    /// More stacked tags, labels, extension headers or tunnels than the parser follows.
    TooDeep,
    /// The IP header is cut short, has the wrong version or an impossible header length.
    IpHeader,
    /// The IP length is shorter than the header or longer than the frame.
    IpLength,
    /// An IPv6 extension header runs past the datagram, or there are two fragment headers.
    ExtensionHeader,
    /// The datagram ends inside its transport header, or TCP's data offset is impossible.
    TransportHeader,
    /// The UDP length is under 8 or longer than the datagram.
    UdpLength,
    /// The capture's snap length cut a header that was whole on the wire.
    #[strum(serialize = "snapped_header")]
    Snapped,
    /// A checksum of the tunnel around the packet is wrong.
    TunnelChecksum,
}

impl Fault {
    /// Whether the damage lies above IP, so that a router would still forward the packet.
    pub fn is_above_ip(self) -> bool {
        matches!(self, Self::ExtensionHeader | Self::TransportHeader | Self::UdpLength | Self::Snapped)
    }
}
