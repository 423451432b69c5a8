//! The files that the export thread writes. A failure is kept for the end, and stops no packet.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;
use chrono::{Local, TimeZone};

use super::outlet::Event;
use crate::export::eve;
use crate::export::explain::{Explainer, Verdicts};
use crate::export::output::Output;
use crate::export::sink::Sink;
use crate::export::terminal::printable;
use crate::packet::Frame;
use crate::port::capture;

#[derive(Default)]
pub struct Outputs {
    pub flows: Option<eve::Writer<Output>>,
    pub sinks: Vec<Box<dyn Sink>>,
    pub packets: Option<capture::Writer<Output>>,
    /// Whether `packets` takes the replies of `reject` too.
    pub with_replies: bool,
    /// Where `log` statements go.
    pub log: Option<Box<dyn Write + Send>>,
    pub explainer: Option<Explainer>,
    pub verdicts: Option<Verdicts>,
    /// Set at the first failure, so that a replay can stop early.
    pub has_failed: Arc<AtomicBool>,
    failure: Option<anyhow::Error>,
    records_lost: u64,
}

impl Outputs {
    pub fn is_empty(&self) -> bool {
        !self.wants_records() && self.packets.is_none() && self.log.is_none() && !self.wants_traces()
    }

    pub fn wants_records(&self) -> bool {
        self.flows.is_some() || !self.sinks.is_empty()
    }

    pub fn wants_traces(&self) -> bool {
        self.explainer.is_some() || self.verdicts.is_some()
    }

    pub fn wants_frames(&self) -> bool {
        self.packets.is_some()
    }

    pub fn write(&mut self, event: &Event) {
        match event {
            Event::Record(record) => {
                let written = self.flows.as_mut().map_or(Ok(()), |flows| flows.write(record));
                self.records_lost += u64::from(written.is_err());
                self.note(written.map_err(Into::into));
                let written = self.sinks.iter_mut().try_for_each(|sink| sink.write(record));
                self.note(written);
            }
            Event::Log(event, ruleset) => {
                let time = Local.timestamp_nanos(event.time as i64).format("%Y-%m-%dT%H:%M:%S%.6f%z");
                let line = format!("{time} {}\n", printable(&ruleset.format_log(event)));
                let written = self.log.as_mut().map_or(Ok(()), |log| log.write_all(line.as_bytes()));
                self.note(written.map_err(Into::into));
            }
            Event::Trace(trace) => {
                self.verdicts.iter_mut().for_each(|verdicts| verdicts.add(trace));
                self.explain(|explainer| explainer.write(trace));
            }
        }
    }

    pub fn write_frame(&mut self, frame: &Frame) {
        let written = self.packets.as_mut().map_or(Ok(()), |packets| packets.write(frame));
        self.note(written);
    }

    pub fn flush(&mut self) {
        let flushed = self.flows.as_mut().map_or(Ok(()), eve::Writer::flush);
        self.note(flushed.map_err(Into::into));
        let flushed = self.log.as_mut().map_or(Ok(()), Write::flush);
        self.note(flushed.map_err(Into::into));
        self.explain(|explainer| explainer.output.flush());
    }

    /// A reader that has seen enough, such as `head`, ends only the explanations.
    fn explain(&mut self, write: impl FnOnce(&mut Explainer) -> io::Result<()>) {
        match self.explainer.as_mut().map_or(Ok(()), write) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => self.explainer = None,
            written => self.note(written.map_err(Into::into)),
        }
    }

    fn note(&mut self, outcome: Result<()>) {
        if let Err(error) = outcome {
            self.failure.get_or_insert(error);
            self.has_failed.store(true, Ordering::Relaxed);
        }
    }

    /// How many records could not be written.
    pub fn records_lost(&self) -> u64 {
        self.records_lost
    }

    /// Puts the files in their places, unless writing one of them failed.
    pub fn commit(mut self) -> Result<()> {
        self.flush();
        if let Some(failure) = self.failure {
            return Err(failure);
        }
        let packets = self.packets.map(capture::Writer::finish).transpose()?;
        self.flows.map(eve::Writer::into_inner).into_iter().chain(packets).try_for_each(Output::commit)
    }
}
