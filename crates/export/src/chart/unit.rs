//! How figures are written, and where an axis has its ticks.

use flowcache_base::text::span;
use indicatif::{DecimalBytes, HumanCount};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    /// In full.
    Count,
    /// With a prefix such as `M`.
    Amount,
    PerSecond,
    Bytes,
    Share,
    /// Drawn on a logarithmic axis.
    Nanos,
    Seconds,
    /// A percentile, as the number of its nines: 2 is 99%.
    Nines,
    /// A bare number, on an axis that need not start at zero.
    Linear,
    /// A bare number, on an axis with ticks at the powers of this base.
    Log(u8),
}

impl Unit {
    pub fn write(self, value: f64) -> String {
        match self {
            _ if !value.is_finite() => "–".into(),
            Self::Count => HumanCount(value as u64).to_string(),
            Self::Amount => prefixed(value),
            Self::PerSecond => prefixed(value) + "/s",
            Self::Bytes => DecimalBytes(value as u64).to_string(),
            Self::Share if value > 0.0 && value < 0.0005 => "<0.1%".into(),
            Self::Share => decimals(100.0 * value, 1) + "%",
            Self::Nanos => span(value.round() as u64),
            Self::Seconds if value <= 0.0 => "0".into(),
            Self::Seconds => match clock_unit(value) {
                (size, name) if size > 1.0 => format!("{} {name}", decimals(value / size, 2)),
                _ => span((value * 1e9).round() as u64),
            },
            Self::Nines => decimals(100.0 * (1.0 - 0.1f64.powf(value)), (value as usize).min(12)) + "%",
            Self::Linear | Self::Log(_) => decimals(value, 6),
        }
    }

    /// A value's place along an axis, in which ticks are evenly spaced.
    pub(super) fn scale(self, value: f64) -> f64 {
        match self {
            Self::Nanos => value.max(1.0).log10(),
            Self::Log(base) => value.log(base.into()),
            _ => value,
        }
    }

    /// Rising round values, of which the first and last enclose `low` and `high`.
    pub(super) fn ticks(self, low: f64, high: f64) -> Vec<f64> {
        let top = if high > 0.0 { high } else { 1.0 };
        let step = match self {
            Self::Linear => return enclosing_ticks(low, high, round_step).collect(),
            Self::Log(base) => {
                let powers = enclosing_ticks(self.scale(low), self.scale(high), f64::ceil);
                return powers.map(|power| f64::from(base).powf(power)).collect();
            }
            Self::Nanos => return logarithmic_ticks(low.max(1.0), high.max(1.0)),
            Self::Nines => (top / 5.0).ceil(),
            Self::Seconds => round_step(top / clock_unit(top).0 / 5.0) * clock_unit(top).0,
            _ => round_step(top / 5.0),
        };
        (0..=(top / step - 1e-9).ceil().clamp(1.0, 10.0) as u32).map(|tick| f64::from(tick) * step).collect()
    }
}

fn clock_unit(seconds: f64) -> (f64, &'static str) {
    let units = [(86_400.0, "d"), (3600.0, "h"), (60.0, "min")];
    units.into_iter().find(|(size, _)| seconds >= 2.0 * size).unwrap_or((1.0, "s"))
}

/// The least of 1, 2 or 5 times a power of ten that reaches `rough`.
fn round_step(rough: f64) -> f64 {
    let power = 10f64.powf(rough.log10().floor());
    [1.0, 2.0, 5.0].into_iter().map(|digit| digit * power).find(|step| *step >= rough).unwrap_or(10.0 * power)
}

/// About eight steps, of the size that `round` makes of an eighth of the range.
fn enclosing_ticks(low: f64, high: f64, round: fn(f64) -> f64) -> impl Iterator<Item = f64> {
    let (low, high) = if high - low < 1e-9 { (low - 1.0, high + 1.0) } else { (low, high) };
    let step = round((high - low) / 8.0);
    let (first, last) = ((low / step + 1e-6).floor() as i64, (high / step - 1e-6).ceil() as i64);
    (first..=last.max(first.saturating_add(1))).map(move |tick| tick as f64 * step)
}

fn logarithmic_ticks(low: f64, high: f64) -> Vec<f64> {
    let digits: &[f64] = if high / low < 50.0 { &[1.0, 2.0, 5.0] } else { &[1.0] };
    let all: Vec<_> = (0..22).flat_map(|power| digits.iter().map(move |digit| digit * 10f64.powi(power))).collect();
    let first = all.partition_point(|&tick| tick <= low).saturating_sub(1);
    let last = all.partition_point(|&tick| tick < high).max(first + 1);
    all.into_iter().take(last + 1).skip(first).collect()
}

fn prefixed(value: f64) -> String {
    let prefixes = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
    let (size, prefix) = prefixes.into_iter().find(|(size, _)| value >= size * 0.9995).unwrap_or((1.0, ""));
    let scaled = value / size;
    decimals(scaled, usize::from(scaled < 100.0) + usize::from(scaled < 10.0)) + prefix
}

/// At most this many, with no zeros at the end.
pub fn decimals(value: f64, places: usize) -> String {
    let text = format!("{value:.places$}");
    if places == 0 { text } else { text.trim_end_matches('0').trim_end_matches('.').into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_round_and_enclose_the_values() {
        for (unit, low, high, expected) in [
            (Unit::Nanos, 870.0, 4100.0, "500 ns, 1 µs, 2 µs, 5 µs"),
            (Unit::Nanos, 870.0, 2e5, "100 ns, 1 µs, 10 µs, 100 µs, 1 ms"),
            (Unit::Nanos, 1000.0, 1000.0, "1 µs, 2 µs"),
            (Unit::Nines, 0.0, 3.2, "0%, 90%, 99%, 99.9%, 99.99%"),
            (Unit::Seconds, 0.0, 0.0052, "0, 2 ms, 4 ms, 6 ms"),
            (Unit::Seconds, 0.0, 50_000.0, "0, 5 h, 10 h, 15 h"),
            (Unit::PerSecond, 3.0, 1.2e7, "0/s, 5M/s, 10M/s, 15M/s"),
            (Unit::Share, 0.0, 0.0, "0%, 20%, 40%, 60%, 80%, 100%"),
        ] {
            let ticks: Vec<_> = unit.ticks(low, high).into_iter().map(|tick| unit.write(tick)).collect();
            assert_eq!(ticks.join(", "), expected);
        }
    }
}
