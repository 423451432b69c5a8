//! A run of decoded frames that all workers share.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use flowcache_base::cpu::prefetch_for_writing;
use flowcache_packet::{Frame, Link, Nanos};

use crate::capture::LATEST;

/// A chunk is full at either limit. Both keep it within a core's L2 cache.
pub const MAX_FRAMES: usize = 4096;
const MAX_BYTES: usize = 512 << 10;

const LINE: usize = size_of::<Line>();
/// How many lines and slots are prefetched ahead of those being written.
const AHEAD: usize = 16;

/// Frames start on a cache line, as in a NIC's buffers, so one prefetch fetches the usual headers.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct Line([u8; 64]);

/// A frame's place in its chunk, and what else is known of it.
#[derive(Clone, Copy)]
pub struct Slot {
    time: Nanos,
    skew: i64,
    pub start: u32,
    len: u32,
    wire_len: u32,
    /// Among all the chunk's frames. From [`MAX_FRAMES`] on, among those that were held back.
    index: u16,
    link: Link,
    in_port: u8,
}

#[derive(Clone, Default)]
pub struct Chunk {
    /// Those past the `used` ones are left from earlier frames, which spares clearing them.
    lines: Vec<Line>,
    used: usize,
    /// Each worker's frames.
    slots: Vec<Vec<Slot>>,
    /// The numbers of the frames that were held back, perhaps since an earlier chunk.
    held_numbers: Vec<u64>,
    /// With the duplicates and the frames still held back, which have a number but no slot.
    pub frames: usize,
    pub duplicates: u64,
    /// This and `last_time` are as in the first pass.
    first_number: u64,
    pub last_time: Nanos,
    /// How much more of the input had been read by the end of this chunk.
    pub input_bytes: u64,
}

impl Chunk {
    /// Empties it, but keeps its memory. `time` is where the last chunk ended.
    pub fn reset(&mut self, workers: usize, time: Nanos) {
        self.held_numbers.clear();
        self.last_time = time;
        self.used = 0;
        self.slots.resize_with(workers, Vec::new);
        self.slots.iter_mut().for_each(Vec::clear);
        (self.frames, self.duplicates) = (0, 0);
    }

    #[inline(always)]
    pub fn push(&mut self, frame: &Frame, worker: usize) {
        self.store(frame, worker, self.frames);
        self.count(frame);
    }

    /// For a frame that was [counted](Self::count) when it came.
    pub fn push_held(&mut self, frame: &Frame, worker: usize) {
        self.store(frame, worker, MAX_FRAMES + self.held_numbers.len());
        self.held_numbers.push(frame.number);
    }

    #[inline(always)]
    fn store(&mut self, frame: &Frame, worker: usize, index: usize) {
        let Frame { bytes, time, skew, wire_len, link, in_port, .. } = *frame;
        let start = self.used * LINE;
        self.used += bytes.len().div_ceil(LINE);
        if self.lines.len() < self.used {
            self.lines.resize(self.used, Line::zeroed());
        }
        // A worker has read this memory since it was last written.
        prefetch_for_writing(self.lines.as_ptr().wrapping_add(self.used + AHEAD).cast());
        prefetch_for_writing(self.slots[worker].as_ptr_range().end.wrapping_add(AHEAD).cast());
        bytemuck::cast_slice_mut(&mut self.lines)[start..start + bytes.len()].copy_from_slice(bytes);
        let (start, len, index) = (start as u32, bytes.len() as u32, index as u16);
        self.slots[worker].push(Slot { time, skew, start, len, wire_len, index, link, in_port });
    }

    pub fn skip_duplicate(&mut self, frame: &Frame) {
        self.duplicates += 1;
        self.count(frame);
    }

    #[inline]
    pub fn count(&mut self, frame: &Frame) {
        if self.frames == 0 {
            self.first_number = frame.number;
        }
        self.frames += 1;
        self.last_time = frame.time;
    }

    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.frames == MAX_FRAMES || self.used * LINE >= MAX_BYTES || self.held_numbers.len() >= MAX_FRAMES
    }

    pub fn is_full_of_held(&self) -> bool {
        self.held_numbers.len() >= MAX_FRAMES || self.bytes().len() >= 2 * MAX_BYTES
    }

    pub fn is_empty(&self) -> bool {
        self.frames == 0 && self.held_numbers.is_empty()
    }

    /// A copy with no spare room.
    pub fn compact(&self) -> Self {
        let (slots, held_numbers) = (self.slots.clone(), self.held_numbers.clone());
        Self { lines: self.lines[..self.used].to_vec(), slots, held_numbers, ..*self }
    }

    /// The memory that such a copy takes.
    pub fn size(&self) -> usize {
        self.bytes().len() + (self.frames + self.held_numbers.len()) * size_of::<Slot>()
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        bytemuck::cast_slice(&self.lines[..self.used])
    }

    #[inline]
    pub fn slots(&self, worker: usize) -> &[Slot] {
        &self.slots[worker]
    }
}

/// What a pass adds to the times and numbers of the first.
#[derive(Clone, Copy, Default)]
pub struct Shift {
    /// At most [`LATEST`].
    pub time: Nanos,
    pub number: u64,
    pub pass: u16,
}

impl Shift {
    #[inline(always)]
    fn apply(self, time: Nanos) -> Nanos {
        (time + self.time).min(LATEST)
    }
}

/// A chunk as one pass plays it.
#[derive(Clone)]
pub struct ShiftedChunk {
    pub chunk: Arc<Chunk>,
    pub shift: Shift,
}

impl ShiftedChunk {
    pub fn last_time(&self) -> Nanos {
        self.shift.apply(self.chunk.last_time)
    }

    /// Whether none of its frames was held back, and no time needs capping.
    #[inline(always)]
    pub fn is_ordinary(&self) -> bool {
        self.chunk.held_numbers.is_empty() && self.last_time() < LATEST
    }

    /// Turns this chunk's slots into frames.
    #[inline(always)]
    pub fn framer<'a>(&'a self, is_ordinary: bool) -> impl Fn(&Slot) -> Frame<'a> {
        let (bytes, shift) = (self.chunk.bytes(), self.shift);
        let first_number = self.chunk.first_number + shift.number;
        move |slot| Frame {
            bytes: &bytes[slot.start as usize..slot.start as usize + slot.len as usize],
            time: if is_ordinary { slot.time + shift.time } else { shift.apply(slot.time) },
            skew: slot.skew,
            number: match usize::from(slot.index).checked_sub(MAX_FRAMES).filter(|_| !is_ordinary) {
                None => first_number + u64::from(slot.index),
                Some(place) => self.chunk.held_numbers[place] + shift.number,
            },
            wire_len: slot.wire_len,
            link: slot.link,
            in_port: slot.in_port,
            pass: shift.pass,
        }
    }
}

/// What goes through a worker's queue.
pub type ChunkBatch = Vec<ShiftedChunk>;
