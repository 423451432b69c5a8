//! The changes that `ctl set` has made, in memory and in a file beside the snapshot.
//!
//! A change is one more line. Once the lines have doubled, the file is replaced by their sum. The snapshot's lock
//! keeps other processes out. `docs/reference/snapshots.md` describes the format.

use std::ffi::OsString;
use std::fs::{self, File, OpenOptions};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use flowcache_io::durable::Draft;
use flowcache_rules::SetChange;
use log::warn;

const MAGIC: &str = "flowcache-sets ";
const HEADER: &str = "flowcache-sets 1\n";
/// How far a journal grows, beyond twice its compacted size, before it is compacted again.
const SLACK: u64 = 64 << 10;
const MAX_SIZE: u64 = 1 << 30;
const OWNER_ONLY: u32 = 0o600;

#[derive(Default)]
pub struct SetJournal {
    path: Option<PathBuf>,
    changes: Vec<SetChange>,
    /// How many of the first are not in force, but stay in the file until their reset is confirmed.
    suspended: usize,
    /// The bytes of their lines, now and when they were last compacted.
    size: u64,
    compacted_size: u64,
    /// The file lacks a change, or ends in a part of one.
    is_stale: bool,
}

impl SetJournal {
    pub fn path_beside(snapshot: &Path) -> PathBuf {
        OsString::from_iter([snapshot.as_os_str(), ".sets".as_ref()]).into()
    }

    /// A damaged file is an error, since a run without it would let in what it bans.
    pub(super) fn open(path: &Path, is_read_only: bool) -> Result<Self> {
        let mut journal = Self { path: (!is_read_only).then(|| path.into()), ..Self::default() };
        journal.load(path).map_err(|cause| {
            anyhow::anyhow!(
                "cannot load the changes to sets from {}: {cause:#}. To start without them, move the file away",
                path.display()
            )
        })?;
        Ok(journal)
    }

    fn load(&mut self, path: &Path) -> Result<()> {
        match fs::metadata(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            Err(error) => return Err(error.into()),
            Ok(file) => {
                ensure!(file.is_file(), "it is not a regular file");
                ensure!(file.len() <= MAX_SIZE, too_large());
            }
        }
        let (mut reader, mut line) = (BufReader::new(File::open(path)?), Vec::new());
        reader.by_ref().take(HEADER.len() as u64).read_to_end(&mut line)?;
        ensure!(line.starts_with(MAGIC.as_bytes()), "it does not start with `{}`", MAGIC.trim_end());
        ensure!(line == HEADER.as_bytes(), "this flowcache reads only version 1 of it");
        for number in 2_u64.. {
            line.clear();
            if reader.read_until(b'\n', &mut line)? == 0 {
                break;
            }
            // A power cut can leave a write short, or with zeros for some of its blocks.
            let is_torn = (!line.ends_with(b"\n") || line.contains(&0)) && reader.fill_buf()?.is_empty();
            self.is_stale = is_torn;
            match decode(&line) {
                Some(change) => self.changes.push(change),
                None if is_torn => warn!(
                    "{}:{number}: the last change to a set is cut short, as by a crash, and is not in force",
                    path.display()
                ),
                None => bail!("line {number} is damaged, and deleting it would keep the rest"),
            }
            self.size += line.len() as u64;
        }
        Ok(())
    }

    pub(super) fn changes(&self) -> &[SetChange] {
        &self.changes[self.suspended..]
    }

    pub(super) fn suspend_all(&mut self) {
        self.suspended = self.changes.len();
    }

    pub(super) fn resume_all(&mut self) {
        self.suspended = 0;
    }

    pub(super) fn has_file(&self) -> bool {
        self.path.is_some()
    }

    pub(super) fn needs_compaction(&self) -> bool {
        self.size > (2 * self.compacted_size + SLACK).min(MAX_SIZE)
    }

    /// If it cannot be written now, the next [`save`](Self::save) writes the whole file.
    pub(super) fn append(&mut self, change: SetChange) {
        let line = encode(&change);
        self.is_stale = self.is_stale || self.append_to_file(&line).is_err();
        self.size += line.len() as u64;
        self.changes.push(change);
    }

    fn append_to_file(&self, line: &str) -> io::Result<()> {
        let Some(path) = &self.path else { return Ok(()) };
        // Another size means that the file is no longer the one that we wrote.
        if fs::metadata(path)?.len() != HEADER.len() as u64 + self.size || self.size + line.len() as u64 > MAX_SIZE {
            return Err(ErrorKind::InvalidData.into());
        }
        let mut file = OpenOptions::new().append(true).open(path)?;
        file.write_all(line.as_bytes())?;
        file.sync_data()
    }

