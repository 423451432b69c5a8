//! What the two file formats have in common.

use std::ops::Range;

use anyhow::{Result, ensure};
use flowcache_packet::{Link, Nanos};

use super::MAX_FRAME;

/// The snap length of tcpdump and Wireshark.
pub const USUAL_SNAP_LENGTH: u32 = 262_144;

/// A frame that sits in its file's window.
#[derive(Clone, Debug, Default)]
pub struct FrameRecord {
    pub place: Range<usize>,
    pub time: Nanos,
    pub wire_len: u32,
    pub link: Link,
}

/// What came of reading a record.
pub enum Step {
    Frame(FrameRecord),
    /// A record that holds no frame.
    Other,
    End,
    /// The stream ended inside the record.
    Cut,
}

#[derive(Clone, Copy, Default)]
pub enum Order {
    #[default]
    Little,
    Big,
}

impl Order {
    /// The order in which `bytes` start with `magic`.
    pub fn of(bytes: &[u8], magic: u32) -> Option<Self> {
        [Self::Little, Self::Big].into_iter().find(|order| order.u32(bytes, 0) == magic)
    }

    #[inline]
    pub fn u16(self, bytes: &[u8], at: usize) -> u16 {
        let word = u16::from_le_bytes(field(bytes, at));
        if matches!(self, Self::Big) { word.swap_bytes() } else { word }
    }

    #[inline]
    pub fn u32(self, bytes: &[u8], at: usize) -> u32 {
        let word = u32::from_le_bytes(field(bytes, at));
        if matches!(self, Self::Big) { word.swap_bytes() } else { word }
    }

    pub fn i64(self, bytes: &[u8], at: usize) -> i64 {
        let word = i64::from_le_bytes(field(bytes, at));
        if matches!(self, Self::Big) { word.swap_bytes() } else { word }
    }
}

/// The caller has checked that it is there.
#[inline]
fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let mut field = [0; N];
    field.copy_from_slice(&bytes[at..at + N]);
    field
}

/// Many writers overrun their own snap length or wire length a little, so neither is a limit.
#[inline]
pub fn check_frame_size(captured: u32, wire_len: u32) -> Result<usize> {
    ensure!(
        captured as usize <= MAX_FRAME && captured <= wire_len.max(USUAL_SNAP_LENGTH),
        "the file is damaged: a record claims an impossible size of {captured} bytes"
    );
    Ok(captured as usize)
}

/// Names a link type that cannot be read.
pub fn unsupported(link_type: u16) -> String {
    let name = match link_type {
        105 | 119 | 127 | 163 | 192 => " (Wi-Fi)",
        187 | 201 | 251 | 254..=256 => " (Bluetooth)",
        186 | 189 | 220 | 249 => " (USB)",
        _ => "",
    };
    format!("link type {link_type}{name} is not supported")
}

/// The error for a file that does not start as a capture does.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a capture: {0}")]
pub struct NotACapture(pub &'static str);

impl NotACapture {
    pub const SHORT: Self = Self("it ends before its header does");
    pub const EMPTY: Self = Self("it is empty");
}

/// Whether a file was refused because it ends before any frame could begin, as one that a recorder has just opened does.
pub fn is_unwritten(error: &anyhow::Error) -> bool {
    error.downcast_ref().is_some_and(|why| [NotACapture::EMPTY, NotACapture::SHORT].contains(why))
}
