//! What a firewall puts out besides its verdicts: frames that it held or made, and traces.

use std::ops::Range;

use flowcache_base::memory::touched;
use flowcache_packet::{Frame, Key, Nanos, Packet, Part};
use flowcache_rules::CtState;

use crate::DropCause;

/// A frame to transmit.
#[derive(Clone, Copy)]
pub struct Emitted<'a> {
    pub frame: Frame<'a>,
    pub out_port: u8,
    /// The number of the frame that completed its datagram. `None` for a reply of our own.
    pub released_by: Option<u64>,
}

/// What became of one frame, and why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trace {
    pub number: u64,
    pub time: Nanos,
    pub in_port: u8,
    pub wire_len: u32,
    /// Its flow, and whether its sender is the second endpoint. `None` if it is not IP.
    pub flow: Option<(Key, bool)>,
    pub tcp_flags: u8,
    pub ruling: Ruling,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ruling {
    /// `None` if the packet is accepted.
    pub drop: Option<DropCause>,
    /// `None` if it never came to connection tracking.
    pub state: Option<CtState>,
    /// The deciding rule's number.
    pub rule: Option<u32>,
}

impl Ruling {
    pub fn refusal(cause: DropCause) -> Self {
        Self { drop: Some(cause), state: None, rule: None }
    }
}

pub struct Outbox {
    bytes: Vec<u8>,
    frames: Vec<(Emitted<'static>, Range<usize>)>,
    traces: Option<Vec<Trace>>,
    is_lossless: bool,
}

impl Outbox {
    pub fn new(memory: usize, wants_traces: bool, is_lossless: bool) -> Self {
        let frames = touched(memory / 256);
        Self { bytes: touched(memory), frames, traces: wants_traces.then(Vec::new), is_lossless }
    }

    pub fn has_room(&self, frames: usize, bytes: usize) -> bool {
        self.is_lossless
            || (self.frames.len() + frames <= self.frames.capacity()
                && self.bytes.len() + bytes <= self.bytes.capacity())
    }

    pub fn emit(&mut self, emitted: Emitted) {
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

    #[inline(always)]
    pub fn wants_traces(&self) -> bool {
        self.traces.is_some()
    }

    pub fn trace(&mut self, frame: &Frame, packet: &Packet, ruling: Ruling) {
        if let Some(traces) = &mut self.traces {
            let (time, Frame { number, in_port, wire_len, .. }) = (frame.timestamp(), *frame);
            let flow = (packet.part != Part::None).then_some((packet.key, packet.flipped));
            traces.push(Trace { number, time, in_port, wire_len, flow, tcp_flags: packet.tcp_flags, ruling });
        }
    }

    pub fn take_traces(&mut self) -> impl Iterator<Item = Trace> {
        self.traces.iter_mut().flat_map(|traces| traces.drain(..))
    }
}
