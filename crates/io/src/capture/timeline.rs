//! A capture's frames, on a clock that one wrong stamp or a step back cannot spoil. Each keeps its own stamp as well.
//!
//! Flows expire by the latest time seen. A stray stamp in the future would end them all and then
//! stop the clock, so a leap is believed only if the frames after it bear it out. A clock that was
//! set back would stop ours too, so the times after that are moved forward to join on.

use std::collections::VecDeque;

use anyhow::Result;
use flowcache_packet::{Nanos, SECOND};

use super::LATEST;
use super::file::CaptureFile;
use super::layout::FrameRecord;

/// A stamp that is this far ahead is checked.
const LEAP: Nanos = 60 * SECOND;
/// Queues and interfaces put frames out of order by less than this.
const SET_BACK: Nanos = 600 * SECOND;
/// The frames that are read ahead, and so the longest run of stray stamps that is put right.
pub(super) const LOOKAHEAD: usize = 8;

pub struct Timeline {
    pub file: CaptureFile,
    /// The frame that the last successful [`advance`](Self::advance) found.
    pub current: FrameRecord,
    /// That frame's own stamp.
    pub stamp: Nanos,
    /// That frame's bytes, if the file has moved past them.
    copy: Option<Vec<u8>>,
    ahead: VecDeque<(FrameRecord, Vec<u8>)>,
    /// What came after the frames ahead, if not another frame.
    end: Option<Result<()>>,
    /// The latest stamp that was believed, and what is added to stamps.
    latest: Option<Nanos>,
    shift: Nanos,
    strays: u64,
    set_backs: u64,
}

impl Timeline {
    pub fn new(file: CaptureFile) -> Self {
        let (current, ahead) = Default::default();
        Self { file, current, stamp: 0, copy: None, ahead, end: None, latest: None, shift: 0, strays: 0, set_backs: 0 }
    }

    /// Moves to the next frame. False at the end of the file.
    #[inline(always)]
    pub fn advance(&mut self) -> Result<bool> {
        if self.copy.is_some() {
            return self.advance_ahead();
        }
        Ok(self.file.advance()?.map(|frame| self.take(frame)).is_some())
    }

    /// The same after it has read ahead.
    #[cold]
    fn advance_ahead(&mut self) -> Result<bool> {
        let (frame, copy) = match self.ahead.pop_front() {
            Some((frame, bytes)) => (Some(frame), Some(bytes)),
            None => (self.end.take().map_or_else(|| self.file.advance(), |end| end.map(|()| None))?, None),
        };
        self.copy = copy;
        Ok(frame.map(|frame| self.take(frame)).is_some())
    }

    #[inline(always)]
    fn take(&mut self, FrameRecord { place, time: stamp, wire_len, link }: FrameRecord) {
        // Field by field: a wider copy of what was just written would wait for every earlier store.
        (self.current.place.start, self.current.place.end) = (place.start, place.end);
        (self.current.wire_len, self.current.link, self.stamp) = (wire_len, link, stamp);
        let latest = match self.latest {
            Some(latest) if stamp <= latest + LEAP && latest <= stamp + SET_BACK => latest.max(stamp),
            _ => self.after_leap(stamp),
        };
        self.latest = Some(latest);
        self.current.time = (latest + self.shift).min(LATEST);
    }

    #[inline(always)]
    pub fn current_bytes(&self) -> &[u8] {
        self.copy.as_deref().unwrap_or_else(|| self.file.bytes_of(&self.current))
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let faults = [
            (self.strays, "stray timestamps, which timeouts ignored"),
            (self.set_backs, "steps back of the clock, across which timeouts ran on"),
        ];
        let found = faults.into_iter().filter(|&(count, _)| count > 0);
        found.map(|(count, what)| format!("{}: {what}: {count}", self.file.name))
    }

    /// The stamp to go on from, after the first of a file or one that is far from the last.
    #[cold]
    fn after_leap(&mut self, stamp: Nanos) -> Nanos {
        self.read_ahead();
        let mut next_stamps = self.ahead.iter().map(|(current, _)| current.time);
        let Some(latest) = self.latest else {
            // With nothing before it, a stamp is stray if most of the next lie well before it.
            let earlier: Vec<_> = next_stamps.filter(|&next| next + SET_BACK < stamp).collect();
            let is_stray = 2 * earlier.len() > self.ahead.len();
            self.strays += u64::from(is_stray);
            return if is_stray { earlier[0] } else { stamp };
        };
        if next_stamps.any(|next| latest <= next + LEAP && (stamp < latest || next + LEAP < stamp)) {
            self.strays += 1;
            return latest;
        }
        // A leap forward first makes up for steps back, so that two clocks in turn do not run away.
        self.shift = (self.shift + latest).saturating_sub(stamp).min(LATEST);
        self.set_backs += u64::from(stamp < latest);
        stamp
    }

    fn read_ahead(&mut self) {
        self.copy.get_or_insert_with(|| self.file.bytes_of(&self.current).to_vec());
        while self.ahead.len() < LOOKAHEAD && self.end.is_none() {
            match self.file.advance() {
                Ok(Some(frame)) => self.ahead.push_back((frame.clone(), self.file.bytes_of(&frame).to_vec())),
                end => self.end = Some(end.map(drop)),
            }
        }
    }
}
