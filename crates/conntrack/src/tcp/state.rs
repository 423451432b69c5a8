//! Linux's TCP connection states, and which segments move between them.

use flowcache_packet::transport::{ACK, CWR, ECE, FIN, PSH, RST, SYN, URG};

/// The numbers stand in snapshots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, strum::FromRepr)]
#[repr(u8)]
pub enum State {
    #[default]
    None,
    SynSent,
    SynReceived,
    Established,
    FinWait,
    CloseWait,
    LastAck,
    TimeWait,
    Close,
    /// Both sides sent a SYN.
    SimultaneousOpen,
}

/// What a segment is, by its weightiest flag. The numbers stand in snapshots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Syn = 1,
    SynAck,
    Fin,
    Ack,
    Rst,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    To(State),
    /// It may be right and we out of step: let it pass and change nothing.
    Ignore,
    Invalid,
}

impl Kind {
    #[inline(always)]
    pub const fn is_ack(flags: u8) -> bool {
        flags & !(PSH | ECE | CWR | URG) == ACK
    }

    /// `None` for a combination of flags that no TCP sends.
    #[inline(always)]
    pub fn of(flags: u8) -> Option<Self> {
        /// A table, as a branch for each kind would often be mispredicted.
        static KINDS: [Option<Kind>; 256] = {
            let (mut kinds, mut flags) = ([None; 256], 0);
            while flags < 256 {
                kinds[flags] = Kind::by_flags(flags as u8);
                flags += 1;
            }
            kinds
        };
        KINDS[usize::from(flags)]
    }

    const fn by_flags(flags: u8) -> Option<Self> {
        match flags & !(PSH | ECE | CWR) {
            flags if Self::is_ack(flags) => Some(Self::Ack),
            flags if flags & !URG == SYN => Some(Self::Syn),
            flags if flags == SYN | ACK => Some(Self::SynAck),
            flags if flags & !URG == FIN | ACK => Some(Self::Fin),
            flags if flags & !ACK == RST => Some(Self::Rst),
            _ => None,
        }
    }
}

impl State {
    #[inline(always)]
    pub fn from_number(number: u8) -> Self {
        Self::from_repr(number).unwrap_or_default()
    }

    /// Whether a FIN or a reset has been seen.
    pub fn is_closing(self) -> bool {
        matches!(self, Self::FinWait | Self::CloseWait | Self::LastAck | Self::TimeWait | Self::Close)
    }

    #[inline(always)]
    pub(super) fn step(self, kind: Kind, is_reply: bool) -> Step {
        use State::*;
        Step::To(match (kind, self) {
            (Kind::Ack, Established) => Established,
            (Kind::Syn, None | SynSent | Close) if !is_reply => SynSent,
            (Kind::Syn, TimeWait) => SynSent,
            (Kind::Syn, SynSent | SimultaneousOpen) => SimultaneousOpen,
            (Kind::Syn, _) if !is_reply => return Step::Ignore,

            (Kind::SynAck, SimultaneousOpen) => SynReceived,
            (Kind::SynAck, SynSent) if is_reply => SynReceived,
            (Kind::SynAck, SynReceived) if !is_reply => SynReceived,
            (Kind::SynAck, state) if is_reply && state != None => return Step::Ignore,

            (Kind::Ack, None | SynReceived) if !is_reply => Established,
            (Kind::Ack, SynSent | SimultaneousOpen) if is_reply => return Step::Ignore,
            (Kind::Ack, SynReceived) => SynReceived,
            (Kind::Ack, FinWait | CloseWait) => CloseWait,
            (Kind::Ack, LastAck) => TimeWait,

            (Kind::Fin, SynReceived | Established) => FinWait,
            (Kind::Fin, FinWait | CloseWait | LastAck) => LastAck,
            (Kind::Ack | Kind::Fin, TimeWait | Close) => self,

            (Kind::Rst, state) if state != None => Close,
            _ => return Step::Invalid,
        })
    }
}
