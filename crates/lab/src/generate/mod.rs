//! Traffic for experiments: made up, amplified from a real trace, or either with an attack mixed in.
//!
//! A [`Source`] gives frames in time order and [`write`] streams them to a capture. The same seed gives the same file.

pub mod amplify;
mod conversation;
pub mod flows;
mod framer;
pub mod one_off;
pub mod popularity;
mod zipf;

use std::io::Write;

use anyhow::Result;
use fastrand::Rng;
use flowcache_io::capture::{Reader, Writer};
use flowcache_packet::{Frame, Link, Nanos, SECOND};

use framer::{ETHERNET_HEADER, Framer, Segment};

/// When made-up traffic starts: 2023-11-14.
const START: Nanos = 1_700_000_000 * SECOND;

pub trait Source {
    fn next_frame(&mut self) -> Result<Option<Frame<'_>>>;
}

impl Source for Reader {
    fn next_frame(&mut self) -> Result<Option<Frame<'_>>> {
        // Derived traffic is in order of time, whatever the stamps of its source.
        Ok(Reader::next_frame(self)?.map(|frame| Frame { skew: 0, ..frame }))
    }
}

/// An endless run of made-up packets, with no times yet.
pub trait Pattern {
    fn next_segment(&mut self) -> Segment;
}

/// What made-up flows are like.
#[derive(Clone, Copy)]
pub struct Blend {
    /// The share of flows that are TCP. The rest are UDP.
    pub tcp: f64,
    pub ipv6: f64,
    /// The least and the greatest length of a frame that carries data.
    pub sizes: [u16; 2],
}

impl Blend {
    fn size(&self, random: &mut Rng) -> u16 {
        random.u16(self.sizes[0]..=self.sizes[1])
    }
}

/// A pattern at a steady rate.
pub struct Paced {
    pattern: Box<dyn Pattern>,
    framer: Framer,
    packets_per_second: u64,
    sent: u64,
}

impl Paced {
    pub fn new(pattern: Box<dyn Pattern>, packets_per_second: u64) -> Self {
        Self { pattern, framer: Framer::default(), packets_per_second, sent: 0 }
    }
}

impl Source for Paced {
    fn next_frame(&mut self) -> Result<Option<Frame<'_>>> {
        let time = START + portion(SECOND, self.sent, self.packets_per_second);
        self.sent += 1;
        Ok(Some(self.framer.frame(&self.pattern.next_segment(), time)))
    }
}

/// A pattern that takes a share of the packets, in the gaps of other traffic.
pub struct Mix {
    pattern: Box<dyn Pattern>,
    framer: Framer,
    share: f64,
    /// Packets of the other traffic that have yet to pass before the mixing starts.
    delay: u64,
    last_time: Option<Nanos>,
    random: Rng,
}

impl Mix {
    /// `share` is below 1.
    pub fn new(pattern: Box<dyn Pattern>, share: f64, delay: u64, random: Rng) -> Self {
        Self { pattern, framer: Framer::default(), share, delay, last_time: None, random }
    }

    fn fill_gap(&mut self, next: &Frame, sink: &mut Sink<impl Write>) -> Result<()> {
        let since = self.last_time.replace(next.time).unwrap_or(next.time);
        if self.delay > 0 {
            self.delay -= 1;
            return Ok(());
        }
        // Geometric, as if each packet of the output tossed a coin.
        let count = (((1.0 - self.random.f64()).ln() / self.share.ln()) as u64).min(sink.room);
        for place in 1..=count {
            let time = since + portion(next.time - since, place, count + 1);
            let frame = self.framer.frame(&self.pattern.next_segment(), time);
            sink.write(&if next.link == Link::Raw { without_ethernet(frame) } else { frame })?;
        }
        Ok(())
    }
}

fn without_ethernet(frame: Frame) -> Frame {
    let bytes = &frame.bytes[ETHERNET_HEADER..];
    Frame { bytes, wire_len: bytes.len() as u32, link: Link::Raw, ..frame }
}

/// How much is written.
#[derive(Clone, Copy)]
pub struct Limits {
    pub packets: u64,
    /// Bytes kept of each frame.
    pub snap: usize,
}

struct Sink<'a, W: Write> {
    writer: &'a mut Writer<W>,
    snap: usize,
    room: u64,
}

impl<W: Write> Sink<'_, W> {
    fn write(&mut self, frame: &Frame) -> Result<()> {
        let Some(room) = self.room.checked_sub(1) else { return Ok(()) };
        self.room = room;
        self.writer.write(&snapped(frame, self.snap))
    }
}

fn snapped<'a>(frame: &Frame<'a>, snap: usize) -> Frame<'a> {
    Frame { bytes: &frame.bytes[..frame.bytes.len().min(snap)], ..*frame }
}

/// Returns how many packets were written.
pub fn write(
    source: &mut dyn Source,
    mut mix: Option<Mix>,
    limits: Limits,
    writer: &mut Writer<impl Write>,
) -> Result<u64> {
    writer.mark_derived();
    let mut sink = Sink { writer, snap: limits.snap, room: limits.packets };
    while sink.room > 0
        && let Some(frame) = source.next_frame()?
    {
        if let Some(mix) = &mut mix {
            mix.fill_gap(&frame, &mut sink)?;
        }
        sink.write(&frame)?;
    }
    Ok(limits.packets - sink.room)
}

/// `span * part / whole`, with no overflow on the way.
fn portion(span: Nanos, part: u64, whole: u64) -> Nanos {
    (u128::from(span) * u128::from(part) / u128::from(whole)) as Nanos
}
