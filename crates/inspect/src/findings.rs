//! What a flow's first bytes have shown.

use std::fmt::Write;

/// The longest text, which is also the longest that IPFIX gives a length of one byte.
const LONGEST: usize = 254;

/// All text is printable ASCII.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Findings {
    pub server_name: Option<Box<str>>,
    /// The one that the server chose, under Suricata's name.
    pub tls_version: Option<&'static str>,
    /// The protocols that the client offers, with commas between them.
    pub alpn: Option<Box<str>>,
    pub ja4: Option<Box<str>>,
}

/// Any byte but a visible ASCII character becomes `\xNN`, as does a backslash.
pub fn text(bytes: &[u8]) -> Option<Box<str>> {
    let mut text = String::with_capacity(bytes.len().min(LONGEST));
    for &byte in bytes.iter().take(LONGEST) {
        match byte.is_ascii_graphic() && byte != b'\\' {
            true => text.push(byte.into()),
            false => drop(write!(text, "\\x{byte:02x}")),
        }
    }
    text.truncate(LONGEST);
    (!text.is_empty()).then(|| text.into())
}

/// In lower case and without a final dot, so that one host has one name.
pub fn host_name(bytes: &[u8]) -> Option<Box<str>> {
    let mut name = text(bytes.strip_suffix(b".").filter(|name| !name.is_empty()).unwrap_or(bytes))?;
    name.make_ascii_lowercase();
    Some(name)
}
