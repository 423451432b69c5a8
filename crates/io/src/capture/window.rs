//! A sliding window over a stream, so that records are parsed where they were read.

use std::io::{self, ErrorKind};
use std::ops::Range;

use super::source::Bytes;

const USUAL_SIZE: usize = 128 << 10;

pub struct Window {
    source: Bytes,
    pub(super) buffer: Vec<u8>,
    unread: Range<usize>,
    /// How far into the decompressed stream the next byte is.
    pub(super) offset: u64,
    ended: bool,
    /// Whether a compressed stream ended before its end mark.
    cut: bool,
}

impl Window {
    pub fn new(source: Bytes) -> Self {
        Self { source, buffer: vec![0; USUAL_SIZE], unread: 0..0, offset: 0, ended: false, cut: false }
    }

    /// The next `count` bytes, or `None` if the stream ends first. The caller bounds `count`.
    #[inline(always)]
    pub fn peek(&mut self, count: usize) -> io::Result<Option<&[u8]>> {
        if self.unread.len() < count {
            self.fill(count)?;
        }
        Ok(self.buffer[self.unread.clone()].get(..count))
    }

    /// Moves past bytes that were peeked. They stay at the returned place until the next peek.
    #[inline]
    pub fn take(&mut self, count: usize) -> usize {
        self.offset += count as u64;
        self.unread.start += count;
        self.unread.start - count
    }

    #[inline]
    pub fn taken(&self, place: Range<usize>) -> &[u8] {
        &self.buffer[place]
    }

    /// Moves past any number of bytes. False if the stream ends first.
    pub fn skip(&mut self, mut count: usize) -> io::Result<bool> {
        while count > 0 && self.peek(1)?.is_some() {
            let step = count.min(self.unread.len());
            self.take(step);
            count -= step;
        }
        Ok(count == 0)
    }

    /// After a failed peek: whether the stream ended in good order, with nothing left over.
    pub fn ended_cleanly(&self) -> bool {
        self.unread.is_empty() && !self.cut
    }

    #[cold]
    fn fill(&mut self, count: usize) -> io::Result<()> {
        self.buffer.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        if self.buffer.len() < count {
            self.buffer.resize(count, 0);
        }
        while self.unread.end < count && !self.ended {
            match self.source.read(&mut self.buffer[self.unread.end..]) {
                Ok(0) => self.ended = true,
                Ok(read) => self.unread.end += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => (self.ended, self.cut) = (true, true),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
