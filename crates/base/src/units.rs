//! Counts and spans of time as people write them: `10M`, `30s`.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, de};

const SECOND: f64 = 1e9;

/// A positive span of nanoseconds. A bare number is seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span(pub u64);

/// A whole number. `k`, `M` and `G` are powers of 1,000; `Ki`, `Mi` and `Gi` of 1,024. A `B` may follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Count(pub u64);

/// The number that `text` starts with, times its unit.
fn scaled(text: &str, units: &[(&str, f64)]) -> Option<f64> {
    let text = text.trim().replace('_', "");
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let (_, factor) = units.iter().find(|(name, _)| *name == unit)?;
    Some(number.trim_end().parse::<f64>().ok()? * factor)
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const DAY: f64 = 86_400.0 * SECOND;
        let small = [("ns", 1.0), ("us", 1e3), ("µs", 1e3), ("ms", 1e6), ("", SECOND), ("s", SECOND)];
        let large = [("m", 60.0 * SECOND), ("min", 60.0 * SECOND), ("h", 3600.0 * SECOND), ("d", DAY)];
        match scaled(text, &[&small[..], &large].concat()) {
            Some(nanos) if (1.0..=3650.0 * DAY).contains(&nanos) => Ok(Self(nanos.round() as u64)),
            Some(_) => Err(format!("`{text}` is out of range: a time is above zero and at most ten years")),
            None => Err(format!("`{text}` is not a time: write seconds, or a number with ms, s, m, h or d")),
        }
    }
}

impl FromStr for Count {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let decimal = [("", 1.0), ("k", 1e3), ("K", 1e3), ("M", 1e6), ("G", 1e9)];
        let binary = [("Ki", 1024.0), ("Mi", 1_048_576.0), ("Gi", 1_073_741_824.0)];
        let number = text.trim_end();
        match scaled(number.strip_suffix('B').unwrap_or(number), &[&decimal[..], &binary].concat()) {
            Some(count) if (0.0..1e15).contains(&count) && (count - count.round()).abs() < 1e-3 => {
                Ok(Self(count.round() as u64))
            }
            _ => Err(format!("`{text}` is not a count: write a whole number such as 4096, 64k or 10M")),
        }
    }
}

/// Reads a string or a bare number through `FromStr`.
struct Written<T>(std::marker::PhantomData<T>);

impl<T: FromStr<Err = String>> de::Visitor<'_> for Written<T> {
    type Value = T;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a number, or a string such as \"30s\" or \"10M\"")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Written(std::marker::PhantomData))
    }
}

impl<'de> Deserialize<'de> for Count {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Written(std::marker::PhantomData))
    }
}

impl Count {
    fn to<T: TryFrom<u64>>(self) -> Result<T, String> {
        self.0.try_into().map_err(|_| format!("{} is too large", self.0))
    }
}

/// For a plain integer field that people may write as a [`Count`].
pub fn count<'de, D: Deserializer<'de>, T: TryFrom<u64>>(deserializer: D) -> Result<T, D::Error> {
    Count::deserialize(deserializer)?.to().map_err(de::Error::custom)
}

/// The same for a flag, which must be at least `LEAST`.
pub fn at_least<const LEAST: u64, T: TryFrom<u64>>(text: &str) -> Result<T, String> {
    let count: Count = text.parse()?;
    if count.0 < LEAST { Err(format!("it must be at least {LEAST}")) } else { count.to() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans() {
        for (text, nanos) in
            [("30", 30e9), ("0.5", 5e8), ("30 s", 30e9), ("2m", 120e9), ("250us", 25e4), ("5d", 432e12)]
        {
            assert_eq!(text.parse(), Ok(Span(nanos as u64)), "{text}");
        }
        for text in ["", "0", "-1", "s", "1 fortnight", "inf", "NaN", "99999d"] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }

    #[test]
    fn counts() {
        for (text, count) in
            [("0", 0), ("1_000", 1000), ("10M", 10_000_000), ("1.1k", 1100), ("4Ki", 4096), ("2 MiB", 2 << 20)]
        {
            assert_eq!(text.parse(), Ok(Count(count)), "{text}");
        }
        for text in ["", "-1", "1.5", "10m", "1e30"] {
            assert!(text.parse::<Count>().is_err(), "{text}");
        }
        assert_eq!(["0", "1k", "1M"].map(|text| at_least::<1, u16>(text).ok()), [None, Some(1000), None]);
    }
}
