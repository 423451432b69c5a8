//! The paper's 29 features under its own numbers, f0 to f28, and three of ours on timing and state.

use anyhow::{bail, ensure};
use serde::{Deserialize, Serialize};

use crate::Access;

/// What the cache knows of a cached flow. All 0 on a miss.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// Hits since the flow came in.
    references: u16,
    /// Hits while it was its set's most recent.
    burst: u16,
}

impl Usage {
    pub fn after_hit(self, is_most_recent: bool) -> Self {
        Self { references: self.references.saturating_add(1), burst: self.burst.saturating_add(is_most_recent.into()) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "i64")]
pub struct Feature(u8);

const NAMES: [&str; Feature::COUNT] = [
    "random (control)",
    "protocol ^ service",
    "destination service",
    "source service",
    "flags",
    "ports",
    "flags ^ protocol ^ service",
    "upper addresses",
    "middle addresses",
    "lower addresses",
    "packets",
    "length",
    "flow",
    "length ^ flow",
    "references",
    "burst",
    "references, burst",
    "references, burst ^ flow",
    "references, burst ^ upper",
    "references, burst ^ middle",
    "references, burst ^ lower",
    "length ^ upper",
    "length ^ middle",
    "length ^ lower",
    "flags ^ length ^ flow",
    "flags ^ upper",
    "constant (control)",
    "burst ^ length",
    "references, burst ^ length",
    "gap, previous gap",
    "flags, state, direction",
    "service, gap",
];

impl Feature {
    pub const COUNT: usize = 32;
    /// The paper's choice.
    pub const PAPER: [Self; 5] = [Self(6), Self(27), Self(21), Self(18), Self(10)];

    pub fn all() -> Vec<Self> {
        (0..Self::COUNT as u8).map(Self).collect()
    }

    pub fn number(self) -> u8 {
        self.0
    }

    pub fn name(self) -> &'static str {
        NAMES[usize::from(self.0)]
    }

    /// The controls carry no information, and show what chance and bias alone score.
    pub fn is_control(self) -> bool {
        matches!(self.0, 0 | 26)
    }

    pub fn check_set(features: &[Self]) -> anyhow::Result<()> {
        ensure!(!features.is_empty(), "the list of features is empty");
        match features.iter().enumerate().find(|(index, feature)| features[..*index].contains(feature)) {
            Some((_, twice)) => bail!("feature {} is listed twice", twice.0),
            None => Ok(()),
        }
    }

    /// The feature's row in its table of weights.
    #[inline(always)]
    pub(super) fn row(self, access: &Access, usage: Usage, random: &mut fastrand::Rng) -> u16 {
        let [source, destination] = access.addresses;
        let [upper, middle, lower] = [16, 8, 0].map(|shift| ((source ^ destination) >> shift) as u16);
        let (flow, length, flags) = (access.hash as u16, access.length, u16::from(access.tcp_flags));
        let service = u16::from(access.protocol) ^ access.service();
        let burst = usage.burst.min(255) << 8;
        let counts = burst ^ usage.references.min(255);
        match self.0 {
            0 => random.u16(..),
            1 => service,
            2 => (destination >> 16) as u16 ^ access.ports[1],
            3 => (source >> 16) as u16 ^ access.ports[0],
            4 => flags,
            5 => access.ports[0] ^ access.ports[1],
            6 => flags << 7 ^ service,
            7 => upper,
            8 => middle,
            9 => lower,
            10 => access.packets.min(0xffff) as u16,
            11 => length,
            12 => flow,
            13 => length ^ flow,
            14 => usage.references,
            15 => usage.burst,
            16 => counts,
            17 => counts ^ flow,
            18 => counts ^ upper,
            19 => counts ^ middle,
            20 => counts ^ lower,
            21 => length ^ upper,
            22 => length ^ middle,
            23 => length ^ lower,
            24 => flags ^ length ^ flow,
            25 => flags ^ upper,
            26 => 0,
            27 => burst ^ length,
            28 => counts ^ length,
            29 => u16::from_le_bytes([access.gap, access.previous_gap]),
            30 => u16::from_le_bytes([access.tcp_flags, access.state << 1 | u8::from(access.is_reply)]),
            _ => row_of(u64::from(access.service()) << 8 | u64::from(access.gap), 16) as u16,
        }
    }
}

impl TryFrom<i64> for Feature {
    type Error = String;

    fn try_from(number: i64) -> Result<Self, String> {
        let known = u8::try_from(number).ok().filter(|number| usize::from(*number) < Self::COUNT);
        known.map(Self).ok_or_else(|| format!("there is no feature {number}: they run from 0 to {}", Self::COUNT - 1))
    }
}

/// Hashes a feature's value to one of `1 << bits` rows.
#[inline(always)]
pub fn row_of(value: u64, bits: u32) -> usize {
    (value.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - bits)) as usize
}
