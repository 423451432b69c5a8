//! A frame as a port hands it over.

/// Nanoseconds since the Unix epoch, or a span of them.
pub type Nanos = u64;
pub const SECOND: Nanos = 1_000_000_000;

/// The most frames that move through the stages together: one bit each in a `u64`.
pub const BURST: usize = 64;
pub type Burst<'a> = arrayvec::ArrayVec<Frame<'a>, BURST>;

#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    /// What was captured, which a snap length may have cut short.
    pub bytes: &'a [u8],
    /// When it arrived. A port's times never go backwards.
    pub time: Nanos,
    /// How far `time` is ahead of the frame's own timestamp, in a capture whose times do go backwards.
    pub skew: i64,
    /// Its place in a replay, from 1, as Wireshark numbers frames. 0 on a live port.
    pub number: u64,
    /// Its length on the wire.
    pub wire_len: u32,
    pub link: Link,
    /// The index of the port that it came in on.
    pub in_port: u8,
    /// How often a replay had played its input before, modulo 65,536.
    pub pass: u16,
}

impl<'a> Frame<'a> {
    /// A whole Ethernet frame on the first port.
    #[inline(always)]
    pub fn new(bytes: &'a [u8], time: Nanos) -> Self {
        Self {
            bytes,
            time,
            skew: 0,
            number: 0,
            wire_len: bytes.len() as u32,
            link: Link::Ethernet,
            in_port: 0,
            pass: 0,
        }
    }

    /// The time that users are shown. Timeouts go by `time`.
    #[inline(always)]
    pub fn timestamp(&self) -> Nanos {
        self.time.wrapping_sub(self.skew as Nanos)
    }
}

/// The framing that a frame starts with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Link {
    #[default]
    Ethernet,
    /// IPv4 or IPv6 with nothing before it, but for what some old drivers leave there.
    Raw,
    /// BSD loopback: a 4-byte address family in either byte order.
    Loopback,
    /// PPP with or without its address bytes, or Cisco HDLC under PPP's name.
    Ppp,
    /// The same after a byte that gives the direction.
    DirectedPpp,
    /// PPPoE with no Ethernet header.
    Pppoe,
    CiscoHdlc,
    LinuxCooked,
    LinuxCooked2,
    /// Netfilter's log format.
    Nflog,
    /// An interface of a capture whose framing we cannot read. Its frames count as not IP.
    Unsupported,
}

impl Link {
    /// From a capture file's link type.
    pub fn from_type(link_type: u32) -> Self {
        match link_type {
            1 => Self::Ethernet,
            12 | 14 | 101 | 228 | 229 => Self::Raw,
            0 | 108 => Self::Loopback,
            9 | 50 => Self::Ppp,
            204 => Self::DirectedPpp,
            51 => Self::Pppoe,
            104 | 112 => Self::CiscoHdlc,
            113 => Self::LinuxCooked,
            276 => Self::LinuxCooked2,
            239 => Self::Nflog,
            _ => Self::Unsupported,
        }
    }
}
