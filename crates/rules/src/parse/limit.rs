//! `limit`, with its rate and burst.

use flowcache_packet::Nanos;

use super::parsed::{Object, push};
use super::parser::Parser;
use crate::diagnostic::{Result, quote};
use crate::rule::Rate;

pub const BYTE_UNITS: [(&str, u64); 3] = [("bytes", 1), ("kbytes", 1 << 10), ("mbytes", 1 << 20)];
const DEFAULT_BURST: u64 = 5;

impl Parser<'_> {
    pub(super) fn limit(&mut self, table: usize) -> Result<u32> {
        if self.eat("name") {
            return self.named(table, Object::Limit);
        }
        let rate = self.rate()?;
        Ok(push(&mut self.parsed.limits, Some(rate)))
    }

    pub(super) fn rate(&mut self) -> Result<Rate> {
        let start = self.token.span;
        self.expect("rate")?;
        let is_over = !self.eat("until") && self.eat("over");
        let count = self.amount()?;
        let (unit, period) = self.rate_unit()?;
        let mut burst = Some(if unit.is_some() { 0 } else { DEFAULT_BURST });
        if self.eat("burst") {
            let size = self.amount()?;
            burst = match unit {
                Some(_) => size.checked_mul(self.choice(&BYTE_UNITS)?),
                None => self.expect("packets").map(|()| Some(size).filter(|&size| size > 0))?,
            };
        }
        let rate = count.checked_mul(unit.unwrap_or(1)).zip(burst);
        let rate = rate.map(|(amount, burst)| Rate { amount, period, burst, counts_bytes: unit.is_some(), is_over });
        rate.filter(fits_linux)
            .ok_or_else(|| start.to(self.previous).error("this rate or its burst is zero or too large"))
    }

    /// `/second` or `kbytes/second`, as a size in bytes, if there is one, and a period.
    fn rate_unit(&mut self) -> Result<(Option<u64>, Nanos)> {
        if self.eat("/") {
            return Ok((None, self.choice(&Rate::PERIODS)?));
        }
        let Some((unit, period)) = self.next().split_once('/') else {
            let unit =
                self.choice(&BYTE_UNITS).map_err(|_| self.expected("a unit such as `/second` or `kbytes/second`"))?;
            return self.expect("/").and_then(|()| Ok((Some(unit), self.choice(&Rate::PERIODS)?)));
        };
        let word = self.advance();
        let find = |units: &[(&str, u64)], text| units.iter().find(|(name, _)| *name == text).map(|&(_, size)| size);
        let found =
            find(&BYTE_UNITS, unit).zip(find(&Rate::PERIODS, period)).map(|(unit, period)| (Some(unit), period));
        found.ok_or_else(|| word.span.error(format!("{} is not a unit such as `kbytes/second`", quote(word.text))))
    }
}

/// Linux keeps a burst in 32 bits, and works out the size of its bucket in 64.
fn fits_linux(&Rate { amount, period, burst, counts_bytes, .. }: &Rate) -> bool {
    let bucket = || match counts_bytes {
        true => period.checked_mul(amount.checked_add(burst)?),
        false => amount.checked_add(burst).and((period / amount).checked_mul(burst)),
    };
    amount > 0 && burst <= u32::MAX.into() && bucket().is_some()
}
