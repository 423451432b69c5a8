//! Writes a snapshot, a section at a time.

use std::io::{self, Write};

use crc32fast::Hasher;
use flowcache_base::memory::touched;
use flowcache_engine::FlowState;
use flowcache_rules::{Kept, KeptElement, Ruleset};

use crate::entries::{Element, LabelName, Quota, Run};
use crate::flow;
use crate::framing::{ELEMENTS, END, FLOWS, LABELS, MAGIC, MAX_ENTRY, QUOTAS, SEALED, Tag, UNSEALED, VERSION};

const SECTION_ROOM: usize = 256 << 10;
/// A longer name is cut, and its flows then lose their label.
const MAX_NAME: usize = 500;

/// Entries of one kind. It never allocates after `new`, so a poll loop may fill it.
pub struct Section {
    tag: Tag,
    body: Vec<u8>,
}

impl Section {
    pub fn new() -> Self {
        Self { tag: Tag::default(), body: touched(SECTION_ROOM) }
    }

    /// How many more entries are sure to fit.
    pub fn room(&self) -> usize {
        (SECTION_ROOM - self.body.len()) / (2 + MAX_ENTRY)
    }

    pub(crate) fn push(&mut self, tag: Tag, item: &impl serde::Serialize) {
        debug_assert!(self.room() > 0 && (self.body.is_empty() || self.tag == tag));
        let mut buffer = [0; MAX_ENTRY];
        let entry = postcard::to_slice(item, &mut buffer).expect("every entry is shorter than MAX_ENTRY");
        self.tag = tag;
        self.body.extend_from_slice(&(entry.len() as u16).to_le_bytes());
        self.body.extend_from_slice(entry);
    }
}

pub struct Writer<W> {
    output: W,
    checksum: Hasher,
}

impl<W: Write> Writer<W> {
    /// `is_sealed` says that the packets have stopped for good.
    pub fn new(output: W, is_sealed: bool) -> io::Result<Self> {
        let mut writer = Self { output, checksum: Hasher::new() };
        writer.put(&MAGIC)?;
        writer.put(&VERSION.to_le_bytes())?;
        writer.output.write_all(if is_sealed { &SEALED } else { &UNSEALED })?;
        Ok(writer)
    }

    /// Writes a worker's section, and empties it.
    pub fn write(&mut self, worker: u16, section: &mut Section) -> io::Result<()> {
        if !section.body.is_empty() {
            self.frame(section.tag, worker, &section.body)?;
        }
        section.body.clear();
        Ok(())
    }

    pub fn write_flow(&mut self, worker: u16, section: &mut Section, state: &FlowState) -> io::Result<()> {
        self.add(worker, section, FLOWS, &flow::save(state))
    }

    /// What packets have made of the sets and quotas, which all workers share.
    pub fn write_rules(&mut self, ruleset: &Ruleset, labels: &[String], now: u64) -> io::Result<()> {
        let (mut elements, mut quotas, mut written) = (Section::new(), Section::new(), Ok(()));
        ruleset.keep(labels, now, &mut |kept| match kept {
            _ if written.is_err() => {}
            Kept::Quota { name, used } => written = self.add(0, &mut quotas, QUOTAS, &Quota { name, used }),
            Kept::Element(KeptElement { set, key, data, timeout, deadline, template, kinds, states }) => {
                let element = Element { set, key, data, timeout, deadline, template, kinds, states };
                written = self.add(0, &mut elements, ELEMENTS, &element);
            }
        });
        written.and_then(|()| self.write(0, &mut elements)).and_then(|()| self.write(0, &mut quotas))
    }

    /// Adds an entry to a worker's section, which is written first if it is full.
    fn add(&mut self, worker: u16, section: &mut Section, tag: Tag, item: &impl serde::Serialize) -> io::Result<()> {
        if section.room() == 0 {
            self.write(worker, section)?;
        }
        section.push(tag, item);
        Ok(())
    }

    /// `labels` names the classes that the entries have used.
    pub fn finish(mut self, labels: &[String], run: Run) -> io::Result<W> {
        let mut section = Section::new();
        for name in labels {
            self.add(0, &mut section, LABELS, &LabelName(&name[..name.floor_char_boundary(MAX_NAME)]))?;
        }
        self.write(0, &mut section)?;
        section.push(END, &run);
        self.write(0, &mut section)?;
        Ok(self.output)
    }

    pub(super) fn frame(&mut self, tag: Tag, worker: u16, body: &[u8]) -> io::Result<()> {
        self.put(&[&tag[..], &worker.to_le_bytes(), &(body.len() as u32).to_le_bytes()].concat())?;
        self.put(body)?;
        self.output.write_all(&self.checksum.clone().finalize().to_le_bytes())
    }

    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.checksum.update(bytes);
        self.output.write_all(bytes)
    }
}
