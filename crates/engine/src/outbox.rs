//! The frames that a firewall sends besides those of the burst: fragments that it held, and its own replies.

use std::ops::Range;

use flowcache_base::memory::touched;
use flowcache_packet::Frame;

/// A frame to transmit.
#[derive(Clone, Copy)]
pub struct Emitted<'a> {
    pub frame: Frame<'a>,
    pub out_port: u8,
    /// The number of the frame that completed its datagram. `None` for a reply of our own.
    pub released_by: Option<u64>,
}

pub struct Outbox {
    bytes: Vec<u8>,
    frames: Vec<(Emitted<'static>, Range<usize>)>,
    is_lossless: bool,
}

impl Outbox {
    pub fn new(memory: usize, is_lossless: bool) -> Self {
        let frames = touched(memory / 256);
        Self { bytes: touched(memory), frames, is_lossless }
    }

    pub fn has_room(&self, frames: usize, bytes: usize) -> bool {
        self.is_lossless
            || (self.frames.len() + frames <= self.frames.capacity()
                && self.bytes.len() + bytes <= self.bytes.capacity())
    }

    pub fn push(&mut self, emitted: Emitted) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(emitted.frame.bytes);
        self.frames
            .push((Emitted { frame: Frame { bytes: &[], ..emitted.frame }, ..emitted }, start..self.bytes.len()));
    }

    #[inline]
    pub fn take_frames(&mut self, mut take: impl FnMut(Emitted)) {
        if self.frames.is_empty() {
            return;
        }
        for (emitted, place) in self.frames.drain(..) {
            take(Emitted { frame: Frame { bytes: &self.bytes[place], ..emitted.frame }, ..emitted });
        }
        self.bytes.clear();
    }
}
