//! What the headers of one frame say.

use crate::fault::Fault;
use crate::key::{Endpoint, Key};
use crate::protocol;

/// How much of an IP datagram a frame holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Part {
    /// Not IP, or too damaged to show its addresses. It has no key.
    #[default]
    None,
    Whole,
    FirstFragment,
    /// Its key holds addresses and protocol only.
    LaterFragment,
}

/// A fragment's place in its datagram. Packed, so that a [`Packet`] has no padding.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C, packed)]
pub struct Fragment {
    pub id: u32,
    /// Where this piece belongs in the fragmented data, in bytes.
    pub offset: u16,
    pub more: bool,
    /// Where this piece starts in the frame.
    pub start: u32,
}

/// Offsets count from the start of the frame.
#[derive(Clone, Copy, Debug, Default)]
pub struct Packet {
    /// The same for both directions of a flow.
    pub key: Key,
    /// Whether the sender is the key's second endpoint.
    pub flipped: bool,
    pub part: Part,
    pub fault: Option<Fault>,
    pub tcp_flags: u8,
    /// Where the IP header starts.
    pub network: u32,
    /// Where the transport header starts.
    pub transport: u32,
    /// Where the datagram ended on the wire: before any padding, maybe past the captured bytes.
    pub end: u32,
    /// Bytes after the TCP, UDP or SCTP header; 0 for other protocols.
    pub payload_len: u32,
    /// Meaningful only when `part` is a fragment.
    pub fragment: Fragment,
    /// The length of the Ethernet header inside a tunnel. Meaningful only when the key has a tunnel.
    pub inner_link_len: u8,
}

const _: () = assert!(size_of::<Packet>() == 80);

impl Packet {
    /// Keeps the first fault, which is the outermost.
    pub(crate) fn note(&mut self, fault: Fault) {
        self.fault.get_or_insert(fault);
    }

    /// Tells the compiler what the caller knows: that it is UDP, under a key that is not wide.
    #[inline(always)]
    pub fn as_narrow_udp(self) -> Self {
        Self { key: self.key.as_narrow(protocol::UDP), tcp_flags: 0, network: self.transport.wrapping_sub(20), ..self }
    }

    /// The same for TCP.
    #[inline(always)]
    pub fn as_narrow_tcp(self) -> Self {
        Self { key: self.key.as_narrow(protocol::TCP), network: self.transport.wrapping_sub(20), ..self }
    }

    /// The same for TCP under any key.
    #[inline(always)]
    pub fn as_tcp(self) -> Self {
        Self { key: self.key.as_protocol(protocol::TCP), ..self }
    }

    #[inline(always)]
    pub fn source(&self) -> Endpoint {
        self.key.endpoint(self.flipped)
    }

    pub fn destination(&self) -> Endpoint {
        self.key.endpoint(!self.flipped)
    }

    /// The captured bytes after a TCP, UDP or SCTP header.
    #[inline(always)]
    pub fn payload<'a>(&self, frame: &'a [u8]) -> &'a [u8] {
        // A first fragment's UDP length covers more than the frame.
        let header_len =
            if self.key.protocol() == protocol::UDP { 8 } else { self.end - self.transport - self.payload_len };
        self.transport_bytes(frame).get(header_len as usize..).unwrap_or_default()
    }

    /// The captured bytes from the transport header to the end of the datagram.
    #[inline]
    pub fn transport_bytes<'a>(&self, frame: &'a [u8]) -> &'a [u8] {
        let end = frame.len().min(self.end as usize);
        frame.get(self.transport as usize..end).unwrap_or_default()
    }
}
