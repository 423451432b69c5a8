//! pcapng: blocks, in sections that each have their own byte order and interfaces.

use anyhow::{Context, Result, ensure};
use flowcache_packet::{Link, Nanos, SECOND};

use super::layout::{FrameRecord, NotACapture, Order, Step, check_frame_size};
use super::window::Window;
use super::{LATEST, MAX_FRAME};

pub const SECTION: u32 = 0x0a0d_0d0a;
pub const INTERFACE: u32 = 1;
const OBSOLETE_PACKET: u32 = 2;
const SIMPLE_PACKET: u32 = 3;
pub const ENHANCED_PACKET: u32 = 6;

pub const BYTE_ORDER_MAGIC: u32 = 0x1a2b_3c4d;
const END_OF_OPTIONS: u16 = 0;
pub const COMMENT: u16 = 1;
/// A section's comment that marks derived traffic.
pub const DERIVED_MARK: &[u8; 28] = b"flowcache derived traffic v1";
pub const TIME_RESOLUTION: u16 = 9;
const TIME_OFFSET: u16 = 14;

/// A block's type and length come before its body, and its length again after.
const HEAD: usize = 8;
pub const FRAMING: usize = 12;
/// For blocks that are read whole: a frame and its options.
const MAX_BLOCK: usize = 2 * MAX_FRAME;
const MAX_SKIPPED_BLOCK: usize = 256 << 20;
const MAX_INTERFACES: usize = 1 << 16;

#[derive(Default)]
pub struct Pcapng {
    order: Order,
    interfaces: Vec<Interface>,
    /// Simple packets have no time of their own, and take that of the frame before.
    last_time: Nanos,
    /// Whether any interface so far can be read.
    pub any_supported: bool,
    /// The link type of the first frame that could not be read.
    pub unsupported_type: Option<u16>,
    pub is_derived: bool,
}

impl Pcapng {
    /// `None` if `magic` is not pcapng's.
    pub fn open(magic: [u8; 4], window: &mut Window) -> Result<Option<Self>> {
        if Order::of(&magic, SECTION).is_none() {
            return Ok(None);
        }
        let head = window.peek(FRAMING)?.ok_or(NotACapture::SHORT)?;
        Ok(Order::of(&head[HEAD..], BYTE_ORDER_MAGIC).map(|_| Self::default()))
    }

    pub fn step(&mut self, window: &mut Window) -> Result<Step> {
        let Some(head) = window.peek(FRAMING)? else { return Ok(Step::End) };
        let kind = self.order.u32(head, 0);
        if kind == SECTION {
            let order = Order::of(&head[HEAD..], BYTE_ORDER_MAGIC);
            self.order = order.context("the file is damaged: a section has no byte-order mark")?;
        }
        let size = block_size(kind, self.order.u32(head, 4))?;
        if fixed_fields(kind).is_none() {
            return self.skip(window, size);
        }
        if window.peek(size)?.is_none() {
            return Ok(Step::Cut);
        }
        let start = window.take(size);
        let (body, end) = window.taken(start + HEAD..start + size).split_at(size - FRAMING);
        self.check_end(end, size)?;
        match kind {
            SECTION => self.start_section(body),
            INTERFACE => self.add_interface(body),
            SIMPLE_PACKET => self.simple_packet(body, start + HEAD),
            OBSOLETE_PACKET => self.packet(self.order.u16(body, 0).into(), body, start + HEAD),
            _ => self.packet(self.order.u32(body, 0), body, start + HEAD),
        }
    }

    fn skip(&self, window: &mut Window, size: usize) -> Result<Step> {
        if !window.skip(size - 4)? {
            return Ok(Step::Cut);
        }
        let Some(end) = window.peek(4)? else { return Ok(Step::Cut) };
        self.check_end(end, size)?;
        window.take(4);
        Ok(Step::Other)
    }

    fn check_end(&self, end: &[u8], size: usize) -> Result<()> {
        let repeated = self.order.u32(end, 0);
        ensure!(
            padded(repeated) == size as u64,
            "the file is damaged: a block gives its size as {size} bytes, then as {repeated}"
        );
        Ok(())
    }

    fn start_section(&mut self, body: &[u8]) -> Result<Step> {
        let version = self.order.u16(body, 4);
        ensure!(version == 1, "pcapng version {version} is not supported");
        self.is_derived |= body.windows(DERIVED_MARK.len()).any(|text| text == DERIVED_MARK);
        self.interfaces.clear();
        Ok(Step::Other)
    }

