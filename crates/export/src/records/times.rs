//! Times as text.

use chrono::{DateTime, TimeDelta, TimeZone};
use flowcache_packet::{Nanos, SECOND};

/// Remembers recent minutes of one zone. Calendars and time zones are too slow to ask for every record.
#[derive(Default)]
pub struct Times([Option<Minute>; 32]);

impl Times {
    /// Where the zone starts in a text.
    pub const ZONE: usize = 26;

    /// Shaped `2024-01-02T03:04:05.000006+0000`.
    #[inline]
    pub fn text(&mut self, time: Nanos, zone: &impl TimeZone) -> [u8; 31] {
        let (number, nanos) = (time / (60 * SECOND), time % (60 * SECOND));
        let slot = &mut self.0[number as usize % self.0.len()];
        slot.take_if(|minute| minute.number != number);
        let mut text = slot.get_or_insert_with(|| Minute::new(number, zone)).text;
        fill_digits(&mut text[17..19], (nanos / SECOND) as u32);
        fill_digits(&mut text[20..Self::ZONE], (nanos % SECOND / 1000) as u32);
        text
    }
}

/// The text of a minute's start.
#[derive(Clone, Copy)]
struct Minute {
    number: u64,
    text: [u8; 31],
}

impl Minute {
    #[cold]
    fn new<Zone: TimeZone>(number: u64, zone: &Zone) -> Self {
        let start = (DateTime::UNIX_EPOCH + TimeDelta::minutes(number as i64)).with_timezone(zone).fixed_offset();
        let mut text = [0; 31];
        let formatted = start.format("%Y-%m-%dT%H:%M:00.000000%z").to_string();
        text.iter_mut().zip(formatted.bytes()).for_each(|(place, byte)| *place = byte);
        Self { number, text }
    }
}

#[inline]
fn fill_digits(places: &mut [u8], mut value: u32) {
    for place in places.iter_mut().rev() {
        *place = b'0' + (value % 10) as u8;
        value /= 10;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_minute_is_written_in_its_zone() {
        let zone = chrono::FixedOffset::west_opt(3 * 3600 + 1800).unwrap();
        assert_eq!(&Minute::new(1_704_164_645 / 60, &zone).text, b"2024-01-01T23:34:00.000000-0330");
    }
}
