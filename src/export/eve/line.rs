//! One line of JSON, built in a buffer that is used again.

use std::net::IpAddr;

use chrono::{DateTime, Local, TimeDelta, TimeZone};

use crate::packet::{Nanos, SECOND};

/// Keys and `text` values are written as they are, so they must need no escaping.
#[derive(Default)]
pub struct Line {
    /// Every value is followed by a comma, which the end of its object replaces.
    bytes: Vec<u8>,
    minutes: [Option<Minute>; 32],
}

impl Line {
    pub fn start(&mut self) {
        self.bytes.clear();
        self.bytes.push(b'{');
    }

    pub fn finish(&mut self) -> &[u8] {
        self.close(b"}\n");
        &self.bytes
    }

    #[inline]
    pub fn object(&mut self, key: &str, fields: impl FnOnce(&mut Self)) {
        self.key(key, b"{");
        fields(self);
        self.close(b"},");
    }

    /// `value` is JSON already.
    #[inline]
    pub fn json(&mut self, key: &str, value: &str) {
        self.key(key, value.as_bytes());
        self.bytes.push(b',');
    }

    #[inline]
    pub fn text(&mut self, key: &str, value: impl AsRef<[u8]>) {
        self.key(key, b"\"");
        self.bytes.extend_from_slice(value.as_ref());
        self.bytes.extend_from_slice(b"\",");
    }

    #[inline]
    pub fn number(&mut self, key: &str, value: impl itoa::Integer) {
        self.json(key, itoa::Buffer::new().format(value));
    }

    pub fn numbers(&mut self, key: &str, values: impl Iterator<Item = u16>) {
        self.key(key, b"[");
        values.for_each(|value| self.decimal(value, b','));
        self.close(b"],");
    }

    #[inline]
    pub fn hex(&mut self, key: &str, value: u8) {
        self.text(key, hex_digits(value));
    }

    /// IPv6 is written in full, as Suricata does.
    pub fn address(&mut self, key: &str, address: IpAddr) {
        self.key(key, b"\"");
        match address {
            IpAddr::V4(address) => address.octets().into_iter().for_each(|octet| self.decimal(octet, b'.')),
            IpAddr::V6(address) => {
                for group in address.segments() {
                    self.bytes.extend_from_slice(group.to_be_bytes().map(hex_digits).as_flattened());
                    self.bytes.push(b':');
                }
            }
        }
        self.bytes.pop();
        self.bytes.extend_from_slice(b"\",");
    }

    /// Local time, shaped `2024-01-02T03:04:05.000006+0000`.
    pub fn time(&mut self, key: &str, time: Nanos) {
        let (number, nanos) = (time / (60 * SECOND), time % (60 * SECOND));
        let slot = &mut self.minutes[number as usize % self.minutes.len()];
        slot.take_if(|minute| minute.number != number);
        let mut text = slot.get_or_insert_with(|| Minute::new(number, &Local)).text;
        fill_digits(&mut text[17..19], (nanos / SECOND) as u32);
        fill_digits(&mut text[20..26], (nanos % SECOND / 1000) as u32);
        self.text(key, text);
    }

    #[inline]
    fn key(&mut self, key: &str, start_of_value: &[u8]) {
        self.bytes.push(b'"');
        self.bytes.extend_from_slice(key.as_bytes());
        self.bytes.extend_from_slice(b"\":");
        self.bytes.extend_from_slice(start_of_value);
    }

    #[inline]
    fn decimal(&mut self, value: impl itoa::Integer, separator: u8) {
        self.bytes.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
        self.bytes.push(separator);
    }

    #[inline]
    fn close(&mut self, end: &[u8; 2]) {
        self.bytes.pop_if(|last| *last == b',');
        self.bytes.extend_from_slice(end);
    }
}

/// The text of a minute's start. Calendars and time zones are too slow to ask for every record.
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

#[inline]
fn hex_digits(byte: u8) -> [u8; 2] {
    [byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[usize::from(digit)])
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