    fn add_interface(&mut self, body: &[u8]) -> Result<Step> {
        ensure!(self.interfaces.len() < MAX_INTERFACES, "a section has more than {MAX_INTERFACES} interfaces");
        let interface = Interface::read(body, self.order)?;
        self.any_supported |= interface.link != Link::Unsupported;
        self.interfaces.push(interface);
        Ok(Step::Other)
    }

    /// The interface that a frame names.
    fn interface(&mut self, index: u32) -> Result<Interface> {
        let interface = self.interfaces.get(index as usize);
        let interface =
            interface.with_context(|| format!("the file is damaged: interface {index} was never described"))?;
        if interface.link == Link::Unsupported {
            self.unsupported_type.get_or_insert(interface.link_type);
        }
        Ok(*interface)
    }

    fn packet(&mut self, interface: u32, body: &[u8], body_start: usize) -> Result<Step> {
        let interface = self.interface(interface)?;
        let [high, low, captured, wire_len] = [4, 8, 12, 16].map(|at| self.order.u32(body, at));
        let end = 20 + check_frame_size(captured, wire_len)?;
        ensure!(end <= body.len(), "the file is damaged: a frame of {captured} bytes is larger than its block");
        self.last_time = interface.time(u64::from(high) << 32 | u64::from(low));
        let place = body_start + 20..body_start + end;
        Ok(Step::Frame(FrameRecord { place, time: self.last_time, wire_len, link: interface.link }))
    }

    fn simple_packet(&mut self, body: &[u8], body_start: usize) -> Result<Step> {
        let interface = self.interface(0)?;
        let wire_len = self.order.u32(body, 0);
        let captured = wire_len.min(interface.snap_length).min(body.len() as u32 - 4);
        let place = body_start + 4..body_start + 4 + check_frame_size(captured, wire_len)?;
        Ok(Step::Frame(FrameRecord { place, time: self.last_time, wire_len, link: interface.link }))
    }
}

/// The least that a block's body holds. `None` for the kinds that are skipped.
fn fixed_fields(kind: u32) -> Option<usize> {
    match kind {
        SECTION => Some(16),
        INTERFACE => Some(8),
        SIMPLE_PACKET => Some(4),
        OBSOLETE_PACKET | ENHANCED_PACKET => Some(20),
        _ => None,
    }
}

fn block_size(kind: u32, length: u32) -> Result<usize> {
    let (least, most) = fixed_fields(kind).map_or((0, MAX_SKIPPED_BLOCK), |fields| (fields, MAX_BLOCK));
    ensure!(
        (FRAMING + least..=most).contains(&(length as usize)),
        "the file is damaged: a block claims an impossible size of {length} bytes"
    );
    Ok(padded(length) as usize)
}

/// Some old writers leave the padding out of a block's length.
fn padded(length: u32) -> u64 {
    u64::from(length).next_multiple_of(4)
}

#[derive(Clone, Copy)]
struct Interface {
    link_type: u16,
    link: Link,
    snap_length: u32,
    ticks_per_second: u128,
    offset_seconds: i64,
}

impl Interface {
    fn read(body: &[u8], order: Order) -> Result<Self> {
        let link_type = order.u16(body, 0);
        let mut interface = Self {
            link_type,
            link: Link::from_type(link_type.into()),
            snap_length: Some(order.u32(body, 4)).filter(|&length| length != 0).unwrap_or(u32::MAX),
            ticks_per_second: 1_000_000,
            offset_seconds: 0,
        };
        let mut options = &body[8..];
        while options.len() >= 4 && order.u16(options, 0) != END_OF_OPTIONS {
            let length = usize::from(order.u16(options, 2));
            let value = options.get(4..4 + length).context("the file is damaged: an option overruns its block")?;
            match (order.u16(options, 0), value) {
                (TIME_RESOLUTION, &[power @ 0x80..=0xff]) => interface.ticks_per_second = 1 << (power & 0x7f),
                (TIME_RESOLUTION, &[power]) => interface.ticks_per_second = 10u128.saturating_pow(power.into()),
                (TIME_OFFSET, _) if length == 8 => interface.offset_seconds = order.i64(value, 0),
                _ => {}
            }
            options = &options[4 + length.next_multiple_of(4)..];
        }
        Ok(interface)
    }

    fn time(&self, ticks: u64) -> Nanos {
        // The usual units are spared a long division.
        let nanos = match self.ticks_per_second {
            1_000_000 => u128::from(ticks) * 1000,
            1_000_000_000 => u128::from(ticks),
            other => u128::from(ticks) * u128::from(SECOND) / other,
        };
        (nanos as i128 + i128::from(self.offset_seconds) * i128::from(SECOND)).clamp(0, LATEST.into()) as Nanos
    }
}
