//! Approximate keys: what of a flow's sizes the class cache compares.
//!
//! A key throws detail away so that more flows share it. The price is that flows of different
//! applications may share it too, and then a hit serves a wrong label.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, bail, ensure};
use arrayvec::ArrayVec;
use serde::Deserialize;

use super::MAX_SIZES;

const MAX_STEPS: usize = 4;

pub type Sizes = ArrayVec<i16, MAX_SIZES>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    Prefix(usize),
    Suffix(usize),
    Every(usize),
    MaxPool(usize),
    Quantize(i32),
}

/// Steps applied from left to right, written as in `prefix:10+quantize:32`. No step is `identity`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Approximation(ArrayVec<Step, MAX_STEPS>);

impl Approximation {
    pub fn prefix(length: usize) -> Self {
        Self([Step::Prefix(length)].into_iter().collect())
    }

    /// How many of a flow's first sizes settle its key.
    pub fn sizes_needed(&self) -> usize {
        self.0.iter().rev().fold(MAX_SIZES, |needed, step| match *step {
            Step::Prefix(length) => needed.min(length),
            Step::Suffix(_) => MAX_SIZES,
            Step::Every(stride) | Step::MaxPool(stride) => (needed * stride).min(MAX_SIZES),
            Step::Quantize(_) => needed,
        })
    }

    /// The most numbers that a key can have.
    pub fn longest(&self) -> usize {
        self.apply(&[1; MAX_SIZES]).len()
    }

    /// The key as a point in space, padded with zeros.
    pub fn vector(&self, sizes: &[i16]) -> Vec<f32> {
        self.apply(sizes).into_iter().map(f32::from).chain(std::iter::repeat(0.0)).take(self.longest()).collect()
    }

    pub fn apply(&self, sizes: &[i16]) -> Sizes {
        self.0.iter().fold(sizes.iter().copied().take(MAX_SIZES).collect(), |sizes, step| step.apply(sizes))
    }
}

impl Step {
    fn apply(self, mut sizes: Sizes) -> Sizes {
        match self {
            Self::Prefix(length) => {
                sizes.truncate(length);
                sizes
            }
            Self::Suffix(length) => sizes[sizes.len().saturating_sub(length)..].iter().copied().collect(),
            Self::Every(stride) => sizes.into_iter().step_by(stride).collect(),
            Self::MaxPool(width) => sizes.chunks(width).filter_map(|pool| pool.iter().copied().max()).collect(),
            Self::Quantize(unit) => sizes.into_iter().map(|size| nearest_multiple(size, unit)).collect(),
        }
    }
}

fn nearest_multiple(size: i16, unit: i32) -> i16 {
    let magnitude = ((i32::from(size).abs() + unit / 2) / unit * unit).min(i16::MAX.into());
    magnitude as i16 * size.signum()
}

impl FromStr for Step {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let (name, number) = text.trim().split_once(':').unwrap_or((text.trim(), ""));
        let up_to = |most: usize| {
            let number = number.parse().ok().filter(|number| (1..=most).contains(number));
            number.with_context(|| format!("`{text}` needs a number from 1 to {most}, as in `{name}:6`"))
        };
        Ok(match name {
            "prefix" => Self::Prefix(up_to(MAX_SIZES)?),
            "suffix" => Self::Suffix(up_to(MAX_SIZES)?),
            "every" => Self::Every(up_to(MAX_SIZES)?),
            "maxpool" => Self::MaxPool(up_to(MAX_SIZES)?),
            "quantize" => Self::Quantize(up_to(i16::MAX as usize)? as i32),
            _ => bail!("unknown key `{text}`: use identity, or prefix:N, suffix:N, every:N, maxpool:N, quantize:N"),
        })
    }
}

impl FromStr for Approximation {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let steps = text.split('+').filter(|step| step.trim() != "identity");
        let steps = steps.map(str::parse).collect::<anyhow::Result<Vec<Step>>>()?;
        ensure!(steps.len() <= MAX_STEPS, "the key `{text}` has more than {MAX_STEPS} steps");
        Ok(Self(steps.into_iter().collect()))
    }
}

impl TryFrom<String> for Approximation {
    type Error = anyhow::Error;

    fn try_from(text: String) -> anyhow::Result<Self> {
        text.parse()
    }
}

impl fmt::Display for Approximation {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let steps = self.0.iter().map(|step| match step {
            Step::Prefix(n) => format!("prefix:{n}"),
            Step::Suffix(n) => format!("suffix:{n}"),
            Step::Every(n) => format!("every:{n}"),
            Step::MaxPool(n) => format!("maxpool:{n}"),
            Step::Quantize(n) => format!("quantize:{n}"),
        });
        out.pad(&if self.0.is_empty() { "identity".into() } else { steps.collect::<Vec<_>>().join("+") })
    }
}

/// Extends a key's hash by one size. The hash starts as a seed, so that traffic cannot aim at a chain.
#[inline]
pub fn extend_hash(hash: u64, size: i16) -> u64 {
    const ODD: u128 = 0x9e37_79b9_7f4a_7c15;
    let product = u128::from(hash ^ 0xd6e8_feb8_6659_fd93 ^ u64::from(size as u16)) * ODD;
    product as u64 ^ (product >> 64) as u64
}

#[inline]
pub fn hash(seed: u64, sizes: &[i16]) -> u64 {
    sizes.iter().copied().fold(seed, extend_hash)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_step_keeps_what_it_says() {
        let sizes = [517, -1448, -4, 93, 126, -38];
        let cases: [(&str, &[i16], usize); 8] = [
            ("identity", &sizes, 32),
            ("prefix:3", &[517, -1448, -4], 3),
            ("suffix:2", &[126, -38], 32),
            ("every:2", &[517, -4, 126], 32),
            ("maxpool:2", &[517, 93, 126], 32),
            ("quantize:10", &[520, -1450, 0, 90, 130, -40], 32),
            ("prefix:4+suffix:2", &[-4, 93], 4),
            ("maxpool:2+prefix:2+quantize:100", &[500, 100], 4),
        ];
        for (text, expected, needed) in cases {
            let key: Approximation = text.parse().unwrap();
            assert_eq!((&key.apply(&sizes)[..], key.sizes_needed()), (expected, needed), "{text}");
            assert_eq!(key.to_string(), text);
        }
    }

    #[test]
    fn rounding_the_largest_sizes_does_not_overflow() {
        assert_eq!([i16::MAX, i16::MIN].map(|size| nearest_multiple(size, 1000)), [i16::MAX, -i16::MAX]);
    }

    #[test]
    fn a_bad_key_is_named() {
        for text in ["", "prefix", "prefix:0", "prefix:33", "middle:3", "every:1+every:1+every:1+every:1+every:1"] {
            assert!(text.parse::<Approximation>().unwrap_err().to_string().contains(&format!("`{text}`")));
        }
    }
}