    /// Takes a compacted list in place of the changes in force, for [`save`](Self::save) to write.
    pub(super) fn replace(&mut self, changes: Vec<SetChange>) {
        if changes != self.changes() {
            self.changes.splice(self.suspended.., changes);
            self.size = self.changes.iter().map(|change| encode(change).len() as u64).sum();
            self.is_stale = true;
        }
        self.compacted_size = self.size;
    }

    /// Once this has succeeded, every change outlasts a power cut, if there is a file at all.
    pub(super) fn save(&mut self) -> Result<()> {
        let Some(path) = self.path.as_ref().filter(|_| self.is_stale) else { return Ok(()) };
        self.rewrite(path).with_context(|| format!("cannot write {}", path.display()))?;
        self.is_stale = false;
        Ok(())
    }

    fn rewrite(&self, path: &Path) -> Result<()> {
        ensure!(HEADER.len() as u64 + self.size <= MAX_SIZE, too_large());
        let draft = Draft::named(path.with_added_extension("part"), path.into(), OWNER_ONLY)?;
        let mut lines = std::iter::once(HEADER.into()).chain(self.changes.iter().map(encode));
        lines.try_for_each(|line: String| draft.file().write_all(line.as_bytes()))?;
        Ok(draft.commit()?)
    }
}

fn too_large() -> String {
    format!("it may have at most {} MiB", MAX_SIZE >> 20)
}

fn encode(change: &SetChange) -> String {
    let json = serde_json::to_string(change).expect("strings are valid JSON");
    format!("{:08x} {json}\n", crc32fast::hash(json.as_bytes()))
}

fn decode(line: &[u8]) -> Option<SetChange> {
    let (checksum, json) = str::from_utf8(line).ok()?.trim_end().split_once(' ')?;
    (u32::from_str_radix(checksum, 16) == Ok(crc32fast::hash(json.as_bytes()))).then_some(())?;
    serde_json::from_str(json).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn adding(element: &str) -> SetChange {
        SetChange {
            set: "inet t s".into(),
            kind: "ipv4_addr".into(),
            added: vec![element.into()],
            ..Default::default()
        }
    }

    fn record(journal: &mut SetJournal, element: &str) {
        journal.append(adding(element));
        journal.save().unwrap();
    }

    #[test]
    fn a_write_that_is_torn_loses_only_itself() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("sets");
        let sound = HEADER.to_owned() + &encode(&adding("10.0.0.1"));
        let last = encode(&adding("10.0.0.2"));
        for cut in [1, 8, 9, 30, last.len() - 2] {
            for torn in [last[..cut].to_owned(), "\0".repeat(cut) + &last[cut..]] {
                fs::write(&path, sound.clone() + &torn).unwrap();
                let mut journal = SetJournal::open(&path, false).unwrap();
                assert_eq!(journal.changes(), [adding("10.0.0.1")], "{torn}");
                record(&mut journal, "10.0.0.2");
                assert_eq!(fs::read_to_string(&path).unwrap(), sound.clone() + &last);
            }
        }
    }

    #[test]
    fn any_other_damage_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("sets");
        let sound = HEADER.to_owned() + &encode(&adding("10.0.0.1")) + &encode(&adding("10.0.0.2"));
        for at in 0..sound.len() - 1 {
            let mut bytes = sound.clone().into_bytes();
            bytes[at] ^= 1;
            fs::write(&path, bytes).unwrap();
            assert!(SetJournal::open(&path, false).is_err(), "byte {at}");
        }
    }

    #[test]
    fn a_change_is_appended_unless_the_file_has_gone() {
        use std::os::unix::fs::MetadataExt;
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("sets");
        let mut journal = SetJournal::open(&path, false).unwrap();
        record(&mut journal, "10.0.0.1");
        let first = File::open(&path).unwrap();
        record(&mut journal, "10.0.0.2");
        assert_eq!(first.metadata().unwrap().nlink(), 1);
        fs::remove_file(&path).unwrap();
        record(&mut journal, "10.0.0.3");
        assert_eq!(SetJournal::open(&path, true).unwrap().changes(), ["10.0.0.1", "10.0.0.2", "10.0.0.3"].map(adding));
    }
}
