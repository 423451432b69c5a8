//! Dates, days and hours as rules write them. As in nft, dates and hours are local time, and are tested in UTC.

use chrono::{NaiveDate, NaiveDateTime, NaiveTime, Timelike};
use flowcache_packet::SECOND;

use crate::context::Files;
use crate::rule::Type;

pub const DAY: u128 = 86_400;

/// In nanoseconds since the epoch.
pub fn date(text: &str, files: &dyn Files) -> Option<u128> {
    let with_time = ["%F %T", "%F %R"].into_iter().find_map(|format| NaiveDateTime::parse_from_str(text, format).ok());
    let written = with_time.or_else(|| Some(NaiveDate::parse_from_str(text, "%F").ok()?.into()));
    let seconds = match written.map(|written| written.and_utc().timestamp()) {
        Some(local) => u64::try_from(local - files.utc_offset(Some(local))).ok()?,
        None => text.parse().ok()?,
    };
    Some(u128::from(seconds) * u128::from(SECOND))
}

/// In seconds since midnight.
pub fn hour(text: &str, files: &dyn Files) -> Option<u128> {
    match ["%T", "%R"].into_iter().find_map(|format| NaiveTime::parse_from_str(text, format).ok()) {
        Some(local) => {
            Some((i64::from(local.num_seconds_from_midnight()) - files.utc_offset(None)).rem_euclid(DAY as i64) as u128)
        }
        None => text.parse().ok().filter(|&seconds| seconds < DAY),
    }
}

/// From 0 for Sunday.
pub fn day(text: &str) -> Option<u128> {
    let named = Type::Day.constants().iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
    named.map(|&(_, day)| day.into()).or_else(|| text.parse().ok().filter(|&day| day < 7))
}
