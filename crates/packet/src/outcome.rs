//! What becomes of a packet. Each has exactly one outcome, and each drop has a named counter.

use crate::rewrite::Rewrite;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// On a wire the port is always the other one, which `Port::send` takes for granted.
    Forward {
        port: u8,
        rewrite: Option<Rewrite>,
    },
    Drop(DropCause),
}

impl Outcome {
    #[inline]
    pub fn drop_cause(self) -> Option<DropCause> {
        match self {
            Self::Forward { .. } => None,
            Self::Drop(cause) => Some(cause),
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
    /// Its datagram's first fragment does not hold the whole transport header, or the datagram needs a rewrite.
    FragmentShort,
    /// Its datagram did not come whole in time.
    FragmentTimeout,
    /// Newer fragments needed the memory.
    FragmentMemory,
}

impl DropCause {
    /// The name of its counter.
    pub fn name(self) -> &'static str {
        self.into()
    }
}
