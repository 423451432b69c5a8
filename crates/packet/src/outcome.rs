//! What becomes of a packet. Each has exactly one outcome, and each drop has a named counter.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Forward {
        port: u8,
        /// Whether the rules have changed its headers.
        is_rewritten: bool,
    },
    Drop(DropCause),
    /// A gateway has copied it, to be sent in fragments or once its next hop is resolved.
    Queued,
    /// It is Linux's, and goes to its port's tap.
    Linux {
        is_urgent: bool,
    },
    /// Its connection is another worker's, which will give it its outcome.
    Worker(u8),
}

/// A live gateway's other ways in and out are numbered after its ports. Port `n`'s tap is this plus `n`.
pub const TAPS: u8 = 32;
/// The same taps, for frames that a flood of others must not keep from Linux.
pub const URGENT_TAPS: u8 = 64;
/// This plus a worker's number is the way to that worker.
pub const WORKERS: u8 = 128;

impl Outcome {
    #[inline]
    pub fn is_accepted(self) -> bool {
        !matches!(self, Self::Drop(_) | Self::Worker(_))
    }

    #[inline]
    pub fn drop_cause(self) -> Option<DropCause> {
        match self {
            Self::Drop(cause) => Some(cause),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum DropCause {
    /// A rule or a chain's policy dropped it.
    Rule,
    /// A rule rejected it.
    Reject,
    /// Its link or IP header is damaged.
    Malformed,
    IpChecksum,
    /// It is not IP, and the settings let only IP pass.
    NotIp,
    /// It would have opened a connection, and no flow could make room.
    TableFull,
    /// It repeats a fragment that is already held.
    FragmentDuplicate,
    /// Its datagram has fragments that overlap or disagree about its length.
    FragmentOverlap,
    /// Its datagram's first fragment does not hold the whole transport header.
    FragmentShort,
    /// Its datagram did not come whole in time.
    FragmentTimeout,
    /// Newer fragments needed the memory.
    FragmentMemory,
    /// A gateway has no route for it, or one that is a blackhole, unreachable or prohibited.
    NoRoute,
    /// Its source or destination cannot be on a wire, or its source is the box itself.
    Martian,
    /// It fails `rp_filter`.
    ReversePath,
    /// Forwarding is off where it came in.
    NotForwarding,
    TimeExceeded,
    /// It is longer than its route's MTU, and must not be fragmented.
    TooBig,
    /// NAT found no free tuple for its connection.
    NatExhausted,
    /// It is to be masqueraded, and its way out does not have the address.
    NatAddress,
    /// It is an ICMP error about a translated connection, and is a redirect or quotes too little to be translated.
    NatIcmp,
    /// It is Linux's to deal with, but Linux does not have its connection, or not yet.
    NotInLinux,
}

impl DropCause {
    /// The name of its counter.
    pub fn name(self) -> &'static str {
        self.into()
    }
}
