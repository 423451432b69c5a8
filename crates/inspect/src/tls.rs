//! TLS hellos, read as far as they were captured.

use crate::findings::{host_name, text};

pub const HANDSHAKE: u8 = 22;
const CLIENT_HELLO: u8 = 1;
const SERVER_HELLO: u8 = 2;
const RANDOM: usize = 32;

pub const SERVER_NAME: u16 = 0;
pub const SIGNATURE_ALGORITHMS: u16 = 13;
pub const ALPN: u16 = 16;
pub const SUPPORTED_VERSIONS: u16 = 43;

pub struct Hello<'a> {
    pub version: u16,
    /// Two bytes each. A server's has one.
    pub ciphers: &'a [u8],
    extensions: &'a [u8],
    pub is_whole: bool,
}

/// Joins the contents of the handshake records that a stream starts with.
pub fn handshake(mut stream: &[u8]) -> Vec<u8> {
    let mut messages = Vec::new();
    while let &[HANDSHAKE, 3, _, high, low, ref rest @ ..] = stream {
        let (contents, rest) = rest.split_at(rest.len().min(u16::from_be_bytes([high, low]).into()));
        messages.extend_from_slice(contents);
        stream = rest;
    }
    messages
}

/// Whether these handshake messages may still become a whole hello of a client.
pub fn is_unfinished(messages: &[u8]) -> bool {
    matches!(messages, [] | [CLIENT_HELLO, ..]) && field(&mut messages.get(1..).unwrap_or_default(), 3).is_none()
}

impl<'a> Hello<'a> {
    pub fn of_client(messages: &'a [u8]) -> Option<Self> {
        Self::read(messages.strip_prefix(&[CLIENT_HELLO])?, |rest| Some((field(rest, 2)?, field(rest, 1)?).0))
    }

    pub fn of_server(messages: &'a [u8]) -> Option<Self> {
        Self::read(messages.strip_prefix(&[SERVER_HELLO])?, |rest| rest.split_off(..3)?.get(..2))
    }

    /// `ciphers` takes the cipher suites and the compression methods.
    fn read(message: &'a [u8], ciphers: fn(&mut &'a [u8]) -> Option<&'a [u8]>) -> Option<Self> {
        let whole = field(&mut &*message, 3);
        let rest = &mut whole.or(message.get(3..))?;
        let version = numbers(rest.split_off(..2 + RANDOM)?).next()?;
        let (_session, ciphers) = (field(rest, 1)?, ciphers(rest)?);
        Some(Self { version, ciphers, extensions: rest.get(2..).unwrap_or_default(), is_whole: whole.is_some() })
    }

    pub fn extensions(&self) -> impl Iterator<Item = (u16, &'a [u8])> + use<'a> {
        let mut rest = self.extensions;
        std::iter::from_fn(move || Some((numbers(rest.split_off(..2)?).next()?, field(&mut rest, 2)?)))
    }

    /// The list that an extension holds, after a length of `width` bytes.
    pub fn list(&self, wanted: u16, width: usize) -> Option<&'a [u8]> {
        field(&mut self.extension(wanted)?, width)
    }

    fn extension(&self, wanted: u16) -> Option<&'a [u8]> {
        self.extensions().find_map(|(kind, body)| (kind == wanted).then_some(body))
    }

    pub fn server_name(&self) -> Option<Box<str>> {
        host_name(field(&mut self.list(SERVER_NAME, 2)?.strip_prefix(&[0])?, 2)?)
    }

    pub fn protocols(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let mut rest = self.list(ALPN, 2).unwrap_or_default();
        std::iter::from_fn(move || field(&mut rest, 1))
    }

    pub fn alpn(&self) -> Option<Box<str>> {
        let is_real = |name: &&[u8]| name.len() != 2 || !numbers(name).all(is_grease);
        text(&self.protocols().filter(is_real).collect::<Vec<_>>().join(&b','))
    }

    /// That of a server's hello. TLS 1.3 poses as 1.2, except in an extension.
    pub fn chosen_version(&self) -> Option<&'static str> {
        let extension = self.extension(SUPPORTED_VERSIONS).and_then(|body| numbers(body).next());
        match extension.or((self.is_whole || self.version < 0x0303).then_some(self.version))? {
            0x0300 => Some("SSLv3"),
            0x0301 => Some("TLSv1"),
            0x0302 => Some("TLS 1.1"),
            0x0303 => Some("TLS 1.2"),
            0x0304 | 0x7f00..=0x7fff => Some(VERSION_1_3),
            _ => None,
        }
    }
}

pub const VERSION_1_3: &str = "TLS 1.3";

pub fn numbers(bytes: &[u8]) -> impl Iterator<Item = u16> {
    bytes.as_chunks().0.iter().copied().map(u16::from_be_bytes)
}

/// The values that clients throw in to keep servers tolerant (RFC 8701).
pub fn is_grease(number: u16) -> bool {
    number & 0x0f0f == 0x0a0a && number >> 8 == number & 0xff
}

/// Takes a field that starts with its own length, in `width` bytes.
pub fn field<'a>(rest: &mut &'a [u8], width: usize) -> Option<&'a [u8]> {
    let length = rest.split_off(..width)?.iter().fold(0, |length, &byte| length << 8 | usize::from(byte));
    rest.split_off(..length)
}
