//! One line of JSON, added to a buffer.

use std::net::IpAddr;

use chrono::Local;
use flowcache_packet::Nanos;

use crate::records::times::Times;

/// Keys and `text` values are written as they are, so they must need no escaping.
pub struct Line<'a> {
    /// Every value is followed by a comma, which the end of its object replaces.
    bytes: &'a mut Vec<u8>,
    times: &'a mut Times,
}

impl<'a> Line<'a> {
    pub fn start(bytes: &'a mut Vec<u8>, times: &'a mut Times) -> Self {
        bytes.push(b'{');
        Self { bytes, times }
    }

    pub fn finish(&mut self) {
        self.close(b"}\n");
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

    /// Writes a stranger's text, if there is any.
    pub fn escaped(&mut self, key: &str, value: Option<&str>) {
        let Some(value) = value else { return };
        self.key(key, b"");
        // Writing to memory cannot fail.
        let _ = serde_json::to_writer(&mut *self.bytes, value);
        self.bytes.push(b',');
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
        let text = self.times.text(time, &Local);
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

#[inline]
fn hex_digits(byte: u8) -> [u8; 2] {
    [byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[usize::from(digit)])
}
