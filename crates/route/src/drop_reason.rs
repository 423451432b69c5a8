//! Why routing refuses a packet.

/// Linux answers only three of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DropReason {
    Blackhole,
    /// Answered by ICMP's "host unreachable", or ICMPv6's "no route".
    Unreachable,
    /// Answered by "administratively prohibited": ICMP's code 13, or ICMPv6's code 1.
    Prohibit,
    /// Answered by ICMP's "network unreachable", or ICMPv6's "no route".
    NoRoute,
    Martian,
    ReversePath,
    NotForwarding,
}
