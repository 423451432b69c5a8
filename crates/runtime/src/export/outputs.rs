//! What the export thread feeds. A failure is kept for the end, and stops no packet.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use anyhow::Result;
use flowcache_base::locks::lock;
use flowcache_engine::{Excerpts, FlowEvent, Trace};
use flowcache_export::catalog::{Catalog, RuleName};
use flowcache_export::explain::{Explainer, Verdicts};
use flowcache_export::inspections::{InspectedRecord, Inspections};
use flowcache_export::rankings::talkers::Talkers;
use flowcache_io::capture;
use flowcache_io::output::Output;
use flowcache_packet::Frame;
use flowcache_rules::{LogEvent, Ruleset};

use super::queue::{Chunk, ExportQueue, NAP};

/// Records go to the exports in chunks of about this many, or fewer when there is a lull.
const CHUNK: usize = 2048;

/// With the ruleset that can put it into words.
pub type Logged = (LogEvent, Arc<Ruleset>);

#[derive(Default)]
pub struct Outputs {
    pub exports: Vec<ExportQueue<InspectedRecord>>,
    /// Whether the workers send excerpts.
    pub inspects: bool,
    /// Others may read these two, and must not hold them for long.
    pub inspections: Arc<Mutex<Inspections>>,
    pub talkers: Option<Arc<Mutex<Talkers>>>,
    pub packets: Option<capture::Writer<Output>>,
    /// Whether `packets` takes the replies of `reject` too.
    pub with_replies: bool,
    /// Where `log` statements go.
    pub log: Option<ExportQueue<Logged>>,
    pub explainer: Option<Explainer>,
    pub verdicts: Option<Verdicts>,
    /// Set at the first failure that cannot pass, so that a replay can stop early.
    pub has_failed: Arc<AtomicBool>,
    failure: Option<anyhow::Error>,
    pub catalog: Catalog,
    chunk: Vec<InspectedRecord>,
    /// The rules that its records name.
    rules: ahash::HashMap<u32, Option<Arc<RuleName>>>,
    /// Once a worker is ending its flows, even a lossy export is waited for while its queue is full.
    pub(super) is_closing: bool,
}

impl Outputs {
    pub fn is_empty(&self) -> bool {
        !self.wants_records() && self.packets.is_none() && self.log.is_none() && !self.wants_traces()
    }

    pub fn wants_records(&self) -> bool {
        !self.exports.is_empty() || self.talkers.is_some()
    }

    pub fn wants_traces(&self) -> bool {
        self.explainer.is_some() || self.verdicts.is_some()
    }

    pub fn wants_frames(&self) -> bool {
        self.packets.is_some()
    }

    /// Starts the exports' threads, which take the calling thread's cores and privileges.
    pub(super) fn start(&mut self) {
        self.exports.iter_mut().for_each(|queue| queue.start(&self.has_failed));
        self.log.iter_mut().for_each(|queue| queue.start(&self.has_failed));
    }

    pub(super) fn write(&mut self, worker: u32, excerpts: &Excerpts, events: &[FlowEvent], logs: &[Logged]) {
        let (mut inspections, mut talkers) = (lock(&self.inspections), self.talkers.as_deref().map(lock));
        inspections.add(worker, excerpts);
        for record in events.iter().filter_map(|event| event.into_record()) {
            let record = inspections.join(record);
            talkers.iter_mut().for_each(|talkers| talkers.add(&record));
            if !self.exports.is_empty() {
                record.rule.map(|number| self.rules.entry(number).or_insert_with(|| self.catalog.name(number)));
                self.chunk.push(record);
            }
        }
        drop((inspections, talkers));
        if self.chunk.len() >= CHUNK {
            self.flush();
        }
        if let Some(log) = self.log.as_mut().filter(|_| !logs.is_empty()) {
            log.offer(Arc::new(Chunk { items: logs.into(), _rules: Vec::new() }), self.is_closing);
        }
    }

    /// Gives the records gathered so far to every export.
    pub(super) fn flush(&mut self) {
        if !self.chunk.is_empty() {
            let _rules = self.rules.drain().filter_map(|(_, name)| name).collect();
            let chunk = Arc::new(Chunk { items: self.chunk.drain(..).collect(), _rules });
            self.exports.iter_mut().for_each(|queue| queue.offer(chunk.clone(), self.is_closing));
        }
    }

    pub(super) fn write_trace(&mut self, trace: &Trace) {
        self.verdicts.iter_mut().for_each(|verdicts| verdicts.add(trace));
        self.explain(|explainer| explainer.write(trace));
    }

    pub(super) fn write_frame(&mut self, frame: &Frame) {
        let written = self.packets.as_mut().map_or(Ok(()), |packets| packets.write(frame));
        self.note(written);
    }

    /// Lets the exports finish side by side, and waits for them.
    pub(super) fn finish(&mut self) {
        self.is_closing = true;
        self.flush();
        self.exports.iter_mut().for_each(ExportQueue::close);
        self.log.iter_mut().for_each(ExportQueue::close);
        // Every one is asked each time, so that their waits run together.
        while count_awaited(&mut self.exports) + count_awaited(self.log.as_mut_slice()) > 0 {
            std::thread::sleep(NAP);
        }
        self.exports.iter_mut().for_each(ExportQueue::end);
        self.log.iter_mut().for_each(ExportQueue::end);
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

    /// Puts the files in their places, unless an output failed.
    pub fn commit(self) -> Result<()> {
        self.failure.map_or(Ok(()), Err)?;
        self.exports.iter().try_for_each(ExportQueue::outcome)?;
        self.log.iter().try_for_each(ExportQueue::outcome)?;
        let packets = self.packets.map(capture::Writer::finish).transpose()?;
        self.exports.into_iter().try_for_each(ExportQueue::commit)?;
        packets.map_or(Ok(()), Output::commit)
    }
}

fn count_awaited<Item: Send + Sync + 'static>(queues: &mut [ExportQueue<Item>]) -> usize {
    queues.iter_mut().map(|queue| usize::from(queue.is_worth_waiting_for())).sum()
}
