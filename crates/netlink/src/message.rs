//! Netlink's framing: messages, and the attributes in them. Received ones are read in place.

use std::borrow::Cow;
use std::net::IpAddr;

const HEADER: usize = 16;
const NESTED: u16 = libc::NLA_F_NESTED as u16;

/// `N` bytes at an offset, or zeros if they are not all there: netlink takes what an older kernel leaves out as zero.
pub(crate) fn bytes_at<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}

/// A message to Linux.
#[derive(Clone, Debug)]
pub struct Request(Vec<u8>);

impl Request {
    /// `flags` are those beside `NLM_F_REQUEST`, and `header` is the family's own, such as an `ifinfomsg`.
    pub fn new(kind: u16, flags: i32, header: &[u8]) -> Self {
        let mut request = Self(vec![0; HEADER]);
        request.0[4..6].copy_from_slice(&kind.to_ne_bytes());
        request.0[6..8].copy_from_slice(&((flags | libc::NLM_F_REQUEST) as u16).to_ne_bytes());
        request.append(header)
    }

    /// Appends an attribute, whose value must be shorter than 64 kB.
    pub fn attribute(self, kind: u16, value: &[u8]) -> Self {
        self.enclose(kind, |request| Self([&request.0, value].concat()))
    }

    pub fn u32(self, kind: u16, value: u32) -> Self {
        self.attribute(kind, &value.to_ne_bytes())
    }

    pub fn text(self, kind: u16, value: &str) -> Self {
        self.attribute(kind, &[value.as_bytes(), &[0]].concat())
    }

    pub fn address(self, kind: u16, value: IpAddr) -> Self {
        match value {
            IpAddr::V4(address) => self.attribute(kind, &address.octets()),
            IpAddr::V6(address) => self.attribute(kind, &address.octets()),
        }
    }

    /// Appends an attribute that holds those which `fill` appends.
    pub fn nested(self, kind: u16, fill: impl FnOnce(Self) -> Self) -> Self {
        self.enclose(kind | NESTED, fill)
    }

    /// Appends bytes that are no attribute, and pads them.
    pub fn append(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    fn enclose(self, kind: u16, fill: impl FnOnce(Self) -> Self) -> Self {
        let start = self.0.len();
        let mut request = fill(self.append(&[[0; 2], kind.to_ne_bytes()].concat()));
        let length = u16::try_from(request.0.len() - start).expect("an attribute is shorter than 64 kB");
        request.0[start..start + 2].copy_from_slice(&length.to_ne_bytes());
        request.append(&[])
    }

    pub(crate) fn finish(mut self, sequence: u32, flags: i32) -> Vec<u8> {
        let (length, flags) = (self.0.len() as u32, u16::from_ne_bytes(bytes_at(&self.0, 6)) | flags as u16);
        self.0[..4].copy_from_slice(&length.to_ne_bytes());
        self.0[6..8].copy_from_slice(&flags.to_ne_bytes());
        self.0[8..12].copy_from_slice(&sequence.to_ne_bytes());
        self.0
    }
}

/// A message from Linux.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    pub sequence: u32,
    /// In a notification, the port of the socket that asked for the change.
    pub port: u32,
    /// The family's header, and then the attributes.
    pub payload: &'a [u8],
}

impl<'a> Message<'a> {
    /// The messages of one datagram.
    pub(crate) fn all(mut bytes: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let length = u32::from_ne_bytes(bytes_at(bytes, 0)) as usize;
            let message = Self {
                kind: u16::from_ne_bytes(bytes_at(bytes, 4)),
                flags: u16::from_ne_bytes(bytes_at(bytes, 6)),
                sequence: u32::from_ne_bytes(bytes_at(bytes, 8)),
                port: u32::from_ne_bytes(bytes_at(bytes, 12)),
                payload: bytes.get(HEADER..length)?,
            };
            bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
            Some(message)
        })
    }

    /// Whether all of these `NLM_F_` flags are set.
    pub fn has(&self, flags: i32) -> bool {
        i32::from(self.flags) & flags == flags
    }

    /// A field of the family's header.
    pub fn u8_at(&self, offset: usize) -> u8 {
        self.payload.get(offset).copied().unwrap_or(0)
    }

    pub fn u16_at(&self, offset: usize) -> u16 {
        u16::from_ne_bytes(bytes_at(self.payload, offset))
    }

    pub fn u32_at(&self, offset: usize) -> u32 {
        u32::from_ne_bytes(bytes_at(self.payload, offset))
    }

    /// The attributes after a family's header of this many bytes.
    pub fn attributes(&self, header: usize) -> Attributes<'a> {
        Attributes(self.payload.get(header.next_multiple_of(4)..).unwrap_or_default())
    }
}

#[derive(Clone, Debug)]
pub struct Attributes<'a>(pub &'a [u8]);

impl<'a> Attributes<'a> {
    pub fn get(&self, kind: u16) -> Option<Attribute<'a>> {
        self.clone().find(|attribute| attribute.kind == kind)
    }
}

impl<'a> Iterator for Attributes<'a> {
    type Item = Attribute<'a>;

    fn next(&mut self) -> Option<Attribute<'a>> {
        let length = usize::from(u16::from_ne_bytes(bytes_at(self.0, 0)));
        let kind = u16::from_ne_bytes(bytes_at(self.0, 2)) & libc::NLA_TYPE_MASK as u16;
        let value = self.0.get(4..length)?;
        self.0 = self.0.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(Attribute { kind, value })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Attribute<'a> {
    pub kind: u16,
    pub value: &'a [u8],
}

impl<'a> Attribute<'a> {
    /// The first `N` bytes, or zeros if there are fewer. Netfilter's numbers are `from_be_bytes` of these.
    pub fn bytes<const N: usize>(self) -> [u8; N] {
        bytes_at(self.value, 0)
    }

    pub fn u8(self) -> u8 {
        u8::from_ne_bytes(self.bytes())
    }

    pub fn u16(self) -> u16 {
        u16::from_ne_bytes(self.bytes())
    }

    pub fn u32(self) -> u32 {
        u32::from_ne_bytes(self.bytes())
    }

    pub fn text(self) -> Cow<'a, str> {
        String::from_utf8_lossy(self.value.split(|&byte| byte == 0).next().unwrap_or_default())
    }

    /// An address of either family, told apart by its length.
    pub fn address(self) -> Option<IpAddr> {
        match self.value.len() {
            4 => Some(self.bytes::<4>().into()),
            16 => Some(self.bytes::<16>().into()),
            _ => None,
        }
    }

    pub fn nested(self) -> Attributes<'a> {
        Attributes(self.value)
    }
}
