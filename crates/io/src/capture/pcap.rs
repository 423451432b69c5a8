//! Classic pcap: one file header, then a header before each frame.

use anyhow::{Result, ensure};
use flowcache_packet::{Link, Nanos, SECOND};

use super::layout::{FrameRecord, NotACapture, Order, Step, check_frame_size, unsupported};
use super::window::Window;

pub const NANOSECOND_MAGIC: u32 = 0xa1b2_3c4d;
/// Marks derived traffic, in the header's reserved field after the time zone. The last byte is a version.
pub const DERIVED_MARK: u32 = u32::from_le_bytes(*b"fcd1");
const FILE_HEADER: usize = 24;

/// Each magic number, its unit of time and the size of its record header.
const VARIANTS: [(u32, Nanos, usize); 3] =
    [(0xa1b2_c3d4, 1000, 16), (NANOSECOND_MAGIC, 1, 16), (0xa1b2_cd34, 1000, 24)];

pub struct Pcap {
    order: Order,
    tick: Nanos,
    record_header: usize,
    /// Before version 2.4, a record's two lengths came in either order.
    lengths_unordered: bool,
    link: Link,
    pub is_derived: bool,
}

impl Pcap {
    /// Reads the file header. `None` if `magic` is not one of pcap's.
    pub fn open(magic: [u8; 4], window: &mut Window) -> Result<Option<Self>> {
        let variant = VARIANTS.iter().find_map(|&(known, tick, size)| Some((Order::of(&magic, known)?, tick, size)));
        let Some((order, tick, record_header)) = variant else { return Ok(None) };
        let header = window.peek(FILE_HEADER)?.ok_or(NotACapture::SHORT)?;
        let version = (order.u16(header, 4), order.u16(header, 6));
        // The upper half only says whether frames end in a checksum.
        let link_type = order.u32(header, 20) as u16;
        let link = Link::from_type(link_type.into());
        ensure!(link != Link::Unsupported, unsupported(link_type));
        let is_derived = order.u32(header, 12) == DERIVED_MARK;
        window.take(FILE_HEADER);
        Ok(Some(Self { order, tick, record_header, lengths_unordered: version < (2, 4), link, is_derived }))
    }

    #[inline(always)]
    pub fn step(&self, window: &mut Window) -> Result<Step> {
        let Some(header) = window.peek(self.record_header)? else { return Ok(Step::End) };
        let word = |at| self.order.u32(&header[..16], at);
        let (seconds, ticks, mut captured, mut wire_len) = (word(0), word(4), word(8), word(12));
        if self.lengths_unordered && captured > wire_len {
            (captured, wire_len) = (wire_len, captured);
        }
        let size = self.record_header + check_frame_size(captured, wire_len)?;
        if window.peek(size)?.is_none() {
            return Ok(Step::Cut);
        }
        let start = window.take(size);
        let time = Nanos::from(seconds) * SECOND + Nanos::from(ticks) * self.tick;
        Ok(Step::Frame(FrameRecord {
            place: start + self.record_header..start + size,
            time,
            wire_len,
            link: self.link,
        }))
    }
}
