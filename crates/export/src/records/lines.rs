//! An export that writes a line of text for each item.

use std::io::Write;
use std::sync::Arc;

use anyhow::Result;
use flowcache_io::output::Output;

use super::file::LiveFile;
use super::{Export, ExportCounters, QueueState};

/// While more items wait, writes are at least this large.
const WRITE_SIZE: usize = 256 << 10;

pub trait Format: Send + 'static {
    type Item;

    /// Its name in the summary.
    const KIND: &'static str;

    /// What every file starts with.
    fn header(&self) -> String {
        String::new()
    }

    /// Adds exactly one line.
    fn encode(&mut self, item: &Self::Item, text: &mut Vec<u8>);

    /// Whether a last line with no newline is surely one of ours that was cut short.
    fn is_torn(line: &[u8]) -> bool;
}

pub enum Place {
    /// A replay's file, which appears when the replay is complete.
    Whole(Output),
    Live(LiveFile),
}

pub struct Lines<F> {
    format: F,
    place: Place,
    counters: Arc<ExportCounters>,
    text: Vec<u8>,
    /// Where each line of `text` ends.
    ends: Vec<usize>,
}

impl<F: Format> Lines<F> {
    pub fn open(format: F, mut place: Place) -> Result<Self> {
        let target = match &mut place {
            Place::Whole(output) => {
                output.write_all(format.header().as_bytes())?;
                output.name().into()
            }
            Place::Live(file) => {
                file.begin(format.header(), F::is_torn)?;
                file.name.clone()
            }
        };
        Ok(Self { format, place, counters: ExportCounters::new(F::KIND, target), text: Vec::new(), ends: Vec::new() })
    }

    /// Lets go of the first `count` lines, which have been written.
    fn forget(&mut self, count: usize) {
        let len = self.ends.drain(..count).next_back().unwrap_or(0);
        self.text.drain(..len);
        self.ends.iter_mut().for_each(|end| *end -= len);
        self.counters.wrote(count as u64);
    }
}

impl<F: Format> Export<F::Item> for Lines<F> {
    fn counters(&self) -> &Arc<ExportCounters> {
        &self.counters
    }

    fn take(&mut self, items: &[F::Item]) {
        for item in items {
            self.format.encode(item, &mut self.text);
            self.ends.push(self.text.len());
        }
    }

    fn deliver(&mut self, queue: QueueState) -> Result<()> {
        let is_failing = matches!(&self.place, Place::Live(file) if file.is_failing);
        if queue == QueueState::Busy && self.text.len() < WRITE_SIZE && !is_failing {
            return Ok(());
        }
        loop {
            let count = match &mut self.place {
                Place::Whole(output) => {
                    output.write_all(&self.text).and_then(|()| output.flush()).map(|()| self.ends.len())?
                }
                Place::Live(file) => file.write_some(&self.text, &self.ends)?,
            };
            self.forget(count);
            if self.ends.is_empty() {
                return Ok(());
            }
        }
    }

    fn commit(self: Box<Self>) -> Result<()> {
        if let Place::Whole(output) = self.place { output.commit() } else { Ok(()) }
    }
}
