//! Overlays copies of a real trace, each with its own hosts.
//!
//! Each copy starts at its own point of the trace, plays to the end and goes round to the beginning. So the overlay
//! is as long as the trace, and as many times denser throughout as there are copies. The first copy is the original.

mod hosts;
mod rewrite;
mod streams;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::ops::Range;

use ahash::AHashSet;
use anyhow::{Result, ensure};
use fastrand::Rng;
use flowcache_packet::{Frame, Keying, Link, Nanos, Packet};

use super::{Source, portion, snapped};
use hosts::Hosts;
use streams::Streams;

/// The most of a trace that is held.
const MEMORY_CAP: usize = 4 << 30;

/// One copy of the trace, in memory.
#[derive(Default)]
struct Trace {
    bytes: Vec<u8>,
    frames: Vec<Stored>,
}

struct Stored {
    place: Range<u32>,
    time: Nanos,
    wire_len: u32,
    link: Link,
}

impl Trace {
    fn push(&mut self, frame: &Frame) -> Result<()> {
        let (start, end) = (self.bytes.len(), self.bytes.len() + frame.bytes.len());
        ensure!(
            end + size_of_val(&self.frames[..]) < MEMORY_CAP,
            "the trace is too large to amplify: over {} GiB; keep less of each frame with --snap",
            MEMORY_CAP >> 30
        );
        self.bytes.extend_from_slice(frame.bytes);
        let Frame { time, wire_len, link, .. } = *frame;
        self.frames.push(Stored { place: start as u32..end as u32, time, wire_len, link });
        Ok(())
    }

    fn frame(&self, index: usize) -> Frame<'_> {
        let Stored { ref place, time, wire_len, link } = self.frames[index];
        Frame { wire_len, link, ..Frame::new(&self.bytes[place.start as usize..place.end as usize], time) }
    }

    /// The time from the first frame to itself, when a mean gap follows the last.
    fn period(&self) -> Nanos {
        let [first, .., last] = &self.frames[..] else { return 1 };
        let span = last.time - first.time;
        span + (span / self.frames.len() as u64).max(1)
    }
}

/// Where one copy is in the trace.
struct Cursor {
    /// How far into the trace the copy starts.
    shift: Nanos,
    /// Counts on past the end of the trace.
    frames: Range<usize>,
}

pub struct Overlay {
    trace: Trace,
    period: Nanos,
    hosts: Hosts,
    streams: Streams,
    cursors: Vec<Cursor>,
    /// Each copy's next time.
    turns: BinaryHeap<Reverse<(Nanos, usize)>>,
    rewritten: Vec<u8>,
}

impl Overlay {
    /// Reads the whole trace, keeping `snap` bytes of each frame.
    pub fn new(source: &mut dyn Source, copies: usize, snap: usize, mut random: Rng) -> Result<Self> {
        let (mut trace, mut addresses, mut streams) = (Trace::default(), AHashSet::new(), Streams::default());
        while let Some(frame) = source.next_frame()? {
            let packet = Packet::of(&frame, Keying::default());
            addresses.extend(rewrite::addresses(&packet, frame.bytes));
            streams.add(&packet, frame.bytes);
            trace.push(&snapped(&frame, snap))?;
        }
        let (period, hosts) = (trace.period(), Hosts::new(addresses, copies, random.u64(..))?);
        let (cursors, turns, rewritten) = Default::default();
        let mut overlay = Self { trace, period, hosts, streams, cursors, turns, rewritten };
        for copy in 0..copies as u64 {
            // Evenly spread but not in step, or a trace's own timers would make the copies burst together.
            let jitter = if copy == 0 { 0 } else { random.u64(..=period / copies as u64 / 2) };
            overlay.add_copy(portion(period, copy, copies as u64) + jitter);
        }
        Ok(overlay)
    }

    fn add_copy(&mut self, shift: Nanos) {
        let frames = &self.trace.frames;
        let first = frames.partition_point(|frame| frame.time - frames[0].time < shift);
        let cursor = Cursor { shift, frames: first..first + frames.len() };
        self.turns.extend(cursor.next_time(&self.trace, self.period).map(|time| Reverse((time, self.cursors.len()))));
        self.cursors.push(cursor);
    }

    /// The next frame's time, its copy, and its place in that copy's count.
    fn advance(&mut self) -> Option<(Nanos, usize, usize)> {
        let mut turn = self.turns.peek_mut()?;
        let Reverse((time, copy)) = *turn;
        let cursor = &mut self.cursors[copy];
        let place = cursor.frames.next()?;
        match cursor.next_time(&self.trace, self.period) {
            Some(next) => *turn = Reverse((next, copy)),
            None => drop(PeekMut::pop(turn)),
        }
        Some((time, copy, place))
    }
}

impl Cursor {
    fn next_time(&self, trace: &Trace, period: Nanos) -> Option<Nanos> {
        let place = self.frames.clone().next()?;
        Some(match place.checked_sub(trace.frames.len()) {
            None => trace.frames[place].time - self.shift,
            Some(index) => trace.frames[index].time + (period - self.shift),
        })
    }
}

impl Source for Overlay {
    fn next_frame(&mut self) -> Result<Option<Frame<'_>>> {
        let Some((time, copy, place)) = self.advance() else { return Ok(None) };
        let second_lap = place.checked_sub(self.trace.frames.len());
        let frame = self.trace.frame(second_lap.unwrap_or(place));
        let packet = Packet::of(&frame, Keying::default());
        frame.bytes.clone_into(&mut self.rewritten);
        rewrite::readdress(&packet, &mut self.rewritten, &|address| self.hosts.image(address, copy));
        if second_lap.is_some() {
            self.streams.renumber(&packet, &mut self.rewritten);
        }
        Ok(Some(Frame { bytes: &self.rewritten, time, ..frame }))
    }
}
